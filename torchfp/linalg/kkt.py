"""The solver for regularised KKT systems, by whichever elimination takes the least work:

    (H + diag(shift)) x + Aᵀy = top
    A x - diag(dual_shift) y  = bottom

H need not be symmetric. An infinite shift holds its entry of x at 0, and an infinite dual shift its entry of y.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy import ndarray

from torchfp.inputs.tensors import with_values
from torchfp.linalg.arrays import (
    ROUNDING,
    Matrix,
    by_rows,
    compact,
    dense,
    diagonal_matrix,
    norm_inf,
    padded,
    scale_columns,
    scale_rows,
    sparse_stack,
    stack,
)
from torchfp.linalg.gram import cholesky_work, gram, gram_work
from torchfp.linalg.sparsity import factor_without_pivoting, fills_in
from torchfp.structure.curvature import Curvature
from torchfp.trace.reuse import reused

Solve = Callable[[ndarray], ndarray]
KktSolve = Callable[[ndarray, ndarray], tuple[ndarray, ndarray]]  # from top and bottom to x and y

_SPARSE_WORK = 30  # of a sparse factorisation that does not fill in, for each entry, in entries of a product
_MOST_DENSE = 4000  # unknowns; a larger dense factorisation takes seconds, and cannot be cut short
_NARROW = 32  # diagonals on each side, up to which a band needs no ordering
_HUGE = 1e100  # stands for infinity in a sparse factorisation, whose pattern must stay


class InverseBlock(Protocol):
    """A positive definite block of H that is known by its inverse. Its variables must have an infinite shift."""

    index: ndarray

    def solve(self, vector: ndarray) -> ndarray: ...

    def schur_complement(self) -> ndarray:
        """A B⁻¹Aᵀ for this block B."""


class KktSystem:
    """One H and A, to be factored for any number of shifts.

    A part of H that has low rank joins A as further rows. `route` is then one of

    - "primal": the rows are eliminated, except those that are kept, and the rest is factored densely;
    - "dual": the variables are eliminated, which needs H to have no other part than its diagonal;
    - "sparse": the whole is factored, in an order that is found once.

    `work` is that of one factorisation, in entries of a product. It is infinite if every route fills in.
    """

    def __init__(self, H: Curvature, A: Matrix, kept: int = 0, has_blocks: bool = False) -> None:
        """`kept` is about how many rows `factor` will be told to keep, and `has_blocks` whether it will get blocks."""
        self.H = H
        self.A = A
        self.transposed = A.T
        self.count = A.shape[0]
        size = len(H.diagonal)
        thin = H.low_rank
        self.rows = A if thin is None else stack([A, thin[1]])
        self.is_symmetric = H.symmetric and (thin is None or H.factor is not None)
        self.columns = self.rows if thin is None or H.factor is not None else stack([A, by_rows(thin[0].T)])
        self._columns_transposed, count = self.transposed if thin is None else self.columns.T, self.rows.shape[0]
        works = {
            "sparse": math.inf,
            "primal": math.inf if has_blocks else _dense_work(self.rows, size + min(kept, size)),
        }
        works["dual"] = _dense_work(self._columns_transposed, count) if H.matrix is None else math.inf
        if not (has_blocks or isinstance(H.matrix, ndarray)) and (sp.issparse(A) or H.matrix is not None):
            work = _SPARSE_WORK * (self.rows.size + (0 if H.matrix is None else H.matrix.size) + size + count)
            if work < min(works.values()) and not self._fills_in(A):
                works["sparse"] = work
        self.route, self.work = min(works.items(), key=lambda pair: pair[1])
        self._factored: tuple[ndarray, ndarray, KktSolve] | None = None
        self._ldl: Any = None

    @classmethod
    def of(cls, H: Curvature, A: Matrix, kept: int = 0) -> KktSystem:
        """The system, reused from an earlier solve with its ordering and last factorisation if H and A are the same."""

        def data(H: Curvature, A: Matrix) -> list[Any]:
            return [H.diagonal, H.matrix, H.low_rank, A, H.symmetric, kept]

        return reused("KKT system", data(H, A), lambda: cls(H, A, kept), lambda own: data(own.H, own.A), most=1)

    def factor(
        self, shift: ndarray, dual_shift: ndarray, is_kept: ndarray | None = None, blocks: Sequence[InverseBlock] = ()
    ) -> KktSolve:
        """A function from top and bottom to x and y. It is valid until the next factorisation.

        `is_kept` marks rows whose dual shift is so small that eliminating them would cost digits. A singular system
        gives values that are not finite.
        """
        last = self._factored
        spare = np.zeros(self.rows.shape[0] - self.count)
        if last and not blocks and np.array_equal(last[0], shift) and np.array_equal(last[1], dual_shift):
            return last[2]
        diagonal = self.H.diagonal + shift
        dual_shifts = np.concatenate([dual_shift, spare + 1]) if len(spare) else dual_shift
        try:
            if self.route == "primal":
                solve = self._primal(diagonal, dual_shifts, np.flatnonzero(False if is_kept is None else is_kept))
            elif self.route == "dual":
                solve = self._dual(diagonal, dual_shifts, blocks)
            else:
                solve = _in_parts((self._ldl_of if self.is_symmetric else self._lu_of)(diagonal, dual_shifts))
        except RuntimeError:
            return lambda top, bottom: (top * math.nan, bottom * math.nan)

        def without_spare(top: ndarray, bottom: ndarray) -> tuple[ndarray, ndarray]:
            x, y = solve(top, np.concatenate([bottom, spare]))
            return x, y[: len(bottom)]

        self._factored = shift, dual_shift, without_spare if len(spare) else solve
        return self._factored[2]

    def _primal(self, diagonal: ndarray, dual_shift: ndarray, kept: ndarray) -> KktSolve:
        size = len(diagonal)
        free = np.flatnonzero(diagonal < math.inf)
        weights = 1 / dual_shift
        kept = kept[dual_shift[kept] < math.inf]
        if len(kept) > len(free):  # so many rows are linearly dependent
            kept = kept[:0]
        weights[kept] = 0.0
        if self.columns is self.rows:
            M = gram(self._by_rows, weights)
        else:
            M = np.array(dense(self._columns_transposed @ scale_rows(self.rows, weights)))
        if self.H.matrix is not None:
            M += dense(self.H.matrix)
        M = M.take(free, 0).take(free, 1) if len(free) < size else M
        M.flat[:: len(M) + 1] += diagonal[free] + ROUNDING * np.abs(M.diagonal())
        if len(kept):
            border = dense(self.rows[kept])[:, free]
            M = np.block([[M, border.T], [border, np.diag(-dual_shift[kept])]])
        inner = factor_dense(M, self.is_symmetric and not len(kept))

        def solve(top: ndarray, bottom: ndarray) -> tuple[ndarray, ndarray]:
            x = np.zeros(size)
            found = inner(np.concatenate([(top + self._columns_transposed @ (weights * bottom))[free], bottom[kept]]))
            x[free] = found[: len(free)]
            y = weights * (self.rows @ x - bottom)
            y[kept] = found[len(free) :]
            return x, y

        return solve

    def _dual(self, diagonal: ndarray, dual_shift: ndarray, blocks: Sequence[InverseBlock]) -> KktSolve:
        used = np.flatnonzero(dual_shift < math.inf)
        weights = 1 / diagonal
        if self.columns is not self.rows or weights.min() < 0:
            S = dense(scale_columns(self.rows, weights) @ self._columns_transposed)
        elif sp.issparse(self.rows):
            S = gram(self._by_columns, weights)
        else:
            S = (scaled := self.rows * np.sqrt(weights)) @ scaled.T
        for block in blocks:
            S += block.schur_complement()
        S = S.take(used, 0).take(used, 1) if len(used) < len(dual_shift) else S
        S.flat[:: len(S) + 1] += dual_shift[used] + ROUNDING * np.abs(S.diagonal())
        inner = factor_dense(S, self.is_symmetric)

        def of_variables(top: ndarray) -> ndarray:
            x = weights * top
            for block in blocks:
                x[block.index] = block.solve(top[block.index])
            return x

        def solve(top: ndarray, bottom: ndarray) -> tuple[ndarray, ndarray]:
            y = np.zeros(len(dual_shift))
            y[used] = inner((self.rows @ of_variables(top) - bottom)[used])
            return of_variables(top - self._columns_transposed @ y), y

        return solve

    @cached_property
    def squares(self) -> Matrix:
        """A with each entry squared."""
        return with_values(self.A, self.A.data**2) if sp.issparse(self.A) else self.A**2

    @cached_property
    def _by_rows(self) -> Matrix:
        return compact(self.rows)

    @cached_property
    def _by_columns(self) -> Matrix:
        return compact(by_rows(self._columns_transposed))

    @cached_property
    def _upper(self) -> tuple[Matrix, ndarray]:
        """The upper triangle of the KKT matrix in CSC, each column ending with its diagonal; and
        `H.matrix`'s diagonal.
        """
        size, count = self.rows.shape[::-1]
        matrix = sp.csr_array((size, size)) if self.H.matrix is None else self.H.matrix
        lower = sparse_stack([padded(sp.csr_array(each), size + count) for each in (sp.tril(matrix, -1), self.rows)])
        (lower := lower + diagonal_matrix(np.ones(size + count))).sort_indices()
        return lower.T, matrix.diagonal()

    def _ldl_of(self, diagonal: ndarray, dual_shift: ndarray) -> Solve:
        """Sparse LDLᵀ. A quasi-definite matrix needs no pivoting (Vanderbei, 1995), so one ordering
        serves all shifts.
        """
        upper, own = self._upper
        upper.data[upper.indptr[1:] - 1] = np.clip(np.concatenate([diagonal + own, -dual_shift]), -_HUGE, _HUGE)
        if self._ldl is None:
            self._ldl = qdldl.Solver(upper, upper=True)
        else:
            self._ldl.update(upper, upper=True)
        is_used = np.concatenate([diagonal, dual_shift]) < math.inf
        return lambda right: self._ldl.solve(right) * is_used

    def _lu_of(self, diagonal: ndarray, dual_shift: ndarray) -> Solve:
        """Sparse LU. H's low-rank part would fill the factors, so it enters by Woodbury's formula."""
        size, count = len(diagonal), self.count
        free = np.flatnonzero(diagonal < math.inf)
        used = np.flatnonzero(dual_shift[:count] < math.inf)
        matrix = sp.csr_array((size, size)) if self.H.matrix is None else sp.csr_array(self.H.matrix)
        matrix = matrix[free][:, free] if len(free) < size else matrix
        if len(used) or (plain := _banded(matrix, diagonal[free])) is None:
            whole = matrix + diagonal_matrix(diagonal[free])
            A = sp.csr_array(self.rows[used][:, free])
            whole = sp.block_array([[whole, A.T], [A, -diagonal_matrix(dual_shift[used])]]) if len(used) else whole
            plain = (factor_without_pivoting(whole) if whole.diagonal().all() else sla.splu(whole.tocsc())).solve
        left, thin = dense(self.columns[count:][:, free]).T, self.rows[count:][:, free]
        images = plain(np.pad(left, ((0, len(used)), (0, 0)))) if left.size else np.zeros((len(free) + len(used), 0))
        inner = factor_dense(np.eye(images.shape[1]) + thin[: images.shape[1]] @ images[: len(free)], False)
        chosen = np.concatenate([free, size + used])

        def solve(right: ndarray) -> ndarray:
            found, own = np.zeros(len(right)), plain(right[chosen]) if len(chosen) else right[:0]
            found[chosen] = own - images @ inner(thin @ own[: len(free)]) if images.size else own
            return found

        return solve

    def _fills_in(self, A: Matrix) -> bool:
        matrix = self.H.matrix
        return fills_in(matrix if matrix is None or self.H.symmetric else abs(matrix) + abs(matrix.T), by_rows(A))


def factor_dense(matrix: ndarray, may_be_definite: bool) -> Solve:
    """A solver for the matrix, which it may overwrite: by Cholesky's method where that succeeds, and else by LU."""
    if len(matrix) == 0:
        return lambda right: right
    if may_be_definite:
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failed:
            return lambda right: scipy.linalg.lapack.dpotrs(factor, right, lower=True)[0]
    lu, pivots, _ = scipy.linalg.lapack.dgetrf(matrix.T, overwrite_a=True)  # its transpose is in LAPACK's order
    return lambda right: scipy.linalg.lapack.dgetrs(lu, pivots, right, trans=1)[0]


def _in_parts(solve: Solve) -> KktSolve:
    return lambda top, bottom: ((found := solve(np.concatenate([top, bottom])))[: len(top)], found[len(top) :])


def _dense_work(eliminated: Matrix, order: int) -> float:
    return gram_work(eliminated) + cholesky_work(order) / 8 + order**2 if order <= _MOST_DENSE else math.inf


def _banded(matrix: Matrix, diagonal: ndarray) -> Solve | None:
    """A banded LU solver for `matrix + diag(diagonal)`, or None unless the band is narrow."""
    offsets = np.repeat(np.arange(len(diagonal)), np.diff(matrix.indptr)) - matrix.indices
    width = int(norm_inf(offsets))
    if width > _NARROW:
        return None
    bands = np.zeros((3 * width + 1, len(diagonal)), order="F")
    bands[2 * width + offsets, matrix.indices] = matrix.data
    bands[2 * width] += diagonal
    lu, pivots, _ = scipy.linalg.lapack.dgbtrf(bands, width, width, overwrite_ab=True)
    return lambda right: scipy.linalg.lapack.dgbtrs(lu, width, width, right, pivots)[0]
