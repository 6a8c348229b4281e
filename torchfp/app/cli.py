"""The entry point. Nothing here imports torch, so that --help answers at once."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import sys
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchfp.app.errors import explain
from torchfp.app.launcher import common_run_id, has_ranks, is_own, on_first_rank
from torchfp.app.resume import job_inputs

BAD_INPUT, INTERRUPTED = 2, 130

Task = Callable[[dict[str, Any], Path], object]


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments and arguments[0] == "compare":
        return launch(_run_comparison, arguments[1:], "compare")
    if arguments and arguments[0] == "reproduce":
        from torchfp.app.reproduce import command

        return command.main(arguments[1:])
    return launch(_run_job, arguments)


def _run_comparison(config: dict[str, Any], folder: Path) -> None:
    from torchfp.app.compare import run_comparison

    run_comparison(config, folder)


def _run_job(config: dict[str, Any], folder: Path) -> None:
    from torchfp.app.job import run_job

    run_job(config, folder)


def launch(task: Task, arguments: Sequence[str] | None = None, config_name: str = "config") -> int:
    """Call `task(config, run_folder)` for each job of the command line, and return the exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    full_trace = os.environ.get("HYDRA_FULL_ERROR") == "1"
    failures: list[Exception] = []

    @contextlib.contextmanager
    def reporting() -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if full_trace:
                raise
            if is_own(error):
                print(f"error: {explain(error)}", file=sys.stderr)
            failures.append(error)

    @hydra.main(str(config_folder()), config_name, version_base="1.3")
    def job(config: DictConfig) -> None:
        folder = Path(HydraConfig.get().runtime.output_dir)
        try:
            if has_ranks() and not all(hasattr(error, "failure") for error in failures):
                return  # the other ranks know nothing of that error, and are elsewhere
            # A bad job is reported at once, and the rest of its sweep goes on.
            with reporting():
                sys.path.extend(place for place in _user_folders() if place not in sys.path)
                overrides = HydraConfig.get().overrides
                resolved, place = on_first_rank(
                    lambda: job_inputs(config, folder, [*overrides.task, *overrides.hydra], is_restart)
                )
                if place != folder:
                    _remove_if_empty(folder)
                task(resolved, place)
        finally:
            _remove_if_empty(folder)  # a refused config leaves nothing behind

    try:
        with reporting(), _hydra_command_line(arguments):
            run_id, is_restart = common_run_id(new_run_id())
            OmegaConf.register_new_resolver("run_id", lambda: run_id, replace=True)
            job()
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    return BAD_INPUT if failures else 0


def config_folder() -> Path:
    """conf/ lies beside the package in a checkout, and inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def new_run_id() -> str:
    """Sorts by time, and differs between jobs that start in the same second."""
    return f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{secrets.token_hex(3)}"


@contextlib.contextmanager
def _hydra_command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and prints its own long errors unless it is asked to raise them."""
    argv, path, full_error = sys.argv, sys.path, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, sys.path = [argv[0], *map(_open_key, arguments)], list(path)
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv, sys.path = argv, path
        del os.environ["HYDRA_FULL_ERROR"]
        if full_error is not None:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _open_key(argument: str) -> str:
    """A key of a solver or problem need not be in its YAML file: its target decides whether it exists."""
    return f"++{argument}" if re.match(r"(solver|problem)\.[\w.]+=", argument) else argument


def _user_folders() -> list[str]:
    """Where a `_target_` of the user's may live: the working folder and --config-dir."""
    sources = HydraConfig.get().runtime.config_sources
    return [os.getcwd(), *(source.path for source in sources if source.provider == "command-line")]
