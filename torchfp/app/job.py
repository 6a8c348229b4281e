"""One job: solve each case of a study, then write and show the outcome."""

import contextlib
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torchfp as fp
from torchfp.app import console, ranks, run_folder, summary
from torchfp.app.board import Board
from torchfp.app.errors import explain
from torchfp.app.monitor import Monitor
from torchfp.app.pictures import grey_picture
from torchfp.app.process import say
from torchfp.app.ranks import WORLD
from torchfp.app.record import Record, case_record, has_failed, job_record
from torchfp.app.reference import with_true_error
from torchfp.app.resume import checkpoint_path, config_kept_if_refused, prepare_folder
from torchfp.app.settings import Settings, build_solver, load_study, read_settings
from torchfp.app.sweep import NO_ANSWER
from torchfp.experiments.base import Case, Published, Report, Study
from torchfp.kernels.clock import KernelClock
from torchfp.utils.files import write_atomically


def run(config: dict[str, Any], folder: Path) -> Record:
    """Run a resolved config in `folder`, and return the contents of its result.json."""
    with console.short_warnings(), ranks.only_rank_0_prints(), console.kernel_clock() as clock:
        settings = WORLD.jointly(lambda: read_settings(config))
        with settings.as_defaults(), config_kept_if_refused(folder, fp.CheckpointError):
            started = time.perf_counter()
            solver, solver_config = WORLD.jointly(lambda: build_solver(config["solver"]))
            study, problem_config = WORLD.jointly(lambda: load_study(config["problem"], settings.setup(solver)))
            ranks.require_same_data(study.data)
            stored = settings.stored_config(config | {"solver": solver_config, "problem": problem_config})
            job = Job(settings, solver, study, folder, clock)
            summary.show_start(solver, study, job.paper)
            with WORLD.jointly(lambda: job.open_folder(stored)) as board:
                cases, reports = job.solve_all(board)
                record = WORLD.first(lambda: job.publish(cases, reports, board, time.perf_counter() - started))
    if record["status"] == "interrupted":
        raise KeyboardInterrupt  # everything is saved; this ends the rest of a sweep too
    return record


@dataclass
class Job:
    """The steps of `run`. Every rank solves, and only rank 0 has a `Board` and writes."""

    settings: Settings
    solver: fp.Solver
    study: Study
    folder: Path
    clock: KernelClock
    spent: float = 0.0  # of the time limit, to which the time before a resume does not count

    @property
    def max_iter(self) -> int | None:
        return self.settings.iteration_limit(self.solver, self.study)

    @property
    def paper(self) -> Published | None:
        """The published protocol, if this job stops where it does."""
        paper = self.study.published
        return paper if paper and not self.solver.certifies and self.max_iter == paper.iterations else None

    def open_folder(self, config: dict[str, Any]) -> contextlib.AbstractContextManager[Any]:
        if WORLD.rank:
            return contextlib.nullcontext()
        is_resumed = self.settings.resume is not None
        prepare_folder(self.folder, self.settings.resume)
        run_folder.write_config(self.folder, config, is_resumed)
        return Board(self.folder, config, self.study.names, is_resumed)

    def solve_all(self, board: Board | None) -> tuple[list[Record], list[Report]]:
        """A record and a report for every case or, after Ctrl-C, for those that were begun."""
        cases: list[Record] = []
        reports = []
        for index in range(len(self.study.names)):
            try:
                record, report = self._solve(index, board)
            except KeyboardInterrupt:
                if not cases:
                    raise
                break
            cases.append(record)
            reports.append(report)
            if len(self.study.names) > 1:
                summary.show_case(record, self.paper)
            if record["status"] == "interrupted":
                break
        return cases, reports

    def publish(self, cases: list[Record], reports: list[Report], board: Board, total_seconds: float) -> Record:
        report = self.study.combine(reports)
        times = {"total_seconds": total_seconds, "kernel_seconds": self.clock.kernel_seconds}
        record = job_record(cases, self.study, **times, metrics=report.metrics)
        if (paper := self.paper) and record["status"] == "max_iter":
            record["message"] = (
                f"{paper.iterations} iterations are the protocol of {paper.source}. They stop short of the optimum."
            )
        try:
            run_folder.write_outcome(self.folder, record, report)
        except OSError as error:
            if any(checkpoint_path(self.folder, name).exists() for name in self.study.names):
                error.add_note(f"resume={console.short_path(self.folder)} then goes on from the last checkpoint")
            raise
        finally:  # on a full disk, the screen is the only place for the answer
            summary.show_summary(record, report.tables, self.folder, paper)
        board.add_outcome(record, report.tables, has_failed(record["status"], self.solver))
        if self.settings.plots:
            self._draw(report, board)
        return record

    def _draw(self, report: Report, board: Board) -> None:
        try:
            for name, levels in report.images.items():
                write_atomically(self.folder / f"{name}.png", png := grey_picture(levels))
                board.add_picture(name, png)
            for name, drawing in report.figures.items():
                board.add_picture(name, run_folder.write_figure(self.folder / f"{name}.png", drawing))
        except OSError as error:
            console.warn(f"the result is saved, but not its pictures: {explain(error)}")

    def _solve(self, index: int, board: Board | None) -> tuple[Record, Report]:
        name, settings, clock = self.study.names[index], self.settings, self.clock
        case: Case = WORLD.jointly(lambda: self.study.load_case(index))
        time_limit = settings.time_limit and max(settings.time_limit - self.spent, 0) / len(self.study.names[index:])
        with case.surroundings():
            case = case if settings.plots else replace(case, preview=None)
            case = with_true_error(case, settings.tol) if settings.reference else case
            with console.progress_display(name, self.max_iter) as display:
                monitor, started = Monitor(name, case, board, display, settings.log_every, clock), clock.now()
                problem = ranks.on_all_ranks(WORLD.jointly(case.build))
                building = clock.now() - started
                if settings.explain and index == 0:
                    say(fp.explain(problem, case.x0, solver=self.solver))
                limits: Any = {"tol": settings.tol, "max_iter": self.max_iter, "time_limit": time_limit}
                kernels_before = clock.kernel_seconds
                result = fp.solve(
                    problem, case.x0, solver=self.solver, callbacks=[monitor], **limits, **self._saving(name)
                )
                seconds = building + result.seconds - monitor.seconds - (clock.kernel_seconds - kernels_before)
                self.spent += min(seconds, clock.now() - started)
                monitor.finish(problem, result)
                evidence = self._evidence(problem, result)
            report = case.report(problem, result)
            report.metrics.update(case.measure(problem, result.x))
        return case_record(name, result, seconds, evidence, report.metrics), report

    def _evidence(self, problem: fp.Problem, result: fp.Result) -> fp.Evidence | None:
        if not self.settings.verify or result.status in NO_ANSWER:
            return None
        try:
            return fp.verify(problem, result.x, result.multipliers, self.settings.tol)
        except (ValueError, FloatingPointError) as error:  # the result must not be lost over its check
            return fp.Evidence(result.violation, math.inf, self.settings.tol, f"It cannot be measured: {error}")

    def _saving(self, name: str) -> dict[str, Any]:
        """The arguments of `solve` that resume the case `name` if it has a checkpoint, and that save it."""
        path, every = checkpoint_path(self.folder, name), self.settings.checkpoint_every
        is_there = WORLD.first(path.exists)
        if is_there:
            say(f"resuming {path.relative_to(self.folder)}")
        if every is None:
            return {"resume": is_there and path}
        return {"checkpoint": path, "checkpoint_every": every, "resume": True}
