"""What callbacks see of a run."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchfp.inputs.tensors import require_count
from torchfp.problems.base import Problem
from torchfp.solvers.base import Solver, State


@dataclass
class Progress:
    """What a callback sees after one iteration. `objective` and `violation` are measured only when they are read.

    Attributes:
        step: How far x has moved in this iteration.
        scalars: The solver's numbers for this iteration. What a callback adds here goes into the history.
        history: The history up to the iteration before.
    """

    problem: Problem
    solver: Solver
    state: State
    iteration: int
    seconds: float
    step: float
    scalars: dict[str, float]
    history: dict[str, list[float]]

    @property
    def x(self) -> Any:
        """The iterate: a tensor, or a dict of them if the variables are named. `state.x` is always one tensor."""
        return self.problem.variables.unpack(self.state.x) if self.problem.variables else self.state.x

    @cached_property
    def objective(self) -> float | None:
        return self.problem.objective(self.state.x)

    @cached_property
    def violation(self) -> float:
        return self.scalars["violation"] if "violation" in self.scalars else self.problem.violation(self.state.x)


Callback = Callable[[Progress], bool | str | None]  # True, or a reason, ends the run as `stopped`


@dataclass(frozen=True)
class Record:
    """A callback that adds the objective and the violation to the history, once in `every` iterations."""

    every: int = 1

    def __post_init__(self) -> None:
        require_count(self.every, "every", least=1)

    def __call__(self, progress: Progress) -> None:
        if progress.iteration % self.every == 0:
            progress.scalars["violation"] = progress.violation
            if progress.objective is not None:
                progress.scalars["objective"] = progress.objective


def append_row(history: dict[str, list[float]], row: dict[str, float]) -> None:
    """Append a row to the history, with NaN for what was not measured, so that all columns are equally long."""
    if row.keys() != history.keys():
        length = len(next(iter(history.values()), ()))
        for name in row:
            if name not in history:
                history[name] = [math.nan] * length
        row = {name: row.get(name, math.nan) for name in history}
    for name, value in row.items():
        history[name].append(value)
