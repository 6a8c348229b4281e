"""Methods that apply one operator an iteration, as Rakjarungkiat and Nimana (2024) state them in (1.2), (1.4).

One row of a block is one operator, so a pass over m rows takes m iterations.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchfp.problems.base import Problem
from torchfp.problems.quadratic import NearestPoint
from torchfp.solvers.papers.hypotheses import (
    BELOW_ONE,
    SUM_DIVERGES,
    VANISHES,
)
from torchfp.solvers.papers.orders import CutterMethod, Sweeper, SweepState
from torchfp.solvers.schedules import PowerDecay, Schedule


@dataclass(frozen=True)
class CyclicHSDM(CutterMethod):
    """Yamada's method for several operators (2001): y = T₍ₖ₊₁₎x, x ← y - βₖ₊₁F(y), with indices modulo m.

    Args:
        beta: The schedule βₖ of the steps.
    """

    beta: Schedule = PowerDecay(1.0, 1.0)

    default_max_iter: ClassVar[int] = 10_000
    schedules: ClassVar = {"beta": [BELOW_ONE, VANISHES, SUM_DIVERGES]}

    def check(self, problem: Problem, x0: Tensor) -> None:
        super().check(problem, x0)
        self.check_contraction(problem)

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        y = T.one(state.x, k)
        return SweepState(y.sub(problem.field(y), alpha=self.value("beta", k + 1)), state.x, sweeper=T)


@dataclass(frozen=True)
class Halpern(CyclicHSDM):
    """Bauschke's cyclic form of Halpern's iteration (1996): `CyclicHSDM` with F(y) = y - point, for `NearestPoint`."""

    scope: ClassVar[str] = "only projects a point, so it needs a NearestPoint"

    @classmethod
    def solves(cls, problem: Problem) -> bool:
        return isinstance(problem, NearestPoint)
