"""The linear systems of Newton's method and of the adjoint. They may be singular, and need not be symmetric.

With the derivative N of the multipliers' prox and D = I - N, Newton's system in v and w is

    H v + Bᵀw = a,    N (K v - b) = D w.

With a penalty ρ it is that of the augmented Lagrangian: H gains ρI, and ρI takes the place of D.
It is factored where its blocks are matrices and that is cheap, and otherwise solved by MINRES or GCROT.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy import ndarray
from numpy.linalg import norm

from torchfp.layer.jacobian import DENSE, MOST_ENTRIES, Jacobian, signs
from torchfp.limits import check_limits
from torchfp.linear_maps import Products
from torchfp.structure.arrays import EPS, ROUNDING, dense
from torchfp.structure.sparsity import factor_without_pivoting, fills_in

RIDGE = 1e-10  # makes the scaled matrix regular. GCR takes it out again
_KEPT_VECTORS = 40
_PASS_PRODUCTS = 5000


class Solved(NamedTuple):
    v: ndarray
    w: ndarray
    left: float  # the norm of the residual, over that of the right side


class Normals:
    """The symmetric and block-diagonal N, from each block's products, entries and width."""

    def __init__(self, parts: Sequence[tuple[Products, slice, int]]) -> None:
        self.parts, self.size = [part for part in parts if part[1].stop > part[1].start], parts[-1][1].stop

    def __call__(self, vectors: ndarray) -> ndarray:
        rows = np.atleast_2d(vectors)
        images = np.zeros_like(rows)
        for products, span, _ in self.parts:
            images[:, span] = products(np.ascontiguousarray(rows[:, span]))
        return images.reshape(vectors.shape)

    def with_rows(self, count: int) -> Normals:
        """With further entries that are active."""
        return Normals([*self.parts, (np.copy, slice(self.size, self.size + count), 1)])

    @cached_property
    def entries(self) -> tuple[ndarray, ndarray, ndarray] | None:
        """The values, rows and columns of those that are not 0, unless they are too many."""
        if sum((span.stop - span.start) * width for _, span, width in self.parts) > MOST_ENTRIES or any(
            width > DENSE for *_, width in self.parts
        ):
            return None
        found = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        for products, span, width in self.parts:
            images = products(np.tile(np.eye(width), (span.stop - span.start) // width))  # of all groups at once
            places, rows = np.nonzero(images)
            found.append((images[places, rows], span.start + rows, span.start + rows // width * width + places))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        return values, rows, columns


class System:
    def __init__(self, jacobian: Jacobian, normals: Normals, penalty: float = 0.0) -> None:
        self.jacobian, self.normals, self.penalty, self.size = jacobian, normals, penalty, jacobian.H.shape[0]
        self.matrix, self.used, self._factored = None, np.arange(normals.size), None
        if not any(isinstance(each, sla.LinearOperator) for each in jacobian) and normals.entries is not None:
            self._factor(*normals.entries)

    @property
    def is_factored(self) -> bool:
        return self._factored is not None

    def solve(self, a: ndarray, b: ndarray, accuracy: float, is_thorough: bool = False) -> Solved:
        """`accuracy` is relative. A solve that `is_thorough` goes on through steps that gain little."""
        check_limits()
        right = np.concatenate([a, self._N @ b[self.used] if self.is_factored else self.normals(b)])
        w, length = np.zeros_like(b), float(norm(right))
        if not length:
            return Solved(0 * a, w, 0.0)
        if self.is_factored:
            found, left = self._refine(right / length, accuracy, _KEPT_VECTORS if is_thorough else 2)
            if is_thorough and left > ROUNDING * max(
                1, norm(found)
            ):  # the ridge has blown up what lies outside the range
                found = self._refine(self.matrix @ found, accuracy, _KEPT_VECTORS)[0]
            w[self.used] = found[self.size :]
        else:
            found, left = self._iterate(right / length, max(accuracy, RIDGE), is_thorough)
            w = self.normals(found[self.size :])
        return Solved(length * found[: self.size], length * w, left)

    def _factor(self, values: ndarray, rows: ndarray, columns: ndarray) -> None:
        """Without the multipliers whose row of N is 0, since they do not change."""
        (H, B, K), size, used = self.jacobian, self.size, np.union1d(rows, columns)
        rows, columns, count = np.searchsorted(used, rows), np.searchsorted(used, columns), len(used)
        shifts = np.repeat([self.penalty, -(self.penalty or 1.0)], [size, count])
        ridge = np.repeat([RIDGE, -RIDGE], [size, count]) * (not self.penalty)
        factored: Callable[[ndarray], ndarray] | None = None
        N: Any
        if not (sp.issparse(H) and sp.issparse(K)) and size + count <= 2 * DENSE:
            N, matrix = np.zeros((count, count)), np.diag(shifts)
            N[rows, columns] = values
            matrix[:size, :size] += dense(H)
            matrix[:size, size:], matrix[size:, :size] = dense(B[used]).T, N @ K[used]
            matrix[size:, size:] += N * (not self.penalty)
            with warnings.catch_warnings(action="ignore"):  # of a singular matrix
                factors = scipy.linalg.lu_factor(matrix + np.diag(ridge), check_finite=False)
            factored = partial(scipy.linalg.lu_solve, factors, check_finite=False)
        else:
            N, H = sp.csr_array((values, (rows, columns)), shape=(count, count)), sp.csr_array(H)
            G = N @ sp.csr_array(K[used])
            blocks = [[H, sp.csr_array(B[used]).T], [G, N * (not self.penalty)]]
            matrix = sp.csr_array(sp.block_array(blocks) + sp.diags_array(shifts))
            with contextlib.suppress(RuntimeError):  # it is singular all the same
                if size + count <= DENSE or not fills_in(sp.csr_array(abs(matrix) + abs(matrix.T))):
                    factored = factor_without_pivoting(matrix + sp.diags_array(ridge)).solve
        if factored:
            self.matrix, self.used, self._N, self._factored = matrix, used, N, factored

    def _refine(self, right: ndarray, accuracy: float, steps: int) -> tuple[ndarray, float]:
        """GCR, with the factors as its preconditioner. It returns the last iterate that halved the residual."""
        assert self._factored is not None
        best = found = self._factored(right)
        least, known = float(norm(left := right - self.matrix @ found)), list[tuple[ndarray, ndarray]]()
        while least > accuracy and len(known) < steps:
            image = self.matrix @ (move := self._factored(left))
            for other, own in known:
                move, image = move - (share := own @ image) * other, image - share * own
            if not (length := norm(image)) > ROUNDING * norm(move):  # a direction of the null space
                break
            known.append((move / length, image / length))
            found = found + (image @ left) / length**2 * move
            if (size := float(norm(left := right - self.matrix @ found))) < least / 2:
                best, least = found, size
        return best, least

    def _matvec(self, vector: ndarray) -> ndarray:
        """In v and an s with w = N s, which keeps the system symmetric."""
        (H, B, K), v, w = self.jacobian, vector[: self.size], self.normals(vector[self.size :])
        if self.penalty:
            return np.r_[H @ v + self.penalty * v + B.T @ w, self.normals(K @ v) - self.penalty * w]
        return np.r_[H @ v + B.T @ w, self.normals(K @ v + w) - w]

    def _iterate(self, right: ndarray, accuracy: float, is_thorough: bool) -> tuple[ndarray, float]:
        """Krylov methods drift, so they start again for as long as that halves the residual."""
        system, probes = sla.LinearOperator((len(right),) * 2, self._matvec, dtype=float), signs(2, len(right))
        terms = np.array([system @ probe for probe in probes]) * probes[::-1]
        if abs(terms[0].sum() - terms[1].sum()) <= RIDGE * norm(terms):
            method = partial(sla.minres, maxiter=_PASS_PRODUCTS)
        else:
            method = partial(sla.gcrotmk, m=_KEPT_VECTORS, maxiter=_PASS_PRODUCTS // _KEPT_VECTORS)
        found, left, least, rtol = np.zeros_like(right), right, 1.0, EPS**0.5
        while least > accuracy and rtol < 0.5:
            trial = found + least * method(system, left / least, rtol=max(rtol, accuracy / least / 2))[0]
            share = float(norm(trial_left := right - system @ trial)) / least
            if not share < 1:  # asked for too much, it has blown up what lies outside the range
                rtol = rtol**0.5 if rtol < EPS**0.125 else 1.0
                continue
            found, left, least = trial, trial_left, share * least
            if not (share < 0.5 and is_thorough):
                break
        return found, least
