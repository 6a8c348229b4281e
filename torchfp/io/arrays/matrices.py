"""One matrix or vector from one file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchfp.io import limits
from torchfp.io.arrays import matlab, matrix_market, numpy_files
from torchfp.io.arrays.named_matrix import NamedMatrix, from_frame, from_table
from torchfp.io.errors import FilePath, naming
from torchfp.io.source import first_bytes, format_suffix, read_utf8
from torchfp.io.tables.options import TextOptions
from torchfp.labels.frames import is_frame, is_real

MATRIX_SUFFIXES = (".npy", ".npz", ".mat", ".mtx", ".mm", ".csv", ".tsv", ".txt")


def read_matrix(path: FilePath, **options: Any) -> Any:
    """Read a matrix as a NumPy array or a SciPy CSR array, in float64 unless the file holds float32.

    Args:
        path: A .npy file, which is memory-mapped; a Matrix Market file; a table; or a .npz or .mat file of one matrix.
        options: For text files; each is found from the file when left out. `encoding` is any of Python's,
            `delimiter` one character, and `decimal` "." or ",". `header` and `row_labels` say whether the first row
            and the first column hold names.
    """
    return read_named_matrix(path, **options).values


def read_named_matrix(path: FilePath, **options: Any) -> NamedMatrix:
    """Read a matrix as `values`, `row_names` and `column_names`. `path` and `options` are those of `read_matrix`."""
    text = TextOptions(**options)
    with naming(path):
        matrix = load_one(path, text)
        matrix.note_ambiguities()
        return matrix


def load_one(path: FilePath, options: TextOptions) -> NamedMatrix:
    """The matrix of a file that is read on its own."""
    (matrix,) = as_matrices({"the matrix": load_matrix(path, options)}).values()
    return matrix


def load_matrix(name: FilePath, options: TextOptions) -> Any:
    """The matrix as the file stores it, for `as_matrices`."""
    with naming(name) as path:
        suffix, start = format_suffix(path), first_bytes(path)
        if suffix == ".npy" or start.startswith(numpy_files.NPY_MAGIC):
            return numpy_files.read_npy(path)
        if suffix == ".npz":
            return numpy_files.read_npz_matrix(path)
        if suffix == ".mat":
            return numpy_files.only_array(matlab.read_mat(path, None))
        text = read_utf8(path, options.encoding)
        if suffix in (".mtx", ".mm") or matrix_market.BANNER.match(text):
            return matrix_market.read_matrix_market(text)
        return from_table(text, options)


def as_matrices(arrays: Mapping[str, Any]) -> dict[str, NamedMatrix]:
    """Each array, table or frame as floating-point data with its names.

    A sparse matrix may have many empty rows and columns only if the arrays together hold enough to fill them.
    """
    matrices = {name: _with_names(array, name) for name, array in arrays.items() if not sp.issparse(array)}
    sparse = {name: array for name, array in arrays.items() if name not in matrices}
    held = sum(each.values.size for each in matrices.values()) + sum(map(_stored, sparse.values()))
    for name, array in sparse.items():
        limits.check_shape(array.shape, held, name)
        matrices[name] = _with_names(array, name)
    return {name: matrices[name] for name in arrays}


def _stored(sparse: Any) -> int:
    return sparse.data.size if sparse.format == "dia" else sparse.nnz  # the nnz of diagonals follows the shape


def _with_names(value: Any, name: str) -> NamedMatrix:
    if isinstance(value, NamedMatrix):
        return replace(value, title=name, names=list(value.names))
    return from_frame(value, name) if is_frame(value) else NamedMatrix(name, as_real(value, name), [None, None])


def as_real(array: Any, what: str) -> Any:
    """The array as dense or CSR floating-point data. What already is so is not copied."""
    array = sp.csr_array(array) if sp.issparse(array) else np.asanyarray(array)
    if array.dtype.kind not in "biuf" and not (array.dtype == object and all(map(is_real, array.flat))):
        raise ValueError(f"{what} must hold real numbers, not {array.dtype}")
    if array.dtype in (np.float32, np.float64):
        return array
    return array.astype(np.float32 if array.dtype.str[1:] == "f4" else np.float64)
