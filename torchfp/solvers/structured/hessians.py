"""The Hessian Σ Kᵀ diag(d) K + diag(diagonal) on a working set: as a Gram matrix, as its factor, or by products."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator, cg

from torchfp.kernels import descent
from torchfp.kernels.storage import kernel_rows
from torchfp.linalg.arrays import Matrix, compact, inverse, scale_columns
from torchfp.linalg.gram import cholesky_work, gram, gram_work
from torchfp.solvers.structured.penalty import Penalty

_SWEEPS = 3  # between two Newton steps on the free entries
_MOST_PRODUCTS = 200  # in one of those
_GRAM_PRODUCTS = 150  # a Gram matrix is built if it costs fewer products with its factor


class WorkingHessian:
    """The matrix M + diag(`diagonal`), where `matvec` multiplies by M and `own` is about M's diagonal."""

    own: ndarray
    diagonal: ndarray

    def matvec(self, vector: ndarray) -> ndarray:
        raise NotImplementedError

    def __matmul__(self, vector: ndarray) -> ndarray:
        return self.matvec(vector) + self.diagonal * vector

    def descend(self, penalty: Penalty, z: ndarray, gradient: ndarray) -> ndarray:
        """The point after some proximal steps, which find the entries that are free."""
        raise NotImplementedError

    def solve(self, penalty: Penalty, z: ndarray, is_free: ndarray, target: ndarray, accuracy: float) -> ndarray:
        """The Newton step: solve (this matrix + the Hessian of the groups' norms) d = target in the free entries."""
        curvatures = penalty.weight * inverse(penalty.norms(z))

        def product(vector: ndarray) -> ndarray:
            return (self @ vector + penalty.curvature(z, vector)) * is_free

        shape, sizes = (len(z), len(z)), self.own + self.diagonal + curvatures
        system, scaling = LinearOperator(shape, product, dtype=float), LinearOperator(shape, lambda v: v / sizes)
        return cg(system, target * is_free, rtol=accuracy, maxiter=_MOST_PRODUCTS, M=scaling)[0]

    def _swept(self, rows: Matrix, is_gram: bool, penalty: Penalty, z: ndarray, gradient: ndarray) -> ndarray:
        model = gradient, self.diagonal, penalty.sums(self.own + self.diagonal), np.zeros(rows.shape[1])
        z = z.copy()
        descent.sweeps(_SWEEPS, kernel_rows(rows), is_gram, model, penalty.table, penalty.starts, z)
        return z


class Gram(WorkingHessian):
    """M as a dense matrix."""

    def __init__(self, matrix: ndarray) -> None:
        self.matrix, self.own = matrix, matrix.diagonal().copy()

    def matvec(self, vector: ndarray) -> ndarray:
        return self.matrix @ vector

    def descend(self, penalty: Penalty, z: ndarray, gradient: ndarray) -> ndarray:
        return self._swept(self.matrix, True, penalty, z, gradient)

    def solve(self, penalty: Penalty, z: ndarray, is_free: ndarray, target: ndarray, accuracy: float) -> ndarray:
        free, found = np.flatnonzero(is_free), np.zeros(len(z))
        M, curvatures = self.matrix.take(free, 0).take(free, 1), (penalty.weight * inverse(penalty.norms(z)))[free]
        M.flat[:: len(free) + 1] += self.diagonal[free] + curvatures
        if penalty.has_groups:
            directions, groups = penalty.directions(z)[free], penalty.groups[free]
            M -= np.outer(curvatures * directions, directions) * (groups == groups[:, None])
        _, solution, failed = scipy.linalg.lapack.dposv(M.T, target[free], overwrite_a=True)
        found[free] = 0 if failed else solution
        return found


class Factored(WorkingHessian):
    """M = BBᵀ, held as B."""

    def __init__(self, B: Matrix) -> None:
        self.B, self.transposed, self.own = B, B.T, np.asarray((B * B).sum(axis=1))

    def matvec(self, vector: ndarray) -> ndarray:
        return self.B @ (self.transposed @ vector)

    def descend(self, penalty: Penalty, z: ndarray, gradient: ndarray) -> ndarray:
        return self._swept(self.B, False, penalty, z, gradient)


class Products(WorkingHessian):
    """M known only by its products."""

    def __init__(self, product: Callable[[ndarray], ndarray], probe: ndarray) -> None:
        self.product = product
        self.own = np.full(len(probe), probe @ product(probe) / (probe @ probe))

    def matvec(self, vector: ndarray) -> ndarray:
        return self.product(vector)

    def descend(self, penalty: Penalty, z: ndarray, gradient: ndarray) -> ndarray:
        """One proximal gradient step, shortened until the curvature along it allows it."""
        nothing, curvature = compact(sp.csr_array((len(z), 1))), (self.own + self.diagonal).mean()
        while not penalty.is_free(z).all():
            model = gradient, 0 * z, np.full(len(z), curvature), np.zeros(1)
            new = z.copy()
            descent.sweeps(1, kernel_rows(nothing), False, model, penalty.table, penalty.starts, new)
            move = new - z
            along = move @ (self @ move)
            if not along > curvature * (move @ move):
                return new
            curvature = 2 * along / (move @ move)
        return z


class GrowingGram:
    """Kᵀ diag(d) K on all the columns of a dense K that have been asked for so far, for a d that stays the same."""

    def __init__(self, d: ndarray, size: int) -> None:
        self._roots, self._places = np.sqrt(d), np.full(size, -1)
        self._columns, self._gram = np.empty((0, len(d))), np.empty((0, 0))

    def on(self, K: ndarray, chosen: ndarray) -> ndarray:
        if len(new := chosen[self._places[chosen] < 0]):
            count, total = len(self._gram), len(self._gram) + len(new)
            if total > len(self._columns):
                self._columns, old = np.empty((2 * total, len(K))), self._columns
                self._columns[:count] = old[:count]
            np.multiply(K.take(new, 1).T, self._roots, out=self._columns[count:total])
            self._places[new] = np.arange(count, total)
            rows = self._columns[count:total] @ self._columns[:total].T
            self._gram = np.block([[self._gram, rows[:, :count].T], [rows]])
        return self._gram.take(self._places[chosen], 0).take(self._places[chosen], 1)

    def matvec(self, chosen: ndarray, vector: ndarray) -> ndarray:
        """K[:, chosen] @ vector, for columns that it has. d must be positive."""
        spread = np.bincount(self._places[chosen], vector, len(self._gram))
        return spread @ self._columns[: len(spread)] / self._roots


def of_columns(parts: Sequence[tuple[Matrix, ndarray]]) -> WorkingHessian:
    """The Hessian Σ Kᵀ diag(d) K in its cheaper form, from pairs of a K's columns in the working set and its d."""
    size = parts[0][0].shape[1]
    entries = sum(K.nnz if sp.issparse(K) else K.size for K, _ in parts)
    if sum(gram_work(K) for K, _ in parts) + cholesky_work(size) <= _GRAM_PRODUCTS * entries:
        return Gram(sum((gram(K, d) for K, d in parts[1:]), gram(*parts[0])))
    blocks = [scale_columns(sp.csr_array(K.T) if sp.issparse(K) else K.T, np.sqrt(d)) for K, d in parts]
    if any(map(sp.issparse, blocks)):
        return Factored(compact(sp.hstack(list(map(sp.csr_array, blocks)), "csr") if len(blocks) > 1 else blocks[0]))
    return Factored(np.ascontiguousarray(np.hstack(blocks)))


def on_symmetric(M: ndarray, mirror: ndarray) -> ndarray:
    """A matrix that equals M on the subspace x = `x[mirror]`, and is diagonal and definite on its complement."""
    M += M[mirror]
    M += M.take(mirror, 1)
    M /= 4
    own, sizes = np.arange(len(M)), M.diagonal() * (mirror != np.arange(len(M)))
    M[own, own] += sizes
    M[own, mirror] -= sizes
    return M
