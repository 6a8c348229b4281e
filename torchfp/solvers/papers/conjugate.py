"""Hybrid steepest descent and its conjugate gradient descendants: a step along a direction, then a sweep.

M. Prangprakhon and N. Nimana, Extrapolated sequential constraint method for variational inequality over the
intersection of fixed-point sets, Numerical Algorithms 88, 2021: (2) to (5), and Algorithms 1 and 2.

D. Rakjarungkiat and N. Nimana, An extrapolated fixed-point optimization method for strongly convex smooth
optimizations, AIMS Mathematics 9(2), 2024: Algorithms 1 and 2.

The defaults from the first paper are those of its Figure 1. Its Table 2 has mu = 1e-4, which all but ignores
the field and suits only a problem whose constraints alone lead to the solution.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from torchfp.inputs.tensors import norm, require_callable
from torchfp.problems.base import Problem
from torchfp.solvers.papers.hypotheses import (
    AT_MOST_ONE,
    SQUARES_CONVERGE,
    SUM_DIVERGES,
    VANISHES,
    stays_inside,
)
from torchfp.solvers.papers.orders import CutterMethod, Sweeper, SweepState
from torchfp.solvers.schedules import PowerDecay, Schedule
from torchfp.trace import autodiff
from torchfp.trace.autodiff import Function


@dataclass(frozen=True)
class _Hybrid(CutterMethod):
    mu: float = 1.0
    beta: Schedule = PowerDecay(1.0, 0.5)

    schedules: ClassVar = {"beta": [AT_MOST_ONE, VANISHES, SUM_DIVERGES]}

    def first_direction(self, problem: Problem, x0: Tensor) -> Tensor:
        self.check_contraction(problem, "mu", self.mu)
        return -problem.field(x0)

    def _ahead(self, x: Tensor, direction: Tensor, k: int) -> Tensor:
        return x.add(direction, alpha=self.mu * self.value("beta", k))


@dataclass(frozen=True)
class HSDM(_Hybrid):
    """Yamada's hybrid steepest descent method (2001): x ← T(x - μβₖF(x)).

    Args:
        mu: The constant μ, below 2η/L² for a field that is η-strongly monotone and L-Lipschitz.
        beta: The schedule βₖ of the steps.
    """

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        x = T.sweep(self._ahead(state.x, state.direction, k), k).point
        return SweepState(x, state.x, -problem.field(x), sweeper=T)


@dataclass(frozen=True)
class _Conjugate(_Hybrid):
    phi: Schedule = PowerDecay(1.0, 0.1)

    schedules = _Hybrid.schedules | {"phi": [VANISHES]}

    def _next_direction(self, field: Tensor, direction: Tensor, k: int) -> Tensor:
        return self.value("phi", k + 1) * direction - field


@dataclass(frozen=True)
class HCGM(_Conjugate):
    """Iiduka and Yamada's hybrid conjugate gradient method (2009): x ← T(x + μβₖd), d ← φₖ₊₁d - F(x).

    Args:
        mu, beta: The constant μ and the schedule βₖ of the steps, as for `HSDM`.
        phi: The schedule φₖ, the weight of the last direction.
    """

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        x = T.sweep(self._ahead(state.x, state.direction, k), k).point
        direction = self._next_direction(problem.field(x), state.direction, k)
        return SweepState(x, state.x, direction, sweeper=T)


@dataclass(frozen=True)
class HTCGM(_Conjugate):
    """Iiduka's three-term method (2011): `HCGM`, with its arguments, and d ← φₖ₊₁d - F(x) - φ⁽²⁾ₖ₊₁w.

    Args:
        phi2: The schedule φ⁽²⁾ₖ.
        third_term: A bounded function that gives w from x; by default F.
    """

    phi2: Schedule = PowerDecay(1.0, 0.1)
    third_term: Function | None = None

    schedules = _Conjugate.schedules | {"phi2": [VANISHES]}

    def __post_init__(self, *step: Any) -> None:
        super().__post_init__()
        if self.third_term is not None:
            require_callable(self.third_term, "third_term")

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        x = T.sweep(self._ahead(state.x, state.direction, k), k).point
        field = problem.field(x)
        w = field if self.third_term is None else autodiff.call_like(self.third_term, x, "third_term")
        direction = self._next_direction(field, state.direction, k) - self.value("phi2", k + 1) * w
        return SweepState(x, state.x, direction, sweeper=T)


@dataclass(frozen=True)
class _Extrapolating(_Conjugate):
    relaxation: Schedule = 0.7

    schedules = _Conjugate.schedules | {"relaxation": [stays_inside(2)]}


@dataclass(frozen=True)
class ESCoM(_Extrapolating):
    """ESCoM-CGD, the extrapolated sequential constraint method of Prangprakhon and Nimana (2021).

        y = x + μβₖd,  x ← Tₘ(y + λₖσ(y)(Ty - y)),  d ← φₖ₊₁d - F(x)

    Tₘ is the last constraint. The theorem needs bounded iterates, so list a box or a ball last. Over `Sublevel`
    constraints and such a set, this is the paper's Algorithm 2.

    Args:
        mu, beta, phi: The constant μ and the schedules βₖ and φₖ, as for `HCGM`.
        relaxation: The schedule λₖ, between 0 and 2.
    """

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        y = self._ahead(state.x, state.direction, k)
        z, sigma = T.extrapolate(y, k, self.value("relaxation", k))
        x = T.last(z)
        direction = self._next_direction(problem.field(x), state.direction, k)
        return SweepState(x, state.x, direction, sigma, sweeper=T)


@dataclass(frozen=True)
class MESCoM(_Extrapolating):
    """MESCoM-CGD of Rakjarungkiat and Nimana (2024): ESCoM with a clipped direction, which needs no bounded set.

        e = d / max(1, ‖d‖),  y = x + μβₖe,  x ← y + λₖσ(y)(Ty - y),  d ← φₖ₊₁e - F(x)

    Args:
        mu, beta, phi, relaxation: μ, βₖ, φₖ and λₖ. The defaults are those of the paper's support vector machine.
    """

    mu: float = 1.9
    beta: Schedule = PowerDecay(0.5, 1.0)
    phi: Schedule = PowerDecay(0.1, 1.0)
    relaxation: Schedule = 1.0

    schedules = _Extrapolating.schedules | {"beta": [*_Hybrid.schedules["beta"], SQUARES_CONVERGE]}

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        clipped = state.direction / max(1.0, norm(state.direction))
        y = self._ahead(state.x, clipped, k)
        x, sigma = T.extrapolate(y, k, self.value("relaxation", k))
        direction = self._next_direction(problem.field(x), clipped, k)
        return SweepState(x, state.x, direction, sigma, sweeper=T)
