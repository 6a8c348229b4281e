"""Removing the variables that CVXPY adds for what is squared.

It writes ‖Cx − d‖² as ‖t‖² under t = Cx − d. That hides the curvature in x, and puts every row of C in the working set.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from torchfp.cvxpy.program import Duals, Program, Rows

DENSE_SHARE = 0.2  # of its entries; beyond it a matrix is faster dense, and at most a few times larger
_MOST_COUPLED = 2000  # variables whose curvature becomes a dense matrix
_ROUNDING_SHARE = 0.01  # of tol may go to the rounding of CᵀC, whose condition number is the square of C's


class Substitution:
    """`reduced` is the program without the free variables that occur only in one equation and in their own square."""

    def __init__(self, program: Program, tol: float) -> None:
        self.program = self.reduced = program
        self.removed = self.rows = np.zeros(0, dtype=np.int64)
        self.kept = np.arange(len(program.q))
        self.kept_rows = np.arange(len(program.equations.b))
        removed, rows, pivots = _definitions(program)
        is_copy = program.equations.lengths[rows] <= 2  # of one variable, so that nothing fills in or is lost
        if len(rows) and not self._remove(removed, rows, pivots, tol) and is_copy.any():
            self._remove(removed[is_copy], rows[is_copy], pivots[is_copy], tol)

    def point(self, reduced: ndarray) -> ndarray:
        """The whole program's x for a point of the reduced one."""
        x = np.empty(len(self.program.q))
        x[self.kept] = reduced
        if len(self.removed):
            x[self.removed] = self.C @ reduced + self.offset
        return x

    def duals(self, reduced: Duals, x: ndarray | None) -> Duals:
        """The whole program's duals at x. For a Farkas certificate x is None, and the removed equations get 0."""
        equations = np.zeros(len(self.program.equations.b))
        equations[self.kept_rows] = reduced.equations
        if len(self.removed) and x is not None:
            equations[self.rows] = -(self.program.P @ x + self.program.q)[self.removed] / self.pivots
        return Duals(equations, reduced.inequalities)

    def _remove(self, removed: ndarray, rows: ndarray, pivots: ndarray, tol: float) -> bool:
        program, (A, b) = self.program, self.program.equations
        kept, kept_rows = np.setdiff1d(self.kept, removed), np.setdiff1d(self.kept_rows, rows)
        if len(kept) == 0:
            return False
        C, offset = sp.diags_array(-1 / pivots) @ A[rows][:, kept], b[rows] / pivots
        weights = program.P.diagonal()[removed]
        P = _curvature(program.P[kept][:, kept], sp.csr_array(sp.diags_array(np.sqrt(weights)) @ C), tol)
        if P is None:
            return False
        q = program.q[kept] + C.T @ (weights * offset + program.q[removed])
        equations, inequalities = (
            _on(kept, each) for each in (program.equations.take(kept_rows), program.inequalities)
        )
        self.reduced = Program(P, q, equations, inequalities, program.lower[kept], program.upper[kept])
        self.removed, self.rows, self.pivots, self.C, self.offset = removed, rows, pivots, C, offset
        self.kept, self.kept_rows = kept, kept_rows
        return True


def _definitions(program: Program) -> tuple[ndarray, ndarray, ndarray]:
    """The variables that can go, the equation of each, and its coefficient there."""
    P, size, entries = program.P, len(program.q), program.equations.A.tocoo()
    is_candidate = (np.diff(P.indptr) == 1) & (P.diagonal() > 0) & np.isinf(program.lower) & np.isinf(program.upper)
    is_candidate &= np.bincount(entries.col, minlength=size) == 1
    if is_candidate.any():
        is_candidate[program.inequalities.A.indices] = False
    found = np.flatnonzero(is_candidate[entries.col])
    found = found[np.unique(entries.row[found], return_index=True)[1]]  # an equation defines only one
    return entries.col[found], entries.row[found], entries.data[found]


def _curvature(P: sp.csr_array, C: sp.csr_array, tol: float) -> sp.csr_array | None:
    """P + CᵀC, unless it is large or so ill-conditioned that its rounding could move the answer."""
    if np.diff(C.indptr).max() <= 1:
        return sp.csr_array(P + C.T @ C)
    used = np.flatnonzero(np.bincount(C.indices, minlength=C.shape[1]))
    if len(used) > _MOST_COUPLED or len(used) ** 2 * DENSE_SHARE > C.nnz + P.nnz:
        return None
    part = C[:, used]
    part = part.toarray() if part.nnz >= DENSE_SHARE * part.shape[0] * len(used) else part
    gram = sp.coo_array(part.T @ part)
    total = sp.csr_array(P + sp.coo_array((gram.data, (used[gram.row], used[gram.col])), shape=P.shape))
    block = total[used][:, used].toarray()
    if not (np.isfinite(block).all() and (block.diagonal() > 0).all()):
        return None
    scale = block.diagonal() ** -0.5
    least, *_, largest = scipy.linalg.eigvalsh(scale[:, None] * block * scale)
    return total if np.finfo(float).eps * largest <= _ROUNDING_SHARE * tol * least else None


def _on(kept: ndarray, rows: Rows) -> Rows:
    """Rows that use only the `kept` variables, with those numbered anew."""
    A = rows.A
    numbers = np.zeros(A.shape[1], dtype=A.indices.dtype)
    numbers[kept] = np.arange(len(kept))
    return Rows(sp.csr_array((A.data, numbers[A.indices], A.indptr), shape=(A.shape[0], len(kept))), rows.b)
