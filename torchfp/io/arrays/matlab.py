"""MATLAB files up to version 7. SciPy reads them once their sizes and structure have been checked."""

import io
import math
import struct
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import scipy.io

from torchfp.io import limits
from torchfp.io.arrays.numpy_files import checked_sparse
from torchfp.io.errors import decoding

MAT_MAGIC = b"MATLAB"
# The constants of the format, from MathWorks' "MAT-File Format".
_HEADER_BYTES, _TAG_BYTES, _WORD_BYTES = 128, 8, 4
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {*range(1, 8), 9, 12, 13, *range(16, 19)}
_CELL, _CHARACTERS, _SPARSE = 1, 4, 5
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800


def read_mat(path: Path, wanted: Collection[str] | None) -> dict[str, Any]:
    """Every name in the file, with its array if it is `wanted` and else None. Without `wanted`, the only one is."""
    content = path.read_bytes()
    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")) or content.startswith(b"\x89HDF", 512):
        raise ValueError("HDF5 (-v7.3) and Octave's text are not read; save the file with the option -v7")
    is_version_4 = 0 in content[:_WORD_BYTES]
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES], "")
    if not (order or is_version_4):
        raise ValueError("this is not a MATLAB file")
    with decoding(".mat"):
        listed = scipy.io.whosmat(io.BytesIO(content))
        arrays = {name: None for name, _, _ in listed}
        if wanted is None:
            wanted = list(arrays) if len(arrays) == 1 else ()
        chosen = [entry for entry in listed if entry[0] in wanted]
        for name, _, kind in chosen or listed[:1]:
            if kind in ("struct", "object", "function", "opaque"):
                raise ValueError(f"{name} is a MATLAB {kind}, not a matrix; for a struct, use save -struct")
        dense = (shape for _, shape, kind in chosen if kind not in ("sparse", "logical"))
        limits.check_unpacked(limits.NUMBER_BYTES * sum(map(math.prod, dense)))
        if not is_version_4:
            variables = zip(listed, _elements(memoryview(content)[_HEADER_BYTES:], order), strict=False)
            _check_variables([element for entry, element in variables if entry[0] in wanted], order)
        loaded = scipy.io.loadmat(io.BytesIO(content), variable_names=[name for name, _, _ in chosen])
        return arrays | {name: checked_sparse(loaded[name], name) for name, _, _ in chosen}


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each tagged element."""
    while data:
        kind, size = struct.unpack_from(order + "II", data)
        start, end = _TAG_BYTES, _TAG_BYTES + size + (0 if kind == _COMPRESSED else -size % _TAG_BYTES)
        small_size, small_kind = divmod(kind, 0x10000)
        if small_size:  # the content fits the tag's second word
            kind, size, start, end = small_kind, small_size, _WORD_BYTES, _TAG_BYTES
        if start + size > min(end, len(data)):
            raise EOFError("an element is longer than what holds it")
        yield kind, data[start : start + size]
        data = data[end:]


def _check_variables(variables: list[tuple[int, memoryview]], order: str) -> None:
    # A compressed variable states its unpacked size in its first tag.
    sizes = [
        _TAG_BYTES + struct.unpack(order + "II", zlib.decompressobj().decompress(data[:1024], _TAG_BYTES))[1]
        if kind == _COMPRESSED
        else 0
        for kind, data in variables
    ]
    limits.check_unpacked(sum(sizes))
    for (kind, data), size in zip(variables, sizes, strict=True):
        if kind == _COMPRESSED:
            kind, data = next(_elements(memoryview(zlib.decompressobj().decompress(data, size)), order))
        _check_matrix(data, order)


def _check_matrix(data: memoryview, order: str) -> None:
    """Refuse a variable whose elements do not fit its class: on those, SciPy's reader crashes the interpreter."""
    (_, about), (_, sizes), *rest = _elements(data, order)
    flags, _ = struct.unpack(order + "II", about)
    shape = struct.unpack(f"{order}{len(sizes) // _WORD_BYTES}i", sizes)
    array_class, parts = flags & 0xFF, rest[1:]  # after the name
    if array_class == _CELL:
        count, types = math.prod(shape), {_MATRIX}
    elif array_class in (_CHARACTERS, _SPARSE, *_NUMERIC_CLASSES):
        count, types = (3 if array_class == _SPARSE else 1) + bool(flags & _COMPLEX_FLAG), _NUMBER_TYPES
    else:
        raise ValueError("a variable holds something other than numbers and text")
    if len(shape) < 2 or len(parts) != count or any(k not in types for k, _ in parts):
        raise TypeError("a variable's parts do not fit its class")
    if array_class == _CHARACTERS:  # SciPy fills a text that has no bytes with spaces
        limits.check_shape((math.prod(shape),), len(parts[0][1]), "a text")
    for kind, part in parts:
        if kind == _MATRIX and part:
            _check_matrix(part, order)
