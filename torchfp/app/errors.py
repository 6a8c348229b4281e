"""Errors in the user's terms: one line for bad input, and their own file and line for their code."""

from __future__ import annotations

import contextlib
import difflib
import os
import re
import site
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

BAD_INPUT_ERRORS = (ValueError, TypeError, OSError, MemoryError)


def suggest(name: str, known: Iterable[str]) -> str:
    known = list(known)
    by_lower_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    listing = f"choose from {', '.join(known)}" if known else "there are none"
    return f"did you mean {by_lower_case[close[0]]}? ({listing})" if close else listing


@contextlib.contextmanager
def noting(origin: str) -> Iterator[None]:
    try:
        yield
    except BAD_INPUT_ERRORS as error:
        if origin:
            error.add_note(origin)
        raise


def explain(error: BaseException) -> str:
    """What to print. Only a fault of the package itself gets a trace."""
    if isinstance(error, HydraException | OmegaConfBaseException):
        return _explain_config(error)
    if isinstance(error, SyntaxError) and error.filename:
        return _at_source(error.filename, error.lineno, "", f"SyntaxError: {error.msg}", error.text)
    message = " ".join(str(error).split())
    if frame := _user_frame(error):
        inside = "" if frame.name == "<module>" else f", in {frame.name}"
        return _at_source(frame.filename, frame.lineno, inside, f"{type(error).__name__}: {message}", frame.line)
    if isinstance(error, RuntimeError) and re.search("can't allocate memory|out of memory", message):
        return f"the problem does not fit in memory: {message.rpartition('allocate memory: ')[2]}"
    if isinstance(error, (*BAD_INPUT_ERRORS, YAMLError)):
        notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
        return (message or type(error).__name__) + notes
    return "unexpected failure\n" + "".join(traceback.format_exception(error)).rstrip()


def _explain_config(error: HydraException | OmegaConfBaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        return f"there is no {group}={choice}; {suggest(choice, error.options)}"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required: add {error.full_key}=..."
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read {error.override.lstrip('+')!r}: write KEY=VALUE, "
            "and quote a value with special characters as \"KEY='VALUE'\""
        )
    if unknown := re.match(r"Could not override '(.+)'\.$", lines[0]):
        return f"there is no key {unknown[1]}; --help lists the keys"
    if ambiguous := re.match(r"Ambiguous value for argument '\+*(.+)'", lines[0]):
        return f"{ambiguous[1]} has several values: add --multirun to sweep over them, or write a list as [a,b]"
    if isinstance(error, OmegaConfBaseException) and error.full_key:
        return f"{error.full_key}: {lines[0]}"
    return lines[0]


def _at_source(filename: str, line: int | None, inside: str, message: str, source: str | None) -> str:
    place = f"{filename.removeprefix(os.getcwd() + os.sep)}, line {line}{inside}: {message}"
    return f"{place}\n    {source.strip()}" if source else place


def _user_frame(error: BaseException | None) -> traceback.FrameSummary | None:
    """The innermost call, behind this error or its causes, that is in no installed package."""
    installed = [str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), *site.getsitepackages()]
    roots = [Path(folder).resolve() for folder in (*installed, site.getusersitepackages())]
    while error is not None:
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            path = Path(frame.filename).resolve()
            if path.is_file() and "site-packages" not in path.parts and not any(map(path.is_relative_to, roots)):
                return frame
        error = error.__cause__
    return None
