"""Inertial viscosity extragradient methods for a solution of a variational inequality that a map T fixes.

M. Abbas and H. Iqbal, Two inertial extragradient viscosity algorithms for solving variational inequality and
fixed point problems, 2020: Algorithms 1 and 2.

The defaults are those of its Examples 4.1 and 4.2, except for `alpha`, `gamma` and `inertia_map`: the examples'
values break the theorems' hypotheses, or suit only their own problems.
"""

from __future__ import annotations

from dataclasses import InitVar, dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchfp.inputs.tensors import Data, as_tensor, require_callable, require_finite, require_number
from torchfp.problems.base import Problem
from torchfp.problems.equilibria import CommonSolution
from torchfp.solvers.papers.base import takes_step
from torchfp.solvers.papers.extragradient import AdaptiveMethod, Prediction
from torchfp.solvers.papers.hypotheses import (
    BELOW_ONE,
    BOUNDED,
    SUM_DIVERGES,
    VANISHES,
    stays_inside,
)
from torchfp.solvers.papers.projected import ExactProjection, ProjectedState
from torchfp.solvers.schedules import PowerDecay, Schedule
from torchfp.trace import autodiff
from torchfp.trace.autodiff import Function


@dataclass(frozen=True)
class _Inertial(AdaptiveMethod):
    alpha: Schedule = PowerDecay(1.0, 1.0)
    gamma: Schedule = PowerDecay(1.0, 2.0)
    contraction: float | Function = 0.75
    inertia_map: Function | None = None
    previous: Data = None

    schedules: ClassVar = {"step": [], "alpha": [BELOW_ONE, VANISHES, SUM_DIVERGES], "gamma": [BOUNDED]}

    def __post_init__(self, *step: Any) -> None:
        super().__post_init__(*step)
        if not callable(self.contraction):
            require_number(self.contraction, "contraction", above=-1, below=1)
        if self.inertia_map is not None:
            require_callable(self.inertia_map, "inertia_map")

    @classmethod
    def solves(cls, problem: Problem) -> bool:
        return True

    def init(self, problem: Problem, x0: Tensor) -> ProjectedState:
        state = super().init(problem, x0)
        if self.previous is None:
            return state
        previous = require_finite(as_tensor(self.previous, "previous"), "previous").detach().to(x0)
        if previous.ndim and previous.shape != x0.shape:
            raise ValueError(f"previous has shape {tuple(previous.shape)}, but x has {tuple(x0.shape)}")
        return replace(state, previous=previous.expand_as(x0).clone())

    def update(self, problem: Problem, state: ProjectedState, k: int, project: ExactProjection) -> tuple[Tensor, float]:
        w = state.x + self.value("gamma", k) * (self._S(state.x) - self._S(state.previous))
        T: Function = _same
        if isinstance(problem, CommonSolution):
            T, problem = problem.T, problem.inequality
        prediction = Prediction.at(w, state.step_size, problem, project)
        z, t = self._correct(prediction, T, k)
        return torch.lerp(t, self._f(z), self.value("alpha", k)), prediction.adapted_step(self.mu)

    def _correct(self, prediction: Prediction, T: Function, k: int) -> tuple[Tensor, Tensor]:
        """The corrected point z, and the point that is averaged with f(z)."""
        raise NotImplementedError

    def _S(self, x: Tensor) -> Tensor:
        return x if self.inertia_map is None else autodiff.call_like(self.inertia_map, x, "inertia_map")

    def _f(self, x: Tensor) -> Tensor:
        if callable(self.contraction):
            return autodiff.call_like(self.contraction, x, "contraction")
        return self.contraction * x


@dataclass(frozen=True)
class InertialSEG(_Inertial):
    """Abbas and Iqbal's Algorithm 1 (2020).

    From w = x + γₖ(Sx - Sx₋) it takes a subgradient extragradient step to z; then x ← αₖf(z) + (1 - αₖ)Tz.

    Args:
        step, mu: The first step length and the factor that adapts it, as for `Extragradient`.
        alpha, gamma: The schedules αₖ of the viscosity and γₖ of the inertia.
        contraction: The map f, or the number that it multiplies by. Its fixed point selects among solutions.
        inertia_map: The nonexpansive map S; by default the identity.
        previous: The point x₋ before the start; by default the start itself.
    """

    def _correct(self, prediction: Prediction, T: Function, k: int) -> tuple[Tensor, Tensor]:
        z = prediction.half_space_step()
        return z, T(z)


@takes_step
@dataclass(frozen=True)
class InertialTseng(_Inertial):
    """Abbas and Iqbal's Algorithm 2 (2020): `InertialSEG` with Tseng's step to z, and (1 - βₖ)z + βₖTz for Tz.

    Args:
        beta: The schedule βₖ. The other arguments are those of `InertialSEG`.
    """

    step: InitVar[float] = 0.7
    contraction: float | Function = 0.25
    beta: Schedule = 0.5

    schedules = _Inertial.schedules | {"beta": [stays_inside(1)]}

    def _correct(self, prediction: Prediction, T: Function, k: int) -> tuple[Tensor, Tensor]:
        z = prediction.forward_step()
        return z, torch.lerp(z, T(z), self.value("beta", k))


def _same(x: Tensor) -> Tensor:
    return x
