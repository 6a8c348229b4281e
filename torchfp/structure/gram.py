"""Weighted Gram matrices of dense or sparse matrices with few columns."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from torchfp.kernels.hinge import sparse_gram
from torchfp.kernels.storage import kernel_rows
from torchfp.structure.arrays import Matrix, compact

BLAS = 16  # times as fast as a product, for each multiplication
_BLOCK_ENTRIES = 2**17  # of a dense matrix, which are scaled while they are in the cache


def gram_work(K: Matrix) -> float:
    """In entries of a product."""
    if not sp.issparse(K):
        return K.size * K.shape[1] / BLAS
    return float(np.square(np.bincount(K.indices) if K.format == "csc" else np.diff(K.indptr), dtype=float).sum() / 2)


def cholesky_work(order: int) -> float:
    """In entries of a product."""
    return order * order * order / BLAS


def gram(K: Matrix, d: ndarray) -> ndarray:
    """Kᵀ diag(d) K, for a d that is not negative."""
    used, total = np.flatnonzero(d), np.zeros((1, K.shape[1], K.shape[1]))
    if sp.issparse(K):
        (K := compact(sp.csr_array(K))).sort_indices()
        sparse_gram(0, len(used), kernel_rows(K), used, d[used], total)
    else:
        for rows in np.array_split(used, 1 + len(used) // max(_BLOCK_ENTRIES // K.shape[1], K.shape[1])):
            block = K[rows] * np.sqrt(d[rows])[:, None]
            scipy.linalg.blas.dsyrk(1.0, block.T, 1.0, total[0].T, overwrite_c=True)
    return total[0] + np.tril(total[0], -1).T
