"""Many products with AAᵀ, for a few rows A of a wide sparse matrix.

Such rows share few columns. Those are packed, so that they stay in cache; the rest only add to the diagonal.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray, uintp

from torchfp.kernels.jit import kernel
from torchfp.kernels.rows import Rows


@kernel
def column_counts(rows: Rows, chosen: ndarray, width: int) -> ndarray:
    indptr, indices, _ = rows
    counts = np.zeros(width, np.int32)
    for i in chosen:
        for p in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            counts[uintp(indices[p])] += 1
    return counts


@kernel
def pack(rows: Rows, chosen: ndarray, signs: ndarray, counts: ndarray) -> tuple[Rows, int, ndarray]:
    """The signed rows in the columns that several use, the number of those columns, and each row's sum of other
    squares.
    """
    indptr, indices, values = rows
    places, width, size = np.empty(len(counts), np.uint32), 0, 0
    for j in range(len(counts)):
        places[j] = width
        width += counts[j] > 1
    for i in chosen:
        size += indptr[i + 1] - indptr[i]
    starts, columns, entries = np.zeros(len(chosen) + 1, uintp), np.empty(size, np.uint32), np.empty(size)
    alone, end = np.empty(len(chosen)), 0
    for k, i in enumerate(chosen):
        square = 0.0
        for p in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            column, value = uintp(indices[p]), signs[k] * values[p]
            columns[uintp(end)], entries[uintp(end)] = places[column], value
            end += counts[column] > 1
            square += value * value * (counts[column] == 1)
        starts[k + 1], alone[k] = end, square
    return (starts, columns, entries), width, alone


@kernel
def spread(packed: Rows, width: int, vector: ndarray) -> ndarray:
    """Aᵀ vector."""
    starts, columns, entries = packed
    out = np.zeros(width)
    for k in range(len(vector)):
        scale = vector[k]
        for p in range(starts[k], starts[k + 1]):
            out[columns[p]] += scale * entries[p]
    return out


@kernel
def collect(packed: Rows, sums: ndarray, alone: ndarray, vector: ndarray) -> ndarray:
    """A sums + alone·vector."""
    starts, columns, entries = packed
    out = alone * vector
    for k in range(len(vector)):
        total = 0.0
        for p in range(starts[k], starts[k + 1]):
            total += entries[p] * sums[columns[p]]
        out[k] += total
    return out
