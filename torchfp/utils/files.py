"""Writing a file so that it appears whole or not at all."""

from __future__ import annotations

import contextlib
import glob
import os
import secrets
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is complete; if `durable`, once it is on disk."""
    partial = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        yield partial
        if durable:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def remove_partials(path: Path) -> None:
    """Remove what a writer of `path` left behind when it was killed."""
    for partial in path.parent.glob(f".partial-{'?' * 8}-{glob.escape(path.name)}"):
        partial.unlink(missing_ok=True)
