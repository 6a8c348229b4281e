"""A strictly convex subproblem as a projection, in the coordinates where its Hessian is the identity."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from torchfp.linalg.arrays import Matrix, dense, inverse, scale_columns, scale_rows, stack, unit_rows
from torchfp.operators.cuts import row_norms
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem
from torchfp.structure.curvature import Curvature


class Whitening:
    """The change of variables u = Lᵀd for H = LLᵀ. It remembers the rows that it has mapped, since most of them stay.

    If H is not symmetric, L is diagonal with the roots of its rows' sizes, and `inverse` is that of L⁻¹HL⁻ᵀ.
    """

    def __init__(self, H: Curvature) -> None:
        self.H = H
        self.factor = H.cholesky if H.symmetric and not H.is_diagonal else None
        self.exists = bool((H.diagonal > 0).all()) if H.is_diagonal else H.cholesky is not None
        self.roots = np.sqrt(H.sizes)
        self.is_uniform = H.is_diagonal and H.diagonal.min() == H.diagonal.max()
        self.inverse = None
        if self.exists and not H.symmetric:
            self.inverse = np.linalg.inv(H.to_dense() / np.outer(self.roots, self.roots))
        self._serials, self._rows, self._norms = (np.empty(0, np.int64), np.empty((0, len(self.roots))), np.empty(0))

    def to_dual(self, vector: ndarray) -> ndarray:
        """L⁻¹ vector."""
        return vector / self.roots if self.factor is None else self._solve(vector, 0)

    def to_primal(self, u: ndarray) -> ndarray:
        """L⁻ᵀ u."""
        return u / self.roots if self.factor is None else self._solve(u, 1)

    def map_rows(self, A: Matrix) -> tuple[Matrix, ndarray]:
        """The unit rows of A L⁻ᵀ, and their norms before scaling."""
        if self.is_uniform:
            return A, np.full(A.shape[0], 1 / self.roots[0])
        mapped = scale_columns(A, 1 / self.roots) if self.factor is None else self._solve(dense(A).T, 0).T
        scaling = inverse(row_norms(mapped))
        return scale_rows(mapped, scaling), 1 / scaling

    def map_working_set(self, A: Matrix, serials: ndarray) -> tuple[Matrix, ndarray]:
        if self.factor is None:
            return self.map_rows(A)
        if len(self._serials) == 0:
            self._serials, (self._rows, self._norms) = serials, self.map_rows(A)
            return self._rows, self._norms
        kept = np.isin(self._serials, serials, assume_unique=True)
        rows, norms = self.map_rows(A[np.count_nonzero(kept) :])  # new rows come last
        self._rows, self._norms = stack([self._rows[kept], rows]), np.concatenate([self._norms[kept], norms])
        self._serials = serials
        return self._rows, self._norms

    def _solve(self, right: ndarray, transposed: int) -> ndarray:
        return scipy.linalg.lapack.dtrtrs(self.factor, right, lower=True, trans=transposed)[0] if right.size else right


@dataclass
class WhitenedProblem:
    """Project `target` on `lower <= N u <= upper`: the working set's rows, then the bounds of `columns`."""

    sub: Subproblem
    whitening: Whitening
    columns: ndarray
    N: Matrix
    norms: ndarray
    lower: ndarray
    upper: ndarray
    target: ndarray
    y: ndarray

    @classmethod
    def of(cls, sub: Subproblem, whitening: Whitening, columns: ndarray, guess: Solution) -> WhitenedProblem:
        N, norms = whitening.map_working_set(sub.A, sub.serials)
        if len(columns):
            rows = unit_rows(columns, sub.size) if sp.issparse(N) else 1.0 * (columns[:, None] == np.arange(sub.size))
            rows, more = whitening.map_rows(rows)
            N, norms = stack([N, rows]), np.concatenate([norms, more])
        lower = np.concatenate([sub.lower, sub.floor[columns]]) / norms
        upper = np.concatenate([sub.upper, sub.ceiling[columns]]) / norms
        y = np.concatenate([guess.y, guess.bound_y[columns]]) * norms
        target = -whitening.to_dual(sub.gradient)
        target = target if whitening.inverse is None else whitening.inverse @ target
        return cls(sub, whitening, columns, N, norms, lower, upper, target, y)

    @property
    def names(self) -> ndarray:
        """An identifier for each row of N that stays the same from round to round."""
        return np.concatenate([self.sub.serials, -1 - self.columns])

    def solution(self, u: ndarray, is_ray: bool = False, is_partial: bool = False) -> Solution:
        y, bound_y, count = self.y / self.norms, np.zeros(self.sub.size), len(self.sub.lower)
        bound_y[self.columns] = y[count:]
        return Solution(self.whitening.to_primal(u), y[:count], bound_y, (), is_ray, is_partial)
