"""Cross-validation of linear SVMs on dense or sparse data, for two classes or for each against the rest."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

import torchfp as fp
from torchfp.distributed import share, world_size
from torchfp.distributed.team import Alone, Team
from torchfp.experiments import plots
from torchfp.experiments.base import Case, Metrics, Report, Setup, Study, Table, to_numpy
from torchfp.inputs.tensors import as_matrix
from torchfp.io.learning.classifier import predict_classes

SCORES = ("accuracy", "precision", "recall", "specificity", "f_measure")
Transform = Callable[[Any], Any]


@dataclass(frozen=True)
class Examples:
    """Rows of a NumPy or SciPy matrix. A class is a position in a list of names; one past its end is unknown."""

    features: Any
    classes: np.ndarray

    def take(self, rows: Any) -> Examples:
        return Examples(self.features[rows], self.classes[rows])

    def own(self) -> Examples:
        """This rank's share."""
        return self.take(share(len(self.classes))) if world_size() > 1 else self


def stratified_folds(classes: np.ndarray, folds: int) -> np.ndarray:
    """Each row's fold. The rows of each class go to the folds in turn.

    scikit-learn's StratifiedKFold makes folds of the same sizes from other rows, with which stored checkpoints would
    not fit. Its import also takes longer than the main job's solving.
    """
    smallest = int(np.bincount(classes, minlength=2).min())
    if smallest < folds:
        raise ValueError(f"folds={folds} needs as many rows of each class, but one class has {smallest}")
    return np.argsort(np.argsort(classes, kind="stable")) % folds


def classification_metrics(actual: np.ndarray, predicted: np.ndarray, team: Team | None = None) -> Metrics:
    """The scores of boolean predictions, over the ranks of `team`. 0 / 0 is 0."""
    counts = [(actual == truth) & (predicted == guess) for truth in (True, False) for guess in (True, False)]
    tp, fn, fp_, tn = totals = (team or Alone()).sums(*map(np.sum, counts))
    ratios = ((tp + tn, sum(totals)), (tp, tp + fp_), (tp, tp + fn), (tn, tn + fp_), (2 * tp, 2 * tp + fp_ + fn))
    return {name: part / (whole or 1) for name, (part, whole) in zip(SCORES, ratios, strict=True)}


@dataclass(frozen=True)
class CrossValidation:
    """A study with a case for each fold and SVM.

    Args:
        examples: All rows, in the order that decides the folds.
        class_names: Two give one SVM, for the second against the first. More give one for each against the rest.
        fit_transform: From the features that a fold trains on to the function that fills in and scales any rows.
        setup: The job's dtype and device.
        folds: With 1, it trains on all `examples`, and scores on `test` or else on the same rows.
        feature_names: For weights.csv and its plot. Without them, the features are the pixels of a square image.
    """

    examples: Examples
    class_names: Sequence[str]
    fit_transform: Callable[[Any], Transform]
    setup: Setup
    folds: int
    C: float
    intercept: bool
    test: Examples | None = None
    feature_names: Sequence[str] = ()

    def study(self, data: dict[str, Any]) -> Study:
        """The study, with the sizes of the classes and the folds added to its `data`."""
        data = data | {"samples": len(self._fold_of)}
        # Classes go by numbers, because a case's name becomes that of a checkpoint file and of a curve.
        names = [f"class_{k + 1:02}" for k in self._positives]
        if self._is_binary:
            negatives, positives = np.bincount(self.examples.classes).tolist()
            names, data = [""], data | {"positives": positives, "negatives": negatives}
        data |= {"folds": self.folds, "scored_on": "test set" if self.test else "training set"}
        if self.folds > 1:
            names = [f"fold_{fold + 1:02}_{name}".rstrip("_") for fold in range(self.folds) for name in names]
            data["scored_on"] = "held-out folds"
        return Study(self._case, data, names, self._combine)

    @functools.cached_property
    def _fold_of(self) -> np.ndarray:
        return stratified_folds(self.examples.classes, self.folds)

    @property
    def _is_binary(self) -> bool:
        return len(self.class_names) == 2

    @property
    def _positives(self) -> range:
        """The class that each SVM of a fold sets against the rest."""
        return range(self._is_binary, len(self.class_names))

    def _split(self, fold: int) -> tuple[Examples, Examples, Transform]:
        """The rows to train on, those to score, and their transform, which knows only the former."""
        training, scored = self.examples, self.test or self.examples
        if self.folds > 1:
            training, scored = training.take(self._fold_of != fold), training.take(self._fold_of == fold)
        return training, scored, self.fit_transform(training.features)

    def _case(self, index: int) -> Case:
        fold, position = divmod(index, len(self._positives))
        training, scored, transform = self._split(fold)

        def placed(examples: Examples) -> tuple[Tensor, np.ndarray]:
            features = self.setup.placed(as_matrix(transform(examples.features), "features"))
            return features, examples.classes == self._positives[position]

        features, is_positive = own = placed(training.own())
        scored_features, actual = own if scored is training else placed(scored.own())

        def build() -> fp.Problem:
            labels = np.where(is_positive, 1, -1)
            return fp.SupportVectorMachine(features, labels, self.C, self.intercept, sharded=world_size() > 1)

        def score(svm: fp.SupportVectorMachine, x: Tensor) -> Metrics:
            return classification_metrics(actual, to_numpy(svm.decision(x, scored_features)) > 0, Team())

        def report(svm: fp.SupportVectorMachine, result: fp.Result) -> Report:
            weights = to_numpy(svm.weights(result.x))
            model = np.append(weights, np.array([svm.intercept(result.x)] * self.intercept, weights.dtype))
            return Report(model, score(svm, result.x) | {"training_loss": float(svm.loss(result.x))})

        return Case(build, None, report, score)

    def _combine(self, reports: list[Report]) -> Report:
        count, rows = len(self._positives), np.stack([report.solution for report in reports])
        if len(rows) < count:  # interrupted before every class had weights
            return Report(rows)
        models = rows[: len(rows) // count * count].reshape(-1, count, rows.shape[1])
        outcomes = [self._predict(fold, model) for fold, model in enumerate(models)]
        accuracies = [np.mean(actual == predicted) for actual, predicted in outcomes]
        actual, predicted = np.hstack(outcomes)
        size = len(self.class_names)
        confusion = np.bincount(actual * size + predicted, minlength=size * max(size, actual.max() + 1))
        confusion, names = confusion.reshape(-1, size), [*self.class_names, "(other)"]

        # Two classes have a set of scores for each fold, and several have one for each class.
        by_fold: dict[str, Any] = {"fold": range(1, len(models) + 1), "accuracy": accuracies}
        losses = {"training_loss": [report.metrics["training_loss"] for report in reports]}
        if self._is_binary:
            scores = {name: [report.metrics[name] for report in reports] for name in SCORES}
            by_fold |= scores | losses
            confusion, names = confusion[::-1, ::-1], names[1::-1]  # the positive class first
            tables = {"confusion": Table.of_matrix(["actual", *(f"predicted {n}" for n in names)], names, confusion)}
        else:
            by_class = [classification_metrics(actual == k, predicted == k) for k in self._positives]
            scores = {name: [each[name] for each in by_class] for name in SCORES[1:]}
            tables = {
                "classes": Table.of({"number": range(1, size + 1), "class": self.class_names} | scores),
                "confusion": Table.of_matrix(["actual/predicted", *self.class_names], names, confusion),
            }
        metrics = {name: float(np.mean(each)) for name, each in ({"accuracy": accuracies} | scores | losses).items()}
        if self.folds > 1:
            metrics["accuracy_std"] = float(np.std(accuracies))
            tables = {"folds": Table.of(by_fold)} | tables
        weights = models.mean(0).T
        if self.feature_names:
            header = ["feature", *(["weight"] if self._is_binary else self.class_names)]
            tables["weights"] = Table.of_matrix(header, [*self.feature_names, "(intercept)"], weights)
        figures = {
            "confusion": plots.on_axes(
                lambda axes: plots.show_matrix(
                    axes, confusion, names[: len(confusion)], names[:size], cmap="Blues", clim=None
                ),
                xlabel="predicted",
                ylabel="actual",
            ),
            "weights": self._weights_plot(weights[: len(weights) - self.intercept]),
        }
        solution = models[:, 0] if self._is_binary else models
        return Report(solution if self.folds > 1 else solution[0], metrics, tables, figures)

    def _predict(self, fold: int, model: np.ndarray) -> np.ndarray:
        """The actual classes of the rows that the fold is scored on, above the predicted ones."""
        _, scored, transform = self._split(fold)
        return np.stack([scored.classes, predict_classes(transform(scored.features), model)[0]])

    def _weights_plot(self, weights: np.ndarray) -> plots.Drawing:
        title = "Mean weights" if self.folds > 1 else "Weights"
        title += f", positive for {self.class_names[1]}" * self._is_binary
        if not self.feature_names:
            image = weights.reshape(-1, math.isqrt(len(weights)))
            return plots.on_axes(lambda axes: plots.show_matrix(axes, image), title=title)
        values = weights[:, 0] if self._is_binary else weights
        return plots.largest_by_name(self.feature_names, values, title, self.class_names)
