"""The derivatives of the KKT conditions in x, as dense or sparse matrices, or else by their products."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from torchfp.layer.conditions import Conditions, Evaluation
from torchfp.linear_maps import LinearMap, Products
from torchfp.structure.arrays import ROUNDING, best_format, dense, scale_columns, scale_rows, stack

SMALL = 256  # rows and columns, up to which sparse matrices cost more than they save
DENSE = 1500  # rows or columns, up to which a matrix is worth a product for each
MOST_ENTRIES = 2**24
_PROBES = 8  # products that estimate the norms of all rows


class Jacobian(NamedTuple):
    """H is that of F(x) + Bᵀy, and K that of the arguments."""

    H: Any
    B: Any
    K: Any

    @classmethod
    def at(cls, conditions: Conditions, found: Evaluation, last: Jacobian | None) -> Jacobian:
        """`last` is kept if it still holds, as it does wherever the conditions are affine."""
        x, size, is_split = found.point.x, len(found.point.x), conditions.field.arity > 1
        with torch.enable_grad():
            whole = LinearMap.of_graph(torch.cat([found.stationarity, found.arguments]), found.leaf)
        a, b = np.split(probe := signs(1, whole.shape[0])[0], [size])
        image = whole.backward(probe[None])[0]
        # A curvature that is infinite on a bound, as that of x**1.5 is, changes nothing while x stays there.
        if not (np.isfinite(image) | (x == conditions.floor) | (x == conditions.ceiling)).all():
            raise FloatingPointError("the derivatives there are not finite")
        if last and not (is_split and len(b) > len(found.point.y)):
            terms = row_norms(last.H.T, a) + row_norms(last.K.T, b)
            if (np.abs(image - last.H.T @ a - last.K.T @ b) <= ROUNDING * terms).all():
                return last
        if whole.shape[0] <= SMALL:
            H, K = np.split(_finite(whole).rows(np.arange(whole.shape[0])), [size])
        else:
            H, K = (_matrix(LinearMap.of_graph(own, found.leaf)) for own in (found.stationarity, found.arguments))
        if not (is_split and len(b) > len(found.point.y)):
            return cls(H, K, K)
        B = _matrix(LinearMap.of_graph(found.arguments, found.moved))
        return cls(H, dense(B) if whole.shape[0] <= SMALL else B, K)

    @property
    def transposed(self) -> Jacobian:
        """With the blocks of [[H, Bᵀ], [K, 0]]ᵀ."""
        return Jacobian(self.H.T, self.K, self.B)

    def scaled(self, of_x: ndarray, of_y: ndarray) -> Jacobian:
        K = _scaled(self.K, of_y, of_x)
        return Jacobian(_scaled(self.H, of_x, of_x), K if self.B is self.K else _scaled(self.B, of_y, of_x), K)

    def with_rows(self, rows: Any) -> Jacobian:
        """With further constant rows, which come last."""

        def longer(M: Any) -> Any:
            if not isinstance(M, LinearOperator):
                return stack([M, rows])
            count, shape = M.shape[0], (M.shape[0] + rows.shape[0], M.shape[1])
            return LinearOperator(
                shape, lambda v: np.r_[M @ v, rows @ v], lambda w: M.T @ w[:count] + rows.T @ w[count:]
            )

        return Jacobian(self.H, longer(self.B), longer(self.K))


def row_norms(M: Any, scales: ndarray) -> ndarray:
    """Of M·diag(scales). They are estimated if M has only products."""
    if not isinstance(M, LinearOperator):
        return np.sqrt((M * M) @ (scales * scales))
    return np.sqrt(np.mean([(M @ probe) ** 2 for probe in signs(_PROBES, len(scales)) * scales], axis=0))


def signs(*shape: int) -> ndarray:
    """Numbers of either sign and about the size 1, which are the same at every call."""
    numbers = np.random.default_rng(0).uniform(-1, 1, shape)
    return numbers + np.copysign(0.5, numbers)


def _matrix(products: LinearMap) -> Any:
    products, (rows, columns) = _finite(products), products.shape
    if min(rows, columns) <= DENSE and rows * columns <= MOST_ENTRIES:
        return best_format(products.matrix())
    if (found := products.sparse(2 * SMALL)) is not None:
        return found
    matvec, rmatvec = (lambda v, own=own: own(v.reshape(1, -1))[0] for own in (products.forward, products.backward))
    return LinearOperator(products.shape, matvec, rmatvec, dtype=float)


def _finite(products: LinearMap) -> LinearMap:
    def finite(own: Products) -> Products:
        return lambda vectors: np.where(np.isfinite(images := own(vectors)), images, 0.0)

    return LinearMap(finite(products.forward), finite(products.backward), products.shape, products.noise)


def _scaled(M: Any, rows: ndarray, columns: ndarray) -> Any:
    if not isinstance(M, LinearOperator):
        return scale_rows(scale_columns(M, columns), rows)
    return aslinearoperator(sp.diags_array(rows)) @ M @ aslinearoperator(sp.diags_array(columns))
