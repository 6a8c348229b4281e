"""Projection on one set and some equations Ax = b, by a semismooth Newton method on the dual (Qi and Sun, 2006).

It solves A·P(target - Aᵀy) = b for y, where P projects on the set. The set holds exactly at every step, so a nearest
correlation matrix takes a handful of eigendecompositions.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg as sla
from numpy import ndarray

from torchfp.linalg.arrays import Matrix, excess, norm_inf, stack, unit_rows
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem

_NEWTON_STEPS, _CG_STEPS = 30, 100
_LOOSEST_SOLVE = 0.03  # of a linear system; nearer to the answer the error itself is the tolerance
_OVERSOLVE = 0.1  # of the accuracy, below which a linear system need not go
_SHIFT = 1e-6  # times the error: the Hessian is singular where the set is flat
_LENGTHS = 0.25 ** np.arange(12)


def fits_one_set(sub: Subproblem) -> bool:
    """Whether the subproblem is a projection, since H is a multiple of the identity, and has exactly one set."""
    return len(sub.sets) == 1 and sub.H.is_diagonal and sub.H.diagonal.min() == sub.H.diagonal.max() > 0


class SetProjection:
    """The dual Newton method. It leaves inequalities out, and gives up if its answer violates one."""

    name = "dual Newton"

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None:
        curvature, equations = sub.H.diagonal[0], sub.lower == sub.upper
        fixed = np.flatnonzero(sub.floor == sub.ceiling)
        A = stack([sub.A[equations], unit_rows(fixed, sub.size)])
        b = np.concatenate([sub.lower[equations], sub.floor[fixed]])
        target = -sub.gradient / curvature
        y = np.concatenate([guess.y[equations], guess.bound_y[fixed]]) / curvature
        if not y.any():
            y = A @ target - b  # exact for orthogonal rows and no set
        x, derivative = sub.sets[0].linearize(target - A.T @ y)
        for _ in range(_NEWTON_STEPS):
            residual = A @ x - b
            error = norm_inf(residual) / sub.distance_unit(x)
            if error <= sub.accuracy or sub.expired():
                break
            tolerance = min(_LOOSEST_SOLVE, max(error, _OVERSOLVE * sub.accuracy / error))
            hessian = _hessian(sub, A, derivative, _SHIFT * min(1.0, error))
            step, _ = sla.cg(hessian, residual, rtol=tolerance, maxiter=_CG_STEPS)
            for length in _LENGTHS:
                x, derivative = sub.sets[0].linearize(target - A.T @ (y + length * step))
                if (A @ x - b) @ step >= -0.5 * residual @ step:
                    break
            y = y + length * step
        else:
            return None
        outside = max(norm_inf(excess(sub.A @ x, sub.lower, sub.upper)), norm_inf(excess(x, sub.floor, sub.ceiling)))
        if outside > sub.accuracy * sub.distance_unit(x):
            return None
        row_y, bound_y = np.zeros(len(equations)), np.zeros(sub.size)
        row_y[equations], bound_y[fixed] = np.split(curvature * y, [np.count_nonzero(equations)])
        return Solution(x, row_y, bound_y, (curvature * (target - A.T @ y - x),), error=error)


def _hessian(sub: Subproblem, A: Matrix, derivative: Callable[[ndarray], ndarray], shift: float) -> sla.LinearOperator:
    def product(vector: ndarray) -> ndarray:
        sub.request.check_clock()
        return A @ derivative((A.T @ vector)[None])[0] + shift * vector

    return sla.LinearOperator((A.shape[0],) * 2, product, dtype=float)
