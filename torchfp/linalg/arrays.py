"""Small operations on host matrices that may be dense or CSR."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.inputs.tensors import with_values

Matrix = Any  # a NumPy array or a SciPy CSR array

EPS = float(np.finfo(np.float64).eps)
ROUNDING = 16 * EPS  # of a sum, relative to its terms
TINY = 1e-300  # stands in for 0 in a divisor
SPARSE_BELOW = 0.1  # the share of non-zero entries
_ALWAYS_DENSE = 150  # columns
SAMPLED_ROWS = 16  # enough to tell whether a dense matrix is mostly zeros


def norm_inf(values: ndarray) -> float:
    """The ∞-norm; 0 for no entries, NaN if any entry is."""
    sizes = np.abs(values)
    return float(sizes.item(sizes.argmax())) if sizes.size else 0.0  # `max` takes three times as long on a short vector


def least(values: ndarray) -> float:
    """The least entry; 0 for no entries, NaN if any entry is."""
    return float(values.item(values.argmin())) if values.size else 0.0


def excess(values: ndarray, lower: ndarray, upper: ndarray) -> ndarray:
    """How far each value lies above its upper bound (positive) or below its lower one (negative)."""
    return values - np.minimum(np.maximum(values, lower), upper)


def active_bounds(multipliers: ndarray, lower: ndarray, upper: ndarray) -> ndarray:
    """The upper bound where the multiplier is positive, the lower one where it is negative, and 0 where it is 0."""
    return np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, 0.0))


def admissible(multipliers: ndarray, lower: ndarray, upper: ndarray) -> ndarray:
    """The multipliers, with 0 for each whose sign would make an infinite bound active."""
    return np.where(np.isfinite(active_bounds(multipliers, lower, upper)), multipliers, 0.0)


def sums_by_key(wanted: ndarray, keys: ndarray, values: ndarray) -> ndarray:
    """For each wanted key, the sum of the values that have it."""
    if np.array_equal(wanted, keys) and (keys[1:] > keys[:-1]).all():
        return values
    every, position = np.unique(np.concatenate([wanted, keys]), return_inverse=True)
    return np.bincount(position[len(wanted) :], values, len(every)).astype(float)[position[: len(wanted)]]


def dense(matrix: Matrix) -> ndarray:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def entries_of(matrix: Matrix) -> tuple[ndarray, ndarray, ndarray]:
    """The rows, columns and values of the entries that are not 0."""
    if not sp.issparse(matrix):
        rows, columns = np.divmod(np.flatnonzero(matrix != 0), max(matrix.shape[1], 1))
        return rows, columns, matrix[rows, columns]
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    is_set = matrix.data != 0
    return rows[is_set], matrix.indices[is_set], matrix.data[is_set]


def by_rows(matrix: Matrix) -> Matrix:
    """The matrix in row-major or CSR layout."""
    return matrix.tocsr() if sp.issparse(matrix) else np.ascontiguousarray(matrix)


def best_format(matrix: Matrix) -> Matrix:
    """The matrix as a dense or a CSR array, whichever is faster for its density."""
    rows, columns = matrix.shape
    if columns <= _ALWAYS_DENSE:
        return dense(matrix)
    if sp.issparse(matrix):
        return matrix if matrix.nnz < SPARSE_BELOW * rows * columns else matrix.toarray()
    sample = matrix[:: max(1, rows // SAMPLED_ROWS)]
    if np.count_nonzero(sample) >= SPARSE_BELOW * sample.size:
        return matrix
    owners, indices, values = entries_of(matrix)  # SciPy's own conversion takes several times as long
    return compact(sp.csr_array((values, indices, np.searchsorted(owners, np.arange(rows + 1))), shape=matrix.shape))


def stack(matrices: Sequence[Matrix]) -> Matrix:
    filled = [matrix for matrix in matrices if matrix.shape[0]] or matrices[:1]
    if len(filled) == 1:
        return filled[0]
    if not any(map(sp.issparse, filled)) or filled[0].shape[1] <= _ALWAYS_DENSE:
        return np.concatenate(list(map(dense, filled)))
    return best_format(sparse_stack(filled))


def sparse_stack(matrices: Sequence[Matrix]) -> Matrix:
    parts = [matrix.tocsr() if sp.issparse(matrix) else sp.csr_array(matrix) for matrix in matrices]
    ends = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)]).cumsum()
    data, indices = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "indices"))
    ends = ends.astype(indices.dtype) if ends[-1] <= np.iinfo(indices.dtype).max else ends
    return sp.csr_array((data, indices, ends), shape=(len(ends) - 1, parts[0].shape[1]))


def keep_and_stack(matrix: Matrix, kept: ndarray, others: Sequence[Matrix]) -> Matrix:
    """`stack([matrix[kept], *others])`, without a copy of the kept rows on the way."""
    if not kept.any() or any(map(sp.issparse, (matrix, *others))):
        return stack([matrix[kept], *others])
    count = np.count_nonzero(kept)
    joined = np.empty((count + sum(map(len, others)), matrix.shape[1]))
    np.take(matrix, np.flatnonzero(kept), axis=0, out=joined[:count], mode="clip")
    np.concatenate(others, out=joined[count:])
    return joined


def compact(matrix: Matrix) -> Matrix:
    """A CSR array with 32-bit indices where they suffice. Those are read faster, and by kernels that are already
    loaded.
    """
    if (
        not sp.issparse(matrix)
        or matrix.indices.dtype == np.int32
        or max(matrix.nnz, *matrix.shape) > np.iinfo(np.int32).max
    ):
        return matrix
    indices, indptr = (each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, indices, indptr), shape=matrix.shape)


def padded(A: Matrix, size: int) -> Matrix:
    """A with columns of zeros appended, up to `size` columns."""
    if size == A.shape[1]:
        return A
    if sp.issparse(A):
        return sp.csr_array((A.data, A.indices, A.indptr), shape=(A.shape[0], size))
    return np.concatenate([A, np.zeros((len(A), size - A.shape[1]))], axis=1)


def scale_rows(matrix: Matrix, factors: ndarray) -> Matrix:
    if not sp.issparse(matrix):
        return matrix * factors[:, None]
    return with_values(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def scale_columns(matrix: Matrix, factors: ndarray) -> Matrix:
    if not sp.issparse(matrix):
        return matrix * factors
    return with_values(matrix, matrix.data * factors[matrix.indices])


def row_products(a: Matrix, b: Matrix) -> ndarray:
    """The inner product of each row of a with the same row of b."""
    return np.asarray((b * a if isinstance(a, np.ndarray) else a * b).sum(axis=1)).ravel()


def unit_rows(columns: ndarray, size: int) -> Matrix:
    """The rows `columns` of the identity of this size, as a CSR array."""
    count = len(columns)
    return sp.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, size))


def diagonal_matrix(values: ndarray) -> Matrix:
    """diag(values) as a CSR array without stored zeros. SciPy's way through another format is several times slower."""
    columns = np.flatnonzero(values).astype(np.int32)
    ends = np.zeros(len(values) + 1, dtype=np.int32)
    np.cumsum(values != 0, out=ends[1:])
    return sp.csr_array((values[columns], columns, ends), shape=(len(values),) * 2)


def distinct(keys: ndarray) -> ndarray:
    """`np.unique(keys)`, without a sort if they are strictly increasing already."""
    return keys if (keys[1:] > keys[:-1]).all() else np.unique(keys)


def inverse(values: ndarray) -> ndarray:
    """1 / values, and 1 where a value is 0."""
    return 1 / np.where(values == 0, 1.0, values)
