"""The command line, as Hydra needs to see it."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torchfp.app.hints import refuse_misplaced

_LOCAL_RANK = re.compile(r"--local[-_]rank(=\d+)?")
_CONFIG_PATH_FLAGS = ("--config-path", "-cp")


def without_local_rank(arguments: Sequence[str]) -> list[str]:
    """torch.distributed.launch passes the rank as a flag too. The environment says the same."""
    return [
        argument
        for before, argument in itertools.pairwise(["", *arguments])
        if not _LOCAL_RANK.fullmatch(argument)
        and not (before in ("--local-rank", "--local_rank") and argument.isdigit())
    ]


@contextlib.contextmanager
def hydra_command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and prints its own long errors unless it is asked to raise them."""
    argv, path, full_error = sys.argv, sys.path, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [argv[0], *(_for_hydra(*pair) for pair in itertools.pairwise(["", *arguments]))]
    sys.path = list(path)
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with _parser_for_hydra():
            yield
    finally:
        sys.argv, sys.path = argv, path
        del os.environ["HYDRA_FULL_ERROR"]
        if full_error is not None:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _for_hydra(before: str, argument: str) -> str:
    flag, _, value = argument.partition("=")
    if before in _CONFIG_PATH_FLAGS:
        return _from_working_folder(argument)
    if flag in _CONFIG_PATH_FLAGS and value:
        return f"{flag}={_from_working_folder(value)}"
    # A key of a solver or problem need not be in its YAML file: its target decides whether it exists.
    return f"++{argument}" if re.match(r"(solver|problem)\.[\w.]+=", argument) else argument


def _from_working_folder(folder: str) -> str:
    """Hydra would look for a relative folder inside this package."""
    return str(Path(folder).absolute()) if Path(folder).is_dir() else folder


class _Parser(argparse.ArgumentParser):
    def add_argument(self, *names: Any, **settings: Any) -> argparse.Action:
        """Since Python 3.14 `help` must be a string here, but Hydra 1.3 passes an object that makes one later."""
        lazy_help = None if isinstance(settings.get("help"), str) else settings.pop("help", None)
        action = super().add_argument(*names, **settings)
        if lazy_help is not None:
            action.help = lazy_help
        return action

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Hydra takes keys on one side of its flags only, and answers a stray flag with a page of usage."""
        options, rest = self.parse_known_args(args, namespace)
        refuse_misplaced(rest)
        options.overrides = [*options.overrides, *rest]
        return options


@contextlib.contextmanager
def _parser_for_hydra() -> Iterator[None]:
    """Only Hydra's module sees the other class; argparse itself stays as it is."""
    from hydra._internal import utils

    class Argparse:
        ArgumentParser = _Parser

        def __getattr__(self, name: str) -> Any:
            return getattr(argparse, name)

    before = vars(utils)["argparse"]
    vars(utils)["argparse"] = Argparse()
    try:
        yield
    finally:
        vars(utils)["argparse"] = before
