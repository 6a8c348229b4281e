"""`torchfp compare`: several solvers on one problem, by true error against iterations and against time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from omegaconf import OmegaConf
from torch import Tensor

import torchfp as fp
from torchfp.app import console
from torchfp.app.binding import TARGET
from torchfp.app.config import build_solver, job_defaults, load_study, read_settings
from torchfp.app.lines import line_style
from torchfp.app.portable import portable
from torchfp.app.process import say
from torchfp.app.reference import true_error
from torchfp.app.run_folder import RunFolder, write_table
from torchfp.experiments.base import Drawing, Table
from torchfp.kernels.clock import KernelClock

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPACING = 1.02  # each point of a curve lies this factor further on than the last
SMALLEST_DRAWN = 1e-9  # the reference is no more accurate
SUMMARY = ("solver", "status", "iterations", "seconds", "true_error", "objective", "violation")


@dataclass
class Curve:
    """A callback that records the error. The time that it takes is not counted as the solver's."""

    error: Callable[[Tensor], float]
    clock: KernelClock
    points: list[tuple[int, float, float]] = field(default_factory=list)  # iteration, seconds, error
    own_seconds: float = 0.0

    def __post_init__(self) -> None:
        self._kernels_before = self.clock.kernel_seconds

    def __call__(self, progress: fp.Progress) -> None:
        if not self.points or progress.iteration >= self.points[-1][0] * SPACING:
            self.add(progress.iteration, progress.seconds, progress.x)

    def add(self, iteration: int, seconds: float, x: Tensor) -> None:
        began = self.clock.now()
        seconds -= self.own_seconds + self.clock.kernel_seconds - self._kernels_before
        if self.points and self.points[-1][0] == iteration:
            self.points.pop()
        self.points.append((iteration, seconds, self.error(x)))
        self.own_seconds += self.clock.now() - began


def run_comparison(config: dict[str, Any], path: Path) -> None:
    config = dict(config)
    listed, single = config.pop("solvers"), config.pop("solver", None)
    if single is not None and not single[TARGET].endswith((".Auto", ".ActiveCuts")):
        raise ValueError("compare takes solvers=[NAME,...] in place of solver=NAME")
    with console.short_warnings(), console.kernel_clock() as clock:
        settings = read_settings(config)
        with job_defaults(settings.setup):
            built = {entry: build_solver(node) for entry, node in _configs(listed, settings.seed).items()}
            setup = replace(settings.setup, solvers=tuple(solver for solver, _ in built.values()))
            study, problem_config = load_study(config["problem"], setup)
            if "warning" in study.data:
                console.warn(study.data["warning"])
            case = study.load_case(0)
            problem = case.build()
            for solver, _ in built.values():  # finds a refusal early, and loads kernels before the clock runs
                fp.solve(problem, case.x0, solver=solver, max_iter=2)
            error = true_error(problem, case.x0, settings.tol)

            folder = RunFolder(path)
            solvers = {entry: solver_config for entry, (_, solver_config) in built.items()}
            folder.write_config(portable({**config, "problem": problem_config, "solvers": solvers}))
            rows: list[Any] = []
            curves = {}
            for entry, (solver, _) in built.items():
                curves[entry] = curve = Curve(error, clock)
                result = fp.solve(
                    problem,
                    case.x0,
                    solver=solver,
                    tol=settings.tol,
                    max_iter=settings.iteration_limit(solver, study),
                    time_limit=settings.time_limit,
                    callbacks=[curve],
                )
                curve.add(result.iterations, result.seconds, result.x)
                objective = "" if result.objective is None else result.objective
                rows.append([entry, result.status.value, *curve.points[-1], objective, result.violation])
                _write_tables(path, rows, curves)
                say(f"{entry}: {result.status} after {result.iterations} iterations")
                if result.status == "interrupted":
                    raise KeyboardInterrupt
            if settings.plots:
                folder.write_figure("comparison", _drawing(curves))
            say()
            console.show_table(Table(SUMMARY, rows), len(rows))
            say(f"\nrun folder  {console.short_path(path)}")


def _configs(solvers: Any, seed: int) -> dict[str, Any]:
    if isinstance(solvers, dict) and solvers:  # as the config.yaml of an earlier comparison has them
        return solvers
    solvers = [solvers] if isinstance(solvers, str) else solvers
    if not (isinstance(solvers, list) and solvers and all(isinstance(s, str) and s.strip() for s in solvers)):
        raise ValueError(f"solvers must be a list of names, such as solvers=[mescom,escom], got {solvers!r}")
    return {entry: _solver_config(entry, seed) for entry in solvers}


def _solver_config(entry: str, seed: int) -> Any:
    """An entry is a `solver=` choice or MODULE.CLASS, and then any settings as KEY=VALUE."""
    name, *settings = entry.split()
    choice = ["~solver", f"++solver.{TARGET}={name}"] if "." in name else [f"solver={name}"]
    overrides = [*choice, f"seed={seed}", *(f"++solver.{setting}" for setting in settings)]
    return OmegaConf.to_container(hydra.compose("config", overrides).solver, resolve=True)


def _write_tables(path: Path, rows: Sequence[Any], curves: dict[str, Curve]) -> None:
    points: list[Any] = [(entry, *point) for entry, curve in curves.items() for point in curve.points]
    write_table(path / "curves.csv", Table(("solver", "iteration", "seconds", "true_error"), points))
    write_table(path / "comparison.csv", Table(SUMMARY, rows))


def _drawing(curves: dict[str, Curve]) -> Drawing:
    def draw(figure: Figure) -> None:
        figure.set_size_inches(10, 3.6)
        left, right = figure.subplots(1, 2, sharey=True)
        for position, (entry, curve) in enumerate(curves.items()):
            iterations, seconds, errors = zip(*curve.points, strict=True)
            drawn = [max(error, SMALLEST_DRAWN) for error in errors]
            style = line_style(position, len(curves)) | {"markevery": [-1]}
            left.loglog([max(k, 1) for k in iterations], drawn, label=entry, **style)
            right.loglog(seconds, drawn, **style)
        left.set(xlabel="iterations", ylabel="true error")
        right.set(xlabel="seconds")
        for text in figure.legend(loc="outside right upper", fontsize="small").get_texts():
            text.set_parse_math(False)

    return draw
