"""The one place where files are unpacked and decoded."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torchfp.io import limits
from torchfp.io.errors import FilePath, decoding, note

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
# A table has too few words to tell code pages apart, so only the commonest is a candidate. Latin-1 takes any byte.
_CODE_PAGES = ("cp1252", "iso8859-1")
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", *_CODE_PAGES)
_CHUNK = 2**22
# What is often mistaken for data, by how it starts.
_NOT_DATA = {
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)": "a web page, not data; a download may have failed",
    rb"version https://git-lfs": "a Git LFS pointer, not data; run `git lfs pull`",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or a zip archive, not text; save it as CSV, or unpack it",
}


def format_suffix(path: FilePath) -> str:
    """The suffix that names the format: '.mps' for 'AFIRO.MPS.gz'."""
    name = Path(Path(path).name.lower())
    return (Path(name.stem) if name.suffix in _PACKED_SUFFIXES else name).suffix


def first_bytes(path: Path) -> bytes:
    """Enough of the file to tell its format."""
    with path.open("rb") as file:
        return file.read(8)


def text_lines(text: bytes) -> Iterator[str]:
    """The lines of what `read_utf8` returned, decoded one at a time."""
    return io.TextIOWrapper(io.BytesIO(text), "utf-8")


def _unpacked(path: Path) -> bytes:
    """The file's content, unpacked if its first bytes say so: browsers unpack files and keep the name."""
    unpack = next((each for magic, each in _UNPACKERS.items() if re.match(magic, first_bytes(path))), None)
    if unpack is None:
        return path.read_bytes()
    limit, content = limits.stream_limit(path.stat().st_size), io.BytesIO()
    with decoding("compressed"), unpack(path) as stream:
        while content.write(stream.read(_CHUNK)):
            if content.tell() > limit:
                raise ValueError(
                    f"it unpacks to more than {limit:,} bytes, the limit for an archive of its size. "
                    "If you trust it, unpack it first: plain files have no limit"
                )
    return content.getvalue()


def read_utf8(path: Path, encoding: str | None = None) -> bytes:
    """A text file, unpacked, as UTF-8 with no byte-order mark and with Unix line ends."""
    data = _unpacked(path).rstrip(b"\x1a")  # the end-of-file mark of DOS
    for start, kind in _NOT_DATA.items():
        if re.match(start, data):
            raise ValueError(f"this is {kind}")
    data = _as_utf8(data, encoding)
    if b"\r" in data:
        data = re.sub(rb"\r(?!\r?\n)", b"\n", data).replace(b"\r", b"")
    if data.startswith(b"```"):  # pasted from Markdown; the lines stay, so that their numbers do
        data = re.sub(rb"(?m)^```.*", b"", data)
    if not data or data.isspace():
        raise ValueError("the file is empty")
    return data


def _as_utf8(data: bytes, encoding: str | None) -> bytes:
    """The text as UTF-8, from the given encoding or from the one that chardet names."""
    import chardet

    found = (
        encoding or chardet.detect(data, max_bytes=_CHUNK, compat_names=False, include_encodings=_ENCODINGS)["encoding"]
    )
    if found is None:
        raise ValueError("this is not a text file: it holds control characters; pass encoding= if it is one")
    found = "utf-8" if found == "ascii" and not encoding else found  # chardet has seen only the start
    try:
        text = data.decode(found)
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"this is not a text file in {error.encoding} (byte {error.start}); pass encoding=") from error
    if "\0" in text:
        raise ValueError("this is not a text file: it holds null bytes")
    if found in _CODE_PAGES and not encoding and not data.isascii():
        line = next(number for number, each in enumerate(data.splitlines(), 1) if not each.isascii())
        note(f"line {line} is not UTF-8, so the file was read as {found}; pass encoding= if names look wrong")
    return data if found == "utf-8" and not encoding else text.lstrip("\ufeff").encode()  # a large file is not copied
