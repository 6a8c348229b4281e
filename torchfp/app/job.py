"""One job: solve each case of a study under watch, then write and show the outcome."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torchfp as fp
from torchfp.app import console, summary
from torchfp.app.board import Board
from torchfp.app.config import Settings, build_solver, job_defaults, load_study, read_settings
from torchfp.app.errors import explain, noting
from torchfp.app.monitor import Monitor
from torchfp.app.portable import portable
from torchfp.app.process import say
from torchfp.app.ranks import WORLD, NoBoard, on_all_ranks, one_voice, require_same_data
from torchfp.app.record import Outcome, has_failed, job_record
from torchfp.app.reference import with_true_error
from torchfp.app.resume import checkpoint_path, config_kept_if_refused, prepare_folder
from torchfp.app.run_folder import RunFolder
from torchfp.app.sweep import NO_ANSWER
from torchfp.experiments.base import Case, Report, Study
from torchfp.kernels.clock import KernelClock


def run_job(config: dict[str, Any], path: Path) -> dict[str, Any]:
    """Run a resolved config in the folder `path`, and return the contents of its result.json."""
    with console.short_warnings(), one_voice(), console.kernel_clock() as clock:
        settings = WORLD.jointly(lambda: read_settings(config))
        with job_defaults(settings.setup), config_kept_if_refused(path, fp.CheckpointError):
            started = time.perf_counter()
            solver, solver_config = WORLD.jointly(lambda: build_solver(config["solver"]))
            setup = replace(settings.setup, solvers=(solver,))
            study, problem_config = WORLD.jointly(lambda: load_study(config["problem"], setup))
            require_same_data(study.data)
            complete = portable({**config, "solver": solver_config, "problem": problem_config, "resume": None})
            protocol = summary.Protocol.of(study, solver, settings)
            summary.show_start(solver, study, protocol)

            with WORLD.jointly(lambda: _open_folder(path, complete, study, settings.resume)) as board:
                job = Job(settings, solver, study, board, path, clock, protocol)
                outcomes = job.solve_all()
                record = WORLD.first(lambda: job.publish(outcomes, time.perf_counter() - started))
    if record["status"] == "interrupted":
        raise KeyboardInterrupt  # everything is saved; this ends the rest of a sweep too
    return record


def _open_folder(path: Path, config: dict[str, Any], study: Study, resume: Path | None) -> Board:
    if WORLD.rank:
        return NoBoard()
    prepare_folder(path, resume)
    RunFolder(path, is_resumed=resume is not None).write_config(config)
    return Board(path, config, study.names, is_resumed=resume is not None)


@dataclass(frozen=True)
class Job:
    settings: Settings
    solver: fp.Solver
    study: Study
    board: Board
    path: Path
    clock: KernelClock
    protocol: summary.Protocol | None
    spent: list[float] = field(default_factory=list)  # by each case, without what it took before a resume

    def publish(self, outcomes: list[Outcome], total_seconds: float) -> dict[str, Any]:
        folder = RunFolder(self.path, is_resumed=True)
        report = self.study.combine([outcome.report for outcome in outcomes])
        record = job_record(outcomes, self.study, report.metrics, total_seconds, self.clock.kernel_seconds)
        if self.protocol and self.protocol.has_ended(record):
            record["message"] = self.protocol.message
        try:
            folder.write_outcome(record, report)
        except OSError as error:
            if any(checkpoint_path(self.path, name).exists() for name in self.study.names):
                error.add_note(f"resume={console.short_path(self.path)} then goes on from the last checkpoint")
            raise
        finally:  # on a full disk, the screen is the only place for the answer
            summary.show_summary(record, report.tables, self.path, self.protocol)
        self.board.add_outcome(record, report.tables, has_failed(record["status"], self.solver))
        if self.settings.plots:
            self._draw(report, folder)
        return record

    def _draw(self, report: Report, folder: RunFolder) -> None:
        try:
            for name, levels in report.images.items():
                self.board.add_picture(name, folder.write_image(name, levels))
            for name, drawing in report.figures.items():
                self.board.add_picture(name, folder.write_figure(name, drawing))
        except OSError as error:
            console.warn(f"the result is saved, but not its pictures: {explain(error)}")

    def solve_all(self) -> list[Outcome]:
        """An outcome for every case or, after Ctrl-C, for those that were begun."""
        outcomes: list[Outcome] = []
        count = len(self.study.names)
        for index in range(count):
            time_limit = self.settings.time_limit
            if time_limit is not None:
                share = (time_limit - sum(self.spent)) / (count - index)
                time_limit = max(share, 0.0)
            try:
                outcomes.append(self.solve_case(index, time_limit))
            except KeyboardInterrupt:
                if not outcomes:
                    raise
                break
            if count > 1:
                summary.show_case(outcomes[-1], self.protocol)
            if outcomes[-1].scalars["status"] == "interrupted":
                break
        return outcomes

    def solve_case(self, index: int, time_limit: float | None) -> Outcome:
        case = WORLD.jointly(lambda: self.study.load_case(index))
        with case.surroundings():
            return self._solve(index, case, time_limit)

    def _solve(self, index: int, case: Case, time_limit: float | None) -> Outcome:
        name = self.study.names[index]
        if not self.settings.plots:
            case = replace(case, preview=None)
        if self.settings.reference:
            case = with_true_error(case, self.settings.tol)
        if index == 0 and case.rehearsal is not None:
            fp.solve(case.rehearsal(), solver=self.solver, max_iter=2)
        max_iter = self.settings.iteration_limit(self.solver, self.study)
        with noting(case.origin), console.progress_display(name, max_iter) as display:
            monitor = Monitor(name, case, self.board, display, self.settings.log_every, self.clock)
            started = self.clock.now()
            problem = on_all_ranks(WORLD.jointly(case.build))
            building, kernels_before = self.clock.now() - started, self.clock.kernel_seconds
            if self.settings.explain and index == 0:
                say(fp.explain(problem, case.x0, solver=self.solver))
            result = fp.solve(
                problem,
                case.x0,
                solver=self.solver,
                tol=self.settings.tol,
                max_iter=max_iter,
                time_limit=time_limit,
                callbacks=[monitor],
                **self._saving(name),
            )
            seconds = building + result.seconds - monitor.seconds - (self.clock.kernel_seconds - kernels_before)
            self.spent.append(min(seconds, self.clock.now() - started))
            monitor.finish(problem, result)
            evidence = self._evidence(problem, result)
        return Outcome.of(name, result, seconds, case.report(problem, result), evidence)

    def _evidence(self, problem: fp.Problem, result: fp.Result) -> fp.Evidence | None:
        if not self.settings.verify or result.status in NO_ANSWER:
            return None
        try:
            return fp.verify(problem, result.x, result.multipliers, self.settings.tol)
        except (ValueError, FloatingPointError) as error:  # the result must not be lost over its check
            return fp.Evidence(result.violation, math.inf, self.settings.tol, f"It cannot be measured: {error}")

    def _saving(self, name: str) -> dict[str, Any]:
        path, every = checkpoint_path(self.path, name), self.settings.checkpoint_every
        is_there = WORLD.first(path.exists)
        if is_there:
            say(f"resuming {path.relative_to(self.path)}")
        if every is None:
            return {"resume": is_there and path}
        return {"checkpoint": path, "checkpoint_every": every, "resume": True}
