"""A trained linear classifier with all that it takes to read a new file and predict its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchfp.io.csv_output import number_or_text
from torchfp.io.errors import FilePath, naming, note
from torchfp.io.learning import svmlight
from torchfp.io.learning.example_table import read_new_table
from torchfp.io.learning.examples import LabelledData
from torchfp.io.learning.features import Encoding, feature_names
from torchfp.io.learning.missing import MissingValues
from torchfp.io.learning.preparation import Preparation
from torchfp.io.source import read_utf8
from torchfp.io.tables.options import TextOptions
from torchfp.utils import numerals


@dataclass(frozen=True)
class TrainingFormat:
    """How the training file was read. A table has `encodings`; an svmlight file has none."""

    width: int
    labels: tuple[str, ...]
    encodings: tuple[Encoding, ...] = ()
    missing: MissingValues = field(default_factory=MissingValues)
    zero_based: bool = False

    def feature_names(self) -> list[str]:
        if self.encodings:
            return feature_names(self.encodings)
        return [str(j + (not self.zero_based)) for j in range(self.width)]

    def read(self, path: FilePath, options: TextOptions) -> LabelledData:
        """A new file's rows, labelled or not, with the training file's features in their order."""
        with naming(path) as file:
            text = read_utf8(file, options.encoding)
            is_svmlight = svmlight.is_svmlight(path, text, options.delimiter)
            is_bare = not self.encodings and svmlight.lacks_labels(text)
            if (is_svmlight or is_bare) == bool(self.encodings):
                raise ValueError("it and the training file must both be svmlight files, or both tables")
            if self.encodings:
                return read_new_table(text, options, self.missing, self.encodings, self.labels)
            data = svmlight.read_svmlight(
                svmlight.with_dummy_labels(text) if is_bare else text, None, self.zero_based or None
            )
            features = data.features
            if data.zero_based and not self.zero_based:
                note("the index 0 has no weight, as the training file counts from 1")
                features = features[:, 1:]
            features.resize(features.shape[0], self.width)  # a feature that training never saw has no weight
            labels = [None if is_bare else numerals.as_text(label) for label in data.labels.tolist()]
            return LabelledData(features, labels, data.lines)


@dataclass(frozen=True)
class Predictions:
    """The class of each row as `labels`, and `scores` with a column for each class in `scored`."""

    labels: list[str]
    scores: np.ndarray
    scored: tuple[str, ...]
    data: LabelledData

    def columns(self) -> dict[str, Sequence[Any]]:
        """The columns of predictions.csv, by name."""
        columns: dict[str, Sequence[Any]] = {
            "line": self.data.lines.tolist(),
            "predicted": list(map(number_or_text, self.labels)),
        }
        if any(label is not None for label in self.data.labels):
            columns["actual"] = [number_or_text(label or "") for label in self.data.labels]
        titles = ["score"] if len(self.scored) == 1 else [f"score {name}" for name in self.scored]
        columns |= dict(zip(titles, self.scores.T.tolist(), strict=True))
        for name, texts in self.data.identifiers.items():
            columns[f"{name} (given)" if name in columns else name] = texts
        return columns


@dataclass(frozen=True)
class Classifier:
    """A trained classifier. `weights` has a row for each class, or one for the second of two against the first."""

    layout: TrainingFormat
    preparation: Preparation
    classes: tuple[str, ...]
    weights: np.ndarray  # the intercept, if any, is the last column

    def predict(self, path: FilePath, *, missing: Any = None, **options: Any) -> Predictions:
        """Predict each row of a file.

        Args:
            path: A table or an svmlight file, like the training file, with or without labels.
            missing: "error" or "drop" for rows with a missing value; by default they are treated as in training.
            options: `encoding`, `delimiter`, `decimal`, `header` and `row_labels`, as for `read_matrix`.
        """
        layout = self.layout
        if missing is not None:
            if missing not in ("error", "drop", layout.missing.policy):
                raise ValueError(f"missing={missing!r} needs a classifier that was trained with it; 'drop' needs none")
            layout = replace(layout, missing=replace(layout.missing, policy=missing))
        return self.predict_rows(layout.read(path, TextOptions(**options)))

    def predict_rows(self, data: LabelledData) -> Predictions:
        chosen, scores = predict_classes(self.preparation.apply(data.features), self.weights)
        return Predictions([self.classes[k] for k in chosen], scores, self.classes[-len(self.weights) :], data)

    def hits(self, predictions: Predictions) -> list[bool]:
        """For each row that has a label, whether it was predicted. No rows count if no label is a known one."""
        pairs = [pair for pair in zip(predictions.data.labels, predictions.labels, strict=True) if pair[0] is not None]
        if set(self.layout.labels).isdisjoint(actual for actual, _ in pairs):
            return []
        if len(self.weights) == 1 and len(self.layout.labels) > 2:  # one class against the rest
            return [(actual == self.classes[1]) == (predicted == self.classes[1]) for actual, predicted in pairs]
        return [actual == predicted for actual, predicted in pairs]


def predict_classes(features: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's class, as a position, and its scores. `weights` is as in `Classifier`."""
    width = features.shape[1]
    scores = features @ weights[:, :width].T + weights[:, width:].sum(axis=1)
    return (scores[:, 0] > 0).astype(int) if len(weights) == 1 else scores.argmax(axis=1), scores
