"""Coordinate descent on a quadratic plus a penalty that is separable over blocks of consecutive entries."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from torchfp.kernels.jit import kernel
from torchfp.kernels.rows import Rows, row_add, row_dot


@kernel
def sweeps(count: int, rows: Rows, is_gram: bool, model: Any, penalty: ndarray, starts: ndarray, z: ndarray) -> None:
    """Each block of z in turn takes its proximal step.

    Args:
        rows: Of the Hessian if `is_gram`, and else of a factor B with the Hessian BBᵀ.
        model: The gradient at z, a diagonal that adds to the Hessian, the inverse step sizes, and zeros for the
            Hessian or Bᵀ times the move.
        penalty: Its rows are the floor, the ceiling, a kink's place and two slopes, and the weight of the block's norm.
    """
    gradient, diagonal, curvature, carried = model
    floor, ceiling, center, left, right, weight = penalty[0], penalty[1], penalty[2], penalty[3], penalty[4], penalty[5]
    first, new = z.copy(), z.copy()
    for _ in range(count):
        for block in range(len(starts) - 1):
            start, stop, square = starts[block], starts[block + 1], 0.0
            for j in range(start, stop):
                slope = gradient[j] + diagonal[j] * (z[j] - first[j])
                slope += carried[j] if is_gram else row_dot(rows, j, carried)
                above, below = z[j] - (slope + right[j]) / curvature[j], z[j] - (slope + left[j]) / curvature[j]
                new[j] = min(max(min(max(center[j], above), below), floor[j]), ceiling[j])
                square += new[j] ** 2
            for j in range(start, stop):
                if weight[j] > 0 and square > 0:
                    new[j] *= max(1 - weight[j] / (curvature[j] * np.sqrt(square)), 0.0)
                if new[j] != z[j]:
                    row_add(rows, j, new[j] - z[j], carried)
                    z[j] = new[j]
