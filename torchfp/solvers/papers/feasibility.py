"""Methods that find some common fixed point: the cyclic cutter method and its extrapolated forms.

As Prangprakhon and Nimana (2021) state them, in (6), (7) and Remark 2.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchfp.problems.base import Problem
from torchfp.solvers.papers import hypotheses as needs
from torchfp.solvers.papers.hypotheses import Hypothesis
from torchfp.solvers.papers.orders import CutterMethod, Sweeper, SweepState
from torchfp.solvers.schedules import Schedule, require_schedule


@dataclass(frozen=True)
class SigmaState(SweepState):
    sigma: float | None = None

    def scalars(self) -> dict[str, float]:
        return {} if self.sigma is None else {"sigma": self.sigma}


@dataclass(frozen=True)
class _FeasibilityMethod(CutterMethod[SigmaState]):
    scope: ClassVar[str] = (
        "finds some feasible point and would ignore the rest; for that, pass Feasibility(problem.constraints)"
    )

    @classmethod
    def solves(cls, problem: Problem) -> bool:
        return problem.seeks_feasibility

    def first_state(self, problem: Problem, x0: Tensor, T: Sweeper) -> SigmaState:
        return SigmaState(x0, x0, sweeper=T)


@dataclass(frozen=True)
class CyclicCutter(_FeasibilityMethod):
    """x ← Tₘ⋯T₁x: Kaczmarz's method on equations, cyclic projections on convex sets."""

    def update(self, problem: Problem, state: SigmaState, k: int, T: Sweeper) -> SigmaState:
        return SigmaState(T.sweep(state.x, k).point, state.x, sweeper=T)


@dataclass(frozen=True)
class ECCM(_FeasibilityMethod):
    """Cegielski and Censor's extrapolated cyclic cutter method (2012): x ← x + λₖσ(x)(Tx - x).

    Args:
        relaxation: The schedule λₖ, between 0 and 2.
    """

    relaxation: Schedule = 1.0

    hypotheses: ClassVar[tuple[Hypothesis, ...]] = (needs.stays_inside("relaxation", 2),)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_schedule(self.relaxation, "relaxation")

    def update(self, problem: Problem, state: SigmaState, k: int, T: Sweeper) -> SigmaState:
        x, sigma = T.extrapolate(state.x, k, self.value("relaxation", k))
        return SigmaState(x, state.x, sigma, sweeper=T)


@dataclass(frozen=True)
class MECSPM(ECCM):
    """Cegielski and Nimana's modified extrapolated cyclic subgradient projection method (2019).

    x ← Tₘ(x + λₖσ(x)(Tx - x)), where Tₘ is the last constraint and λₖ is `relaxation`.
    """

    def update(self, problem: Problem, state: SigmaState, k: int, T: Sweeper) -> SigmaState:
        z, sigma = T.extrapolate(state.x, k, self.value("relaxation", k))
        return SigmaState(T.last(z), state.x, sigma, sweeper=T)
