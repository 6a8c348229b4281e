"""Methods that find some common fixed point: the cyclic cutter method and its extrapolated forms.

As Prangprakhon and Nimana (2021) state them, in (6), (7) and Remark 2.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torchfp.problems.base import Problem
from torchfp.solvers.papers.hypotheses import (
    stays_inside,
)
from torchfp.solvers.papers.orders import CutterMethod, Sweeper, SweepState
from torchfp.solvers.schedules import Schedule


@dataclass(frozen=True)
class _FeasibilityMethod(CutterMethod):
    scope: ClassVar[str] = (
        "finds some feasible point and would ignore the rest; for that, pass Feasibility(problem.constraints)"
    )

    @classmethod
    def solves(cls, problem: Problem) -> bool:
        return problem.seeks_feasibility


@dataclass(frozen=True)
class CyclicCutter(_FeasibilityMethod):
    """x ← Tₘ⋯T₁x: Kaczmarz's method on equations, cyclic projections on convex sets."""

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        return SweepState(T.sweep(state.x, k).point, state.x, sweeper=T)


@dataclass(frozen=True)
class ECCM(_FeasibilityMethod):
    """Cegielski and Censor's extrapolated cyclic cutter method (2012): x ← x + λₖσ(x)(Tx - x).

    Args:
        relaxation: The schedule λₖ, between 0 and 2.
    """

    relaxation: Schedule = 1.0

    schedules: ClassVar = {"relaxation": [stays_inside(2)]}

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        x, sigma = T.extrapolate(state.x, k, self.value("relaxation", k))
        return SweepState(x, state.x, sigma=sigma, sweeper=T)


@dataclass(frozen=True)
class MECSPM(ECCM):
    """Cegielski and Nimana's modified extrapolated cyclic subgradient projection method (2019).

    x ← Tₘ(x + λₖσ(x)(Tx - x)), where Tₘ is the last constraint and λₖ is `relaxation`.
    """

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        z, sigma = T.extrapolate(state.x, k, self.value("relaxation", k))
        return SweepState(T.last(z), state.x, sigma=sigma, sweeper=T)
