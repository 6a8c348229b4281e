"""The equilibrium problem of Promsinchai and Nimana (2022)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

import torchfp as fp
from torchfp.experiments.base import Count, Experiment, Setup, Study
from torchfp.experiments.known_solutions import known_case, plant_rows
from torchfp.experiments.shards import spread, uniform_share


@dataclass(frozen=True)
class RandomEquilibrium(Experiment):
    """⟨Ax + By, y - x⟩ over Cx <= 0, with B = NᵀN + nI, A = B + MᵀM + nI, and C, M, N uniform in (0, 1).

    The solution is 0. `planted` moves it, by a constant term and the bounds. The "subgradient" operators are
    those of half the squared distance. The start is (1, …, 1), or as "unit" that point scaled to length 1.
    """

    rows: Count = 100
    columns: Count = 200
    operators: Literal["metric", "subgradient"] = "metric"
    start: Literal["ones", "unit"] = "ones"
    planted: bool = False

    def load(self, setup: Setup) -> Study:
        random, n = setup.random(), self.columns
        N, M = random.uniform(0, 1, (2, n, n))
        C = uniform_share(random, 0, 1, self.rows, n)
        B = N.T @ N + n * np.eye(n)
        A = B + M.T @ M + n * np.eye(n)
        d, q, solution = np.zeros(len(C)), np.zeros(n), np.zeros(n)
        if self.planted:
            slack, normal = plant_rows(C, self.rows, random)
            solution = random.uniform(-1, 1, n)
            d, q = C @ solution + slack, -(A + B) @ solution - normal / np.linalg.norm(normal)
        data, rows_data = (setup.tensor(A), setup.tensor(B), setup.tensor(q)), (setup.tensor(C), setup.tensor(d))

        def build() -> fp.Problem:
            rows = fp.HalfSpaces(*rows_data)
            constraints = rows if self.operators == "metric" else fp.RelaxedRows(rows, 0.5)
            return fp.AffineEquilibrium(*data, spread(constraints))

        x0 = np.full(n, 1 if self.start == "ones" else 1 / math.sqrt(n))
        case = known_case(build, setup.tensor(x0), setup.tensor(solution))
        return Study.single(case, source="generated", rows=self.rows, columns=n)
