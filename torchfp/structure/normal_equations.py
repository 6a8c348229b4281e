"""Solving with `H + diag(shift) + Aᵀ diag(weights) A` by a sparse factorisation, where that is cheap."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from torchfp.structure.arrays import Matrix, dense, diagonal_matrix, scale_rows
from torchfp.structure.curvature import Curvature
from torchfp.structure.sparsity import factor_without_pivoting, fills_in

_LONG_ROW = 2  # times the root of the size: the square of such a row outweighs a dense column
_LONG_WORK = 5e8  # multiplications for the long rows' dense Schur complement
_SQUARED_ENTRIES = 200  # for each variable, in the squares of the short rows


class NormalEquations(NamedTuple):
    """Long rows, and those of the Hessian's factor, would fill the matrix, and join by Woodbury's formula."""

    hessian: Matrix
    short: Matrix
    long: ndarray
    is_long: ndarray  # of A's rows

    @classmethod
    def of(cls, H: Curvature, A: Matrix | None = None) -> NormalEquations | None:
        """None unless H is symmetric and the factors stay sparse."""
        size, rest = len(H.diagonal), H.without_factor()
        if rest.products or not H.symmetric or isinstance(rest.matrix, ndarray):
            return None
        none = sp.csr_array((0, size))
        A, F = none if A is None else A, none if H.factor is None else H.factor
        counts = np.diff(A.indptr).astype(float) if sp.issparse(A) else np.count_nonzero(A, axis=1).astype(float)
        is_long = counts > _LONG_ROW * size**0.5
        if (is_long.sum() + F.shape[0]) ** 2 * size > _LONG_WORK or counts**2 @ ~is_long > _SQUARED_ENTRIES * size:
            return None
        short = sp.csr_array(A[~is_long])
        if fills_in(rest.matrix, short if short.nnz else None):
            return None
        return cls(rest.to_sparse(), short, np.vstack([dense(A[is_long]), dense(F)]), is_long)

    def solve(self, shift: ndarray, weights: ndarray, target: ndarray) -> ndarray:
        """NaN if the matrix is singular."""
        matrix, of_short = self.hessian + diagonal_matrix(shift), weights[~self.is_long]
        if len(tight := np.flatnonzero(of_short)):
            rows = scale_rows(self.short[tight], np.sqrt(of_short[tight]))
            matrix = matrix + rows.T @ rows
        try:
            factor = factor_without_pivoting(matrix)
        except RuntimeError:
            return target * np.nan
        of_long = np.r_[weights[self.is_long], np.ones(len(self.long) - self.is_long.sum())]
        if not of_long.any():
            return factor.solve(target)
        rows = scale_rows(self.long, np.sqrt(of_long))[of_long > 0]
        images = factor.solve(rows.T)
        lu, pivots, _ = scipy.linalg.lapack.dgetrf(np.eye(len(rows)) + rows @ images)
        return factor.solve(target - scipy.linalg.lapack.dgetrs(lu, pivots, target @ images)[0] @ rows)
