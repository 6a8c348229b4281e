"""What the reproductions share: their size, their outcome, and a few kinds of plot."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from torch import Tensor

import torchfp as fp
from torchfp.app.lines import line_style
from torchfp.experiments.base import Drawing, Experiment, Setup, Table
from torchfp.kernels.clock import KernelClock

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PAPERS_REPEATS = 10
CROSS_GROWTH = 3  # points by which a cross reaches past the marker that it may lie on
LEGEND_INCHES = 1.4
MOST_MARKERS = 20  # on one line; more would cover its neighbours
AXIS_LABELS = {"from_unit": "iterations, from length 1"}
Row = dict[str, Any]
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

    @property
    def table(self) -> Table:
        return Table(list(self.rows[0]), [["" if v is None else v for v in row.values()] for row in self.rows])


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
    def parse(cell: str) -> int | float | str:
        return int(cell) if cell.isdigit() else float(cell) if cell[0].isdigit() else cell

    with (Path(__file__).parent / "printed" / f"{name}.csv").open(encoding="utf-8") as file:
        return [{key: parse(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def plot_lines(axes: Axes, rows: Sequence[Row], x: str, y: str, by: str, style: str = "o-") -> None:
    """One line for each value of the column `by`. A style of markers alone adds to such lines."""
    groups = dict.fromkeys(row[by] for row in rows)
    for position, group in enumerate(groups):
        points = [(row[x], row[y]) for row in rows if row[by] == group and row[y] is not None]
        look = line_style(position, len(groups))
        if "-" in style:
            look["label"] = group if isinstance(group, str) else f"{by} = {group:g}"
            if len(points) > MOST_MARKERS:
                look["markevery"] = (position, len(groups))
        else:
            look |= {"linestyle": "none", "marker": style, "markersize": look["markersize"] + CROSS_GROWTH}
        if points:
            axes.plot(*zip(*points, strict=True), **look)


def panels(
    rows: Sequence[Row], x: str, ys: Sequence[str], by: str, log: str = "", against: str | None = None
) -> Drawing:
    """A panel for each of `ys`. `log` names logarithmic axes, and the column `against` is drawn as crosses."""

    def draw(figure: Figure) -> None:
        figure.set_size_inches(4.2 * len(ys) + LEGEND_INCHES, 3.2)
        for axes, y in zip(figure.subplots(1, len(ys), squeeze=False)[0], ys, strict=True):
            plot_lines(axes, rows, x, y, by)
            if against is not None:
                plot_lines(axes, rows, x, against, by, "x")
                axes.set_title("lines: ours; crosses: printed", size="medium")
            axes.set(xlabel=x, ylabel=AXIS_LABELS.get(y, y))
            if any(row[y] is not None and row[y] > 0 for row in rows):
                axes.set(**{f"{axis}scale": "log" for axis in log})
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper", fontsize="small")

    return draw
