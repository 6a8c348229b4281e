"""The minimum-norm problem of Prangprakhon and Nimana (2021), and of Rakjarungkiat and Nimana (2024)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import torchfp as fp
from torchfp.experiments.base import Count, Experiment, Positive, Setup, Study
from torchfp.experiments.known_solutions import known_case, plant_rows
from torchfp.experiments.shards import spread, uniform_share


@dataclass(frozen=True)
class MinNorm(Experiment):
    """Minimise ½‖x‖² over Ax <= b and the box, for A uniform in (−5, 5), from a start uniform in (0, 1).

    The papers have b = 0, and so the solution 0. `planted` chooses b so that it is elsewhere. `feasibility`
    drops the objective, for the methods that only find a feasible point.
    """

    rows: Count = 1000
    columns: Count = 200
    box: Positive | None = 1.0
    planted: bool = False
    feasibility: bool = False

    def load(self, setup: Setup) -> Study:
        random = setup.random()
        A, x0 = uniform_share(random, -5, 5, self.rows, self.columns), random.uniform(0, 1, self.columns)
        b, solution = np.zeros(len(A)), np.zeros(self.columns)
        if self.planted:
            slack, normal = plant_rows(A, self.rows, random)
            solution = -normal / np.abs(normal).max() * (self.box or 1) / 2
            b = A @ solution + slack
        matrix, bound, origin = setup.tensor(A), setup.tensor(b), setup.tensor(np.zeros(self.columns))

        def build() -> fp.Problem:
            box = [] if self.box is None else [fp.Box(-self.box, self.box)]
            constraints = [spread(fp.HalfSpaces(matrix, bound)), *box]
            return fp.Feasibility(constraints) if self.feasibility else fp.NearestPoint(origin, constraints)

        case = known_case(build, setup.tensor(x0), None if self.feasibility else setup.tensor(solution))
        return Study.single(case, source="generated", rows=self.rows, columns=self.columns)
