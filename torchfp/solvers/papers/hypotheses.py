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
    """A theorem's requirement on one setting. `holds` tests a whole `PowerDecay`, and `admits` a single value."""

    setting: str
    requirement: str
    holds: Callable[[PowerDecay], bool]
    admits: Callable[[float], bool] = lambda value: True


def vanishes(setting: str) -> Hypothesis:
    return Hypothesis(setting, f"{setting} → 0", lambda decay: decay.exponent > 0 or decay.scale == 0)


def sum_diverges(setting: str) -> Hypothesis:
    return Hypothesis(setting, f"Σ {setting} = ∞", lambda decay: decay.exponent <= 1)


def squares_converge(setting: str) -> Hypothesis:
    return Hypothesis(setting, f"Σ {setting}² < ∞", lambda decay: decay.exponent > 0.5)


def at_most_one(setting: str) -> Hypothesis:
    return _bounded(setting, f"{setting} <= 1", lambda value: value <= 1)


def below_one(setting: str) -> Hypothesis:
    return _bounded(setting, f"{setting} < 1", lambda value: value < 1)


def bounded(setting: str) -> Hypothesis:
    return _bounded(setting, f"{setting} to be bounded", math.isfinite)


def stays_inside(setting: str, upper: int) -> Hypothesis:
    return Hypothesis(
        setting,
        f"ε <= {setting} <= {upper} - ε for some ε > 0",
        lambda decay: decay.exponent == 0 and decay.scale < upper,
        lambda value: 0 < value < upper,
    )


def _bounded(setting: str, requirement: str, admits: Callable[[float], bool]) -> Hypothesis:
    return Hypothesis(setting, requirement, lambda decay: decay.exponent >= 0 and admits(decay(1)), admits)


def known_moduli(problem: Problem) -> tuple[float, float] | None:
    """The field's modulus of strong monotonicity η and Lipschitz constant L, where they cost nothing."""
    if isinstance(problem, NearestPoint):
        return 1.0, 1.0
    if isinstance(problem, QuadraticProgram) and problem.P.ndim == 1:
        return problem.P.abs().min().item(), problem.P.abs().max().item()
    return None
