"""Matrix Market files.

This reader stands in for `scipy.io.mmread`, which misreads ordinary files without a word: it stops at the first
character that it does not know, so it takes 1,5 for 1 and Fortran's 1.5D3 for 1.5.
"""

import io
import math
import re
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchfp.io.source import text_lines
from torchfp.utils import numerals
from torchfp.utils.quoting import shown

BANNER = re.compile(rb"\s*%%?MatrixMarket\b", re.IGNORECASE)
_HEADER = re.compile(
    rb"\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+(general|symmetric|skew-symmetric)[ \t]*\n",
    re.IGNORECASE,
)
_LARGEST_INDEX = np.iinfo(np.int32).max


def read_matrix_market(text: bytes) -> Any:
    """The matrix as a NumPy array or as a SciPy COO array, whose memory does not grow with its declared shape."""
    header = _HEADER.match(text)
    if not header or header[2].lower() not in (b"real", b"double", b"integer", b"pattern"):
        raise ValueError(
            "expected the banner of a real matrix, such as '%%MatrixMarket matrix coordinate real general', "
            f"found {shown(next(text_lines(text)).strip())}"
        )
    layout, field, symmetry = (word.decode().lower() for word in header.groups())
    stream = io.BytesIO(text)
    stream.seek(header.end())
    sizes = next((words for line in stream if (words := line.partition(b"%")[0].split())), [])
    if len(sizes) != (3 if layout == "coordinate" else 2) or not all(size.isdigit() for size in sizes):
        raise ValueError(f"expected the line of sizes, found {shown(b' '.join(sizes).decode())}")
    m, n = int(sizes[0]), int(sizes[1])
    if max(m, n) > _LARGEST_INDEX:
        raise ValueError(f"the matrix declares the size {m:,} x {n:,}; the limit is {_LARGEST_INDEX:,} a dimension")
    if symmetry != "general" and m != n:
        raise ValueError(f"a {symmetry} matrix must be square, not {m} x {n}")
    if layout == "coordinate":
        entries = _entries(stream, int(sizes[2]), 2 if field == "pattern" else 3)
        return _coordinate(entries, (m, n), symmetry)
    if symmetry == "general":
        return np.ascontiguousarray(_entries(stream, m * n, 1).reshape(n, m).T)
    skew = symmetry == "skew-symmetric"
    entries = _entries(stream, n * (n - 1 if skew else n + 1) // 2, 1)
    matrix = np.zeros((n, n))
    columns, rows = np.triu_indices(n, int(skew))
    matrix[columns, rows] = -entries[:, 0] if skew else entries[:, 0]
    matrix[rows, columns] = entries[:, 0]
    return matrix


def _entries(stream: io.BytesIO, count: int, width: int) -> np.ndarray:
    """The rest of the file as `count` rows of `width` numbers. Memory follows the lines, never the declared count."""
    start = stream.tell()
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # no entries
            entries = np.loadtxt(stream, comments="%", ndmin=2)
    except ValueError:
        entries = None
    if entries is None or entries.shape[1] != width or np.isnan(entries).any():
        entries = _entries_by_line(stream, start, width)
    if len(entries) != count:
        raise ValueError(f"it declares {count:,} entries and holds {len(entries):,}")
    return entries


def _entries_by_line(stream: io.BytesIO, start: int, width: int) -> np.ndarray:
    stream.seek(0)
    first_line = stream.read(start).count(b"\n") + 1
    values = []
    for number, line in enumerate(stream, first_line):
        content = line.decode().partition("%")[0]
        row = [numerals.parse(word, ".") for word in content.split()]
        if row and (len(row) != width or "," in content or any(map(math.isnan, row))):
            raise ValueError(f"line {number}: expected {width} plain numbers, found {shown(content.strip())}")
        values += row
    return np.array(values, dtype=float).reshape(-1, width)


def _coordinate(entries: np.ndarray, shape: tuple[int, int], symmetry: str) -> Any:
    places = entries[:, :2]
    outside = np.flatnonzero(((places < 1) | (places > shape) | (places != np.floor(places))).any(axis=1))
    if outside.size:
        i, j = places[outside[0]]
        raise ValueError(
            f"entry {outside[0] + 1} is at ({i:.15g}, {j:.15g}), which is no place in a "
            f"{shape[0]} x {shape[1]} matrix; indices start at 1"
        )
    rows, columns = (places.astype(np.int32) - 1).T
    values = entries[:, 2] if entries.shape[1] == 3 else np.ones(len(entries))
    if symmetry != "general":
        keys = rows.astype(np.int64) * shape[1] + columns
        mirrors = columns.astype(np.int64) * shape[1] + rows
        twice = np.intersect1d(keys[rows > columns], mirrors[rows < columns])
        if twice.size:
            i, j = divmod(int(twice[0]), shape[1])
            raise ValueError(f"a {symmetry} file lists one triangle, but ({i + 1}, {j + 1}) is in both")
        off = rows != columns
        values = np.concatenate([values, values[off] * (1 if symmetry == "symmetric" else -1)])
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    return sp.coo_array((values, (rows, columns)), shape=shape)
