"""The Newton systems `(H + AᵀWA + Σ bends) d = r`, by factorisation or by a Krylov method."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy import ndarray

from torchfp.operators.cuts import row_norms
from torchfp.solvers.active_cuts.inner.subproblem import Subproblem
from torchfp.solvers.base import Expired
from torchfp.structure.arrays import Matrix, dense, scale_columns, scale_rows, stack
from torchfp.structure.curvature import Curvature, Product
from torchfp.structure.sparsity import factor_without_pivoting

Bend = Callable[[ndarray], ndarray]  # a symmetric positive semidefinite map on the rows of a matrix

_DENSE_SIZE = 400  # variables, up to which a dense factorisation beats any iteration
_DENSE_SCHUR_ROWS = 2000  # the same for the rows of a Schur complement
_KRYLOV_STEPS, _RESTART = 400, 50


def solve_newton(
    sub: Subproblem, H: Curvature, A: Matrix, weights: ndarray, bends: Sequence[Bend], right: ndarray, tolerance: float
) -> ndarray:
    """The step, to the relative tolerance if that can be had. It is 0 once the time is up."""
    size, rows = len(right), scale_rows(A, np.sqrt(weights))
    if H.factor is not None:
        H, rows = H.without_factor(), stack([rows, H.factor])
    dense_hessian = H.matrix is not None and not sp.issparse(H.matrix)
    if not H.products and (size <= _DENSE_SIZE or (dense_hessian and not bends)):
        matrix = H.to_dense() + dense(rows.T @ rows) + sum(bend(np.eye(size)) for bend in bends)
        return _factor_dense(matrix, H.symmetric)(right)
    probe = np.random.default_rng(0).choice([-1.0, 1.0], (1, size * bool(bends)))
    mean_bend = sum(max(0.0, float(np.mean(probe * bend(probe)))) for bend in bends)
    known = H.shifted(np.full(size, mean_bend) + H.hidden)
    precondition = _preconditioner(known, rows, not sub.fills_in)

    columns = rows.T

    def product(vector: ndarray) -> ndarray:
        sub.request.check_clock()
        return H @ vector + columns @ (rows @ vector) + sum(bend(vector[None])[0] for bend in bends)

    system, inverse = (sla.LinearOperator((size, size), action, dtype=float) for action in (product, precondition))
    with contextlib.suppress(Expired):
        if H.symmetric:
            return sla.cg(system, right, rtol=tolerance, maxiter=_KRYLOV_STEPS, M=inverse)[0]
        cycles = _KRYLOV_STEPS // _RESTART
        return sla.gmres(system, right, rtol=tolerance, restart=_RESTART, maxiter=cycles, M=inverse)[0]
    return np.zeros(size)


def _preconditioner(H: Curvature, rows: Matrix, factors: bool) -> Product:
    """The inverse of H + rowsᵀrows, leaving out H's products and whatever is too costly to factor."""
    if H.matrix is not None and not sp.issparse(H.matrix):
        return _factor_dense(H.to_dense() + dense(rows.T @ rows), H.symmetric)
    if H.matrix is not None and factors:
        return _factor_saddle(H.to_sparse(), sp.csr_array(rows))
    diagonal, count = H.diagonal + (0 if H.matrix is None else np.abs(H.matrix.diagonal())), rows.shape[0]
    if not sp.issparse(rows) and count > len(diagonal):
        return _factor_dense(np.diag(diagonal) + rows.T @ rows, True)
    if count <= _DENSE_SCHUR_ROWS or not sp.issparse(rows):
        scaled = scale_columns(rows, 1 / diagonal)
        schur = _factor_dense(np.eye(count) + dense(scaled @ rows.T), True)
        back = scaled.T
        return lambda vector: vector / diagonal - back @ schur(scaled @ vector)
    if factors:
        return _factor_saddle(sp.diags_array(diagonal), rows)
    diagonal = diagonal + row_norms(sp.csr_array(rows.T)) ** 2
    return lambda vector: vector / diagonal


def _factor_dense(matrix: ndarray, symmetric: bool) -> Product:
    if len(matrix) == 0:
        return lambda vector: vector
    if symmetric:
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True)
        if not failed:
            return lambda vector: scipy.linalg.lapack.dpotrs(factor, vector, lower=True)[0]
    lu, pivots, _ = scipy.linalg.lapack.dgetrf(matrix)
    return lambda vector: scipy.linalg.lapack.dgetrs(lu, pivots, vector)[0]


def _factor_saddle(H: Matrix, rows: Matrix) -> Product:
    """rowsᵀrows may be dense where the rows are sparse, so the rows keep unknowns of their own."""
    count, size = rows.shape
    factor = factor_without_pivoting(sp.block_array([[H, rows.T], [rows, -sp.eye_array(count)]], format="csc"))
    return lambda vector: factor.solve(np.concatenate([vector, np.zeros(count)]))[:size]
