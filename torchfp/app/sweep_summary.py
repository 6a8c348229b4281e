"""The end of a sweep: its table, on screen and as sweep.csv."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchfp.app import console
from torchfp.app.errors import explain
from torchfp.app.process import say
from torchfp.app.run_folder import write_table
from torchfp.app.sweep import FIGURES, JobReport
from torchfp.distributed import rank
from torchfp.experiments.base import Table
from torchfp.io.csv_output import number_or_text

SHOWN_METRICS = 2  # so that a row fits a line; sweep.csv has them all


def publish_sweep(reports: Sequence[JobReport], folder: Path) -> None:
    """Show and save each job's number, the settings that differ between jobs, its status and its figures."""
    if rank():
        return
    settings = [dict(each.lstrip("+").partition("=")[::2] for each in report.overrides) for report in reports]
    columns: dict[str, list[Any]] = {"job": [report.number for report in reports]}
    columns |= {key: [*map(number_or_text, own)] for key, own in _columns(settings).items() if len(set(own)) > 1}
    columns["status"] = [report.status for report in reports]
    figures = _columns([report.figures for report in reports])
    metrics = [name for name in figures if name not in FIGURES]
    hidden = {*metrics[SHOWN_METRICS:], "optimality"} - {"training_loss"}
    shown = {name: figures[name] for name in console.shown_figures(figures) if name not in hidden}
    say()
    console.show_table(Table.of(columns | shown), len(reports))
    try:
        write_table(folder / "sweep.csv", Table.of(columns | figures))
    except OSError as error:
        console.warn(explain(error))
    say(f"\nsweep folder  {console.short_path(folder)}")


def _columns(rows: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    return {key: [row.get(key, "") for row in rows] for each in rows for key in each}
