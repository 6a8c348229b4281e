"""The entry point. Nothing here imports torch, so that --help answers at once."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchfp import __version__
from torchfp.app import predict
from torchfp.app.arguments import hydra_command_line, without_local_rank
from torchfp.app.errors import BAD_INPUT, INTERRUPTED, explain
from torchfp.app.hints import config_folder
from torchfp.app.launcher import common_run_id, has_ranks, is_own, new_run_id, on_first_rank
from torchfp.app.process import forgiving_console, import_for_good, say
from torchfp.app.reproduce import command as reproduce
from torchfp.app.resume import job_inputs
from torchfp.app.sweep import (
    FAILED,
    JobReport,
    JobValue,
    figures_of,
    is_optimising,
    sweep_value,
    take_reports,
    worst_value,
)

Task = Callable[[dict[str, Any], Path], object]


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = without_local_rank(sys.argv[1:] if arguments is None else arguments)
    if "--version" in arguments:
        say(f"torchfp {__version__}")
        return 0
    if arguments and arguments[0] == "compare":
        return launch(_run_comparison, arguments[1:], "compare")
    if arguments and arguments[0] == "reproduce":
        return reproduce.main(arguments[1:])
    if arguments and arguments[0] == "predict":
        return predict.main(arguments[1:], "torchfp predict")
    return launch(_run_job, arguments)


def _run_comparison(config: dict[str, Any], folder: Path) -> None:
    import_for_good("torchfp.app.compare").run_comparison(config, folder)


def _run_job(config: dict[str, Any], folder: Path) -> object:
    return import_for_good("torchfp.app.job").run_job(config, folder)


def launch(task: Task, arguments: Sequence[str] | None = None, config_name: str = "config") -> int:
    """Call `task(config, run_folder)` for each job of the command line, and return the exit status."""
    arguments = without_local_rank(sys.argv[1:] if arguments is None else arguments)
    jobs = _Jobs(task, new_run_id(), full_trace=os.environ.get("HYDRA_FULL_ERROR") == "1")

    @hydra.main(str(config_folder()), config_name, version_base="1.3")
    def job(config: DictConfig) -> float:
        return jobs.run(config)

    status = 0
    with forgiving_console():
        try:
            with hydra_command_line(arguments):
                run_id, jobs.is_restart = common_run_id(jobs.launch_id)
                OmegaConf.register_new_resolver("run_id", lambda: run_id, replace=True)
                job()
        except KeyboardInterrupt:
            say("interrupted", is_error=True)
            status = INTERRUPTED
        except Exception as error:
            jobs.report_error(error)
            status = BAD_INPUT
        reports = take_reports(jobs.launch_id)
        if reports and reports[0].sweep_folder is not None and (len(reports) > 1 or status != INTERRUPTED):
            import_for_good("torchfp.app.sweep_summary").publish_sweep(reports, reports[0].sweep_folder)
    return status or (BAD_INPUT if any(report.status == FAILED for report in reports) else 0)


@dataclass
class _Jobs:
    """Runs the jobs of one command. A launcher may copy it to other processes."""

    task: Task
    launch_id: str
    full_trace: bool
    is_restart: bool = False
    is_out_of_step: bool = False  # the other ranks know nothing of an error here, and are elsewhere

    def run(self, config: DictConfig) -> JobValue:
        """A bad job is reported at once, and the rest of its sweep goes on."""
        context = HydraConfig.get()
        folder, is_sweep = Path(context.runtime.output_dir), context.mode == RunMode.MULTIRUN
        report = JobReport(
            self.launch_id,
            context.job.num if is_sweep else 0,
            _as_written(context.overrides.task),
            Path(context.runtime.cwd, context.sweep.dir) if is_sweep else None,
        )
        worst = worst_value(context.sweeper)
        try:
            with forgiving_console():
                return JobValue(worst, report) if self.is_out_of_step else self._attempt(config, folder, report, worst)
        except KeyboardInterrupt:
            JobValue(worst, replace(report, status="interrupted"))  # for the table
            raise
        except Exception as error:
            self.is_out_of_step = has_ranks() and not hasattr(error, "failure")
            self.report_error(error, f"job {report.number}: " if is_sweep else "")
            return JobValue(worst, report)
        finally:
            _remove_if_empty(folder)  # a refused config leaves nothing behind

    def report_error(self, error: Exception, place: str = "") -> None:
        if self.full_trace:
            raise error
        if is_own(error):
            say(f"error: {place}{explain(error)}", is_error=True)

    def _attempt(self, given: DictConfig, folder: Path, report: JobReport, worst: float) -> JobValue:
        context = HydraConfig.get()
        logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra's logging would show its chatter
        overrides = [*report.overrides, *_as_written(context.overrides.hydra)]
        config, place = on_first_rank(lambda: job_inputs(given, folder, overrides, self.is_restart))
        if place != folder:
            _remove_if_empty(folder)
        sys.path.extend(each for each in _user_folders() if each not in sys.path)
        record = self.task(config, place)
        if not isinstance(record, Mapping) or "metrics" not in record:
            return JobValue(worst, replace(report, status="done"))
        report = replace(report, status=record["status"], figures=figures_of(record))
        if report.sweep_folder is None or not is_optimising(context.sweeper):
            return JobValue(worst, report)  # nobody reads the value, so a problem need not have it
        return JobValue(sweep_value(report, config.get("sweep_metric", "objective"), worst), report)


def _as_written(overrides: Any) -> list[str]:
    """Reading them one by one would resolve any `${` in them."""
    return cast(list[str], OmegaConf.to_container(overrides, resolve=False))


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _user_folders() -> list[str]:
    """Where a `_target_` of the user's may live: the working folder and --config-dir."""
    sources = HydraConfig.get().runtime.config_sources
    return [os.getcwd(), *(source.path for source in sources if source.provider == "command-line")]
