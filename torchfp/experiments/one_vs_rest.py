"""Several classes: an SVM for each against the rest, and the highest score decides."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfp.experiments import pictures
from torchfp.experiments.base import Case, Drawing, Report, Study, Table
from torchfp.experiments.classification import (
    SCORES,
    CrossValidation,
    Samples,
    classification_metrics,
    stratified_folds,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BY_CLASS = SCORES[1:]


@dataclass(frozen=True)
class Examples:
    """Rows of a NumPy or SciPy matrix. A class is a position in the list of names; past its end, none."""

    features: Any
    classes: np.ndarray

    def take(self, rows: np.ndarray) -> Examples:
        return Examples(self.features[rows], self.classes[rows])

    def against_rest(self, chosen: int, place: Callable[[Any], Any]) -> Samples:
        def features(rows: np.ndarray) -> Any:
            everything = np.array_equal(rows, np.arange(len(self.classes)))
            return place(self.features if everything else self.features[rows])

        return Samples(features, self.classes == chosen)


@dataclass(frozen=True)
class OneVsRest:
    """A case for each fold and class. `place` turns rows of features into the job's kind of tensor."""

    examples: Examples
    class_names: Sequence[str]
    feature_names: Sequence[str]
    place: Callable[[Any], Any]
    folds: int = 1
    C: float = 0.5
    intercept: bool = False
    test: Examples | None = None
    # The examples, filled in and scaled by the figures of these rows: those that a fold trains on.
    prepared_by: Callable[[np.ndarray], Examples] | None = None

    def study(self, data: dict[str, Any]) -> Study:
        fold_of, count = stratified_folds(self.examples.classes, self.folds), len(self.class_names)
        # Numbers, because a case's name becomes that of a checkpoint file and of a curve.
        names = [f"class_{k + 1:02}" for k in range(count)]
        scored_on = "training set" if self.test is None else "test set"
        if self.folds > 1:
            names = [f"fold_{fold + 1:02}_{name}" for fold in range(self.folds) for name in names]
            scored_on = "held-out folds"
        data = {**data, "samples": len(fold_of), "folds": self.folds, "scored_on": scored_on}

        split = functools.lru_cache(maxsize=1)(lambda fold: self._split(fold_of == fold))  # its classes share it

        def load_case(index: int) -> Case:
            fold, chosen = divmod(index, count)
            training, held_out = split(fold)
            scored = held_out.against_rest(chosen, self.place)
            binary = CrossValidation(training.against_rest(chosen, self.place), 1, self.C, self.intercept, scored)
            return binary.study({}).load_case(0)

        return Study(load_case, data, names, lambda reports: self._combine(reports, fold_of))

    def _split(self, in_fold: np.ndarray) -> tuple[Examples, Examples]:
        """The examples to train on, and those to score."""
        if self.folds == 1:
            return self.examples, self.test or self.examples
        examples = self.prepared_by(np.flatnonzero(~in_fold)) if self.prepared_by else self.examples
        return examples.take(~in_fold), examples.take(in_fold)

    def _combine(self, reports: list[Report], fold_of: np.ndarray) -> Report:
        count = len(self.class_names)
        rows = np.stack([report.solution for report in reports])
        if len(rows) < count:  # interrupted before every class had weights
            return Report(rows)
        models = rows[: len(rows) // count * count].reshape(-1, count, rows.shape[1])
        outcomes = [self._predict(model, self._split(fold_of == fold)[1]) for fold, model in enumerate(models)]
        accuracies = np.array([(actual == predicted).mean() for actual, predicted in outcomes])
        actual, predicted = map(np.concatenate, zip(*outcomes, strict=True))
        by_class = [classification_metrics(actual == k, predicted == k) for k in range(count)]

        metrics = {"accuracy": float(accuracies.mean())}
        metrics |= {name: float(np.mean([each[name] for each in by_class])) for name in BY_CLASS}
        metrics["training_loss"] = float(np.mean([report.metrics["training_loss"] for report in reports]))
        tables = {}
        if self.folds > 1:
            metrics["accuracy_std"] = float(accuracies.std())
            tables["folds"] = Table(("fold", "accuracy"), list(enumerate(accuracies.tolist(), 1)))
        tables["classes"] = Table(
            ("number", "class", *BY_CLASS),
            [[k + 1, name, *map(by_class[k].__getitem__, BY_CLASS)] for k, name in enumerate(self.class_names)],
        )
        actual_names = [*self.class_names, *["(other)"] * int(actual.max() == count)]
        confusion = np.bincount(actual * count + predicted, minlength=len(actual_names) * count)
        confusion = confusion.reshape(-1, count)
        tables["confusion"] = _matrix_table("actual/predicted", actual_names, self.class_names, confusion)
        features = [*self.feature_names, *["(intercept)"] * self.intercept]
        tables["weights"] = _matrix_table("feature", features, self.class_names, models.mean(0).T)

        def draw(figure: Figure) -> None:
            axes = figure.subplots()
            figure.colorbar(axes.imshow(confusion, cmap="Blues", vmin=0), label="samples")
            pictures.name_ticks(axes.xaxis, self.class_names, rotation=90, size=7)
            pictures.name_ticks(axes.yaxis, actual_names, size=7)
            axes.set(xlabel="predicted", ylabel="actual", title="Confusion matrix")

        weights = models.mean(0)[:, : len(self.feature_names)].T
        figures: dict[str, Drawing] = {"confusion": draw, "weights": lambda figure: self._draw_weights(figure, weights)}
        return Report(models if self.folds > 1 else models[0], metrics, tables, figures)

    def _draw_weights(self, figure: Figure, weights: np.ndarray) -> None:
        shown, reach = pictures.largest(np.abs(weights).max(axis=1)), np.abs(weights).max() or 1
        pictures.make_room(figure, len(shown))
        axes = figure.subplots()
        image = axes.imshow(weights[shown], cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
        figure.colorbar(image, label="positive: speaks for the class")
        pictures.name_ticks(axes.xaxis, self.class_names, rotation=90, size=7)
        pictures.name_ticks(axes.yaxis, [self.feature_names[j] for j in shown])
        title = "Weights, mean of the folds" if self.folds > 1 else "Weights"
        axes.set_title(pictures.title_of_part(title, len(shown), len(weights)), size=10)

    def _predict(self, model: np.ndarray, examples: Examples) -> tuple[np.ndarray, np.ndarray]:
        """The actual and the predicted classes."""
        width = len(self.feature_names)
        scores = examples.features @ model[:, :width].T + (model[:, width] if self.intercept else 0)
        return examples.classes, scores.argmax(axis=1)


def _matrix_table(corner: str, rows: Sequence[str], columns: Sequence[str], values: np.ndarray) -> Table:
    return Table((corner, *columns), [[name, *row] for name, row in zip(rows, values.tolist(), strict=True)])
