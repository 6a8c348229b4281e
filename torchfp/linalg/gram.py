"""Weighted Gram matrices of dense or sparse matrices with few columns."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.kernels.hinge import sparse_gram
from torchfp.kernels.storage import kernel_rows
from torchfp.linalg.arrays import Matrix, by_rows, compact

BLAS = 16  # times as fast as a product, for each multiplication
_BLOCK_ENTRIES = 2**17  # of a dense matrix, which are scaled while they are in the cache


def gram_work(K: Matrix) -> float:
    """The cost of `gram`, in units of one entry of a matrix-vector product."""
    if not sp.issparse(K):
        return K.size * K.shape[1] / BLAS
    return float(np.square(np.bincount(K.indices) if K.format == "csc" else np.diff(K.indptr), dtype=float).sum() / 2)


def cholesky_work(order: int) -> float:
    """The cost of a dense factorisation of this order, in units of one entry of a matrix-vector product."""
    return order * order * order / BLAS


def gram(K: Matrix, d: ndarray) -> ndarray:
    """Kᵀ diag(d) K, for a d that is not negative."""
    used, size = np.flatnonzero(d), K.shape[1]
    if sp.issparse(K):
        (K := compact(by_rows(K))).sort_indices()
        sparse_gram(0, len(used), kernel_rows(K), used, d[used], lower := np.zeros((1, size, size)))
        lower[0].flat[:: size + 1] /= 2
        return lower[0] + lower[0].T
    total, count = np.zeros((size, size)), max(_BLOCK_ENTRIES // max(size, 1), size)
    for first in range(0, len(used), count):
        rows = used[first : first + count] if len(used) < len(d) else slice(first, first + count)
        block = K[rows] * np.sqrt(d[rows])[:, None]
        total += block.T @ block
    return total
