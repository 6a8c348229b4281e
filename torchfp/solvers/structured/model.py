"""The minimum of a quadratic model plus a `Penalty`, by proximal steps and Newton steps on the free entries in turn.

It is the method of Moré and Toraldo (1991), with coordinate descent in place of the gradient projection.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.linalg.arrays import ROUNDING
from torchfp.solvers.base import Request
from torchfp.solvers.structured.hessians import Gram, WorkingHessian
from torchfp.solvers.structured.penalty import Penalty

HALVINGS, _SHORTER = 40, 0.1
_ROUNDS, _FACES = 20, 30  # of both kinds of step, and direct solves in a row that each fix more entries


def minimum(
    H: WorkingHessian, penalty: Penalty, x: ndarray, first: ndarray, accuracy: float, request: Request
) -> ndarray:
    """The z that minimises first·(z - x) + ½(z - x)ᵀH(z - x) + h(z), until the residual has shrunk by `accuracy`."""
    z, gradient = x, first
    goal = accuracy * np.linalg.norm(penalty.residual(x, first)[0])
    for _ in range(_ROUNDS):
        if (new := H.descend(penalty, z, gradient)) is not z:
            z, gradient = new, gradient + H @ (new - z)
        for _ in range(_FACES if isinstance(H, Gram) else 1):
            residual, is_free = penalty.residual(z, gradient)[0], penalty.is_free(z)
            if (size := np.linalg.norm(residual)) <= goal or request.expired():
                return z
            if not is_free.any():
                break
            move = H.solve(penalty, z, is_free, -residual, max(goal / size / 2, accuracy))
            z, gradient = _projected_search(H, penalty, z, gradient, move)
            if np.array_equal(is_free, penalty.is_free(z)):
                break
    return z


def _projected_search(
    H: WorkingHessian, penalty: Penalty, z: ndarray, gradient: ndarray, move: ndarray
) -> tuple[ndarray, ndarray]:
    """The point and the gradient after a projected backtracking search along the move.

    Entries stop at their kinks and bounds, and groups where they would pass 0. The first such stop is tried too.
    """
    (low, high), before = penalty.pieces(z), penalty(z)
    stops = np.where(move != 0, (np.where(move > 0, high, low) - z) / move, np.inf)
    inward = penalty.sums(move * z)
    passes = np.where((penalty.weight > 0) & (inward < 0), -penalty.sums(z * z) / inward, np.inf)
    t, first = 1.0, min(stops.min(), passes.min())
    for _ in range(HALVINGS):
        new = np.where(stops <= t, np.where(move > 0, high, low), z + t * move) * (passes > t)
        change = H @ (new - z)
        if (gradient + change / 2) @ (new - z) + penalty(new) - before <= ROUNDING * abs(before):
            return new, gradient + change
        t = max(t * _SHORTER, first) if t > first else t / 2
    return z, gradient
