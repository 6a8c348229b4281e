"""The end of a sweep: its table, on screen and as sweep.csv."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from torchfp.app import console
from torchfp.app.errors import explain
from torchfp.app.process import say
from torchfp.app.run_folder import write_table
from torchfp.app.sweep import FIGURES, JobReport, sweep_table
from torchfp.distributed import rank
from torchfp.experiments.base import Table

SHOWN_METRICS = 2  # so that a row fits a line; sweep.csv has them all


def publish_sweep(reports: Sequence[JobReport], folder: Path) -> None:
    if rank():
        return
    columns, rows = sweep_table(reports)
    figures = columns[columns.index("status") + 1 :]
    metrics = [name for name in figures if name not in FIGURES]
    shown = {*figures} - {*metrics[SHOWN_METRICS:], "optimality"}
    if all(console.MODEL_LOSS in report.figures for report in reports if report.figures):
        shown = (shown | {console.MODEL_LOSS}) - {*console.HIDDEN_BY_MODEL_LOSS}
    kept = [position for position, name in enumerate(columns) if name in shown or name not in figures]
    narrow = Table([columns[position] for position in kept], [[row[position] for position in kept] for row in rows])
    say()
    console.show_table(narrow, len(rows))
    try:
        write_table(folder / "sweep.csv", Table(columns, rows))
    except OSError as error:
        console.warn(explain(error))
    say(f"\nsweep folder  {console.short_path(folder)}")
