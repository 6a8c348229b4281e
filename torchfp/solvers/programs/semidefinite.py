"""A matrix of variables that `Mehrotra` keeps positive definite, with Nesterov and Todd's scaling (1997).

For the matrix X and its multiplier Z there is a G with G⁻¹XG⁻ᵀ = GᵀZG = Λ diagonal. With W = GGᵀ, Newton's equations
are ΔX = target - W ΔZ W, so the variables are eliminated at the cost of a few products of the matrix's order.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.linalg.arrays import Matrix
from torchfp.linalg.gram import BLAS

_COLUMNS = 64  # of W ⊗ W that are built at once, so that they stay in the cache


class SemidefiniteBlock:
    """The constraint that the flat matrix `x[index] + offset` is semidefinite. H and the bounds must not touch it."""

    Z: ndarray

    def __init__(self, index: ndarray, offset: ndarray, A: Matrix) -> None:
        self.index, self.order, self.offset, own = index, math.isqrt(len(index)), offset, sp.csr_array(A[:, index])
        i, j = np.divmod(own.indices, self.order)  # a row acts on a symmetric matrix, so one triangle holds it
        own = sp.csr_array((own.data, np.minimum(i, j) * self.order + np.maximum(i, j), own.indptr), shape=own.shape)
        own.sum_duplicates()
        used = np.unique(own.indices)
        self._by_entries = len(used) ** 2 * BLAS < own.shape[0] * self.order**3
        self._rows = own[:, used] if self._by_entries else own.toarray()
        self._places = np.divmod(used, self.order)

    def start(self, size: float, diagonal_scaling: ndarray) -> ndarray:
        """Set X and Z to multiples of I that suit slacks of this size, and return the block's entries of x."""
        root = math.sqrt(diagonal_scaling[self.index].mean())
        self._X, self.Z = (size * self.order**0.5 * factor * np.eye(self.order) for factor in (1 / root, root))
        self._dX = self._dZ = 0 * self.Z
        return self._X.ravel() - self.offset

    def gap(self, t: float = 0.0, s: float = 0.0) -> float:
        """⟨X, Z⟩ after these shares of their last directions."""
        return float(np.vdot(self._X + t * self._dX, self.Z + s * self._dZ))

    def move(self, t: float, s: float) -> None:
        """Move X and Z by the shares t and s of their last directions."""
        self._X, self.Z = self._X + t * self._dX, self.Z + s * self._dZ

    def scale(self) -> bool:
        """Find G. False if rounding has made X or Z singular."""
        try:
            of_X, of_Z = np.linalg.cholesky(np.array([self._X, self.Z]))
            left, self._values, right = np.linalg.svd(of_Z.T @ of_X)
        except np.linalg.LinAlgError:
            return False
        self._G, self._inverse = of_X @ right.T * self._values**-0.5, (of_Z @ left * self._values**-0.5).T
        self._W = self._G @ self._G.T
        return True

    def solve(self, vector: ndarray) -> ndarray:
        return (self._W @ self._matrix(vector) @ self._W).ravel()

    def schur_complement(self) -> ndarray:
        """A (W ⊗ W) Aᵀ for the rows A: from the entries that they use if those are few, and else row by row."""
        if self._by_entries:
            (i, j), W, rows = self._places, self._W, self._rows
            half = np.empty((len(i), rows.shape[0]))
            for first in range(0, len(i), _COLUMNS):
                of_i, of_j = (W.take(each[first : first + _COLUMNS], 1) for each in (i, j))
                products = of_i.take(i, 0) * of_j.take(j, 0) + of_j.take(i, 0) * of_i.take(j, 0)
                half[first : first + _COLUMNS] = (rows @ products).T / 2
            return rows @ half
        scaled = self._G.T @ self._rows.reshape(-1, self.order, self.order) @ self._G
        scaled = (scaled + scaled.swapaxes(1, 2)).reshape(len(scaled), self.order**2) / 2
        return scaled @ scaled.T

    def target(self, level: float, is_corrected: bool) -> ndarray:
        """The ΔX that leads to XZ = level·I if Z stays; if `is_corrected`, with Mehrotra's second-order term."""
        values = self._values
        wanted = np.diag(level - values**2) - (self._matrix(self._scaled[0] @ self._scaled[1]) if is_corrected else 0)
        return (self._G @ (2 * wanted / np.add.outer(values, values)) @ self._G.T).ravel()

    def follow(self, dX: ndarray, dZ: ndarray) -> ndarray:
        """Take directions for X and Z. Returns the inverse of the longest step along each."""
        self._dX, self._dZ = self._matrix(dX), self._matrix(dZ)
        self._scaled = np.array([self._inverse @ self._dX @ self._inverse.T, self._G.T @ self._dZ @ self._G])
        return -np.linalg.eigvalsh(self._scaled / np.sqrt(np.outer(self._values, self._values)))[:, 0]

    def _matrix(self, flat: ndarray) -> ndarray:
        matrix = flat.reshape(self.order, self.order)
        return (matrix + matrix.T) / 2
