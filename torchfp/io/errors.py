"""What a reader says about a file that it cannot read, or can read in only the likeliest way."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from torchfp.utils.files import FilePath

_NOTES: ContextVar[list[str]] = ContextVar("notes")


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, too large or of a kind that torchfp does not solve."""


class FileFormatWarning(UserWarning):
    """A file was read by a convention that its author may not have meant."""


def note(message: str) -> None:
    """Record what was assumed about the file that the innermost `naming` reads."""
    _NOTES.get().append(message)


@contextmanager
def naming(path: FilePath) -> Iterator[Path]:
    """Put the file's name in front of every ValueError and `note`. Notes become warnings if there is no error.

    It yields the path, with any `~` expanded.
    """
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield Path(path).expanduser()
    except FileFormatError:
        raise
    except ValueError as error:
        raise FileFormatError(f"{path}: {error}") from error
    finally:
        _NOTES.reset(token)
    for message in notes:
        warnings.warn(f"{path}: {message}", FileFormatWarning, stacklevel=2)


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file of this `kind` into a ValueError."""
    try:
        yield
    except (ValueError, MemoryError, Warning):
        raise
    except Exception as error:
        raise ValueError(f"this {kind} file is damaged or cut short ({error})") from error
