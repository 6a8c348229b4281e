"""What a job says of itself: at its start, after each case, and at its end."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torchfp as fp
from torchfp.app import console
from torchfp.app.config import Settings
from torchfp.app.process import say
from torchfp.app.record import Outcome
from torchfp.experiments.base import Metrics, Published, Study, Table

LONGEST_TABLE = 12
WIDEST_TABLE = 9  # columns of seven digits that fit a terminal
SCORE_DIGITS = 4  # as the paper prints them


@dataclass(frozen=True)
class Protocol:
    """A job that stops where a paper did. Reaching `max_iter` is then its plan, and no shortfall."""

    iterations: int
    paper: Published
    seed: int

    @classmethod
    def of(cls, study: Study, solver: fp.Solver, settings: Settings) -> Protocol | None:
        limit = settings.iteration_limit(solver, study)
        if study.published is None or solver.certifies or limit is None or limit != study.protocol_iterations:
            return None
        return cls(limit, study.published, settings.seed)

    def has_ended(self, scalars: Mapping[str, Any]) -> bool:
        return scalars["status"] == "max_iter" and scalars["iterations"] == self.iterations

    @property
    def message(self) -> str:
        return f"{self.iterations} iterations are the protocol of {self.paper.source}. They stop short of the optimum."

    @property
    def command_for_optimum(self) -> str:
        seed = [f"seed={self.seed}"] if self.seed else []
        return shlex.join([*_program(), "solver=active_cuts", *self.paper.keys, *seed])


def show_start(solver: fp.Solver, study: Study, protocol: Protocol | None) -> None:
    if "warning" in study.data:
        console.warn(study.data["warning"])
    shown = {name: value for name, value in study.data.items() if name != "warning" and value is not False}
    say(f"solver   {type(solver).__name__}")
    say(f"data     {console.format_pairs(shown) or 'not described'}")
    if protocol:
        say(f"plan     {protocol.iterations} iterations for each fold, the protocol of {protocol.paper.source}")


def show_case(outcome: Outcome, protocol: Protocol | None) -> None:
    first_metric = dict(list(outcome.report.metrics.items())[:1])
    say(f"{outcome.name}  {_ending(outcome.scalars, protocol)}  {console.format_pairs(first_metric, SCORE_DIGITS)}")


def show_summary(
    record: Mapping[str, Any], tables: Mapping[str, Table], folder: Path, protocol: Protocol | None
) -> None:
    has_answer = record["status"] != "infeasible"
    for name, table in tables.items() if has_answer else ():
        if table.is_shown:
            _show_excerpt(name, table)
    figures = {name: record[name] for name in ("method", "objective", "violation", "optimality")}
    figures = {"method": figures.pop("method"), "chosen because": record.get("reason") or None, **figures}
    metrics = dict(record["metrics"])
    if console.MODEL_LOSS in metrics:
        figures = {name: value for name, value in figures.items() if name not in console.HIDDEN_BY_MODEL_LOSS}
    optimum = None
    if protocol and protocol.has_ended(record):
        _show_beside_paper(metrics, record["method"], protocol.paper)
        metrics = {name: value for name, value in metrics.items() if name not in protocol.paper.metrics}
        optimum = protocol.command_for_optimum
    _show_lines(
        [
            ("status", _ending(record, protocol)),
            ("", record["message"]),
            *((*figures.items(), *metrics.items()) if has_answer else ()),
            ("verifier", record["evidence"]["message"] if "evidence" in record else None),
            ("for the optimum", optimum),
            ("warning", record["data"].get("warning")),
            ("run folder", console.short_path(folder)),
        ]
    )


def _show_excerpt(name: str, table: Table) -> None:
    rows = [*(row[:WIDEST_TABLE] for row in table.rows[:LONGEST_TABLE]), *table.rows[LONGEST_TABLE:]]
    say()
    console.show_table(Table(table.columns[:WIDEST_TABLE], rows), LONGEST_TABLE)
    if (more := len(table.columns) - WIDEST_TABLE) > 0:
        say(f"... and {more:,} more column{'s' * (more > 1)} in {name}.csv")


def _show_beside_paper(metrics: Metrics, method: str, paper: Published) -> None:
    rows = [
        [name, *(f"{value:.{SCORE_DIGITS}f}" for value in (metrics[name], printed))]
        for name, printed in paper.metrics.items()
    ]
    say()
    console.show_table(Table(("", f"this run ({method})", f"the paper ({paper.method})"), rows), len(rows))
    if paper.difference:
        say(f"This run differs from the paper's: {paper.difference}.")


def _show_lines(lines: Sequence[tuple[str, Any]]) -> None:
    shown = [(name, value) for name, value in lines if value is not None]
    width = max(len(name) for name, _ in shown)
    say()
    for name, value in shown:
        say(f"{name:{width}}  {console.format_value(value, 9 if name == 'objective' else 6)}")


def _ending(scalars: Mapping[str, Any], protocol: Protocol | None) -> str:
    count = scalars["iterations"]
    status = "done" if protocol and protocol.has_ended(scalars) else scalars["status"]
    return f"{status} after {count} iteration{'s' * (count != 1)}, {scalars['seconds']:.3g} s"


def _program() -> list[str]:
    """How this command was called. Under `make run`, the shell's `python` is another one."""
    script = sys.argv[0]
    if Path(script).name != "run.py":
        return ["torchfp"]
    found = shutil.which("python")
    is_on_path = found is not None and os.path.dirname(found) == os.path.dirname(sys.executable)
    return ["python" if is_on_path else console.short_path(Path(sys.executable)), script]
