"""What a job prints about itself: at its start, after each case, and at its end.

`paper` is the published protocol if the job follows it. Reaching `max_iter` is then the plan, and no shortfall.
"""

from collections.abc import Mapping
from pathlib import Path

import torchfp as fp
from torchfp.app import console
from torchfp.app.process import say
from torchfp.app.record import Record
from torchfp.experiments.base import Published, Study, Table

WIDEST_TABLE = 9  # columns of seven digits that fit a terminal


def show_start(solver: fp.Solver, study: Study, paper: Published | None) -> None:
    if "warning" in study.data:
        console.warn(study.data["warning"])
    shown = {name: value for name, value in study.data.items() if name != "warning" and value is not False}
    say(f"solver   {type(solver).__name__}")
    say(f"data     {console.format_pairs(shown) or 'not described'}")
    if paper:
        say(f"plan     {paper.iterations} iterations for each fold, the protocol of {paper.source}")


def show_case(case: Record, paper: Published | None) -> None:
    first_metric = dict(list(case["metrics"].items())[:1])
    say(f"{case['name']}  {_ending(case, paper)}  {console.format_pairs(first_metric, '.4g')}")


def show_summary(record: Record, tables: Mapping[str, Table], folder: Path, paper: Published | None) -> None:
    lines = {"status": _ending(record, paper), "": record["message"]}
    if record["status"] != "infeasible":
        for name, table in tables.items():
            if table.is_shown:
                _show_excerpt(name, table)
        figures = {name: record[name] for name in ("objective", "violation", "optimality")} | record["metrics"]
        lines |= {"method": record["method"], "chosen because": record["reason"] or None}
        lines |= {name: figures[name] for name in console.shown_figures(figures)}
    if paper and record["status"] == "max_iter":
        rows = [[name, f"{lines.pop(name):.4f}", f"{printed:.4f}"] for name, printed in paper.metrics.items()]
        say()
        console.show_table(Table(("", f"this run ({record['method']})", "the paper"), rows))
        say(f"The paper's figures are for {paper.setting}.")
        lines["for the optimum"] = "run the same command with solver=active_cuts"
    lines["verifier"] = record.get("evidence", {}).get("message")
    lines |= {"warning": record["data"].get("warning"), "run folder": console.short_path(folder)}
    shown = {name: value for name, value in lines.items() if value is not None}
    say()
    for name, value in shown.items():
        say(f"{name:{max(map(len, shown))}}  {console.format_value(value, '.9g' if name == 'objective' else '.6g')}")


def _show_excerpt(name: str, table: Table) -> None:
    say()
    console.show_table(Table(table.columns[:WIDEST_TABLE], table.rows))
    if (more := len(table.columns) - WIDEST_TABLE) > 0:
        say(f"... and {more:,} more column{'s' * (more > 1)} in {name}.csv")


def _ending(record: Record, paper: Published | None) -> str:
    status, count = "done" if paper and record["status"] == "max_iter" else record["status"], record["iterations"]
    return f"{status} after {count} iteration{'s' * (count != 1)}, {record['seconds']:.3g} s"
