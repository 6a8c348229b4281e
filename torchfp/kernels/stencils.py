"""Products with a sparse matrix that has short rows, a chunk of rows at a time.

On a grid each row is an earlier one shifted, so a *run* of such rows needs no indices and its product vectorises.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import uintp
from numpy import ndarray

from torchfp.kernels.jit import kernel

CHUNK = 1024  # rows, whose products stay in the first cache
_SHORTEST_RUN = 8  # with shorter runs on average, plain rows are faster
_ALIKE = 1e-13  # entries that were found by products differ by their rounding


class Chunked(NamedTuple):
    """CSR, in which a line is a row, or the first row of a run if there are `runs`."""

    indptr: ndarray
    indices: ndarray
    values: ndarray
    runs: ndarray  # the row at which each begins, and then the number of rows
    first_runs: ndarray  # of each chunk
    chunk: int
    rows: int


def chunked(A: Any, chunk: int = CHUNK) -> Chunked:
    A.sort_indices()
    count, runs = A.shape[0], np.flatnonzero(_begins_run(*_lines(A), chunk))
    if _SHORTEST_RUN * len(runs) > count:
        return Chunked(*_lines(A), runs[:0], runs[:0], chunk, count)
    first_runs = np.searchsorted(runs, np.arange(0, count + chunk, chunk))
    return Chunked(*_lines(A[runs]), np.append(runs, count), first_runs, chunk, count)


def _lines(A: Any) -> tuple[ndarray, ndarray, ndarray]:
    return A.indptr.astype(np.uint32), A.indices.astype(np.uint32), A.data.astype(np.float64, copy=False)


@kernel
def _begins_run(indptr: ndarray, indices: ndarray, values: ndarray, chunk: int) -> ndarray:
    begins, first = np.ones(len(indptr) - 1, np.bool_), 0
    for row in range(1, len(begins)):
        head, own = np.int64(indptr[first]), np.int64(indptr[row])
        size = indptr[row + 1] - own
        goes_on = row % chunk != 0 and size == indptr[first + 1] - head
        for k in range(size if goes_on else 0):
            goes_on &= indices[own + k] == indices[head + k] + (row - first)
            goes_on &= abs(values[own + k] - values[head + k]) <= _ALIKE * abs(values[head + k])
        begins[row], first = not goes_on, first if goes_on else row
    return begins


@kernel
def fill(matrix: Any, number: int, x: ndarray, out: ndarray) -> None:
    """The products of the chunk with that number. The matrix is a `Chunked` as a plain tuple."""
    indptr, indices, values, runs, first_runs, chunk, _ = matrix
    if len(runs) == 0:
        ends = indptr[number * chunk :]
        k = uintp(ends[0])
        for i in range(uintp(len(out))):
            total, end = 0.0, ends[i + uintp(1)]
            while k < end:
                total += values[k] * x[indices[k]]
                k += uintp(1)
            out[i] = total
        return
    out[:] = 0.0
    for run in range(first_runs[number], first_runs[number + 1]):
        target = out[runs[run] - number * chunk : runs[run + 1] - number * chunk]
        for k in range(indptr[run], indptr[run + 1]):
            source, value = x[indices[k] :], values[k]
            for i in range(uintp(len(target))):
                target[i] += value * source[i]
