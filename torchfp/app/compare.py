"""`torchfp compare`: several solvers on one problem, by true error against iterations and against time."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from omegaconf import OmegaConf
from torch import Tensor

import torchfp as fp
from torchfp.app import console, run_folder
from torchfp.app.charts import Chart, Row
from torchfp.app.monitor import CHEAP_SPACING
from torchfp.app.process import say
from torchfp.app.reference import REFERENCE_TOL, true_error
from torchfp.app.settings import build_solver, load_study, read_settings
from torchfp.app.targets import TARGET
from torchfp.experiments.base import Table
from torchfp.kernels.clock import KernelClock

SUMMARY = ("solver", "status", "iterations", "seconds", "true_error", "objective", "violation")


class ErrorCurve:
    """A callback that records the error as `points`. Their times leave out this callback and the kernels' loading."""

    def __init__(self, solver: str, error: Callable[[Tensor], float], clock: KernelClock) -> None:
        self.points: dict[int, Row] = {}  # by iteration
        self._solver, self._error, self._clock = solver, error, clock
        self._uncounted, self._due = -clock.kernel_seconds, 0.0

    def __call__(self, progress: fp.Progress) -> None:
        if progress.iteration >= self._due:
            self.add(progress.iteration, progress.seconds, progress.x)

    def add(self, k: int, seconds: float, x: Tensor) -> Row:
        began = self._clock.now()
        seconds -= self._uncounted + self._clock.kernel_seconds
        self.points[k] = {"solver": self._solver, "iteration": k, "seconds": seconds, "true_error": self._error(x)}
        self._uncounted += self._clock.now() - began
        self._due = k * CHEAP_SPACING
        return self.points[k]


def run(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Run the comparison that a resolved config describes, and write its files to `folder`."""
    listed, single = config.pop("solvers"), config.pop("solver", None)
    if single is not None and not single[TARGET].endswith((".Auto", ".ActiveCuts")):
        raise ValueError("compare takes solvers=[NAME,...] in place of solver=NAME")
    with console.short_warnings(), console.kernel_clock() as clock, (settings := read_settings(config)).as_defaults():
        solvers, stored = {}, {}
        for entry, node in _configs(listed, settings.seed).items():
            solvers[entry], stored[entry] = build_solver(node)
        study, problem_config = load_study(config["problem"], settings.setup(*solvers.values()))
        if "warning" in study.data:
            console.warn(study.data["warning"])
        case = study.load_case(0)
        problem = case.build()
        for solver in solvers.values():  # finds a refusal early, and loads kernels before the clock runs
            fp.solve(problem, case.x0, solver=solver, max_iter=2)
        error = true_error(problem, case.x0, settings.tol)
        run_folder.write_config(folder, settings.stored_config(config | {"problem": problem_config, "solvers": stored}))

        rows: list[Any] = []
        points: list[Row] = []
        for entry, solver in solvers.items():
            curve, max_iter = ErrorCurve(entry, error, clock), settings.iteration_limit(solver, study)
            limits: Any = {"tol": settings.tol, "max_iter": max_iter, "time_limit": settings.time_limit}
            result = fp.solve(problem, case.x0, solver=solver, callbacks=[curve], **limits)
            _, *last = curve.add(result.iterations, result.seconds, result.x).values()
            rows.append([entry, result.status.value, *last, result.objective, result.violation])
            points += curve.points.values()
            run_folder.write_table(folder / "curves.csv", Table.of_rows(points))
            run_folder.write_table(folder / "comparison.csv", Table(SUMMARY, rows))
            say(f"{entry}: {result.status} after {result.iterations} iterations")
            if result.status == "interrupted":
                raise KeyboardInterrupt
        if settings.plots:
            # Logarithmic axes have no 0, and the reference is no more accurate than its tolerance.
            floors = {"iteration": 1, "true_error": REFERENCE_TOL}
            drawn = [point | {name: max(point[name], floors[name]) for name in floors} for point in points]
            drawing = partial(Chart("iteration seconds", "true_error", "{solver}", "xy").draw, drawn)
            run_folder.write_figure(folder / "comparison.png", drawing)
        say()
        console.show_table(Table(SUMMARY, rows), len(rows))
        say(f"\nrun folder  {console.short_path(folder)}")
    return {"status": "done"}


def _configs(solvers: Any, seed: int) -> dict[str, Any]:
    if isinstance(solvers, dict) and solvers:  # as the config.yaml of an earlier comparison has them
        return solvers
    solvers = [solvers] if isinstance(solvers, str) else solvers
    if not (isinstance(solvers, list) and solvers and all(isinstance(s, str) and s.strip() for s in solvers)):
        raise ValueError(f"solvers must be a list of names, such as solvers=[mescom,escom], got {solvers!r}")
    return {entry: _solver_config(entry, seed) for entry in solvers}


def _solver_config(entry: str, seed: int) -> Any:
    """The config of an entry, which is a `solver=` choice or MODULE.CLASS, and then any settings as KEY=VALUE."""
    name, *settings = entry.split()
    choice = ["~solver", f"++solver.{TARGET}={name}"] if "." in name else [f"solver={name}"]
    overrides = [*choice, f"seed={seed}", *(f"++solver.{setting}" for setting in settings)]
    return OmegaConf.to_container(hydra.compose("config", overrides).solver, resolve=True)
