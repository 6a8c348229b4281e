"""From a solver's answer to the x and the multipliers that meet the KKT conditions to rounding.

A solver's x may be off by √tol, which is too far to tell what is active. So the conditions are linearised and solved
again and again, which is Josephy's Newton method.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from torchfp.layer.conditions import Conditions, Evaluation, Point
from torchfp.layer.jacobian import Jacobian, row_norms, signs
from torchfp.layer.newton import MARGIN, STEPS, Iterate, Linearization
from torchfp.structure.arrays import EPS, peak
from torchfp.structure.domain import excusing
from torchfp.tensors import flat_host

_NEAREST = 1e-100  # to a pole, so that the square of a curvature stays finite
_AGREEMENT = 1e-3  # between autograd's derivative and a difference

NOT_CONVERGED = "the KKT conditions cannot be met to rounding near x. It may lie on a kink that cannot be read"
NOT_SMOOTH = (
    "autograd's derivatives of the functions disagree with their values near x. It may lie on a kink that cannot "
    "be read, or a part of a function is hidden from autograd: by .detach(), .item(), NumPy, or a call of "
    "torch.autograd.grad without create_graph=True"
)


class NoDerivative(RuntimeError):
    """Its text says why."""


def refine(conditions: Conditions, found: Evaluation, last: Linearization | None = None) -> Linearization:
    """At the solution. Without the `last` linearisation, the multipliers of the kinks are not known yet."""
    if not _is_finite(found):
        found = _moved(conditions, None, found.point)
    is_solved, before, is_first = True, math.inf, last is None
    for turn in range(STEPS):
        try:
            last = Linearization.at(conditions, found, Jacobian.at(conditions, found, last and last.unscaled))
        except FloatingPointError:
            break
        residual, goal = np.abs(last.residual(last.start)), _goal(conditions, last)
        ratios = residual / np.maximum(goal if turn else last.rounding, _NEAREST**2)
        missing = np.log(np.maximum(ratios, 1)).sum()
        has_stalled = not (is_solved and missing < before)
        if not missing or (has_stalled and (residual <= _acceptable(conditions, last)).all()):
            return last
        if is_first and not turn and not _is_smooth(conditions, last, is_final=False):
            raise NoDerivative(NOT_SMOOTH)
        if not is_solved:
            break
        at, is_solved = last.solve(last.guess(conditions.reach) if is_first and not turn else last.start, goal)
        found, before = _moved(conditions, (last, at), last.point(at)), missing
    raise NoDerivative(NOT_CONVERGED)


def _goal(conditions: Conditions, linear: Linearization) -> ndarray:
    """Equations that depend on each other agree only up to the rounding of their data."""
    space, intervals, goal = conditions.terms.space, linear.blocks.parts[0][0], linear.rounding.copy()
    equations = len(linear.of_x) + np.flatnonzero(intervals.lower == intervals.upper)
    goal[equations] += space.data_eps * linear.terms[equations]
    return goal * (space.eps / EPS)


def _acceptable(conditions: Conditions, linear: Linearization) -> ndarray:
    """A residual at which Newton's method may stall: that of data which differ by their rounding."""
    forces = max(peak(linear.field), peak(linear.start.y))
    return EPS**0.5 * forces + MARGIN * linear.rounding + conditions.terms.space.data_eps * linear.terms


def _moved(conditions: Conditions, step: tuple[Linearization, Iterate] | None, point: Point) -> Evaluation:
    """At the point, or short of it where the domain ends before. Toward a pole, steps are taken in the logarithm of
    the distance, which is exact for an entropy and keeps the digits of a tiny entry.
    """
    floor, ceiling, poles = conditions.floor, conditions.ceiling, conditions.poles
    inside = np.where(ceiling - point.x > point.x - floor, 1.0, -1.0) * np.minimum(
        conditions.reach, (ceiling - floor) / 2
    )
    old = (
        step[0].found.point.x
        if step
        else point.x
        + np.where(np.isfinite(ceiling - floor), inside, np.abs(inside) * np.where(ceiling < math.inf, -1, 1))
    )
    pressed = np.zeros_like(old)
    pressed[conditions.bounded] = point.y[: len(conditions.bounded)]
    x = np.select([pressed > 0, pressed < 0], [ceiling, floor], point.x) if step else point.x
    for _ in range(STEPS):
        trial, near = x.clip(floor, ceiling), np.flatnonzero(~np.isnan(poles))
        distances = (old - poles)[near]
        factors = np.exp(((x - old)[near] / distances).clip(math.log(EPS) / 2, -math.log(EPS) / 2))
        least = _NEAREST + 2 * EPS * np.abs(poles[near])
        trial[near] = poles[near] + np.copysign(np.maximum(np.abs(distances) * factors, least), distances)
        trial, is_infinite = trial.clip(floor, ceiling), np.zeros(len(x), dtype=bool)
        with excusing():
            if _is_finite(found := conditions.evaluate(point._replace(x=trial))):
                return found
            is_infinite = ~np.isfinite(flat_host(found.stationarity))
        edges = np.select([(trial == floor) | (trial == ceiling), trial * old <= 0], [trial, 0.0], math.nan)
        is_new = is_infinite & np.isnan(poles) & ~np.isnan(edges) & (edges != old)
        poles[is_new] = edges[is_new]
        if is_new.any():
            x = np.where(is_new, old, x)
        else:
            x = (x + old) / 2
    raise NoDerivative(NOT_CONVERGED)


def _is_finite(found: Evaluation) -> bool:
    return bool(np.isfinite(flat_host(found.stationarity)).all() and np.isfinite(flat_host(found.arguments)).all())


def _is_smooth(conditions: Conditions, linear: Linearization, is_final: bool) -> bool:
    return True


def require_smooth(conditions: Conditions, linear: Linearization) -> None:
    """Where a function is not read in full, each residual must change as autograd says, over a long or a short step."""
    if conditions.is_read:
        return
    (H, _, K), point, size = linear.jacobian, linear.found.point, len(linear.of_x)
    room = np.minimum(point.x - conditions.floor, conditions.ceiling - point.x)
    move = signs(size) * np.minimum(room / 2, np.abs(point.x) + conditions.reach**0.5) / linear.of_x
    slopes, eps = np.r_[H @ move, K @ move], conditions.terms.space.eps
    allowed = _AGREEMENT * (np.r_[row_norms(H, move), row_norms(K, move)] + _AGREEMENT * peak(move))
    agrees, scales = np.zeros(len(slopes), dtype=bool), np.r_[linear.of_x, linear.of_y]
    for h in eps ** (1 / 3), eps**0.5:
        with excusing():
            ends = (conditions.evaluate(point._replace(x=point.x + s * move * linear.of_x)) for s in (h, -h))
            ahead, behind = (np.r_[flat_host(end.stationarity), flat_host(end.arguments)] for end in ends)
            agrees |= np.abs(scales * (ahead - behind) / (2 * h) - slopes) <= allowed + linear.rounding * eps / EPS / h
        if agrees.all():
            return
    raise NoDerivative(NOT_SMOOTH)
