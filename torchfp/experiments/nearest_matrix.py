"""Repair of a symmetric matrix: to the nearest metric, or to the nearest correlation matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

import torchfp as fp
from torchfp.experiments.base import Case, Experiment, Metrics, Report, Setup, Study, Table, require, to_numpy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LARGEST_TABLE = 8


@dataclass(frozen=True)
class MetricNearness(Experiment):
    """Unless `matrix` is given, the dissimilarities are uniform in (0, 1)."""

    points: int = 100
    matrix: list[list[float]] | None = None

    def __post_init__(self) -> None:
        require(self.points >= 3, "points", "at least 3", self.points)
        _check_symmetric(self.matrix)

    def load(self, setup: Setup) -> Study:
        if self.matrix is None:
            given = _mirrored(setup.random().uniform(0, 1, (self.points, self.points)))
        else:
            given = np.array(self.matrix)
        n = len(given)
        case = Case(
            lambda: fp.NearestPoint(setup.tensor(given), fp.TriangleInequalities(n)),
            report=_repair_report(given, lambda x: {"largest_change": float(np.abs(x - given).max())}),
        )
        return Study.single(case, source=_source(self.matrix), points=n, constraints=3 * math.comb(n, 3))


@dataclass(frozen=True)
class NearestCorrelation(Experiment):
    """Unless `matrix` is given, it is the correlation matrix of a three-factor model, plus uniform noise."""

    size: int = 50
    noise: float = 0.3
    matrix: list[list[float]] | None = None

    def __post_init__(self) -> None:
        require(self.size >= 2, "size", "at least 2", self.size)
        require(0 <= self.noise < math.inf, "noise", "finite and not negative", self.noise)
        _check_symmetric(self.matrix)

    def load(self, setup: Setup) -> Study:
        given = self._generate(setup.random()) if self.matrix is None else np.array(self.matrix)

        def build() -> fp.Problem:
            point = setup.tensor(given)
            lower = torch.full_like(point, -math.inf).fill_diagonal_(1)
            upper = torch.full_like(point, math.inf).fill_diagonal_(1)
            return fp.NearestPoint(point, [fp.PSDCone(), fp.Box(lower, upper)])

        def spectrum(x: np.ndarray) -> Metrics:
            return {
                "smallest_eigenvalue": float(np.linalg.eigvalsh(x)[0]),
                "smallest_eigenvalue_given": float(np.linalg.eigvalsh(given)[0]),
            }

        case = Case(build, report=_repair_report(given, spectrum))
        return Study.single(case, source=_source(self.matrix), size=len(given))

    def _generate(self, random: np.random.Generator) -> np.ndarray:
        loadings = random.normal(size=(self.size, 3))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        noisy = loadings @ loadings.T + random.uniform(-self.noise, self.noise, (self.size, self.size))
        return _mirrored(noisy.clip(-1, 1)) + np.eye(self.size)


def _mirrored(square: np.ndarray) -> np.ndarray:
    upper = np.triu(square, 1)
    return upper + upper.T


def _source(matrix: list[list[float]] | None) -> str:
    return "generated" if matrix is None else "problem.matrix"


def _check_symmetric(matrix: list[list[float]] | None) -> None:
    if matrix is not None:
        square = len(matrix) > 0 and all(len(row) == len(matrix) for row in matrix)
        require(square and np.array_equal(matrix, np.transpose(matrix)), "matrix", "symmetric", matrix)


def _repair_report(
    given: np.ndarray, measure: Callable[[np.ndarray], Metrics]
) -> Callable[[fp.Problem, fp.Result], Report]:
    def report(problem: fp.Problem, result: fp.Result) -> Report:
        x = to_numpy(result.x)

        def draw(figure: Figure) -> None:
            figure.set_size_inches(11, 3.6)
            left, middle, right = figure.subplots(1, 3)
            for axes, title, matrix in (left, "Given", given), (middle, "Nearest", x):
                image = axes.imshow(matrix, vmin=given.min(), vmax=given.max())
                axes.set_title(title)
            figure.colorbar(image)
            reach = np.abs(x - given).max() or 1
            figure.colorbar(right.imshow(x - given, cmap="RdBu_r", vmin=-reach, vmax=reach))
            right.set_title("Change")

        tables = {}
        if len(x) <= LARGEST_TABLE:
            tables["matrix"] = Table([str(column) for column in range(len(x))], x.tolist())
        metrics = {"distance": float(np.linalg.norm(x - given)), **measure(x)}
        return Report(x, metrics, tables, {"matrix": draw})

    return report
