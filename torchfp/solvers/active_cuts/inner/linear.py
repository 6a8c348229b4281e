"""The augmented Lagrangian's Newton systems `(H + AᵀWA + Σ hessians) d = r`, by a factorisation or a Krylov method."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy import ndarray

from torchfp.linalg.arrays import Matrix, dense, scale_rows, stack
from torchfp.linalg.kkt import KktSystem, factor_dense
from torchfp.solvers.active_cuts.inner.subproblem import Subproblem
from torchfp.solvers.base import Expired
from torchfp.structure.curvature import Curvature, Product

HessianProduct = Callable[[ndarray], ndarray]  # a symmetric positive semidefinite map on the rows of a matrix

_DENSE_SIZE = 400  # variables, up to which a dense factorisation beats any iteration
_KRYLOV_STEPS, _RESTART = 400, 50


def solve_newton(
    sub: Subproblem,
    H: Curvature,
    A: Matrix,
    weights: ndarray,
    hessians: Sequence[HessianProduct],
    right: ndarray,
    tolerance: float,
) -> ndarray:
    """The step d, to the relative tolerance if that can be had. It is 0 once the time is up."""
    size, rows = len(right), scale_rows(A, np.sqrt(weights))
    if H.factor is not None:
        H, rows = H.without_factor(), stack([rows, H.factor])
    dense_hessian = H.matrix is not None and not sp.issparse(H.matrix)
    if not H.products and (size <= _DENSE_SIZE or (dense_hessian and not hessians)):
        matrix = H.to_dense() + dense(rows.T @ rows) + sum(hessian(np.eye(size)) for hessian in hessians)
        return factor_dense(matrix, H.symmetric)(right)
    probe = np.random.default_rng(0).choice([-1.0, 1.0], (1, size if hessians else 0))
    mean_curvature = sum(max(0.0, float(np.mean(probe * hessian(probe)))) for hessian in hessians)
    known = H.shifted(np.full(size, mean_curvature) + H.hidden)
    precondition = _preconditioner(known, rows)

    columns = rows.T

    def product(vector: ndarray) -> ndarray:
        sub.request.check_clock()
        return H @ vector + columns @ (rows @ vector) + sum(hessian(vector[None])[0] for hessian in hessians)

    system, inverse = (sla.LinearOperator((size, size), action, dtype=float) for action in (product, precondition))
    with contextlib.suppress(Expired):
        if H.symmetric:
            return sla.cg(system, right, rtol=tolerance, maxiter=_KRYLOV_STEPS, M=inverse)[0]
        cycles = _KRYLOV_STEPS // _RESTART
        return sla.gmres(system, right, rtol=tolerance, restart=_RESTART, maxiter=cycles, M=inverse)[0]
    return np.zeros(size)


def _preconditioner(H: Curvature, rows: Matrix) -> Product:
    """The inverse of H + rowsᵀrows, leaving out H's products and whatever is too costly to factor."""
    size, ones = len(H.diagonal), np.ones(rows.shape[0])
    diagonal = H.diagonal + (0 if H.matrix is None else np.abs(H.matrix.diagonal()))
    for part in (Curvature(H.diagonal, H.matrix, symmetric=H.symmetric), Curvature(diagonal)):
        if (system := KktSystem(part, rows)).work < math.inf:
            solve = system.factor(np.zeros(size), ones)
            return lambda vector: solve(vector, 0 * ones)[0]
    diagonal = diagonal + ones @ system.squares
    return lambda vector: vector / diagonal
