"""The linear systems of one problem's Newton steps and adjoint. They may be singular, and need not be symmetric.

With the derivative N of the multipliers' prox and w = N s, the scaled system in v and s is

    H v + BᵀN s = a,    N (K v - (I - N) s) = N b.

With a penalty ρ it is that of the augmented Lagrangian: H gains ρI, and ρI takes the place of I - N. GCR solves it. Its
preconditioner is the package's KKT solver where that can factor the system, and otherwise MINRES or GCROT.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from numpy import ndarray
from numpy.linalg import norm
from torch import Tensor

from torchfp.inputs.tensors import to_host
from torchfp.layer.linearization import MARGIN, RIDGE, STEPS, Linearization
from torchfp.layer.matrices import DENSE, MOST_ENTRIES, signs
from torchfp.layer.prox import ProxDerivative
from torchfp.linalg.arrays import EPS, ROUNDING, Matrix, best_format, scale_columns, scale_rows
from torchfp.linalg.kkt import KktSystem
from torchfp.structure.curvature import Curvature
from torchfp.utils.limits import check_limits


class HostDerivative(ProxDerivative):
    """Unless its groups are too wide, N = Qᵀ diag(values) Q, for a sparse Q without the rows whose value is 0."""

    Q: Matrix = None

    def __init__(self, N: ProxDerivative, like: Tensor) -> None:
        super().__init__(N.blocks, N.maps)
        self.device, parts, first = like.device, [], 0
        for block, own in zip(N.blocks, N.maps, strict=True):
            width, count = block.width, block.size // block.width
            if width > DENSE or width * block.size > MOST_ENTRIES:
                return
            images = own(torch.eye(width).to(like).repeat(1, count))  # each gives a column of every group
            if not images.isfinite().all():  # its products then show that
                return
            values, vectors = np.linalg.eigh(to_host(images).T.reshape(count, width, width))
            group, position = np.nonzero(values > ROUNDING * width)
            columns = first + width * group[:, None] + np.arange(width)
            parts.append((values[group, position].clip(max=1), vectors[group, :, position], columns, 0 * group + width))
            first += block.size
        self.values, entries, columns, widths = (np.concatenate(own, None) for own in zip(*parts, strict=True))
        self.Q = sp.csr_array((entries, columns, np.r_[0, widths.cumsum()]), (len(widths), first))
        self.columns = self.Q.T

    def __matmul__(self, vectors: Tensor) -> Tensor:
        return torch.from_numpy(self.matvec(to_host(vectors))).to(self.device)

    def matvec(self, s: ndarray) -> ndarray:
        if self.Q is None:
            return to_host(self(torch.from_numpy(s).to(self.device)[None])[0])
        return self.columns @ (self.values * (self.Q @ s))


class SemismoothSystem:
    """The system of a linearisation, or its transpose, for one N. `factors` is None if only products can solve it."""

    def __init__(self, linear: Linearization, N: Any, penalty: float = 0.0, adjoint: bool = False) -> None:
        H, B, K = linear.jacobian
        self.linear, self.N, self.penalty, self.size = linear, N.matvec, penalty, len(linear.x)
        probe = linear.of_x * signs(linear.x)
        self.is_symmetric = B is K and bool((linear.of_x * (H @ probe - H.T @ probe)).norm() <= RIDGE * linear.ratio)
        self.H, self.B, self.K = matrices = [own.entries for own in ((H.T, K, B) if adjoint else (H, B, K))]
        self.of_x, self.of_y = to_host(linear.of_x), to_host(linear.of_y)
        has_entries = N.Q is not None and not any(isinstance(own, sla.LinearOperator) for own in matrices)
        self.factors = self._factored(N) if has_entries else None

    def solve(self, a: Tensor, b: Tensor, accuracy: float, steps: int = STEPS) -> tuple[Tensor, Tensor, float]:
        """v and w in the problem's units, and the scaled residual, which like the `accuracy` is relative."""
        check_limits()
        right = to_host(self.linear.scaled(a, b))
        right[self.size :] = self.N(right[self.size :])
        if not (length := float(norm(right))):
            return 0 * a, 0 * b, 0.0
        found = self._gcr(right, accuracy * length, steps)
        image = self._matvec(found)
        if steps == STEPS and norm(right - image) > ROUNDING * (length + norm(found)):
            found = self._gcr(image, accuracy * length, steps)  # what lay outside the range has blown up the first
        v, w = self.of_x * found[: self.size], self.of_y * self.N(found[self.size :])
        return torch.from_numpy(v).to(a), torch.from_numpy(w).to(a), float(norm(right - image)) / length

    def _factored(self, N: HostDerivative) -> Callable[[ndarray], ndarray] | None:
        """A solver of the system with a ridge. Along the eigenvectors of N, its lower right block is diagonal."""
        values, Q = N.values, N.Q
        rotated, size, ridge = scale_columns(scale_rows(Q, values), self.of_y), self.size, self.penalty or RIDGE
        H, A = scale_rows(scale_columns(self.H, self.of_x), self.of_x), scale_columns(rotated @ self.K, self.of_x)
        shift, dual_shift = np.full(size, ridge), values * (self.penalty or 1 - values + RIDGE)
        if self.B is not self.K:  # the solver takes only a symmetric border, so all goes into its H
            border = scale_columns(rotated @ self.B, self.of_x).T
            H = sp.block_array([[H, border], [A, sp.diags_array(-dual_shift)]], format="csr")
            A, shift, dual_shift = np.zeros((0, H.shape[0])), np.pad(shift, (0, len(values))), values[:0]
        is_kept = (A != 0).sum(1) > 1  # eliminating a bound costs no digits
        system = KktSystem(Curvature.of_matrix(H, self.is_symmetric), best_format(A), is_kept.sum())
        if system.work == math.inf:
            return None
        solve = system.factor(shift, dual_shift, is_kept)

        def factors(right: ndarray) -> ndarray:
            found = np.concatenate(solve(*np.split(np.concatenate([right[:size], Q @ right[size:]]), [len(shift)])))
            return np.concatenate([found[:size], N.columns @ found[size:]])

        return factors

    def _gcr(self, right: ndarray, goal: float, steps: int) -> ndarray:
        """The generalised conjugate residual method. Gives the last iterate that halved the residual.

        The residual is only updated, never computed anew, so that the rounding of large entries hides no small one.
        """
        approximate = self.factors or partial(self._krylov, goal)
        best = found = self.factors(right) if self.factors else 0 * right
        least, known = norm(left := right - self._matvec(found)), list[tuple[ndarray, ndarray]]()
        while least > goal and len(known) < steps:
            image = self._matvec(move := approximate(left))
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
        v, s = vector[: self.size], vector[self.size :]
        dx, w = self.of_x * v, self.N(s)
        lower = self.N(self.of_y * (self.K @ dx) - (self.penalty * s if self.penalty else s - w))
        return np.concatenate([self.of_x * (self.H @ dx + self.B.T @ (self.of_y * w)) + self.penalty * v, lower])

    def _krylov(self, goal: float, right: ndarray) -> ndarray:
        """An approximate solution by MINRES or GCROT, which drift if asked for more than half of the digits."""
        matrix, length = sla.LinearOperator((len(right),) * 2, self._matvec, dtype=float), norm(right)
        method: Any = partial(sla.gcrotmk, m=STEPS, maxiter=2 * STEPS)
        if self.is_symmetric:
            method = partial(sla.minres, maxiter=2 * STEPS**2)
        return length * method(matrix, right / length, rtol=max(EPS**0.5, goal / length / MARGIN))[0]
