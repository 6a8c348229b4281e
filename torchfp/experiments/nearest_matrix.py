"""Repair of a symmetric matrix: to the nearest metric, or to the nearest correlation matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchfp as fp
from torchfp.experiments import plots
from torchfp.experiments.base import (
    Case,
    Experiment,
    Metrics,
    NonNegative,
    Report,
    Setup,
    Study,
    Table,
    ThreeOrMore,
    TwoOrMore,
    require,
    to_numpy,
)
from torchfp.experiments.reading import reading
from torchfp.io.arrays.symmetric import read_symmetric
from torchfp.io.tables.options import TextOptions

LARGEST_TABLE = 8


@dataclass(frozen=True, kw_only=True)
class _Repair(TextOptions, Experiment):
    """`matrix` is a list of rows or a file. Without it, the matrix is generated."""

    matrix: list[list[float]] | Path | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(matrix := self.matrix, list):
            square = len(matrix) > 0 and all(len(row) == len(matrix) for row in matrix)
            require(square and np.array_equal(matrix, np.transpose(matrix)), "matrix", "symmetric", matrix)

    def _given(self, generate: Callable[[], np.ndarray]) -> tuple[np.ndarray, list[str] | None, dict[str, Any]]:
        """The matrix, its names if a file gives them, and the job's `data`."""
        if self.matrix is None:
            return generate(), None, {"source": "generated"}
        if isinstance(self.matrix, list):
            return np.array(self.matrix), None, {"source": "problem.matrix"}
        with reading(self, "matrix") as data:
            return *read_symmetric(self.matrix, self), data


@dataclass(frozen=True)
class MetricNearness(_Repair):
    """The nearest matrix that obeys all triangle inequalities. Generated dissimilarities are uniform in (0, 1)."""

    points: ThreeOrMore = 100

    def load(self, setup: Setup) -> Study:
        shape = self.points, self.points
        given, names, data = self._given(lambda: _mirrored(setup.random().uniform(0, 1, shape)))
        n = len(given)
        case = Case(
            lambda: fp.NearestPoint(setup.tensor(given), fp.TriangleInequalities(n)),
            report=_repair_report(given, names, lambda x: {"largest_change": float(np.abs(x - given).max())}),
        )
        return Study.single(case, **data, points=n, constraints=3 * math.comb(n, 3))


@dataclass(frozen=True)
class NearestCorrelation(_Repair):
    """The nearest correlation matrix. The generated one is that of a three-factor model, plus uniform noise."""

    size: TwoOrMore = 50
    noise: NonNegative = 0.3

    def load(self, setup: Setup) -> Study:
        given, names, data = self._given(lambda: self._generate(setup.random()))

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
        x, tables = to_numpy(result.x), {}
        if names:
            tables["matrix"] = Table.of_matrix(["", *names], names, x)
        elif len(x) <= LARGEST_TABLE:
            tables["matrix"] = Table([str(column) for column in range(len(x))], x.tolist())
        metrics = {"distance": float(np.linalg.norm(x - given)), **measure(x)}
        drawing = plots.comparison(("Given", "Nearest", "Change"), given, x, names or (), "viridis")
        return Report(x, metrics, tables, {"matrix": drawing})

    return report
