"""The derivatives in the KKT conditions: dense or sparse matrices where those are cheap, and otherwise operators."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import Tensor

from torchfp.linalg.arrays import Matrix, best_format, scale_columns, scale_rows
from torchfp.linalg.linear_maps import LinearMap, Products

DENSE = 1500  # rows or columns, up to which a matrix is worth a product for each
MOST_ENTRIES = 2**24
_SPARSE_PRODUCTS = 500  # that the search for a sparse matrix may take
_PROBES = 8  # products that estimate the norms of all rows


class KktJacobian(NamedTuple):
    """H is that of F(x) + Bᵀy, and K that of the arguments."""

    H: Matrix
    B: Matrix
    K: Matrix

    def scaled(self, of_x: ndarray, of_y: ndarray) -> KktJacobian:
        K = _scaled(self.K, of_y, of_x)
        return KktJacobian(_scaled(self.H, of_x, of_x), K if self.B is self.K else _scaled(self.B, of_y, of_x), K)


def jacobian_of(output: Tensor, leaf: Tensor) -> Matrix:
    """The Jacobian of the output in the leaf, with 0 for the entries that are not finite."""

    def finite(own: Products) -> Products:
        return lambda vectors: np.nan_to_num(own(vectors), False, 0, 0, 0)

    given = LinearMap.of_graph(output, leaf)
    products = LinearMap(finite(given.forward), finite(given.backward), given.shape, given.noise)
    fits = len(output) * len(leaf) <= MOST_ENTRIES
    if not (fits and min(given.shape) <= DENSE) and (found := products.sparse(_SPARSE_PRODUCTS)) is not None:
        return found
    is_dense = fits and min(given.shape) <= 2 * DENSE
    return best_format(products.matrix()) if is_dense else operator_of(products.forward, products.backward, given.shape)


def operator_of(forward: Products, backward: Products, shape: tuple[int, int]) -> LinearOperator:
    return LinearOperator(shape, lambda v: forward(v.reshape(1, -1)), lambda w: backward(w.reshape(1, -1)), dtype=float)


def row_norms(M: Matrix, scales: ndarray) -> ndarray:
    """The norms of the rows of M·diag(scales), which are estimated if M has only products."""
    if not isinstance(M, LinearOperator):
        return np.sqrt((M * M) @ (scales * scales))
    return np.sqrt(np.mean([(M @ probe) ** 2 for probe in signs(_PROBES, len(scales)) * scales], axis=0))


def signs(*shape: int) -> ndarray:
    """Numbers of either sign and about the size 1, which are the same at every call."""
    numbers = np.random.default_rng(0).uniform(-1, 1, shape)
    return numbers + np.copysign(0.5, numbers)


def _scaled(M: Matrix, rows: ndarray, columns: ndarray) -> Matrix:
    if not isinstance(M, LinearOperator):
        return scale_rows(scale_columns(M, columns), rows)
    return aslinearoperator(sp.diags_array(rows)) @ M @ aslinearoperator(sp.diags_array(columns))
