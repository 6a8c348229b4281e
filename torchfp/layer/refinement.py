"""From a solver's answer to the x and the multipliers that meet the KKT conditions to rounding.

A solver's x may be off by √tol, which is too far to tell what is active. So the conditions are linearised and solved
again and again, which is Josephy's Newton method.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchfp.evidence.tolerances import norm_inf
from torchfp.layer.conditions import Evaluation, KktConditions, PrimalDualPoint
from torchfp.layer.kinks import AtomBlock
from torchfp.layer.linearization import MARGIN, STEPS, Iterate, Linearization
from torchfp.layer.matrices import KktJacobian, inverse, signs
from torchfp.layer.newton import SingleLinearization
from torchfp.linalg.arrays import EPS, TINY
from torchfp.structure.domain import excusing

_NEAREST = 1e-100  # to a pole, so that the square of a curvature stays finite
_AGREEMENT = 1e-3  # between autograd's derivative and a difference

NOT_CONVERGED = "the KKT conditions cannot be met to rounding near x. It may lie on a kink that cannot be read"
NOT_SMOOTH = (
    "autograd's derivatives of the functions disagree with their values near x. It may lie on a kink that cannot "
    "be read, or a part of a function is hidden from autograd: by .detach(), .item(), NumPy, or a call of "
    "torch.autograd.grad without create_graph=True"
)


def refine(
    conditions: KktConditions, found: Evaluation, jacobian: KktJacobian | None = None
) -> tuple[Evaluation, SingleLinearization]:
    """The conditions at their solution. With the `jacobian` of an earlier call, kinks have multipliers."""
    if not found.residuals.isfinite().all():
        found = _in_domain(conditions, conditions.beside, found.point)
    space, is_solved, before, is_first = conditions.space, True, (-math.inf, 0.0), jacobian is None
    for _ in range(STEPS):
        if not (jacobian := conditions.jacobian(found, jacobian)):
            break
        values = found.point.x, found.y, found.stationarity.detach(), found.arguments.detach()
        linear = SingleLinearization(*values, found.blocks, jacobian, conditions.size)
        # Equations that depend on each other agree only up to the rounding of their data.
        residual, of_data = linear.residual(linear.start), space.data_eps * linear.terms
        goal = linear.rounding * (space.eps / EPS)
        equations = space.size + (conditions.lower == conditions.upper).nonzero()
        goal[equations] += of_data[equations]
        missing = (residual / ((linear.rounding if is_first else goal) + TINY)).log().relu().sum().item()
        progress = -int(conditions.poles.isnan().sum()), -missing  # a new pole changes the conditions
        magnitude = max(
            norm_inf(linear.scaled(linear.field, linear.c * linear.y)),
            EPS**0.5 * conditions.size / norm_inf(linear.of_x),
        )
        is_acceptable = (residual <= EPS**0.5 * magnitude + MARGIN * linear.rounding + of_data).all()
        if not missing or (is_acceptable and not (is_solved and progress > before)):
            return found, linear
        if not is_solved:
            break
        at, is_solved = linear.solve(_guess(linear, conditions.reach) if is_first else linear.start, goal)
        point, index = point_at(linear, at), conditions.bounded
        bound_y = torch.zeros_like(point.x).index_copy(0, index, point.y[: len(index)])
        x = conditions.ceiling.where(bound_y > 0, conditions.floor.where(bound_y < 0, point.x))
        found = _in_domain(conditions, linear.x, point._replace(x=x))
        before, is_first = (progress[0], 1 / MARGIN - missing), False
    raise conditions.refusal(NOT_CONVERGED)


def point_at(linear: Linearization, at: Iterate) -> PrimalDualPoint:
    """The iterate with the multipliers that its proximal maps give."""
    parts = list(linear.blocks.parts(*linear.arguments(at)))
    y = torch.cat([block.dual(*own) for block, *own in parts if not isinstance(block, AtomBlock)])
    return PrimalDualPoint(
        linear.x + at.dx, y, [block.tangent(*own) for block, *own in parts if isinstance(block, AtomBlock)]
    )


def _guess(linear: Linearization, reach: float) -> Iterate:
    """The start, with the kinks within `reach` of x active."""
    parts = linear.blocks.parts(linear.y, linear.jacobian.K.row_norms(0 * linear.x + reach))
    ys = [
        own.dual(0, 0, inverse(own.totals * inverse(own.widest(distances)))) if isinstance(own, AtomBlock) else y
        for own, y, distances in parts
    ]
    return linear.start._replace(y=torch.cat(ys))


def _in_domain(conditions: KktConditions, old: Tensor, point: PrimalDualPoint) -> Evaluation:
    """The conditions at the point, or nearer to the `old` x where the domain ends before it.

    Toward a pole, steps are taken in the logarithm of the distance, which is exact for an entropy and keeps the digits
    of a tiny entry.
    """
    floor, ceiling, poles, x = conditions.floor, conditions.ceiling, conditions.poles, point.x
    for _ in range(STEPS):
        distances = old - poles
        factors = ((x - old) / distances).exp().clamp(EPS**0.5, EPS**-0.5)
        lengths = (distances.abs() * factors).maximum(_NEAREST + 2 * EPS * poles.abs())
        trial = x.where(poles.isnan(), poles + lengths.copysign(distances)).clamp(floor, ceiling)
        is_infinite: Tensor | bool = False
        with excusing():
            if (found := conditions.evaluate(point._replace(x=trial))).residuals.isfinite().all():
                return found
            is_infinite = ~found.stationarity.isfinite()
        is_bound = (trial == floor) | (trial == ceiling)
        is_new = is_infinite & poles.isnan() & (is_bound | (trial * old <= 0)) & (trial * is_bound != old)
        poles[is_new] = (trial * is_bound)[is_new]
        x = old.where(is_new, x) if is_new.any() else (x + old) / 2
    raise conditions.refusal(NOT_CONVERGED)


def require_smooth(conditions: KktConditions, linear: Linearization, point: PrimalDualPoint) -> None:
    """Each residual must change as autograd says, over a long or a short step."""
    (H, _, K), x, eps = linear.jacobian, point.x, conditions.space.eps
    room = (x - conditions.floor).minimum(conditions.ceiling - x)
    move, agrees = signs(x) * (room / 2).minimum(x.abs() + conditions.reach**0.5), False
    allowed = linear.scaled(H.row_norms(move), K.row_norms(move)) + _AGREEMENT * norm_inf(move / linear.of_x)
    for h in eps ** (1 / 3), eps**0.5:
        with excusing():
            ahead, behind = (conditions.evaluate(point._replace(x=x + s * move)).residuals for s in (h, -h))
            slopes = (ahead - behind).detach() / (2 * h)
            errors = linear.scaled(slopes[: len(x)] - H @ move, slopes[len(x) :] - K @ move).abs()
            if (agrees := agrees | (errors <= _AGREEMENT * allowed + linear.rounding * eps / EPS / h)).all():
                return
    raise conditions.refusal(NOT_SMOOTH)
