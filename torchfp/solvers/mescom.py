"""MESCoM-CGD: the modified extrapolated sequential constraint method with conjugate gradient direction.

D. Rakjarungkiat and N. Nimana, An extrapolated fixed-point optimization method for strongly convex smooth
optimizations, AIMS Mathematics 9(2), 2024, Algorithms 1 and 2.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchfp.problems.base import Problem
from torchfp.solvers.base import Solver, State
from torchfp.solvers.schedules import PowerDecay, Schedule, at, require_schedule
from torchfp.tensors import norm, require_number


@dataclass(frozen=True)
class DirectionState(State):
    direction: Tensor
    sigma: float = 1.0


@dataclass(frozen=True)
class MESCoM(Solver[DirectionState]):
    """Converges for an η-strongly convex, L-smooth objective if mu < 2η/L², Σβ = ∞, Σβ² < ∞, φ → 0, and the
    relaxation stays inside (0, 2). The defaults are those of the paper's support vector machine.
    """

    mu: float = 1.9
    beta: Schedule = PowerDecay(0.5, 1.0)
    phi: Schedule = PowerDecay(0.1, 1.0)
    relaxation: Schedule = 1.0

    def __post_init__(self) -> None:
        require_number(self.mu, "mu")
        require_schedule(self.beta, "beta")
        require_schedule(self.phi, "phi", allow_zero=True)
        require_schedule(self.relaxation, "relaxation")

    def init(self, problem: Problem, x0: Tensor) -> DirectionState:
        return DirectionState(x0, -problem.field(x0))

    def step(self, problem: Problem, state: DirectionState, k: int) -> DirectionState:
        direction = state.direction / max(1.0, norm(state.direction))
        y = state.x + self.mu * at(self.beta, k) * direction
        x, sigma = problem.operator.extrapolate(y, at(self.relaxation, k))
        return DirectionState(x, at(self.phi, k + 1) * direction - problem.field(x), sigma)
