"""The one place where files are unpacked and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torchfp.io import limits
from torchfp.io.errors import FilePath, warn

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CHUNK = 2**22
_KEPT_WHILE_COUNTING = 2**25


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


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if its first bytes say so: browsers unpack files and keep the name."""
    start = first_bytes(path)
    for magic, unpack in _UNPACKERS.items():
        if re.match(magic, start):
            try:
                return _unpack(path, unpack)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the archive is damaged or cut short ({error})") from error
    return path.read_bytes()


def _unpack(path: Path, unpack: Callable[..., Any]) -> bytes:
    limit = limits.stream_limit(path.stat().st_size)
    chunks, size = [], 0
    with unpack(path) as stream:
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            if size > limit:
                raise ValueError(
                    f"it unpacks to more than {limit:,} bytes, the limit for an archive of its size. "
                    "If you trust it, unpack it first: plain files have no limit"
                )
            if size <= _KEPT_WHILE_COUNTING:
                chunks.append(chunk)
    if size <= _KEPT_WHILE_COUNTING:
        return b"".join(chunks)
    with unpack(path) as stream:
        return stream.read(size)


def read_utf8(path: Path, encoding: str | None = None) -> bytes:
    """A text file as UTF-8 with no byte-order mark and with Unix line ends."""
    data = read_bytes(path)
    if encoding or not data.isascii() or b"\0" in data:
        data = _decode(path, data, encoding).lstrip("\ufeff").encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS
    if data.startswith(b"```"):  # pasted from Markdown; the lines stay, so that their numbers do
        data = re.sub(rb"(?m)^```.*", b"", data)
    if not data or data.isspace():
        raise ValueError("the file is empty")
    if re.match(rb"\s*<(!doctype html|html)", data, re.IGNORECASE):
        raise ValueError("this is a web page, not data; a download may have failed")
    if data.startswith(b"version https://git-lfs"):
        raise ValueError("this is a Git LFS pointer, not data; run `git lfs pull`")
    return data


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or a zip archive, not text; save it as CSV, or unpack it")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data[:4096])
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(f"byte {error.start} is not valid {known}") from error
        text = "\0" if b"\0" in data else _decode_code_page(path, data, error.start)
    if "\0" in text:
        raise ValueError("this is not a text file: it holds null bytes")
    return text


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and separators leave every other byte of UTF-16 zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_code_page(path: Path, data: bytes, position: int) -> str:
    """Code pages agree on numbers and differ on names, so a guess that says so is safe."""
    from charset_normalizer import from_bytes

    foreign = b"\n".join([line for line in data.splitlines() if not line.isascii()][:1000])
    matches = from_bytes(foreign, cp_isolation=["cp1252", "cp1250", "cp1251", "cp874", "cp932", "gb18030"])
    best = matches.best()
    western = any("cp1252" in match.could_be_from_charset for match in matches)
    guess = "cp1252" if western or best is None else best.encoding
    try:
        text = data.decode(guess)
    except UnicodeDecodeError:
        guess, text = "latin-1", data.decode("latin-1")
    line = data.count(b"\n", 0, position) + 1
    warn(path, f"line {line} is not UTF-8, so the file was read as {guess}; pass encoding= if names look wrong")
    return text
