"""What the reproductions share: their size, their outcome, and the printed tables."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from torch import Tensor

import torchfp as fp
from torchfp.app.charts import Row
from torchfp.experiments.base import Experiment, Setup
from torchfp.experiments.plots import Drawing
from torchfp.kernels.clock import KernelClock

PAPERS_REPEATS = 10
Instance = tuple[fp.Problem, Tensor | None]


@dataclass(frozen=True)
class Scale:
    """How much to run. `max_iter` cuts every run short, for a look at the output."""

    full: bool = False
    repeats: int | None = None
    max_iter: int | None = None
    seed: int = 0
    clock: KernelClock = field(default_factory=KernelClock, compare=False)

    def instances(self, experiment: Experiment, quick_repeats: int = 1) -> Iterator[Instance]:
        for repeat in range(self.repeats or (PAPERS_REPEATS if self.full else quick_repeats)):
            case = experiment.load(Setup(self.seed + repeat)).load_case(0)
            yield case.build(), case.x0

    def solve(self, instance: Instance, solver: fp.Solver, max_iter: int, **options: Any) -> fp.Result:
        kernels_before = self.clock.kernel_seconds
        result = fp.solve(*instance, solver=solver, max_iter=min(max_iter, self.max_iter or max_iter), **options)
        return replace(result, seconds=result.seconds - (self.clock.kernel_seconds - kernels_before))


@dataclass(frozen=True)
class Reproduction:
    """Our rows, with printed numbers in columns named so, and what the paper says where it only draws."""

    rows: Sequence[Row]
    drawing: Drawing
    note: str


Recipe = Callable[[Scale], Reproduction]


def effort(results: Iterable[fp.Result]) -> Row:
    """Mean iterations and seconds; NaN if any run ended otherwise than by the paper's rule."""
    results = list(results)
    if any(result.status != "stopped" for result in results):
        return {"iterations": math.nan, "seconds": math.nan}
    return {
        "iterations": fmean(result.iterations for result in results),
        "seconds": float(f"{fmean(result.seconds for result in results):.3g}"),
    }


def printed(name: str) -> list[Row]:
    """The rows of a table as its paper prints them."""

    def parse(cell: str) -> int | float | str:
        return int(cell) if cell.isdigit() else float(cell) if cell[0].isdigit() else cell

    with (Path(__file__).parent / "printed" / f"{name}.csv").open(encoding="utf-8") as file:
        return [{key: parse(cell) for key, cell in row.items()} for row in csv.DictReader(file)]
