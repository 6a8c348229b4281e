"""A symmetric matrix from a file, with its rows in the order of its columns."""

import numpy as np
import scipy.sparse as sp

from torchfp.io import limits
from torchfp.io.arrays.matrices import load_one
from torchfp.io.arrays.named_matrix import match_matrices
from torchfp.io.errors import FilePath, naming
from torchfp.io.tables.options import TextOptions
from torchfp.labels.matching import COLUMNS, ROWS, Side
from torchfp.utils.quoting import shown

# Mirror entries that were computed apart, as by numpy.corrcoef, differ by a few roundings.
_ROUNDINGS = 100


def read_symmetric(path: FilePath, options: TextOptions) -> tuple[np.ndarray, list[str] | None]:
    """The dense float64 matrix, and its names if it has any."""
    with naming(path):
        matrix = load_one(path, options)
        if matrix.values.ndim != 2:
            raise ValueError(f"a square matrix is needed, but this has shape {matrix.values.shape}")
        matrix.label_both_axes()
        names = match_matrices([Side(matrix, COLUMNS), Side(matrix, ROWS)])
        matrix.note_ambiguities()
        values = matrix.values
        if values.shape[0] != values.shape[1] or not values.shape[0]:
            raise ValueError(f"a square matrix is needed, but this has shape {values.shape}")
        limits.check_expansion(values.shape[0] ** 2, values.size, f"the matrix is needed in full, {values.shape}")
        values = values.toarray() if sp.issparse(values) else np.asarray(values)

        def entry(i: int, j: int) -> str:
            place = f"({shown(names[i])}, {shown(names[j])})" if names else f"[{i}, {j}]"
            return f"the entry {place} is {values[i, j]}"

        if not np.isfinite(values).all():
            raise ValueError(f"{entry(*np.argwhere(~np.isfinite(values))[0])}, but it must be finite")
        gaps = np.abs(values - values.T)
        if gaps.max() > _ROUNDINGS * np.finfo(values.dtype).eps * np.abs(values).max():
            i, j = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
            raise ValueError(f"the matrix must be symmetric, but {entry(i, j)} and {entry(j, i)}")
        return (values.astype(np.float64) + values.T) / 2, names
