"""What the command prints: a bar on a terminal or else plain lines, warnings, and tables."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import time
import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchfp.app.process import say
from torchfp.experiments.base import Metrics, Table
from torchfp.kernels.clock import KernelClock

LINE_SECONDS = 2.0
SHOWN_VALUES = ("objective", "violation")
# A classifier's objective and violation are those of x, which holds slacks beside the weights. This metric is the
# objective of the weights alone, which is what a user keeps, so it is shown in their place.
MODEL_LOSS, HIDDEN_BY_MODEL_LOSS = "training_loss", ("objective", "violation")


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
            say(f"{self._name}  iteration {iteration}: {self._describe()}".lstrip())
            self._printed_at = time.monotonic()

    def _describe(self) -> str:
        return format_pairs({name: self._latest.get(name) for name in SHOWN_VALUES}, digits=4)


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
    with tqdm.external_write_mode():
        say(f"warning: {message}", is_error=True)


def kernel_clock() -> contextlib.AbstractContextManager[KernelClock]:
    """A clock for solving time. It says when kernels are compiled, since nothing else happens for a while."""

    def announce() -> None:
        with tqdm.external_write_mode():
            say("compiling kernels for this machine: up to a minute, once, and not counted as solving time")

    return KernelClock().running(announce)


def short_path(path: Path) -> str:
    return str(path).removeprefix(os.getcwd() + os.sep)


def show_table(table: Table, most_rows: int) -> None:
    say(format_table(table, most_rows, getattr(sys.stdout, "encoding", None) or "utf-8"))


def format_table(table: Table, most_rows: int, encoding: str = "utf-8") -> str:
    """Letters that `encoding` lacks become escapes before the columns are lined up."""
    cells = [
        [format_value(cell, 7).encode(encoding, "backslashreplace").decode(encoding) for cell in row]
        for row in (table.columns, *table.rows[:most_rows])
    ]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join(" " * (width - _width(cell)) + cell for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in cells
    ]
    if len(table.rows) > most_rows:
        lines.append(f"... and {len(table.rows) - most_rows:,} more rows")
    return "\n".join(lines)


def format_pairs(values: Mapping[str, Any], digits: int = 6) -> str:
    return ", ".join(f"{name} {format_value(value, digits)}" for name, value in values.items() if value is not None)


def format_value(value: Any, digits: int) -> str:
    text = f"{value:.{digits}g}" if hasattr(value, "is_integer") and not isinstance(value, int) else str(value)
    # A name from a user's file must not steer the terminal.
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _width(text: str) -> int:
    """On a terminal a Chinese letter takes two columns, and an accent none."""
    return sum(
        0 if unicodedata.combining(letter) else 2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
    )
