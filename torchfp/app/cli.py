"""The entry point. Nothing here imports torch, so that --help answers at once."""

import contextlib
import logging
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import hydra.version
from hydra._internal.utils import _run_hydra  # what `hydra.main` calls once it has parsed sys.argv
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchfp import __version__
from torchfp.app import sweep, torchrun
from torchfp.app.arguments import config_folder, hydra_parser, parse_options, without_local_rank
from torchfp.app.errors import explain
from torchfp.app.process import escaping_console, import_quickly, say
from torchfp.app.resume import job_inputs

BAD_INPUT, INTERRUPTED = 2, 130  # exit statuses
_FULL_ERROR = "HYDRA_FULL_ERROR"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command `torchfp` with these arguments, by default those of this process. Returns the exit status."""
    full_trace = os.environ.get(_FULL_ERROR) == "1"
    with escaping_console():
        try:
            match without_local_rank(arguments):
                case words if "--version" in words:
                    say(f"torchfp {__version__}")
                case ["predict" | "reproduce" as name, *words]:
                    import_quickly(f"torchfp.app.{name}").main(words)
                case ["compare", *words]:
                    return _launch(_Jobs("compare", torchrun.new_run_id(), full_trace), "compare", words)
                case words:
                    return _launch(_Jobs("job", torchrun.new_run_id(), full_trace), "config", words)
        except KeyboardInterrupt:
            say("interrupted", is_error=True)
            return INTERRUPTED
        except Exception as error:
            _report(error, full_trace)
            return BAD_INPUT
    return 0


@dataclass
class _Jobs:
    """Runs the jobs of one command, by `run(config, folder)` of the module `task`. A launcher may copy it elsewhere."""

    task: str
    launch_id: str
    full_trace: bool
    is_restart: bool = False
    is_out_of_step: bool = False  # this rank had an error that the others know nothing of

    def run(self, config: DictConfig) -> sweep.JobValue:
        """A bad job is reported at once, and the rest of its sweep goes on."""
        context = HydraConfig.get()
        folder, is_sweep = Path(context.runtime.output_dir), context.mode == RunMode.MULTIRUN
        overrides: Any = OmegaConf.to_container(context.overrides, resolve=False)
        report = sweep.JobReport(self.launch_id, 0, overrides["task"], None)
        if is_sweep:
            report = replace(report, number=context.job.num, sweep_folder=Path(context.runtime.cwd, context.sweep.dir))
        value = sweep.worst_value(context.sweeper)
        try:
            if not self.is_out_of_step:
                record = self._run(config, folder, overrides["task"] + overrides["hydra"])
                done = replace(report, status=record["status"], figures=sweep.figures_of(record))
                if is_sweep and done.figures and sweep.is_optimising(context.sweeper):
                    value = sweep.sweep_value(done, config.get("sweep_metric", "objective"), value)
                report = done
        except KeyboardInterrupt:
            sweep.JobValue(value, replace(report, status="interrupted"))  # for the sweep's table
            raise
        except Exception as error:
            self.is_out_of_step = torchrun.has_ranks() and not hasattr(error, "failure")
            _report(error, self.full_trace, f"job {report.number}: " * is_sweep)
        finally:
            with contextlib.suppress(OSError):
                folder.rmdir()  # it is empty if the config was refused, or if the job resumed another folder
        return sweep.JobValue(value, report)

    def _run(self, given: DictConfig, folder: Path, overrides: list[str]) -> dict[str, Any]:
        logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra's logging would show its notices
        config, folder = torchrun.on_first_rank(lambda: job_inputs(given, folder, overrides, self.is_restart))
        with escaping_console():  # a launcher's worker has a console of its own
            return import_quickly(f"torchfp.app.{self.task}").run(config, folder)


def _launch(jobs: _Jobs, config_name: str, arguments: Sequence[str]) -> int:
    parser, import_path = hydra_parser(), list(sys.path)
    options = parse_options(parser, arguments)
    run_id, jobs.is_restart = torchrun.common_run_id(jobs.launch_id)
    OmegaConf.register_new_resolver("run_id", lambda: run_id, replace=True)
    hydra.version.setbase("1.3")
    os.environ[_FULL_ERROR] = "1"  # or Hydra prints errors at length and exits, where we want them raised
    try:
        _run_hydra(options, parser, jobs.run, str(config_folder()), config_name)
    finally:
        sys.path[:] = import_path
        if not jobs.full_trace:
            del os.environ[_FULL_ERROR]
        reports = sweep.take_reports(jobs.launch_id)
        if reports and reports[0].sweep_folder:
            import_quickly("torchfp.app.sweep_summary").publish_sweep(reports, reports[0].sweep_folder)
    return BAD_INPUT * any(report.status == sweep.FAILED for report in reports)


def _report(error: Exception, full_trace: bool, place: str = "") -> None:
    if full_trace:
        raise error
    if torchrun.is_own(error):
        say(f"error: {place}{explain(error)}", is_error=True)
