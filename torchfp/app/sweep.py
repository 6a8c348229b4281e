"""What the jobs of one command came to: their reports, and their values for a sweeper."""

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
    """How one job ended. `sweep_folder` is None outside a sweep."""

    launch_id: str
    number: int
    overrides: Sequence[str]
    sweep_folder: Path | None
    status: str = FAILED
    figures: dict[str, float] = field(default_factory=dict)


_REPORTS: dict[str, dict[int, JobReport]] = {}  # by launch, and by the number of the job


class JobValue(float):
    """What a job returns to Hydra: a number for a sweeper, which carries the job's report.

    Launchers such as joblib's run jobs in other processes, and Hydra drops what they return. But they must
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


def figures_of(record: Mapping[str, Any]) -> dict[str, float]:
    """The numbers of a result.json, by name."""
    figures = {name: record.get(name) for name in FIGURES}
    figures["verified_optimality"] = record.get("evidence", {}).get("optimality")
    figures |= {name: float(value) for name, value in record.get("metrics", {}).items() if name not in FIGURES}
    return {name: value for name, value in figures.items() if value is not None}


def is_optimising(sweeper: Mapping[str, Any]) -> bool:
    return not str(sweeper.get("_target_")).endswith(".BasicSweeper")


def worst_value(sweeper: Mapping[str, Any]) -> float:
    """The value of a job without an answer. NaN or an exception would end Optuna's whole sweep."""
    # These are the keys of Optuna's sweeper and of Nevergrad's.
    is_maximised = "maximize" in str(sweeper.get("direction")) or (sweeper.get("optim") or {}).get("maximize")
    return -math.inf if is_maximised else math.inf


def sweep_value(report: JobReport, metric: str, worst: float) -> float:
    """The job's figure `metric`, or `worst` if it has no answer."""
    if report.status in NO_ANSWER:
        return worst
    if metric not in report.figures:
        raise ValueError(f"sweep_metric: the result is saved, but has no {metric}; {suggest(metric, report.figures)}")
    return worst if math.isnan(report.figures[metric]) else report.figures[metric]
