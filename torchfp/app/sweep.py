"""What the jobs of one command came to: their values for a sweeper, and the table at the end of a sweep."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchfp.app.hints import suggest

FIGURES = ("iterations", "seconds", "objective", "violation", "optimality")
NO_ANSWER = ("infeasible", "diverged", "interrupted")
FAILED = "failed"


@dataclass(frozen=True)
class JobReport:
    launch_id: str
    number: int
    overrides: Sequence[str]
    sweep_folder: Path | None
    status: str = FAILED
    figures: Mapping[str, float | None] = field(default_factory=dict)


_REPORTS: dict[str, dict[int, JobReport]] = {}  # by launch, and by the number of the job


class JobValue(float):
    """What a job returns to Hydra: a number for a sweeper, which carries the job's report.

    Launchers such as joblib's run jobs in other processes, and `hydra.main` drops what they return. But they must
    unpickle it in the first process, and making one of these is what files its report.
    """

    report: JobReport

    def __new__(cls, value: float, report: JobReport) -> JobValue:
        self = super().__new__(cls, value)
        self.report = _REPORTS.setdefault(report.launch_id, {})[report.number] = report
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return JobValue, (float(self), self.report)


def take_reports(launch_id: str) -> list[JobReport]:
    return [report for _, report in sorted(_REPORTS.pop(launch_id, {}).items())]


def figures_of(record: Mapping[str, Any]) -> dict[str, float | None]:
    """The numbers of a result.json, by name."""
    metrics = {name: float(value) for name, value in record["metrics"].items() if name not in FIGURES}
    verified = {"verified_optimality": record["evidence"]["optimality"]} if "evidence" in record else {}
    return {name: record[name] for name in FIGURES} | verified | metrics


def is_optimising(sweeper: Mapping[str, Any]) -> bool:
    return not str(sweeper.get("_target_")).endswith(".BasicSweeper")


def worst_value(sweeper: Mapping[str, Any]) -> float:
    """For a job without an answer. NaN or an exception would end Optuna's whole sweep."""
    # These are the keys of Optuna's sweeper and of Nevergrad's.
    is_maximised = "maximize" in str(sweeper.get("direction")) or (sweeper.get("optim") or {}).get("maximize")
    return -math.inf if is_maximised else math.inf


def sweep_value(report: JobReport, metric: str, worst: float) -> float:
    if report.status in NO_ANSWER:
        return worst
    value = report.figures.get(metric)
    if value is None:
        known = (name for name, each in report.figures.items() if each is not None)
        raise ValueError(f"sweep_metric: the result is saved, but has no {metric}; {suggest(metric, known)}")
    return worst if math.isnan(value) else float(value)


def sweep_table(reports: Sequence[JobReport]) -> tuple[list[str], list[list[Any]]]:
    """The columns and rows: each job's number, the settings that differ between jobs, and what came of it."""
    settings = [dict(_setting(override) for override in report.overrides) for report in reports]
    keys = dict.fromkeys(key for each in settings for key in each)
    varied = [key for key in keys if len({each.get(key) for each in settings}) > 1]
    figures = list({name: None for report in reports for name, value in report.figures.items() if value is not None})
    rows = [
        [
            report.number,
            *(own.get(key, "") for key in varied),
            report.status,
            *("" if report.figures.get(name) is None else report.figures[name] for name in figures),
        ]
        for report, own in zip(reports, settings, strict=True)
    ]
    return ["job", *varied, "status", *figures], rows


def _setting(override: str) -> tuple[str, str | float]:
    """A number that reads back as it was written is one; anything else, such as 007, stays text."""
    key, _, text = override.lstrip("+").partition("=")
    for kind in (int, float):
        try:
            if str(kind(text)) == text:
                return key, kind(text)
        except ValueError:
            continue
    return key, text
