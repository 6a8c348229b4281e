"""From a solver's answer to the x and the multipliers that meet the KKT conditions to rounding.

A solver's x may be off by √tol, which is too far to tell what is active. So the conditions are linearised and solved
again and again, which is Josephy's Newton method.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from torchfp.inputs.tensors import flat_host
from torchfp.layer.conditions import Evaluation, KktConditions, PrimalDualPoint
from torchfp.layer.kkt import MARGIN, STEPS
from torchfp.layer.matrices import KktJacobian, row_norms, signs
from torchfp.layer.newton import Linearization
from torchfp.linalg.arrays import EPS, TINY, norm_inf
from torchfp.structure.domain import excusing

_NEAREST = 1e-100  # to a pole, so that the square of a curvature stays finite
_AGREEMENT = 1e-3  # between autograd's derivative and a difference

NOT_CONVERGED = "the KKT conditions cannot be met to rounding near x. It may lie on a kink that cannot be read"
NOT_SMOOTH = (
    "autograd's derivatives of the functions disagree with their values near x. It may lie on a kink that cannot "
    "be read, or a part of a function is hidden from autograd: by .detach(), .item(), NumPy, or a call of "
    "torch.autograd.grad without create_graph=True"
)


def refine(conditions: KktConditions, found: Evaluation, jacobian: KktJacobian | None = None) -> Linearization:
    """The conditions linearised at their solution. With the `jacobian` of an earlier call, kinks have multipliers."""
    if not _is_finite(found):
        found = _in_domain(conditions, flat_host(conditions.beside), found.point)
    space, is_solved, before, is_first = conditions.space, True, (-math.inf, 0.0), jacobian is None
    for _ in range(STEPS):
        if not (jacobian := conditions.jacobian(found, jacobian)):
            break
        linear = Linearization.scaled(found, jacobian, conditions.size)
        # Equations that depend on each other agree only up to the rounding of their data.
        residual, of_data = linear.residual(linear.start), space.data_eps * linear.terms
        goal = linear.rounding * (space.eps / EPS)
        equations = space.size + np.flatnonzero(flat_host(conditions.lower == conditions.upper))
        goal[equations] += of_data[equations]
        missing = np.log(np.maximum(residual / ((linear.rounding if is_first else goal) + TINY), 1)).sum()
        progress = -np.isnan(conditions.poles).sum(), -missing  # a new pole changes the conditions
        magnitude = max(
            norm_inf(linear.field), norm_inf(linear.start.y), EPS**0.5 * conditions.size / norm_inf(linear.of_x)
        )
        is_acceptable = (residual <= EPS**0.5 * magnitude + MARGIN * linear.rounding + of_data).all()
        if not missing or (is_acceptable and not (is_solved and progress > before)):
            return linear
        if not is_solved:
            break
        at, is_solved = linear.solve(linear.guess(conditions.reach) if is_first else linear.start, goal)
        point = linear.point(at)
        bound_y = np.bincount(conditions.bounded, point.y[: len(conditions.bounded)], space.size)
        x = np.select([bound_y > 0, bound_y < 0], [conditions.ceiling, conditions.floor], point.x)
        found = _in_domain(conditions, found.point.x, point._replace(x=x))
        before, is_first = (progress[0], 1 / MARGIN - missing), False
    raise conditions.refusal(NOT_CONVERGED)


def _in_domain(conditions: KktConditions, old: ndarray, point: PrimalDualPoint) -> Evaluation:
    """The conditions at the point, or nearer to the `old` x where the domain ends before it.

    Toward a pole, steps are taken in the logarithm of the distance, which is exact for an entropy and keeps the digits
    of a tiny entry.
    """
    floor, ceiling, poles, x = conditions.floor, conditions.ceiling, conditions.poles, point.x
    for _ in range(STEPS):
        distances = old - poles
        factors = np.exp((x - old) / distances).clip(EPS**0.5, EPS**-0.5)
        lengths = np.maximum(abs(distances) * factors, _NEAREST + 2 * EPS * abs(poles))
        trial = np.where(np.isnan(poles), x, poles + np.copysign(lengths, distances)).clip(floor, ceiling)
        is_infinite = False
        with excusing():
            if _is_finite(found := conditions.evaluate(point._replace(x=trial))):
                return found
            is_infinite = ~np.isfinite(flat_host(found.stationarity))
        is_bound = (trial == floor) | (trial == ceiling)
        is_new = is_infinite & np.isnan(poles) & (is_bound | (trial * old <= 0)) & (trial * is_bound != old)
        poles[is_new] = (trial * is_bound)[is_new]
        x = np.where(is_new, old, x) if is_new.any() else (x + old) / 2
    raise conditions.refusal(NOT_CONVERGED)


def _is_finite(found: Evaluation) -> bool:
    return bool(found.residuals.isfinite().all())


def require_smooth(conditions: KktConditions, linear: Linearization) -> None:
    """Each residual must change as autograd says, over a long or a short step."""
    (H, _, K), point, eps = linear.jacobian, linear.found.point, conditions.space.eps
    room = np.minimum(point.x - conditions.floor, conditions.ceiling - point.x)
    move = signs(len(room)) * np.minimum(room / 2, abs(point.x) + conditions.reach**0.5) / linear.of_x
    allowed = _AGREEMENT * (np.r_[row_norms(H, move), row_norms(K, move)] + _AGREEMENT * norm_inf(move))
    agrees = np.zeros(len(allowed), dtype=bool)
    for h in eps ** (1 / 3), eps**0.5:
        with excusing():
            ahead, behind = (conditions.evaluate(point._replace(x=point.x + s * move * linear.of_x)) for s in (h, -h))
            slopes = np.r_[linear.of_x, linear.of_y] * flat_host(ahead.residuals - behind.residuals) / (2 * h)
            agrees |= abs(slopes - np.r_[H @ move, K @ move]) <= allowed + linear.rounding * eps / EPS / h
        if agrees.all():
            return
    raise conditions.refusal(NOT_SMOOTH)
