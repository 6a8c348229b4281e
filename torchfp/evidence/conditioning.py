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
from torchfp.evidence.ruler import ROUNDING, peak, shrunk
from torchfp.structure.field import QuadraticField

_LARGEST_SIZE = 300  # variables; beyond it this look would cost more than the search
_WEAK, _FLAT = 1e-7, 1e-14  # of the largest singular value. Below the second, a Jacobian's rounding is all there is


def weak_distance(balance: Balance, forces: Forces, expired: Callable[[], bool]) -> float:
    """How far the solution lies along weak directions; 0 if there are none, or the objective gains nothing there."""
    x, field, slopes = balance.x, balance.structure.field, balance.sensitivity.slopes
    if len(x) > _LARGEST_SIZE or field.diagonal is not None or not slopes.any():
        return 0.0
    strict = copy.copy(balance)
    strict.sensitivity = balance.sensitivity._replace(noise=ROUNDING * balance.ruler.reach * slopes)
    if Residual(strict, forces.y, forces.normals).bound() <= balance.ruler.reach or not _has_weak_direction(balance):
        return 0.0
    move = LocalModel(strict, [balance.jacobian], expired).solve(forces).move
    length = peak(shrunk(move, balance.ruler.blur))
    if (
        not length < math.inf
        or length <= balance.ruler.reach
        or (field.is_gradient and not _gains(balance, forces, move))
    ):
        return 0.0
    return length


def _has_weak_direction(balance: Balance) -> bool:
    field, slopes = balance.structure.field, balance.sensitivity.slopes
    least = field.H.least_curvatures if isinstance(field, QuadraticField) else None
    if isinstance(field, QuadraticField) and least is not None and (least > _WEAK**0.5 * field.H.sizes).all():
        return False
    roots = slopes.where(slopes > 0, 1.0).sqrt()
    matrix = (balance.jacobian.matrix() / roots / roots[:, None]).nan_to_num(0, 0, 0)
    if _WEAK * ERROR_GROWTH * peak(torch.linalg.solve_ex(matrix, field.bounds.pattern())[0]) < 1:  # this is cheaper
        return False
    values = torch.linalg.svdvals(matrix)
    return bool(((values < _WEAK * values[0]) & (values > max(_FLAT, balance.jacobian.noise) * values[0])).any())


def _gains(balance: Balance, forces: Forces, move: Tensor) -> bool:
    """Whether the Lagrangian falls along the move by more than its values wobble beside x."""
    x, field, ruler = balance.x, balance.structure.field, balance.ruler
    push, level = balance.left_by(forces.y, forces.normals) + forces.bound_y - balance.value, field.level(x, x) or 0.0

    def rise(step: Tensor) -> float:
        z = field.bounds.clip(x + step)
        return (field.level(x, z) or 0.0) - level + (push @ (z - x)).item()

    wobble = max(abs(rise(sign * ruler.blur * field.bounds.pattern(seed))) for sign in (1, -1) for seed in (0, 1))
    return -rise(move) > ERROR_GROWTH * (wobble + ROUNDING * (abs(level) + (push.abs() @ x.abs()).item()))
