"""Repair of a symmetric matrix: to the nearest metric, or to the nearest correlation matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

import torchfp as fp
from torchfp.experiments.base import Case, Experiment, Metrics, Report, Setup, Study, Table, require, to_numpy
from torchfp.experiments.pictures import name_ticks
from torchfp.experiments.reading import reading, text_options
from torchfp.io.arrays.symmetric import read_symmetric
from torchfp.io.tables.layout import TextOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LARGEST_TABLE = 8

Matrix = list[list[float]] | Path | None


@dataclass(frozen=True, kw_only=True)
class _Repair(Experiment):
    """The reader's keys, for a `matrix` that is a file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None

    def _check(self, matrix: Matrix) -> None:
        TextOptions(**text_options(self))
        if matrix is not None and not isinstance(matrix, str | Path):
            square = len(matrix) > 0 and all(len(row) == len(matrix) for row in matrix)
            require(square and np.array_equal(matrix, np.transpose(matrix)), "matrix", "symmetric", matrix)

    def _given(
        self, matrix: Matrix, generate: Callable[[], np.ndarray]
    ) -> tuple[np.ndarray, list[str] | None, dict[str, Any]]:
        """The matrix, its names if a file gives them, and the job's `data`."""
        if matrix is None:
            return generate(), None, {"source": "generated"}
        if not isinstance(matrix, str | Path):
            return np.array(matrix), None, {"source": "problem.matrix"}
        with reading(self, Path(matrix), "matrix") as data:
            values, names = read_symmetric(matrix, TextOptions(**text_options(self)))
        return values, names, data


@dataclass(frozen=True)
class MetricNearness(_Repair):
    """Unless `matrix` is given, the dissimilarities are uniform in (0, 1)."""

    points: int = 100
    matrix: Matrix = None

    def __post_init__(self) -> None:
        require(self.points >= 3, "points", "at least 3", self.points)
        self._check(self.matrix)

    def load(self, setup: Setup) -> Study:
        shape = self.points, self.points
        given, names, data = self._given(self.matrix, lambda: _mirrored(setup.random().uniform(0, 1, shape)))
        n = len(given)
        case = Case(
            lambda: fp.NearestPoint(setup.tensor(given), fp.TriangleInequalities(n)),
            report=_repair_report(given, names, lambda x: {"largest_change": float(np.abs(x - given).max())}),
        )
        return Study.single(case, **data, points=n, constraints=3 * math.comb(n, 3))


@dataclass(frozen=True)
class NearestCorrelation(_Repair):
    """Unless `matrix` is given, it is the correlation matrix of a three-factor model, plus uniform noise."""

    size: int = 50
    noise: float = 0.3
    matrix: Matrix = None

    def __post_init__(self) -> None:
        require(self.size >= 2, "size", "at least 2", self.size)
        require(0 <= self.noise < math.inf, "noise", "finite and not negative", self.noise)
        self._check(self.matrix)

    def load(self, setup: Setup) -> Study:
        given, names, data = self._given(self.matrix, lambda: self._generate(setup.random()))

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

        case = Case(build, report=_repair_report(given, names, spectrum))
        return Study.single(case, **data, size=len(given))

    def _generate(self, random: np.random.Generator) -> np.ndarray:
        loadings = random.normal(size=(self.size, 3))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        noisy = loadings @ loadings.T + random.uniform(-self.noise, self.noise, (self.size, self.size))
        return _mirrored(noisy.clip(-1, 1)) + np.eye(self.size)


def _mirrored(square: np.ndarray) -> np.ndarray:
    upper = np.triu(square, 1)
    return upper + upper.T


def _repair_report(
    given: np.ndarray, names: list[str] | None, measure: Callable[[np.ndarray], Metrics]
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
            for axes in (left, middle, right) if names else ():
                name_ticks(axes.xaxis, names or [], rotation=90, size=7)
                name_ticks(axes.yaxis, names or [], size=7)

        tables = {}
        if names:
            tables["matrix"] = Table(["", *names], [[name, *row] for name, row in zip(names, x.tolist(), strict=True)])
        elif len(x) <= LARGEST_TABLE:
            tables["matrix"] = Table([str(column) for column in range(len(x))], x.tolist())
        metrics = {"distance": float(np.linalg.norm(x - given)), **measure(x)}
        return Report(x, metrics, tables, {"matrix": draw})

    return report
