"""A second look where the Jacobian is very ill conditioned.

A residual that the rounding of x could explain is forgiven. Along a very weak direction, though, so small a residual
can stand for a long way.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.autodiff import ERROR_GROWTH
from torchfp.evidence.balance import Balance, Forces, Residual
from torchfp.evidence.local_model import LocalModel
from torchfp.evidence.optimality import constraint_hessians
from torchfp.evidence.ruler import ROUNDING, peak, shrunk
from torchfp.structure.arrays import TINY
from torchfp.structure.curvature import Curvature
from torchfp.structure.field import QuadraticField

_SMALL_SIZE = 300  # variables, up to which a Jacobian is cheap to build and decompose
_ASIDE = 1e-3  # of a move: far enough to round the field anew, and too near to change its slope along the move
_WEAK, _FLAT = 1e-7, 1e-14  # of the largest singular value. Below the second, a Jacobian's rounding is all there is


def weak_distance(balance: Balance, forces: Forces, expired: Callable[[], bool]) -> float:
    """How far the solution lies along weak directions; 0 if there are none, or only rounding leads there."""
    field, ruler, (slopes, noise, modulus) = balance.structure.field, balance.ruler, balance.sensitivity
    if field.diagonal is not None or not slopes.any() or (isinstance(field, QuadraticField) and _is_stiff(field.H)):
        return 0.0
    strict = copy.copy(balance)
    strict.sensitivity = balance.sensitivity._replace(noise=ROUNDING * ruler.reach * slopes)
    residual = Residual(strict, forces.y, forces.normals)
    hidden = residual.excess.minimum(noise) / (residual.resistance + modulus).clamp(min=TINY)
    if peak(hidden if residual.room is None else hidden.minimum(residual.room)) <= ruler.reach:
        return 0.0
    if len(slopes) > _SMALL_SIZE and _is_stiff(balance.curvature):
        return 0.0

    def length_of(move: Tensor) -> float:
        length = peak(shrunk(move, ruler.blur))
        if not ruler.reach < length < math.inf:
            return 0.0
        if field.is_gradient:
            return length * _gains(balance, forces, move)
        return length * (_is_pushed(balance, forces, move) or _has_weak_direction(balance))

    model = LocalModel(strict, [balance.jacobian, *constraint_hessians(balance, forces.y)], expired)
    free = length_of(model.weakest_move(forces))
    if not free or not (len(balance.rows) or forces.normals or balance.structure.bounds.exist):
        return free
    step = model.solve(forces)  # constraints may stand in the way, which only a factorisation can tell at this scale
    return length_of(step.move) if model.is_direct else free


def _is_stiff(H: Curvature | None) -> bool:
    """Whether a factorisation, which the solver has mostly made already, rules weak directions out."""
    return H is not None and H.least_curvatures is not None and bool((H.least_curvatures > _WEAK**0.5 * H.sizes).all())


def _has_weak_direction(balance: Balance) -> bool:
    """One that is not flat, so that the solution along it is unique and rounding hides it."""
    if len(slopes := balance.sensitivity.slopes) > _SMALL_SIZE:
        return False
    roots = slopes.where(slopes > 0, 1.0).sqrt()
    values = torch.linalg.svdvals((balance.jacobian.matrix() / roots / roots[:, None]).nan_to_num(0, 0, 0))
    return bool(((values < _WEAK * values[0]) & (values > max(_FLAT, balance.jacobian.noise) * values[0])).any())


def _is_pushed(balance: Balance, forces: Forces, move: Tensor) -> bool:
    """Whether the residual points along the move by more than the field's part along it wobbles beside x."""
    x, field, value = balance.x, balance.structure.field, balance.value
    left, aside = balance.left_by(forces.y, forces.normals) + forces.bound_y, _ASIDE * peak(move) + balance.ruler.blur
    points = (field.bounds.clip(x + sign * aside * field.bounds.pattern(seed)) for sign in (1, -1) for seed in (0, 1))
    wobble = max(abs(((field(z) - value) @ move).item()) for z in points)
    return -(left @ move).item() > ERROR_GROWTH * (wobble + ROUNDING * (value.abs() @ move.abs()).item())


def _gains(balance: Balance, forces: Forces, move: Tensor) -> bool:
    """Whether the Lagrangian falls along the move by more than its values wobble beside x."""
    x, field, ruler = balance.x, balance.structure.field, balance.ruler
    push, level = balance.left_by(forces.y, forces.normals) + forces.bound_y - balance.value, field.level(x, x) or 0.0

    def rise(step: Tensor) -> float:
        z = field.bounds.clip(x + step)
        return (field.level(x, z) or 0.0) - level + (push @ (z - x)).item()

    wobble = max(abs(rise(sign * ruler.blur * field.bounds.pattern(seed))) for sign in (1, -1) for seed in (0, 1))
    return -rise(move) > ERROR_GROWTH * (wobble + ROUNDING * (abs(level) + (push.abs() @ x.abs()).item()))
