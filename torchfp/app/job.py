"""One job: solve each case of a study under watch, then write and show the outcome."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torchfp as fp
from torchfp.app import console
from torchfp.app.board import Board
from torchfp.app.config import Settings, build_solver, job_defaults, load_study, read_settings
from torchfp.app.errors import noting
from torchfp.app.monitor import Monitor
from torchfp.app.ranks import WORLD, NoBoard, on_all_ranks, one_voice, require_same_data
from torchfp.app.record import Outcome, job_record
from torchfp.app.reference import with_true_error
from torchfp.app.resume import checkpoint_path, config_kept_if_refused, prepare_folder
from torchfp.app.run_folder import RunFolder
from torchfp.experiments.base import Study


def run_job(config: dict[str, Any], path: Path) -> dict[str, Any]:
    """Run a resolved config in the folder `path`, and return the contents of its result.json."""
    with console.short_warnings(), one_voice():
        settings = WORLD.jointly(lambda: read_settings(config))
        with job_defaults(settings.setup), config_kept_if_refused(path, fp.CheckpointError):
            started = time.perf_counter()
            solver, solver_config = WORLD.jointly(lambda: build_solver(config["solver"]))
            study, problem_config = WORLD.jointly(lambda: load_study(config["problem"], settings.setup))
            require_same_data(study.data)
            complete = {**config, "solver": solver_config, "problem": problem_config, "resume": None}
            console.show_start(solver, study.data)

            with WORLD.jointly(lambda: _open_folder(path, complete, settings.resume)) as board:
                job = Job(settings, solver, study, board, path)
                outcomes = job.solve_all()
                record = WORLD.first(lambda: job.publish(outcomes, time.perf_counter() - started))
    if record["status"] == "interrupted":
        raise KeyboardInterrupt  # everything is saved; this ends the rest of a sweep too
    return record


def _open_folder(path: Path, config: dict[str, Any], resume: Path | None) -> Board:
    if WORLD.rank:
        return NoBoard()
    prepare_folder(path, resume)
    RunFolder(path, is_resumed=resume is not None).write_config(config)
    return Board(path, config)


@dataclass(frozen=True)
class Job:
    settings: Settings
    solver: fp.Solver
    study: Study
    board: Board
    path: Path
    spent: list[float] = field(default_factory=list)  # by each case, without what it took before a resume

    def publish(self, outcomes: list[Outcome], total_seconds: float) -> dict[str, Any]:
        folder, report = (
            RunFolder(self.path, is_resumed=True),
            self.study.combine([outcome.report for outcome in outcomes]),
        )
        record = job_record(outcomes, self.study, report.metrics, total_seconds)
        folder.write_outcome(record, report)
        self.board.add_outcome(record, report.tables)
        console.show_summary(record, report.tables, self.path)
        for name, drawing in report.figures.items() if self.settings.plots else ():
            self.board.add_picture(name, folder.write_figure(name, drawing))
        return record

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
                console.show_case(outcomes[-1])
            if outcomes[-1].scalars["status"] == "interrupted":
                break
        return outcomes

    def solve_case(self, index: int, time_limit: float | None) -> Outcome:
        name, case = self.study.names[index], WORLD.jointly(lambda: self.study.load_case(index))
        if self.settings.reference:
            case = with_true_error(case, self.settings.tol)
        if index == 0 and case.rehearsal is not None:
            fp.solve(case.rehearsal(), solver=self.solver, max_iter=2)
        max_iter = self.settings.iteration_limit(self.solver, self.study)
        with noting(case.origin), console.progress_display(name, max_iter) as display:
            monitor = Monitor(name, case, self.board, display, self.settings.log_every)
            started = time.perf_counter()
            problem = on_all_ranks(WORLD.jointly(case.build))
            building = time.perf_counter() - started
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
            seconds = building + result.seconds - monitor.seconds
            self.spent.append(min(seconds, time.perf_counter() - started))
            monitor.finish(problem, result)
        return Outcome.of(name, result, seconds, case.report(problem, result))

    def _saving(self, name: str) -> dict[str, Any]:
        path, every = checkpoint_path(self.path, name), self.settings.checkpoint_every
        is_there = WORLD.first(path.exists)
        if is_there:
            print(f"resuming {path.relative_to(self.path)}", flush=True)
        if every is None:
            return {"resume": is_there and path}
        return {"checkpoint": path, "checkpoint_every": every, "resume": True}
