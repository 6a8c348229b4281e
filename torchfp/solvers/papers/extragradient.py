"""The projected gradient method and three extragradient methods.

The first is (1) of Prangprakhon and Nimana (2021). The others, and the self-adaptive step, are as Abbas and
Iqbal (2020) state them in their section 1 and Algorithm 1.
"""

from __future__ import annotations

from dataclasses import InitVar, dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchfp.inputs.tensors import norm, require_number
from torchfp.problems.base import Problem
from torchfp.solvers.papers.base import takes_step
from torchfp.solvers.papers.hypotheses import BOUNDED, SUM_DIVERGES, known_moduli
from torchfp.solvers.papers.projected import ExactProjection, ProjectedMethod, ProjectedState
from torchfp.solvers.schedules import PowerDecay, Schedule, as_power_decay


@takes_step
@dataclass(frozen=True)
class PGM(ProjectedMethod):
    """The projected gradient method: x ← P(x - λₖF(x)).

    Args:
        step: The schedule λₖ. A constant below 2η/L² converges linearly. The default shrinks, and needs neither η nor
            L.
    """

    step: InitVar[Schedule] = PowerDecay(1.0, 0.5)
    step_size: Schedule = field(init=False)

    schedules: ClassVar = {"step": [BOUNDED, SUM_DIVERGES]}

    def check(self, problem: Problem, x0: Tensor) -> None:
        super().check(problem, x0)
        decay = as_power_decay(self.step_size)
        self.check_contraction(problem, "step", decay.scale if decay and decay.exponent == 0 else 0.0)

    def update(self, problem: Problem, state: ProjectedState, k: int, project: ExactProjection) -> tuple[Tensor, float]:
        step = self.value("step", k)
        return project(state.x - step * problem.field(state.x)), step


class Prediction(NamedTuple):
    """The half step y = P(w - λF(w)) that all extragradient methods share, and their ways to correct it."""

    w: Tensor
    y: Tensor
    field_at_w: Tensor
    field_at_y: Tensor
    step: float

    @classmethod
    def at(cls, w: Tensor, step: float, problem: Problem, project: ExactProjection) -> Prediction:
        field_at_w = problem.field(w)
        y = project(w - step * field_at_w)
        return cls(w, y, field_at_w, problem.field(y), step)

    def second_step(self) -> Tensor:
        return self.w - self.step * self.field_at_y

    def half_space_step(self) -> Tensor:
        """The second step, projected on the half-space that supports the feasible set at y."""
        normal, point = self.w - self.step * self.field_at_w - self.y, self.second_step()
        length = norm(normal)
        # Inside the set the normal is 0. Rounding in the projection must not turn that into a direction.
        if length <= 64 * torch.finfo(normal.dtype).eps * norm(self.y):
            return point
        unit = normal / length
        return point - (unit * (point - self.y)).sum().clamp(min=0) * unit

    def forward_step(self) -> Tensor:
        return self.y - self.step * (self.field_at_y - self.field_at_w)

    def adapted_step(self, mu: float) -> float:
        change = norm(self.field_at_w - self.field_at_y)
        return min(self.step, mu * norm(self.w - self.y) / change) if change > 0 else self.step


@takes_step
@dataclass(frozen=True)
class AdaptiveMethod(ProjectedMethod):
    """A method whose step λ starts at `step`, and falls to mu·‖w - y‖ / ‖F(w) - F(y)‖ whenever that is smaller."""

    step: InitVar[float] = 0.6
    mu: float = 0.5
    step_size: float = field(init=False)

    schedules: ClassVar = {"step": []}

    def __post_init__(self, *step: Any) -> None:
        super().__post_init__(*step)
        require_number(self.step_size, "step")

    def check(self, problem: Problem, x0: Tensor) -> None:
        super().check(problem, x0)
        if self.mu >= 1:
            self.warn("mu", f"mu = {self.mu:g}", "mu < 1")


@dataclass(frozen=True)
class Extragradient(AdaptiveMethod):
    """Korpelevich's extragradient method (1976): y = P(x - λF(x)), x ← P(x - λF(y)).

    Args:
        step: The first λ.
        mu: A number below 1. λ falls to mu·‖x - y‖ / ‖F(x) - F(y)‖ whenever that is smaller.
        adaptive: If False, λ stays at `step`, which must then be below 1/L.
    """

    adaptive: bool = True

    def check(self, problem: Problem, x0: Tensor) -> None:
        super().check(problem, x0)
        moduli = known_moduli(problem)
        if not self.adaptive and moduli and self.step_size * moduli[1] >= 1:
            self.warn("step", f"step = {self.step_size:g}", f"step < 1/L = {1 / moduli[1]:g}")

    def update(self, problem: Problem, state: ProjectedState, k: int, project: ExactProjection) -> tuple[Tensor, float]:
        prediction = Prediction.at(state.x, state.step_size, problem, project)
        step = prediction.adapted_step(self.mu) if self.adaptive else state.step_size
        return self._correct(prediction, project), step

    def _correct(self, prediction: Prediction, project: ExactProjection) -> Tensor:
        return project(prediction.second_step())


@dataclass(frozen=True)
class SEG(Extragradient):
    """Censor, Gibali and Reich's subgradient extragradient method (2011).

    It is `Extragradient`, with its arguments, but projects x - λF(y) on the half-space that supports the set at y.
    """

    def _correct(self, prediction: Prediction, project: ExactProjection) -> Tensor:
        return prediction.half_space_step()


@dataclass(frozen=True)
class Tseng(Extragradient):
    """Tseng's method (2000): y = P(x - λF(x)), x ← y - λ(F(y) - F(x)). The arguments are those of `Extragradient`."""

    def _correct(self, prediction: Prediction, project: ExactProjection) -> Tensor:
        return prediction.forward_step()
