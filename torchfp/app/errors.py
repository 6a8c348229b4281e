"""Errors in the user's terms: one line for bad input, and their own file and line for their code."""

from __future__ import annotations

import errno
import os
import re
import site
import sysconfig
import traceback
from pathlib import Path

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from torchfp.app.arguments import config_folder
from torchfp.app.hints import suggest

_OWN_CHOICES = {
    "problem": ". For a file of your own, add problem.path=FILE to problem=file, svm or custom",
    "solver": ". For your own class, put `_target_: MODULE.CLASS` in DIR/solver/NAME.yaml, and add --config-dir DIR",
}
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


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
    if isinstance(error, ValueError | TypeError | OSError | YAMLError):
        notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
        return (message or type(error).__name__) + notes
    return "unexpected failure\n" + "".join(traceback.format_exception(error)).rstrip()


def _explain_memory(error: BaseException, message: str) -> str | None:
    is_torchs = isinstance(error, RuntimeError) and re.search("can't allocate memory|out of memory|bad_alloc", message)
    if not (is_torchs or isinstance(error, MemoryError)):
        return None
    asked = re.search(r"(?i)allocate ([\d.]+ \w+)", message)
    size = f"{asked[1]} were asked for at once" if asked else "an allocation failed"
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
    line = (str(error).strip() or type(error).__name__).splitlines()[0]
    if isinstance(error, MissingConfigException) and (missing := re.search(r"Could not find '(\w+)/(.+)'", line)):
        group, choice = missing.groups()
        return f"there is no {group}={choice}; {suggest(choice, error.options or ())}{_OWN_CHOICES.get(group, '')}"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required: add {error.full_key}=..."
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read {error.override.lstrip('+')!r}: write KEY=VALUE, and quote a value with special "
            "characters as \"KEY='VALUE'\"; --help lists the keys and the subcommands"
        )
    if unknown := re.match(r"Could not override '(.+)'\.$", line):
        keys = {*map(str, OmegaConf.load(config_folder() / "config.yaml")), "solver.KEY", "problem.KEY"}
        return f"there is no key {unknown[1]}; {suggest(unknown[1], sorted(keys - {'defaults', 'hydra'}))}"
    if ambiguous := re.match(r"Ambiguous value for argument '\+*(.+)'", line):
        return f"{ambiguous[1]} has several values: add --multirun to sweep over them, or write a list as [a,b]"
    return f"{error.full_key}: {line}" if isinstance(error, OmegaConfBaseException) and error.full_key else line


def _at_source(filename: str, line: int | None, inside: str, message: str, source: str | None) -> str:
    place = f"{filename.removeprefix(os.getcwd() + os.sep)}, line {line}{inside}: {message}"
    return f"{place}\n    {source.strip()}" if source else place


def _is_installed(path: Path) -> bool:
    """Whether a file or folder belongs to Python, to a library or to this package, and so is not the user's."""
    installed = [str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), *site.getsitepackages()]
    roots = [Path(folder).resolve() for folder in (*installed, site.getusersitepackages())]
    return "site-packages" in path.resolve().parts or any(map(path.resolve().is_relative_to, roots))


def _user_frame(error: BaseException | None) -> traceback.FrameSummary | None:
    """The innermost call, behind this error or its causes, that is in no installed package."""
    while error is not None:
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            if Path(frame.filename).is_file() and not _is_installed(Path(frame.filename)):
                return frame
        error = error.__cause__
    return None
