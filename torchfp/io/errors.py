"""What a reader says about a file that it cannot read, or can read in only the likeliest way."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchfp.utils.files import FilePath

_NOTES: ContextVar[list[str]] = ContextVar("notes")


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, too large or of a kind that torchfp does not solve."""


class FileFormatWarning(UserWarning):
    """A file was read by a convention that its author may not have meant."""


def warn(path: FilePath, message: str) -> None:
    warnings.warn(f"{os.fspath(path)}: {message}", FileFormatWarning, stacklevel=2)


def note(message: str) -> None:
    """Record what was assumed about the file that the innermost `naming` reads."""
    _NOTES.get().append(message)


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of every ValueError and `note`. Notes become warnings if there is no error."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield
    except FileFormatError:
        raise
    except ValueError as error:
        raise FileFormatError(f"{os.fspath(path)}: {error}") from error
    finally:
        _NOTES.reset(token)
    for message in notes:
        warn(path, message)
