"""Cross-validation of a linear SVM on any data, dense or sparse: folds, metrics and the report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

import torchfp as fp
from torchfp.distributed import share, world_size
from torchfp.distributed.team import Alone, Team
from torchfp.experiments import pictures
from torchfp.experiments.base import Case, Metrics, Report, Study, Table, to_numpy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCORES = ("accuracy", "precision", "recall", "specificity", "f_measure")
COUNTS = ("true_positives", "false_negatives", "false_positives", "true_negatives")


@dataclass(frozen=True)
class Samples:
    """Labelled rows. `features(indices)` makes those rows, so that the rest can stay in a compact form."""

    features: Callable[[np.ndarray], Any]
    positive: np.ndarray  # one boolean a row


def _own(rows: np.ndarray) -> np.ndarray:
    return rows[share(len(rows))]


def stratified_folds(classes: np.ndarray, folds: int) -> np.ndarray:
    """Each row's fold. The rows of each class are dealt out in turn, like cards."""
    smaller = int(np.bincount(classes, minlength=2).min())
    if smaller < folds:
        raise ValueError(f"folds={folds} needs as many rows of each class, but one class has {smaller}")
    fold_of = np.empty(len(classes), dtype=np.int64)
    fold_of[np.argsort(classes, kind="stable")] = np.arange(len(classes)) % folds
    return fold_of


def classification_metrics(actual: np.ndarray, predicted: np.ndarray, team: Team | None = None) -> Metrics:
    """The scores and the counts behind them. A score whose denominator is 0 is 0."""
    tn, fp_, fn, tp = map(int, (team or Alone()).sums(*np.bincount(2 * actual + predicted, minlength=4).tolist()))
    ratios = ((tp + tn, tp + tn + fp_ + fn), (tp, tp + fp_), (tp, tp + fn), (tn, tn + fp_), (2 * tp, 2 * tp + fp_ + fn))
    scores = [part / whole if whole else 0.0 for part, whole in ratios]
    return dict(zip(SCORES + COUNTS, [*scores, tp, fn, fp_, tn], strict=True))


@dataclass(frozen=True)
class CrossValidation:
    """With one fold it trains on all of `samples`, and scores on `test` or, without it, on `samples`."""

    samples: Samples
    folds: int = 10
    C: float = 0.5
    intercept: bool = False
    test: Samples | None = None
    class_names: tuple[str, str] = ("positive", "negative")
    feature_names: Sequence[str] | None = None
    image_shape: tuple[int, int] | None = None
    # The samples, filled in and scaled by the figures of these rows: those that a fold trains on.
    prepared_by: Callable[[np.ndarray], Samples] | None = None

    def study(self, data: dict[str, Any], protocol_iterations: int | None = None) -> Study:
        fold_of = stratified_folds(self.samples.positive, self.folds)
        positives = int(self.samples.positive.sum())
        counts = {"samples": len(fold_of), "positives": positives, "negatives": len(fold_of) - positives}
        if self.folds > 1:
            names, scored_on = [f"fold_{fold + 1:02}" for fold in range(self.folds)], "held-out folds"
        else:
            names, scored_on = [""], "training set" if self.test is None else "test set"
        data = {**data, **counts, "folds": self.folds, "scored_on": scored_on}
        return Study(lambda fold: self._case(fold_of == fold), data, names, self._combine, protocol_iterations)

    def _case(self, in_fold: np.ndarray) -> Case:
        train_rows = _own(np.flatnonzero(~in_fold if self.folds > 1 else in_fold))
        samples = self.prepared_by(np.flatnonzero(~in_fold)) if self.prepared_by else self.samples
        features = samples.features(train_rows)
        labels = np.where(self.samples.positive[train_rows], 1, -1)
        if self.folds > 1:
            test_rows = _own(np.flatnonzero(in_fold))
            test_features, actual = samples.features(test_rows), self.samples.positive[test_rows]
        elif self.test is not None:
            test_rows = _own(np.arange(len(self.test.positive)))
            test_features, actual = self.test.features(test_rows), self.test.positive[test_rows]
        else:
            test_features, actual = features, labels > 0

        def score(svm: fp.SupportVectorMachine, x: Tensor) -> Metrics:
            return classification_metrics(actual, to_numpy(svm.decision(x, test_features)) > 0, Team())

        def measure(svm: fp.SupportVectorMachine, x: Tensor) -> Metrics:
            metrics = score(svm, x)
            return {name: metrics[name] for name in SCORES}

        def report(svm: fp.SupportVectorMachine, result: fp.Result) -> Report:
            model = to_numpy(svm.weights(result.x)).copy()
            if self.intercept:
                model = np.append(model, model.dtype.type(float(svm.intercept(result.x))))
            return Report(model, {**score(svm, result.x), "training_loss": float(svm.loss(result.x))})

        def build() -> fp.Problem:
            return fp.SupportVectorMachine(
                features, labels, C=self.C, fit_intercept=self.intercept, sharded=world_size() > 1
            )

        def rehearsal() -> fp.Problem:
            rows = self.samples.features(np.arange(2))
            return fp.SupportVectorMachine(rows, [1, -1], fit_intercept=self.intercept)

        return Case(build, report=report, measure=measure, rehearsal=rehearsal)

    def _combine(self, reports: list[Report]) -> Report:
        models = np.stack([report.solution for report in reports])
        by_fold = {name: np.array([report.metrics[name] for report in reports]) for name in reports[0].metrics}
        averaged = (*SCORES, "training_loss")
        metrics = {name: float(by_fold[name].mean()) for name in averaged}
        mean_model = models.mean(0)

        tables = {}
        if self.folds > 1:
            metrics["accuracy_std"] = float(by_fold["accuracy"].std())
            rows = [[fold, *(each.metrics[name] for name in averaged)] for fold, each in enumerate(reports, 1)]
            tables["folds"] = Table(("fold", *averaged), rows)
        confusion = np.array([by_fold[name].sum() for name in COUNTS]).reshape(2, 2)
        tables["confusion"] = Table(
            ("actual", *(f"predicted {name}" for name in self.class_names)),
            [[name, *row] for name, row in zip(self.class_names, confusion.tolist(), strict=True)],
        )
        if self.feature_names is not None:
            names = [*self.feature_names, *["(intercept)"] * self.intercept]
            tables["weights"] = Table(("feature", "weight"), list(zip(names, mean_model.tolist(), strict=True)))

        weights = mean_model[:-1] if self.intercept else mean_model
        figures = {
            "confusion": lambda figure: self._draw_confusion(figure, confusion),
            "weights": lambda figure: self._draw_weights(figure, weights),
        }
        return Report(models if self.folds > 1 else models[0], metrics, tables, figures)

    def _draw_confusion(self, figure: Figure, confusion: np.ndarray) -> None:
        axes = figure.subplots()
        axes.imshow(confusion, cmap="Blues", vmin=0)
        for (row, column), count in np.ndenumerate(confusion):
            color = "white" if count > confusion.max() / 2 else "black"
            axes.text(column, row, f"{count:,}", ha="center", va="center", color=color, size=16)
        pictures.name_ticks(axes.xaxis, self.class_names, size=10)
        pictures.name_ticks(axes.yaxis, self.class_names, size=10)
        axes.set(xlabel="predicted", ylabel="actual", title="Confusion matrix")

    def _draw_weights(self, figure: Figure, weights: np.ndarray) -> None:
        title = "Weights, mean of the folds" if self.folds > 1 else "Weights"
        meaning = f"positive: speaks for {self.class_names[0]}"
        if self.image_shape is None:
            names = self.feature_names or [str(j) for j in range(len(weights))]
            pictures.draw_bars(figure, names, weights, title, meaning)
            return
        axes, reach = figure.subplots(), np.abs(weights).max() or 1
        image = axes.imshow(weights.reshape(self.image_shape), cmap="RdBu_r", vmin=-reach, vmax=reach)
        figure.colorbar(image, label=meaning)
        axes.set_title(title)
