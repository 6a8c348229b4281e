"""What the command prints: progress, warnings, numbers and tables."""

import contextlib
import os
import shutil
import sys
import time
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchfp.app.process import say
from torchfp.experiments.base import Table
from torchfp.kernels.clock import KernelClock

LINE_SECONDS = 2.0
SHOWN_ROWS = 12

Display = Callable[[int, str], None]  # takes the iteration, and the text that goes with it


@contextlib.contextmanager
def progress_display(name: str, total: int | None) -> Iterator[Display]:
    """Show the progress of the case `name`: as a bar on a terminal, and elsewhere as a line now and then."""
    # Left to itself, tqdm shows nothing on a terminal that reports no size, as in many containers.
    columns, rows = shutil.get_terminal_size()
    layout = "{desc} {bar} {n}/{total}{postfix}" if total else "{desc} {n} [{elapsed}]{postfix}"
    style = {"bar_format": layout, "ncols": columns - 1, "nrows": rows, "leave": False, "miniters": 1}
    printed_at = time.monotonic()

    def display(iteration: int, text: str) -> None:
        nonlocal printed_at
        if not bar.disable:
            bar.set_postfix_str(text, refresh=False)
            bar.update(iteration - bar.n)
        elif time.monotonic() - printed_at >= LINE_SECONDS:
            say(f"{name}  iteration {iteration}: {text}".lstrip())
            printed_at = time.monotonic()

    with tqdm(desc=name or "solving", total=total, disable=None, **style) as bar:
        yield display


@contextlib.contextmanager
def short_warnings() -> Iterator[None]:
    """Print each warning as one line, without the source line of the package that raised it."""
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


def shown_figures(names: Collection[str]) -> list[str]:
    """A classifier's objective and violation include its slacks, so its `training_loss` is shown in their place."""
    return [name for name in names if name not in ("objective", "violation") or "training_loss" not in names]


def show_table(table: Table, most_rows: int = SHOWN_ROWS) -> None:
    say(format_table(table, most_rows, getattr(sys.stdout, "encoding", None) or "utf-8"))


def format_table(table: Table, most_rows: int, encoding: str = "utf-8") -> str:
    """Aligned columns, as many as the table names. Letters that `encoding` lacks become escapes first."""
    cells = [
        [format_value(cell, ".7g").encode(encoding, "backslashreplace").decode(encoding) for cell in row]
        for row in (table.columns, *(row[: len(table.columns)] for row in table.rows[:most_rows]))
    ]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join(" " * (width - _width(cell)) + cell for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in cells
    ]
    if len(table.rows) > most_rows:
        lines.append(f"... and {len(table.rows) - most_rows:,} more rows")
    return "\n".join(lines)


def format_pairs(values: Mapping[str, Any], style: str = ".6g") -> str:
    return ", ".join(f"{name} {format_value(value, style)}" for name, value in values.items() if value is not None)


def format_value(value: Any, style: str) -> str:
    """A float in that style, or any other value as text that cannot steer the terminal. None is left blank."""
    text = format(value, style) if hasattr(value, "is_integer") and not isinstance(value, int) else str(value)
    return "" if value is None else "".join(letter if letter.isprintable() else " " for letter in text)


def _width(text: str) -> int:
    """The columns that the text takes on a terminal: two for a Chinese letter, and none for an accent."""
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in text if not unicodedata.combining(each))
