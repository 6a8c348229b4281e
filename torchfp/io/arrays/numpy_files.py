"""NumPy files. Declared sizes are checked before anything is loaded, and nothing is unpickled."""

import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from torchfp.io import limits
from torchfp.io.errors import decoding

NPY_MAGIC = b"\x93NUMPY"
_SPARSE_PARTS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets")


def _check_npy(stream: IO[bytes], size: int, what: str) -> None:
    if stream.read(len(NPY_MAGIC)) != NPY_MAGIC:
        raise ValueError(f"{what} is not in NumPy's format; pickles and compressed .npy files are not read")
    stream.seek(0)
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(
            f"{what} holds pickled Python objects, which are never loaded. "
            "Save a sparse matrix with scipy.sparse.save_npz, or the whole problem with scipy.io.savemat"
        )
    declared, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if declared > held:
        raise ValueError(f"{what} is cut short: its shape {shape} needs {declared:,} bytes, not {held:,}")
    if declared == 0:  # no bytes vouch for the other dimensions
        limits.check_shape(shape, 0, what)


def read_npy(path: Path) -> np.ndarray:
    """The array of a .npy file, memory-mapped and not copied."""
    with path.open("rb") as file, decoding(".npy"):
        _check_npy(file, path.stat().st_size, "the array")
    try:
        # Copy-on-write leaves the file safe and gives torch the writable memory that it expects.
        return np.load(path, mmap_mode="c", allow_pickle=False)
    except OSError:  # the system refuses such a map if it is larger than memory
        return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    """Every name in the archive, with its array if it is wanted and None if not."""
    with path.open("rb") as file, decoding(".npz"), zipfile.ZipFile(file) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        chosen = {name: member for name, member in members.items() if name in wanted}
        limits.check_unpacked(sum(member.file_size for member in chosen.values()))
        arrays = dict.fromkeys(members)
        for name, member in chosen.items():
            with archive.open(member) as stream:
                _check_npy(stream, member.file_size, name)
                stream.seek(0)
                arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
        return arrays


def read_npz_matrix(path: Path) -> Any:
    """What scipy.sparse.save_npz wrote, or the archive's only array."""
    parts = read_npz(path, _SPARSE_PARTS)
    if not {"format", "shape", "data"} <= parts.keys():
        return only_array(read_npz(path, list(parts) if len(parts) == 1 else ()))
    with decoding(".npz"):
        return checked_sparse(sp.load_npz(path), "the matrix")


def checked_sparse(matrix: Any, what: str) -> Any:
    """The matrix, after a check of its indices if it is sparse: SciPy's compiled loops trust them."""
    if hasattr(matrix, "check_format"):
        try:
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():  # SciPy skips this when the last pointer is 0
                raise ValueError("its index pointers fall")
        except ValueError as error:
            raise ValueError(f"{what} is not a valid sparse matrix ({error})") from error
    return matrix


def only_array(arrays: dict[str, Any]) -> Any:
    if len(arrays) != 1:
        raise ValueError(f"expected one matrix, found {', '.join(arrays) or 'none'}")
    return next(iter(arrays.values()))
