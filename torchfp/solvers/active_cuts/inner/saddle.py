"""Direct solves with `[[H + diag(shift), Aᵀ], [A, -diag(give)]]`, for an H that need not be symmetric."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy import ndarray

from torchfp.solvers.active_cuts.inner.subproblem import Subproblem
from torchfp.structure.aggregates import ThinProduct
from torchfp.structure.arrays import Matrix, dense, peak, scale_columns, sparse_stack, stack
from torchfp.structure.sparsity import factor_without_pivoting, fills_in

Solve = Callable[[ndarray], ndarray]

_ALWAYS_DENSE = 300  # unknowns, up to which sparsity saves nothing
_NARROW = 32  # diagonals on each side, up to which a band needs no ordering
_MOST_DENSE = 4000  # unknowns; a larger dense factorisation takes seconds, and cannot be cut short


@dataclass(frozen=True)
class Saddle:
    """H is `diag(diagonal) + matrix + left @ right`."""

    diagonal: ndarray
    matrix: Matrix | None
    left: Matrix
    right: Matrix
    A: Matrix

    @classmethod
    def of(cls, sub: Subproblem) -> Saddle:
        (thin,) = sub.H.products or (ThinProduct(np.empty((sub.size, 0)), np.empty((0, sub.size))),)
        assert isinstance(thin, ThinProduct)
        matrix = sp.csr_array(sub.H.matrix) if sp.issparse(sub.H.matrix) else sub.H.matrix
        matrix = dense(matrix) if sp.issparse(matrix) and _fits_dense(sub) and _fills_in(sub) else matrix
        return cls(sub.H.diagonal, matrix, thin.left, thin.right, sub.A)

    def restricted(self, free: ndarray, tight: ndarray) -> Saddle:
        """To some of the variables and rows."""
        matrix = self.matrix
        if matrix is not None and len(free) < len(self.diagonal):
            matrix = matrix[free][:, free] if sp.issparse(matrix) else matrix[np.ix_(free, free)]
        A = self.A[tight][:, free] if len(tight) else np.empty((0, len(free)))
        return Saddle(self.diagonal[free], matrix, self.left[free], self.right[:, free], A)

    def factor(self, shift: ndarray | float, give: ndarray) -> Solve:
        """Raises `RuntimeError`, or gives values that are not finite, if the system is singular."""
        diagonal = self.diagonal + shift
        if len(diagonal) + len(give) <= _ALWAYS_DENSE or isinstance(self.matrix, ndarray):
            return self._dense(diagonal, give, is_shifted=bool(np.all(shift)))
        return self._bordered(diagonal, give) if self.matrix is None else self._sparse(diagonal, give)

    def _dense(self, diagonal: ndarray, give: ndarray, is_shifted: bool) -> Solve:
        size, A = len(diagonal), dense(self.A)
        system = np.empty((size + len(give),) * 2)
        system[:size, :size] = 0.0 if self.matrix is None else dense(self.matrix)
        if self.right.shape[0]:
            system[:size, :size] += dense(self.left @ self.right)
        system[:size, size:], system[size:, :size], system[size:, size:] = A.T, A, 0.0
        system.flat[:: len(system) + 1] += np.r_[diagonal, -give]
        return _without_head(system, self._head) if is_shifted and self._head else _factored(system)

    @cached_property
    def _head(self) -> int:
        """The first variables, if they are many and the field ties none of them to another, as in a bimatrix game."""
        if not isinstance(self.matrix, ndarray) or self.right.shape[0]:
            return 0
        is_tied = self.matrix != 0
        is_tied = np.tril(is_tied | is_tied.T, -1).any(1)
        count = int(is_tied.argmax())
        return count if count >= _ALWAYS_DENSE / 2 else 0

    def _bordered(self, diagonal: ndarray, give: ndarray) -> Solve:
        """The variables are eliminated. The numbers `right @ x` are unknowns beside the multipliers."""
        size, count = len(diagonal), self.right.shape[0]
        is_sparse = sp.issparse(self.A) and len(give) > _ALWAYS_DENSE
        joined = sparse_stack if is_sparse else stack
        rows, columns = (
            scale_columns(joined([self.right, self.A]), 1 / diagonal),
            joined([_turned(self.left), self.A]).T,
        )
        schur, own = rows @ columns, np.r_[np.ones(count), give]
        inner = _factored(schur + sp.diags_array(own) if is_sparse else dense(schur) + np.diag(own))

        def solve(target: ndarray) -> ndarray:
            border = inner(rows @ target[:size] - np.r_[np.zeros(count), target[size:]])
            return np.r_[(target[:size] - columns @ border) / diagonal, border[count:]]

        return solve

    def _sparse(self, diagonal: ndarray, give: ndarray) -> Solve:
        plain, size = None if len(give) else _banded(self.matrix, diagonal), len(diagonal)
        if plain is None:
            system, A = self.matrix + sp.diags_array(diagonal), sp.csr_array(self.A)
            system = sp.block_array([[system, A.T], [A, -sp.diags_array(give)]]) if len(give) else system
            plain = (factor_without_pivoting(system) if system.diagonal().all() else sla.splu(system.tocsc())).solve
        if self.right.shape[0] == 0:
            return plain
        images = plain(np.pad(dense(self.left), ((0, len(give)), (0, 0))))  # for Woodbury's formula
        inner = _factored(np.eye(images.shape[1]) + self.right @ images[:size])
        return lambda target: (found := plain(target)) - images @ inner(self.right @ found[:size])


def can_factor(sub: Subproblem) -> bool:
    H, rows = sub.H, len(sub.lower)
    if sub.sets or len(H.products) > 1 or not all(isinstance(each, ThinProduct) for each in H.products):
        return False
    if isinstance(H.matrix, ndarray) or (rows and not sp.issparse(sub.A) and rows > _ALWAYS_DENSE):
        return _fits_dense(sub)
    return (H.matrix is not None and _fits_dense(sub)) or not _fills_in(sub)


def _fits_dense(sub: Subproblem) -> bool:
    rows = len(sub.lower)
    return rows <= sub.size and sub.size + rows <= _MOST_DENSE  # more rows are better eliminated


def _fills_in(sub: Subproblem) -> bool:
    if sub.size + len(sub.lower) <= _ALWAYS_DENSE:
        return False
    matrix = sub.H.matrix
    return fills_in(None if matrix is None else sp.csr_array(abs(matrix) + abs(matrix.T)), sp.csr_array(sub.A))


def _without_head(system: ndarray, count: int) -> Solve:
    """For a system whose first `count` rows and columns meet in a diagonal."""
    head, beside, below = system.diagonal()[:count], system[:count, count:], system[count:, :count]
    rest = _factored(system[count:, count:] - below @ (beside / head[:, None]))

    def solve(target: ndarray) -> ndarray:
        tail = rest(target[count:] - below @ (target[:count] / head))
        return np.r_[(target[:count] - beside @ tail) / head, tail]

    return solve


def _banded(matrix: Matrix, diagonal: ndarray) -> Solve | None:
    """None unless the band is narrow."""
    offsets = np.repeat(np.arange(len(diagonal)), np.diff(matrix.indptr)) - matrix.indices
    width = int(peak(offsets))
    if width > _NARROW:
        return None
    bands = np.zeros((3 * width + 1, len(diagonal)), order="F")
    bands[2 * width + offsets, matrix.indices] = matrix.data
    bands[2 * width] += diagonal
    lu, pivots, _ = scipy.linalg.lapack.dgbtrf(bands, width, width, overwrite_ab=True)
    return lambda target: scipy.linalg.lapack.dgbtrs(lu, width, width, target, pivots)[0]


def _turned(matrix: Matrix) -> Matrix:
    return sp.csr_array(matrix.T) if sp.issparse(matrix) else matrix.T


def _factored(matrix: Matrix) -> Solve:
    if matrix.shape[0] == 0:
        return lambda target: target
    if sp.issparse(matrix):
        return factor_without_pivoting(matrix).solve
    lu, pivots, _ = scipy.linalg.lapack.dgetrf(matrix.T, overwrite_a=True)  # its transpose is in LAPACK's order
    return lambda target: scipy.linalg.lapack.dgetrs(lu, pivots, target, trans=1)[0]
