"""Errors in the user's terms: one line for bad input, and their own file and line for their code."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import site
import sysconfig
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from torchfp.app.hints import keys_for_file, meaning_of_word, nearest_key, suggest

BAD_INPUT_ERRORS = (ValueError, TypeError, OSError, MemoryError)
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextlib.contextmanager
def noting(origin: str) -> Iterator[None]:
    """Add `origin`, which says where the problem comes from, to any error about bad input."""
    try:
        yield
    except BAD_INPUT_ERRORS as error:
        if origin:
            error.add_note(origin)
        raise


def explain(error: BaseException) -> str:
    """The error as the command prints it. Only a fault of the package itself gets a trace."""
    if isinstance(error, HydraException | OmegaConfBaseException):
        return _explain_config(error)
    if isinstance(error, SyntaxError) and error.filename:
        return _at_source(error.filename, error.lineno, "", f"SyntaxError: {error.msg}", error.text)
    message = " ".join(str(error).split())
    shortage = _explain_memory(error, message)
    if frame := _user_frame(error):
        inside = "" if frame.name == "<module>" else f", in {frame.name}"
        cause = shortage or f"{type(error).__name__}: {message}"
        return _at_source(frame.filename, frame.lineno, inside, cause, frame.line)
    if shortage:
        return shortage
    if isinstance(error, OSError):
        message = _explain_disk(error) or message
    if isinstance(error, (*BAD_INPUT_ERRORS, YAMLError)):
        notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
        return (message or type(error).__name__) + notes
    return "unexpected failure\n" + "".join(traceback.format_exception(error)).rstrip()


def _explain_memory(error: BaseException, message: str) -> str | None:
    is_torchs = isinstance(error, RuntimeError) and re.search("can't allocate memory|out of memory|bad_alloc", message)
    if not (is_torchs or isinstance(error, MemoryError)):
        return None
    if asked := re.search(r"tried to allocate (\d+) bytes", message):
        size = f"{int(asked[1]) / 1e9:,.2f} GB were asked for at once"
    else:
        size = (
            ". ".join(message.split(". ")[:2]).rstrip(".") or "an allocation failed"
        )  # CUDA's goes on for a paragraph
    return (
        f"the problem does not fit in memory ({size}). Make it smaller, try dtype=float32, or split its rows over "
        "several machines with torchrun"
    )


def _explain_disk(error: OSError) -> str | None:
    """The message for a file or folder of the run that cannot be written, or None for any other error."""
    elsewhere = "name another folder with hydra.run.dir=DIR (hydra.sweep.dir for a sweep, --out for reproduce)"
    if error.errno in DISK_FULL:
        return f"cannot write {error.filename or 'to the disk'}: {error.strerror}. Free some space, or {elsewhere}"
    frames = traceback.extract_tb(error.__traceback__)
    if error.filename and any(frame.name == "mkdir" for frame in frames):
        return f"cannot make the folder {error.filename}: {error.strerror}. Start from a writable one, or {elsewhere}"
    return None


def _explain_config(error: HydraException | OmegaConfBaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    if isinstance(error, MissingConfigException) and (missing := re.search(r"Could not find '(\w+)/(.+)'", lines[0])):
        return _explain_choice(missing[1], missing[2], error.options or ())
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required: add {error.full_key}=..."
    if isinstance(error, OverrideParseException):
        if "=" not in error.override and (meant := meaning_of_word(error.override)):
            return f"cannot read {error.override!r}: write KEY=VALUE; did you mean {meant}?"
        return (
            f"cannot read {error.override.lstrip('+')!r}: write KEY=VALUE, "
            "and quote a value with special characters as \"KEY='VALUE'\""
        )
    if unknown := re.match(r"Could not override '(.+)'\.$", lines[0]):
        key = nearest_key(unknown[1])
        hint = f"did you mean {key}? " if key and key != unknown[1] else ""
        return f"there is no key {unknown[1]}; {hint}--help lists the keys"
    if ambiguous := re.match(r"Ambiguous value for argument '\+*(.+)'", lines[0]):
        return f"{ambiguous[1]} has several values: add --multirun to sweep over them, or write a list as [a,b]"
    if isinstance(error, OmegaConfBaseException) and error.full_key:
        return f"{error.full_key}: {lines[0]}"
    return lines[0]


def _explain_choice(group: str, choice: str, options: Sequence[str]) -> str:
    if group == "problem" and (keys := keys_for_file(choice)):
        advice = f"for a file of your own, write {keys}"
    elif group == "solver" and "." in choice:
        advice = (
            "for a class of your own, put `_target_: MODULE.CLASS` in DIR/solver/NAME.yaml, and add --config-dir DIR"
        )
    else:
        advice = suggest(choice, options) if options else "--help lists the choices"
    return f"there is no {group}={choice}; {advice}"


def _at_source(filename: str, line: int | None, inside: str, message: str, source: str | None) -> str:
    place = f"{filename.removeprefix(os.getcwd() + os.sep)}, line {line}{inside}: {message}"
    return f"{place}\n    {source.strip()}" if source else place


def is_installed(path: Path) -> bool:
    """Whether a file or folder belongs to Python, to a library or to this package, and so is not the user's."""
    installed = [str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), *site.getsitepackages()]
    roots = [Path(folder).resolve() for folder in (*installed, site.getusersitepackages())]
    return "site-packages" in path.resolve().parts or any(map(path.resolve().is_relative_to, roots))


def _user_frame(error: BaseException | None) -> traceback.FrameSummary | None:
    """The innermost call, behind this error or its causes, that is in no installed package."""
    while error is not None:
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            if Path(frame.filename).is_file() and not is_installed(Path(frame.filename)):
                return frame
        error = error.__cause__
    return None
