"""Multipliers for many rows at once: those that leave the least of the field, by projected conjugate gradients.

This does not involve the Jacobian, so it takes far fewer products than the local model would.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.evidence.balance import Balance, Forces, Residual
from torchfp.evidence.rows import Rows
from torchfp.kernels.krylov import conjugate_gradients

_STEPS, _HALVINGS = 30, 20
_REDUCTION, _PRODUCTS = 1e-6, 500
_PROGRESS = 0.99  # a step that leaves more of the residual has reached what no force can take
_ENOUGH = 0.1  # of the reach
_RIDGE = 1e-12  # for rows that depend on each other


def fit_rows(balance: Balance, forces: Forces, expired: Callable[[], bool]) -> Tensor:
    """Only rows within reach of x get a multiplier, and only of the sign of the side that is."""
    rows, reach = balance.rows, balance.ruler.reach
    lowest = torch.zeros_like(forces.y).masked_fill_(rows.below.abs() <= reach, -math.inf)
    highest = torch.zeros_like(forces.y).masked_fill_(rows.above.abs() <= reach, math.inf)

    def left_by(y: Tensor) -> tuple[Tensor, Tensor]:
        """The residual, and the variables in which no bound takes it up."""
        residual = Residual(balance, y, forces.normals)
        return residual.left + residual.forces.bound_y, residual.forces.bound_y == 0

    y = forces.y.clamp(lowest, highest)
    left, is_free = left_by(y)
    for _ in range(_STEPS):
        descent = -rows.times(left)
        moves = (y != 0) | (descent.clamp(lowest, highest) != 0) | ((lowest < 0) & (highest > 0))
        change = _newton_step(rows, moves, is_free, moves * descent, expired)
        trials = ((y + change / 2**halvings).clamp(lowest, highest) for halvings in range(_HALVINGS))
        better = next((trial for trial in trials if left_by(trial)[0].norm() < _PROGRESS * left.norm()), None)
        if better is None or expired():
            break
        y, (left, is_free) = better, left_by(better)
        if Residual(balance, y, forces.normals).bound() <= _ENOUGH * reach:
            break
    return y


def _newton_step(rows: Rows, moves: Tensor, is_free: Tensor, descent: Tensor, expired: Callable[[], bool]) -> Tensor:
    def product(vector: Tensor) -> Tensor:
        return moves * rows.times(is_free * rows.combine(vector)) + _RIDGE * vector

    diagonal = rows.times_squares(is_free.double()) + _RIDGE
    return conjugate_gradients(product, descent, diagonal, reduction=_REDUCTION, limit=_PRODUCTS, expired=expired)[0]
