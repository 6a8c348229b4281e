"""What the convergence theorems ask of schedules, and how much of it can be decided before a run."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torchfp.problems.base import Problem
from torchfp.problems.quadratic import NearestPoint, QuadraticProgram
from torchfp.solvers.schedules import PowerDecay


class HypothesisWarning(UserWarning):
    """A setting lies outside what a method's convergence theorem covers. The run goes on."""


class Hypothesis(NamedTuple):
    """A theorem's requirement on a schedule. `holds` tests a whole `PowerDecay`, and `admits` a single value."""

    requirement: str  # with {} for the schedule's name
    holds: Callable[[PowerDecay], bool]
    admits: Callable[[float], bool] = lambda value: True


def _bounded(requirement: str, admits: Callable[[float], bool]) -> Hypothesis:
    return Hypothesis(requirement, lambda decay: decay.exponent >= 0 and admits(decay(1)), admits)


def stays_inside(upper: int) -> Hypothesis:
    return Hypothesis(
        f"ε <= {{}} <= {upper} - ε for some ε > 0",
        lambda decay: decay.exponent == 0 and decay.scale < upper,
        lambda value: 0 < value < upper,
    )


VANISHES = Hypothesis("{} → 0", lambda decay: decay.exponent > 0 or decay.scale == 0)
SUM_DIVERGES = Hypothesis("Σ {} = ∞", lambda decay: decay.exponent <= 1)
SQUARES_CONVERGE = Hypothesis("Σ {}² < ∞", lambda decay: decay.exponent > 0.5)
AT_MOST_ONE = _bounded("{} <= 1", lambda value: value <= 1)
BELOW_ONE = _bounded("{} < 1", lambda value: value < 1)
BOUNDED = _bounded("{} to be bounded", math.isfinite)


def known_moduli(problem: Problem) -> tuple[float, float] | None:
    """The field's modulus of strong monotonicity η and Lipschitz constant L, where they cost nothing."""
    if isinstance(problem, NearestPoint):
        return 1.0, 1.0
    if isinstance(problem, QuadraticProgram) and problem.P.ndim == 1:
        return problem.P.abs().min().item(), problem.P.abs().max().item()
    return None
