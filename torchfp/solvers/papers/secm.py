"""The subgradient-type extrapolation cyclic method.

P. Promsinchai and N. Nimana, A subgradient-type extrapolation cyclic method for solving an equilibrium problem
over the common fixed-point sets, Symmetry 14, 992, 2022: Algorithm 1 and Remark 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.tensors import norm
from torchfp.operators.base import extrapolation_factor
from torchfp.problems.base import Problem
from torchfp.problems.equilibria import AffineEquilibrium
from torchfp.solvers.papers.base import takes_step
from torchfp.solvers.papers.hypotheses import (
    SQUARES_CONVERGE,
    SUM_DIVERGES,
    VANISHES,
)
from torchfp.solvers.papers.orders import CutterMethod, Sweeper, SweepState
from torchfp.solvers.schedules import PowerDecay, Schedule, as_power_decay


@takes_step
@dataclass(frozen=True)
class SECM(CutterMethod):
    """The subgradient-type extrapolation cyclic method of Promsinchai and Nimana (2022).

    With a subgradient w of f(x, ·) at x, d = σ(x)(x - Tx) + αₖw and x ← x - λₖd / max(μ, ‖d‖). The defaults are the
    longest steps of the paper's Table 1: no move is longer than λₖ, so short ones reach only a nearby solution.

    Args:
        mu: The constant μ.
        alpha, step: The schedules αₖ and λₖ.
        extrapolate: If False, σ is 1, which gives Thuy and Hai's method.
    """

    mu: float = 1.0
    alpha: Schedule = PowerDecay(0.5, 0.4)
    step: InitVar[Schedule] = PowerDecay(0.9, 0.6)
    extrapolate: bool = True
    step_size: Schedule = field(init=False)

    default_max_iter: ClassVar[int] = 10_000
    schedules: ClassVar = {"alpha": [VANISHES], "step": [SUM_DIVERGES, SQUARES_CONVERGE]}

    def check(self, problem: Problem, x0: Tensor) -> None:
        super().check(problem, x0)
        self.check_contraction(problem)
        alpha, step = as_power_decay(self.alpha), as_power_decay(self.step_size)
        if alpha and step and alpha.exponent + step.exponent > 1 + 1e-12:
            self.warn("step", f"alpha = {alpha} with step = {step}", "Σ alpha·step = ∞")

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        x = state.x
        if T.host_rows is None or type(problem) is not AffineEquilibrium or not problem.is_on_host(x):
            move, sigma, _ = self._move(x, k, x, *T.sweep(x, k, self.extrapolate), problem.field(x), norm)
            return SweepState(x - move, x, sigma=sigma, sweeper=T)
        # It takes many thousands of short iterations, in which NumPy's calls cost a third of torch's.
        point = T.last_point[1] if T.last_point[0] is x else x.numpy()
        move, sigma, length = self._move(x, k, point, *T.sweep_on_host(point), problem.host_field(point), _host_norm)
        moved = np.subtract(point, move, out=move)
        following = torch.from_numpy(moved)
        T.last_point = following, moved
        return SweepState(following, x, sigma=sigma, sweeper=T, lengths=(length, _host_norm(point)))

    def _move(
        self, like: Tensor, k: int, x: Any, end: Any, squared_steps: float, w: Any, size: Callable[[Any], float]
    ) -> tuple[Any, float, float]:
        """The move λd / max(μ, ‖d‖), σ, and the move's length. The points may be tensors or arrays."""
        d = x - end
        sigma = extrapolation_factor(like, size(d), squared_steps) if self.extrapolate else 1.0
        d += self.value("alpha", k) / sigma * w  # this is the paper's d over σ
        length = size(d)
        factor = self.value("step", k) / max(self.mu / sigma, length)
        d *= factor
        return d, sigma, factor * length


def _host_norm(x: Any) -> float:
    return math.sqrt(x.dot(x))
