"""One job: solve each case of a study under watch, then write and show the outcome."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torchfp as fp
from torchfp.app import console
from torchfp.app.board import Board
from torchfp.app.config import Settings, build_solver, job_defaults, load_study, read_settings
from torchfp.app.errors import noting
from torchfp.app.monitor import Monitor
from torchfp.app.record import Outcome, job_record
from torchfp.app.run_folder import RunFolder
from torchfp.experiments.base import Study


def run_job(config: dict[str, Any], path: Path) -> dict[str, Any]:
    """Run a resolved config in the folder `path`, and return the contents of its result.json."""
    with console.short_warnings():
        settings = read_settings(config)
        with job_defaults(settings.setup):
            started = time.perf_counter()
            solver, solver_config = build_solver(config["solver"])
            study, problem_config = load_study(config["problem"], settings.setup)
            config = {**config, "solver": solver_config, "problem": problem_config}
            console.show_start(solver, study.data)

            folder = RunFolder(path)
            folder.write_config(config)
            with Board(path, config) as board:
                outcomes = Job(settings, solver, study, board).solve_all()
                report = study.combine([outcome.report for outcome in outcomes])
                record = job_record(outcomes, study, report.metrics, time.perf_counter() - started)
                folder.write_outcome(record, report)
                board.add_outcome(record, report.tables)
                console.show_summary(record, report.tables, path)
                for name, drawing in report.figures.items() if settings.plots else ():
                    board.add_picture(name, folder.write_figure(name, drawing))
    if record["status"] == "interrupted":
        raise KeyboardInterrupt  # everything is saved; this ends the rest of a sweep too
    return record


@dataclass(frozen=True)
class Job:
    settings: Settings
    solver: fp.Solver
    study: Study
    board: Board

    def solve_all(self) -> list[Outcome]:
        """An outcome for every case or, after Ctrl-C, for those that were begun."""
        outcomes: list[Outcome] = []
        count = len(self.study.names)
        for index in range(count):
            time_limit = self.settings.time_limit
            if time_limit is not None:
                share = (time_limit - sum(each.scalars["seconds"] for each in outcomes)) / (count - index)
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
        name, case = self.study.names[index], self.study.load_case(index)
        if index == 0 and case.rehearsal is not None:
            fp.solve(case.rehearsal(), solver=self.solver, max_iter=2)
        max_iter = self.settings.iteration_limit(self.solver, self.study)
        with noting(case.origin), console.progress_display(name, max_iter) as display:
            monitor = Monitor(name, case, self.board, display, self.settings.log_every)
            started = time.perf_counter()
            problem = case.build()
            result = fp.solve(
                problem,
                case.x0,
                solver=self.solver,
                tol=self.settings.tol,
                max_iter=max_iter,
                time_limit=time_limit,
                callbacks=[monitor],
            )
            seconds = time.perf_counter() - started - monitor.seconds
            monitor.finish(problem, result)
        return Outcome.of(name, result, seconds, case.report(problem, result))
