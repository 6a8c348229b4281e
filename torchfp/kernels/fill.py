"""The fill of a sparse Cholesky factor, without its values."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.kernels.jit import kernel


@kernel
def column_counts(indptr: ndarray, indices: ndarray) -> ndarray:
    """The entries in each column of a symmetric pattern's factor, by walks up the elimination tree (Liu, 1986)."""
    size = len(indptr) - 1
    parents, visits, counts = np.full(size, -1), np.arange(size), np.ones(size)
    for row in range(size):
        for column in indices[indptr[row] : indptr[row + 1]]:
            node = np.int64(column)
            while node < row and visits[node] != row:
                visits[node], counts[node] = row, counts[node] + 1
                if parents[node] < 0:
                    parents[node] = row
                node = parents[node]
    return counts
