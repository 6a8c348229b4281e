"""Writing a file so that it appears whole or not at all."""

import contextlib
import glob
import os
import secrets
from pathlib import Path

FilePath = str | os.PathLike[str]


def write_atomically(path: Path, content: bytes, durable: bool = False) -> None:
    """Write under another name, and then rename. If `durable`, the content is on disk before the rename.

    An OSError names `path`, and leaves an older file as it was.
    """
    partial = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def remove_partials(path: Path) -> None:
    """Remove what a writer of `path` left behind when it was killed."""
    for partial in path.parent.glob(f".partial-????????-{glob.escape(path.name)}"):
        partial.unlink(missing_ok=True)
