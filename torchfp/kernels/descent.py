"""Block coordinate descent on a quadratic plus a penalty that is separable over blocks (Tseng and Yun, 2009)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from torchfp.kernels.jit import kernel
from torchfp.kernels.rows import Rows, row_add, row_dot

_STEPS, _ROUNDING = 100, 1e-15


@kernel
def sweeps(count: int, rows: Rows, is_gram: bool, model: Any, penalty: ndarray, starts: ndarray, z: ndarray) -> None:
    """Make `count` passes, in each of which every block of z takes its proximal step, in place.

    Args:
        rows: The Hessian if `is_gram`, and else a factor B with the Hessian BBᵀ.
        model: The gradient at z, a diagonal that adds to the Hessian, the inverse step sizes, and zeros for the
            Hessian or Bᵀ times the move.
        penalty: Its rows are the floor, the ceiling, a kink's place and two slopes, and the weight of the block's norm.
    """
    gradient, diagonal, curvature, carried = model
    floor, ceiling, center, left, right, weight = penalty[0], penalty[1], penalty[2], penalty[3], penalty[4], penalty[5]
    first, new = z.copy(), z.copy()
    for _ in range(count):
        for block in range(len(starts) - 1):
            start, stop = starts[block], starts[block + 1]
            for j in range(start, stop):
                slope = gradient[j] + diagonal[j] * (z[j] - first[j])
                slope += carried[j] if is_gram else row_dot(rows, j, carried)
                above, below = z[j] - (slope + right[j]) / curvature[j], z[j] - (slope + left[j]) / curvature[j]
                new[j] = min(max(center[j], above), below)
            share = _share(new, floor, ceiling, start, stop, weight[start] / curvature[start]) if weight[start] else 1.0
            for j in range(start, stop):
                entry = min(max(share * new[j], floor[j]), ceiling[j])
                if entry != z[j]:
                    row_add(rows, j, entry - z[j], carried)
                    z[j] = entry


@kernel
def _share(v: ndarray, floor: ndarray, ceiling: ndarray, start: int, stop: int, threshold: float) -> float:
    """The θ for which x = clip(θv) is the prox of a norm within bounds. It solves θ = ‖x‖/(‖x‖ + threshold)."""
    square = 0.0
    for j in range(start, stop):
        square += v[j] ** 2 if (ceiling[j] if v[j] > 0 else floor[j]) != 0 else 0.0
    share = max(1 - threshold / np.sqrt(square), 0.0) if square else 0.0  # exact unless another bound is met
    for _ in range(_STEPS if share else 0):
        square, last = 0.0, share
        for j in range(start, stop):
            square += min(max(share * v[j], floor[j]), ceiling[j]) ** 2
        share = np.sqrt(square) / (np.sqrt(square) + threshold)
        if share >= last * (1 - _ROUNDING):
            return last
    return share
