"""Projection of a random point on a random dense system of inequalities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import torchfp as fp
from torchfp.distributed import share
from torchfp.experiments.base import (
    Case,
    Count,
    Experiment,
    Report,
    Setup,
    Study,
    to_numpy,
)
from torchfp.experiments.plots import on_axes
from torchfp.experiments.shards import spread

CHUNK_ROWS = 1024
POINT_STREAM, ROW_STREAM = 0, 1


@dataclass(frozen=True)
class Projection(Experiment):
    """A is uniform in (−5, 5), each boundary lies 0.1 to 1 from the origin, and the point is N(0, 2²)."""

    rows: Count = 20_000
    columns: Count = 200

    def point(self, setup: Setup) -> Tensor:
        return setup.tensor(setup.random(POINT_STREAM).normal(0, 2, self.columns))

    def row_range(self, setup: Setup, start: int, stop: int) -> tuple[Tensor, Tensor]:
        """Rows start to stop of A and b. Each chunk has its own seed, so any range can be made alone."""
        A = torch.empty(stop - start, self.columns, dtype=setup.dtype, device=setup.device)
        b = A.new_empty(stop - start)
        for first in range(start - start % CHUNK_ROWS, stop, CHUNK_ROWS):
            random = setup.random(ROW_STREAM, first // CHUNK_ROWS)
            low, high = max(first, start), min(first + CHUNK_ROWS, stop)
            distances = random.uniform(0.1, 1, CHUNK_ROWS)[low - first : high - first]
            rows = random.uniform(-5, 5, (high - first, self.columns))[low - first :]
            A[low - start : high - start] = setup.tensor(rows)
            b[low - start : high - start] = setup.tensor(np.linalg.norm(rows, axis=1) * distances)
        return A, b

    def load(self, setup: Setup) -> Study:
        point = self.point(setup)
        own = share(self.rows)
        A, b = self.row_range(setup, own.start, own.stop)

        def report(problem: fp.Problem, result: fp.Result) -> Report:
            margins = to_numpy((b - A @ result.x) / torch.linalg.vector_norm(A, dim=1))
            drawing = on_axes(
                lambda axes: axes.hist(margins, bins="rice", log=True),
                xlabel="distance from x to the boundary (negative: violated)",
                ylabel="rows" if len(b) == self.rows else "rows of rank 0",
            )
            return Report(to_numpy(result.x), {"distance": result.x.dist(point).item()}, figures={"margins": drawing})

        case = Case(lambda: fp.NearestPoint(point, spread(fp.HalfSpaces(A, b))), report=report)
        return Study.single(case, source="generated", rows=self.rows, columns=self.columns)
