"""Checking that a small first-order violation really means a small distance."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.operators.base import Operator
from torchfp.operators.custom import Sublevel
from torchfp.operators.sets import ConvexSet
from torchfp.tensors import norm

_STEPS = 60
REACH = 10  # times tol


def is_really_near(
    operator: Operator, x: Tensor, tol: float, confine: Callable[[Tensor], Tensor] | None = None
) -> bool:
    """Whether x, whose violation is at most tol, stays within REACH·tol when each cutter is followed to its set.

    c/‖∇c‖ and ‖Tx - x‖ only bound the distance from below: a steep c or a timid T makes them tiny far from the set.
    `confine` keeps the trial points where the functions are defined.
    """
    estimated = (leaf for leaf in operator.leaves() if isinstance(leaf, Sublevel) or is_black_box(leaf))
    return all(_arrives(leaf, x, tol, confine or (lambda point: point)) for leaf in estimated)


def is_black_box(leaf: Operator) -> bool:
    """Whether the leaf is a cutter that offers nothing but its value."""
    return type(leaf).cuts is Operator.cuts and not isinstance(leaf, ConvexSet)


def _arrives(leaf: Operator, x: Tensor, tol: float, confine: Callable[[Tensor], Tensor]) -> bool:
    point, move, relaxation = x, leaf(x) - x, 1.5
    first, rounding = norm(move), 8 * torch.finfo(x.dtype).eps
    for _ in range(_STEPS):
        length = norm(move)
        if not length > 1e-6 * first or length**2 <= rounding * (move * point).abs().sum():
            return True
        point = confine(point + relaxation * move)
        if norm(point - x) > REACH * tol:
            return False
        last, move = move, leaf(point) - point
        relaxation = 2 * relaxation if (move * last).sum() > 0.5 * length**2 else 1.5
    return norm(move) <= max(0.1 * first, 1e-3 * tol)
