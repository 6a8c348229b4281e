"""What the command prints: a bar on a terminal or else plain lines, and the summary."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

import torchfp as fp
from torchfp.app.record import Outcome
from torchfp.experiments.base import Metrics, Table

LINE_SECONDS = 2.0
SHOWN_VALUES = ("objective", "violation")
LONGEST_TABLE = 12


class Display:
    """The progress of one case."""

    def __init__(self, name: str, bar: tqdm | None) -> None:
        self._name, self._bar = name, bar
        self._latest: Metrics = {}
        self._printed_at = time.monotonic()

    def update(self, iteration: int, values: Metrics) -> None:
        self._latest |= values
        if self._bar is not None:
            self._bar.set_postfix_str(self._describe(), refresh=False)
            self._bar.update(iteration - self._bar.n)
        elif time.monotonic() - self._printed_at >= LINE_SECONDS:
            print(f"{self._name}  iteration {iteration}: {self._describe()}".lstrip(), flush=True)
            self._printed_at = time.monotonic()

    def _describe(self) -> str:
        return _pairs({name: self._latest.get(name) for name in SHOWN_VALUES}, digits=4)


@contextlib.contextmanager
def progress_display(name: str, total: int | None) -> Iterator[Display]:
    if sys.stderr.isatty():
        layout = "{desc} {bar} {n}/{total}{postfix}" if total else "{desc} {n} [{elapsed}]{postfix}"
        # Left to itself, tqdm shows nothing on a terminal that reports no size, as in many containers.
        columns, rows = shutil.get_terminal_size()
        with tqdm(
            desc=name or "solving",
            total=total,
            leave=False,
            ncols=columns - 1,
            nrows=rows,
            miniters=1,
            bar_format=layout,
        ) as bar:
            yield Display(name, bar)
    else:
        yield Display(name, None)


@contextlib.contextmanager
def short_warnings() -> Iterator[None]:
    """One line for a warning, without the source line of the package that raised it."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *details, **more: warn(str(message))
        yield


def warn(message: str) -> None:
    tqdm.write(f"warning: {message}", file=sys.stderr)


def show_start(solver: fp.Solver, data: Mapping[str, Any]) -> None:
    if "warning" in data:
        warn(data["warning"])
    print(f"solver   {type(solver).__name__}")
    shown = {name: value for name, value in data.items() if name != "warning" and value is not False}
    print(f"data     {_pairs(shown) or 'not described'}", flush=True)


def show_case(outcome: Outcome) -> None:
    first_metric = dict(list(outcome.report.metrics.items())[:1])
    print(f"{outcome.name}  {_ending(outcome.scalars)}  {_pairs(first_metric, digits=4)}", flush=True)


def show_summary(record: Mapping[str, Any], tables: Mapping[str, Table], folder: Path) -> None:
    has_answer = record["status"] != "infeasible"
    for table in tables.values() if has_answer else ():
        print(f"\n{format_table(table, LONGEST_TABLE)}")
    lines = [
        ("status", _ending(record)),
        ("", record["message"]),
        *((name, record[name]) for name in ("method", "objective", "violation", "optimality") if has_answer),
        *(record["metrics"].items() if has_answer else ()),
        ("warning", record["data"].get("warning")),
        ("run folder", str(folder).removeprefix(os.getcwd() + os.sep)),
    ]
    width = max(len(name) for name, _ in lines)
    print()
    for name, value in lines:
        if value is not None:
            print(f"{name:{width}}  {_format(value, 9 if name == 'objective' else 6)}", flush=True)


def format_table(table: Table, most_rows: int) -> str:
    cells = [[_format(cell, 7) for cell in row] for row in (table.columns, *table.rows[:most_rows])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
    if len(table.rows) > most_rows:
        lines.append(f"... and {len(table.rows) - most_rows:,} more rows")
    return "\n".join(lines)


def _ending(scalars: Mapping[str, Any]) -> str:
    count = scalars["iterations"]
    return f"{scalars['status']} after {count} iteration{'s' * (count != 1)}, {scalars['seconds']:.3g} s"


def _pairs(values: Mapping[str, Any], digits: int = 6) -> str:
    return ", ".join(f"{name} {_format(value, digits)}" for name, value in values.items() if value is not None)


def _format(value: Any, digits: int) -> str:
    text = f"{value:.{digits}g}" if hasattr(value, "is_integer") and not isinstance(value, int) else str(value)
    # A name from a user's file must not steer the terminal.
    return "".join(letter if letter.isprintable() else " " for letter in text)
