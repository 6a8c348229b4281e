"""A linear SVM on a user's labelled data: svmlight, or a table with a label column."""

from __future__ import annotations

import functools
import warnings
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from torchfp.experiments.base import Count, Experiment, Positive, Report, Setup, Study, Table, require
from torchfp.experiments.classification import CrossValidation, Examples
from torchfp.experiments.reading import reading
from torchfp.io import LabelledData, limits
from torchfp.io.errors import naming
from torchfp.io.learning import model_file
from torchfp.io.learning.classifier import Classifier, TrainingFormat
from torchfp.io.learning.examples import LabelOptions
from torchfp.io.learning.features import FEW_CLASSES, describe
from torchfp.io.learning.labelled import read_unfilled
from torchfp.io.learning.preparation import Preparation, Scaling
from torchfp.io.learning.svmlight import has_index_zero
from torchfp.utils.quoting import shown

Label = bool | int | float | str


@dataclass(frozen=True)
class SvmFile(LabelOptions, Experiment):
    """The data at `path`, as `read_labelled` reads them. docs/svm.md has the other keys."""

    path: Path
    _: KW_ONLY
    missing: Literal["error", "drop", "mean", "median"] = "error"
    n_features: Count | None = None
    positive: Label | None = None
    test_path: Path | None = None
    folds: Count = 1
    scaling: Scaling = "none"
    shuffle: bool = True
    C: Positive = 0.5
    intercept: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.folds == 1 or self.test_path is None, "folds", "1 if there is a test_path", self.folds)

    def load(self, setup: Setup) -> Study:
        with reading(self, "path", "test_path") as data:
            training = self._read_training()
            names, classes = self._classes(training)
            chosen = self._positive(names)
            width = training.features.shape[1]
            if self.n_features is None:
                with naming(self.path):
                    limits.check_shape((width,), training.features.size, "without n_features=, the largest index")
            layout = TrainingFormat(
                width, tuple(names), training.encodings, self.missing_values, bool(training.zero_based)
            )
            new, tested = None, None
            if self.test_path is not None:
                new, tested = self._scored_rows(layout.read(self.test_path, self), names)
                data |= {"test_source": str(self.test_path), "test_samples": len(new.labels)}
        data |= {"label": training.label_column, "features": width, "classes": len(names), **_what_became_of(training)}
        examples, outcomes = Examples(training.features, classes), layout.labels
        if chosen is not None:
            examples = Examples(training.features, (classes == chosen).astype(int))
            tested = tested and Examples(tested.features, (tested.classes == chosen).astype(int))
            outcomes = (names[1 - chosen] if len(names) == 2 else f"not {names[chosen]}", names[chosen])
            data["positive"] = names[chosen]
        if self.shuffle:
            examples = examples.take(setup.random().permutation(len(classes)))
        prepared = functools.partial(Preparation.of, missing=self.missing, scaling=self.scaling)
        preparation = prepared(training.features)
        study = CrossValidation(
            examples,
            outcomes,
            lambda features: (prepared(features) if self.folds > 1 else preparation).apply,
            setup,
            self.folds,
            self.C,
            self.intercept,
            tested,
            layout.feature_names(),
        ).study(data)

        def combine(reports: list[Report]) -> Report:
            report = study.combine(reports)
            if "weights" not in report.tables:  # interrupted before every class had weights
                return report
            weights = model_file.mean_weights(report.solution, len(outcomes))
            classifier = Classifier(layout, preparation, outcomes, weights)
            model = Table(model_file.HEADER, model_file.model_rows(classifier, report.solution), is_shown=False)
            report.tables["model"] = model
            if new is not None:
                report.tables["predictions"] = Table.of(classifier.predict_rows(new).columns())
            return report

        return replace(study, combine=combine)

    def _read_training(self) -> LabelledData:
        training = read_unfilled(self.path, self)
        # An index 0 in either file shows that both count from 0.
        is_open = self.zero_based is None and training.zero_based is False
        if is_open and self.test_path and has_index_zero(self.test_path, self.encoding):
            return read_unfilled(self.path, replace(self, zero_based=True))
        return training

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

    def _scored_rows(self, new: LabelledData, names: list[str]) -> tuple[LabelledData, Examples | None]:
        """The test file, and those of its rows that have a label to be scored by."""
        rows = [row for row, label in enumerate(new.labels) if label is not None]
        own, known = sorted(set(filter(None, new.labels))), {name: k for k, name in enumerate(names)}
        if unknown := [name for name in own if name not in known]:
            message = f"{self.test_path} has labels that {self.path} has not: {shown(', '.join(unknown))}"
            if len(own) == 1:
                warnings.warn(f"{message}; as every row has it, it is taken for a placeholder", stacklevel=2)
                return replace(new, labels=[None] * len(new.labels)), None
            if len(unknown) == len(own) or (len(names) == 2 and self.positive is None):
                raise ValueError(f"{message}, against {shown(', '.join(names))}")
            counted = "errors" if self.positive is None else "the rest"
            warnings.warn(f"{message}; they count as {counted}", stacklevel=2)
        if not rows:
            return new, None
        classes = np.array([known.get(new.labels[row] or "", len(names)) for row in rows])
        return new, Examples(new.features[rows], classes)


def _what_became_of(training: LabelledData) -> dict[str, str]:
    """The columns that are not plain features, for the job's `data`."""
    told = {"encoded": "; ".join(describe(training.encodings)), "not_features": ", ".join(training.identifiers)}
    return {name: text for name, text in told.items() if text}


def _label_text(label: Label) -> str:
    """The same text for a label whether its file was read as integers, floats or words."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
