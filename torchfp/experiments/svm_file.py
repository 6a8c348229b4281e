"""A linear SVM on a user's labelled data: svmlight, or a table with a label column."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from torchfp.experiments.base import Setup, Study, require
from torchfp.experiments.classification import CrossValidation
from torchfp.experiments.one_vs_rest import Examples, OneVsRest
from torchfp.experiments.reading import FileExperiment, require_file
from torchfp.io import LabelledData, read_labelled
from torchfp.io.errors import shown
from torchfp.tensors import as_matrix

Label = bool | int | float | str
# With more classes than this, and under two rows for each, the labels are rather measurements or names.
FEW_CLASSES = 20


@dataclass(frozen=True)
class SvmFile(FileExperiment):
    label: str | int | None = None
    ignore: list[str | int] | str | int = field(default_factory=list)
    n_features: int | None = None
    zero_based: bool | None = None
    positive: Label | None = None
    test_path: Path | None = None
    folds: int = 1
    scaling: Literal["none", "unit_norm"] = "none"
    shuffle: bool = True
    C: float = 0.5
    intercept: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.n_features is None or self.n_features >= 1, "n_features", "at least 1", self.n_features)
        require(self.folds >= 1, "folds", "at least 1", self.folds)
        require(self.folds == 1 or self.test_path is None, "folds", "1 if there is a test_path", self.folds)
        require(0 < self.C < math.inf, "C", "positive and finite", self.C)

    def load(self, setup: Setup) -> Study:
        with self.reading() as data:
            training, test = self._read_both()
            names, classes = self._classes(training)
            chosen = self._positive(names)
            width = training.features.shape[1]
            examples = Examples(self._scaled(training.features, width), classes)
            tested = None
            if test is not None:
                features = self._scaled(self._aligned(test, training), width)
                tested = Examples(features, self._test_classes(test, names))
                data |= {"test_source": str(self.test_path), "test_samples": len(test.labels)}
        if self.shuffle:
            examples = examples.take(setup.random().permutation(len(classes)))
        data |= {"label": training.label_column, "features": width, "classes": len(names)}

        def place(features: Any) -> Tensor:
            return as_matrix(features, "features").to(setup.device, setup.dtype)

        first = int(training.zero_based is False)
        columns = training.feature_names or [str(first + j) for j in range(width)]
        if chosen is None:
            several = OneVsRest(examples, names, columns, place, self.folds, self.C, self.intercept, tested)
            return several.study(data)
        rest = names[1 - chosen] if len(names) == 2 else f"not {names[chosen]}"
        return CrossValidation(
            examples.against_rest(chosen, place),
            self.folds,
            self.C,
            self.intercept,
            None if tested is None else tested.against_rest(chosen, place),
            class_names=(names[chosen], rest),
            feature_names=columns,
        ).study(data | {"positive": names[chosen]})

    def _read_both(self) -> tuple[LabelledData, LabelledData | None]:
        def read(path: Path, label: str | int | None, zero_based: bool | None) -> LabelledData:
            ignore = self.ignore if isinstance(self.ignore, list) else [self.ignore]
            options = {"ignore": ignore, "n_features": self.n_features, **self.text_options}
            return read_labelled(path, label=label, zero_based=zero_based, **options)

        if self.test_path is not None:
            require_file(self.test_path, "test_path")
        training = read(self.path, self.label, self.zero_based)
        if self.test_path is None:
            return training, None
        # An index 0 in either file shows that both count from 0.
        label = training.label_column if self.label is None else self.label
        test = read(self.test_path, label, training.zero_based or self.zero_based)
        if sp.issparse(test.features) != sp.issparse(training.features):
            raise ValueError(f"{self.path} and {self.test_path} must both be svmlight files, or both tables")
        if test.zero_based and not training.zero_based:
            training = read(self.path, self.label, True)
        return training, test

    def _classes(self, training: LabelledData) -> tuple[list[str], np.ndarray]:
        values, classes = np.unique(training.labels, return_inverse=True)
        names = [_label_text(value) for value in values.tolist()]
        column = training.label_column
        where = "" if column is None else f" in column {column!r}; problem.label=... chooses another"
        if len(names) < 2:
            raise ValueError(f"{self.path}: an SVM needs two classes, but every label is {shown(names[0])}{where}")
        if self.positive is None and len(names) > max(FEW_CLASSES, len(classes) / 2):
            raise ValueError(
                f"{self.path}: an SVM needs classes, but {len(classes):,} rows have "
                f"{len(names):,} different labels{where}"
            )
        return names, classes

    def _positive(self, names: list[str]) -> int | None:
        """The class to set against the rest; None for each in turn."""
        if self.positive is None:
            return 1 if len(names) == 2 else None
        wanted = _label_text(self.positive)
        if wanted in names:
            return names.index(wanted)
        # The command line turns +1 and True into 1 and true.
        alike = [k for k, name in enumerate(names) if name.casefold().lstrip("+") == wanted.casefold()]
        if len(alike) != 1:
            raise ValueError(
                f"problem.positive: {self.path} has no label {wanted!r}; it has {shown(', '.join(names), 300)}"
            )
        return alike[0]

    def _test_classes(self, test: LabelledData, names: list[str]) -> np.ndarray:
        values, inverse = np.unique(test.labels, return_inverse=True)
        own, known = ([_label_text(value) for value in values.tolist()], {name: k for k, name in enumerate(names)})
        if unknown := [name for name in own if name not in known]:
            message = f"{self.test_path} has labels that {self.path} has not: {shown(', '.join(unknown))}"
            if len(unknown) == len(own) or (len(names) == 2 and self.positive is None):
                raise ValueError(f"{message}, against {shown(', '.join(names))}")
            counted = "errors" if self.positive is None else "the rest"
            warnings.warn(f"{message}; they count as {counted}", stacklevel=2)
        return np.array([known.get(name, len(names)) for name in own])[inverse]

    def _aligned(self, test: LabelledData, training: LabelledData) -> Any:
        """The test features in the order of the training file's."""
        own, wanted = test.feature_names, training.feature_names
        if own and wanted and own != wanted:
            if differing := sorted(set(own) ^ set(wanted)):
                raise ValueError(f"only one of {self.path} and {self.test_path} has the column {shown(differing[0])}")
            if len(set(own)) < max(len(own), len(wanted)):
                raise ValueError(f"{self.path} and {self.test_path} repeat a column's name, in other orders")
            position = {name: j for j, name in enumerate(own)}
            return test.features[:, [position[name] for name in wanted]]
        widths = test.features.shape[1], training.features.shape[1]
        if not sp.issparse(test.features) and widths[0] != widths[1]:
            raise ValueError(f"{self.test_path} has {widths[0]} features, but {self.path} has {widths[1]}")
        return test.features

    def _scaled(self, features: Any, width: int) -> Any:
        if self.scaling == "unit_norm":
            from sklearn.preprocessing import normalize

            features = normalize(features, copy=False)
        if sp.issparse(features):
            features.resize(features.shape[0], width)  # a feature that training never saw has no weight
        return features


def _label_text(label: Label) -> str:
    """The same text for a label whether its file was read as integers, floats or words."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
