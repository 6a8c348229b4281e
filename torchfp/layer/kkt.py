"""The linear systems of Newton's method and of the adjoint. They may be singular, and need not be symmetric.

With the derivative N of the multipliers' prox and D = I - N, Newton's system in v and w is

    H v + Bᵀw = a,    N (K v - b) = D w.

With a penalty ρ it is that of the augmented Lagrangian: H gains ρI, and ρI takes the place of D.
GCR solves it. Its preconditioner is an LU factorisation where that is cheap, and otherwise MINRES or GCROT.
"""

from __future__ import annotations

import contextlib
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy import ndarray
from numpy.linalg import norm
from scipy.linalg import lu_solve
from scipy.linalg.lapack import dgetrf

from torchfp.layer.matrices import DENSE, KktJacobian, signs
from torchfp.linalg.arrays import EPS, ROUNDING, Matrix, dense
from torchfp.linalg.sparsity import factor_without_pivoting, fills_in
from torchfp.utils.limits import check_limits

RIDGE = 1e-10  # makes the scaled matrix regular. GCR takes it out again
MARGIN = 100.0  # from the size of a residual to that of the error which it may leave
STEPS = 50  # of any loop that should converge


class SemismoothSystem:
    def __init__(self, jacobian: KktJacobian, N: Matrix, penalty: float = 0.0) -> None:
        self.jacobian, self.N, self.penalty, self.size = jacobian, N, penalty, jacobian.H.shape[0]
        self.factors: Any = None
        if not any(isinstance(each, sla.LinearOperator) for each in (*jacobian, N)):
            self._factor()
        if not self.factors:
            self.used = np.arange(N.shape[0])
            self.matrix = sla.LinearOperator((self.size + len(self.used),) * 2, self._matvec, dtype=float)

    def solve(self, a: ndarray, b: ndarray, accuracy: float, steps: int = STEPS) -> tuple[ndarray, ndarray, float]:
        """The solution v, w and the norm of its residual, which like the `accuracy` is relative to the right side."""
        check_limits()
        right, w = np.r_[a, (self.N @ b)[self.used]], 0 * b
        if not (length := float(norm(right))):
            return 0 * a, w, 0.0
        found = self._gcr(right, accuracy * length, steps)
        image = self.matrix @ found
        if steps == STEPS and norm(right - image) > ROUNDING * (length + norm(found)):
            found = self._gcr(image, accuracy * length, steps)  # what lay outside the range has blown up the first
        w[self.used] = found[self.size :]
        return found[: self.size], w if self.factors else self.N @ w, float(norm(right - image)) / length

    def _factor(self) -> None:
        """Factor the system without the multipliers whose row of N is 0, since they do not change."""
        self.used = used = np.flatnonzero(self.N.diagonal())
        (H, B, K), N, counts = self.jacobian, self.N[used][:, used], [self.size, len(used)]
        is_dense = not (sp.issparse(H) and sp.issparse(K)) and sum(counts) <= 2 * DENSE
        form, join, diagonal = (
            (dense, np.block, np.diag) if is_dense else (sp.csr_array, sp.block_array, sp.diags_array)
        )
        blocks = join([[form(H), form(B[used].T)], [form(N @ K[used]), form(N * (not self.penalty))]])
        self.matrix = blocks + diagonal(np.repeat([self.penalty, -(self.penalty or 1.0)], counts))
        regular = self.matrix if self.penalty else self.matrix + diagonal(np.repeat([RIDGE, -RIDGE], counts))
        if is_dense:
            self.factors = partial(lu_solve, dgetrf(regular)[:2], check_finite=False)
        elif not sp.issparse(H) and (factors := _without_bounds(sp.csr_array(regular), self.size)):
            self.factors = factors
        elif sum(counts) <= DENSE or not fills_in(sp.csr_array(abs(regular) + abs(regular.T))):
            with contextlib.suppress(RuntimeError):  # it is singular all the same
                self.factors = factor_without_pivoting(regular).solve

    def _gcr(self, right: ndarray, goal: float, steps: int) -> ndarray:
        """The generalised conjugate residual method. Gives the last iterate that halved the residual.

        The residual is only updated, never computed anew, so that the rounding of large entries hides no small one.
        """
        approximate = self.factors or partial(self._krylov, goal)
        best = found = self.factors(right) if self.factors else 0 * right
        least, known = norm(left := right - self.matrix @ found), list[tuple[ndarray, ndarray]]()
        while least > goal and len(known) < steps:
            image = self.matrix @ (move := approximate(left))
            for other, own in known:
                move, image = move - (share := own @ image) * other, image - share * own
            if not (length := norm(image)) > ROUNDING * norm(move):  # a direction of the null space
                break
            known.append((move / length, image / length))
            share = image @ left / length**2
            found, left = found + share * move, left - share * image
            if norm(left) < least / 2:
                best, least = found, norm(left)
            elif not self.factors:
                break
        return best

    def _matvec(self, vector: ndarray) -> ndarray:
        """The product with the system, in v and an s with w = N s, which keeps the system symmetric."""
        (H, B, K), N, v = self.jacobian, self.N, vector[: self.size]
        w = N @ vector[self.size :]
        lower = N @ (K @ v) - self.penalty * w if self.penalty else N @ (K @ v + w) - w
        return np.r_[H @ v + self.penalty * v + B.T @ w, lower]

    def _krylov(self, goal: float, right: ndarray) -> ndarray:
        """An approximate solution by MINRES or GCROT, which drift if asked for more than half of the digits."""
        (p, q), length = signs(2, len(right)), norm(right)
        of_p, of_q, of_sum = map(self.matrix.matvec, (p, q, p + q))
        noise = norm(of_p + of_q - of_sum) / (norm(of_sum) or 1.0)  # more than rounding where N comes from differences
        if abs(q @ of_p - p @ of_q) <= (RIDGE + MARGIN * noise) * norm(of_sum):
            method = partial(sla.minres, maxiter=2 * STEPS**2)
        else:
            method = partial(sla.gcrotmk, m=STEPS, maxiter=2 * STEPS)
        return length * method(self.matrix, right / length, rtol=max(EPS**0.5, noise, goal / length / MARGIN))[0]


def _without_bounds(matrix: Matrix, size: int) -> Any:
    """A dense factorisation once the multipliers of single entries are eliminated. None if too much is left."""
    is_single = (matrix != 0).sum(1) <= 2
    is_single[:size] = False
    kept, gone = np.flatnonzero(~is_single), np.flatnonzero(is_single)
    if len(kept) > 2 * DENSE:
        return None
    pivots, top, left = matrix.diagonal()[gone], matrix[kept], matrix[gone][:, kept]
    above = top[:, gone] @ sp.diags_array(1 / pivots)
    factors = dgetrf(dense(top[:, kept] - above @ left))[:2]

    def solve(right: ndarray) -> ndarray:
        found = np.empty_like(right)
        found[kept] = lu_solve(factors, right[kept] - above @ right[gone], check_finite=False)
        found[gone] = (right[gone] - left @ found[kept]) / pivots
        return found

    return solve
