"""What a reader says about a file that it cannot read, or can read in only the likeliest way."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

FilePath = str | os.PathLike[str]


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, too large or of a kind that torchfp does not solve."""


class FileFormatWarning(UserWarning):
    """A file was read by a convention that its author may not have meant."""


def warn(path: FilePath, message: str) -> None:
    warnings.warn(f"{os.fspath(path)}: {message}", FileFormatWarning, stacklevel=2)


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of every complaint about its content."""
    try:
        yield
    except FileFormatError:
        raise
    except ValueError as error:
        raise FileFormatError(f"{os.fspath(path)}: {error}") from error


@contextmanager
def noting(path: FilePath) -> Iterator[list[str]]:
    """Names the file in errors. The notes become warnings if there is no error."""
    notes: list[str] = []
    with naming(path):
        yield notes
    for note in notes:
        warn(path, note)
