"""The contents of result.json."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import torchfp as fp
from torchfp.experiments.base import Metrics, Report, Study

FORMAT_VERSION = 1
# A job with several cases has the status of its worst.
WORST_FIRST = ("interrupted", "diverged", "infeasible", "stalled", "time_limit", "max_iter", "stopped", "solved")
_LEAST_CONVEX_FIRST = ("refuted", "assumed", "proved")


@dataclass(frozen=True)
class Outcome:
    """What is kept of one case. It holds no tensors, so a fold's data is freed before the next is made."""

    name: str
    scalars: dict[str, Any]
    report: Report
    evidence: fp.Evidence | None = None

    @classmethod
    def of(
        cls, name: str, result: fp.Result, seconds: float, report: Report, evidence: fp.Evidence | None = None
    ) -> Outcome:
        scalars = {
            "status": result.status.value,
            "message": result.message,
            "method": result.method,
            "reason": result.reason,
            "iterations": result.iterations,
            "seconds": seconds,
            "objective": result.objective,
            "bound": result.bound,
            "violation": result.violation,
            "optimality": result.optimality,
            "convexity": result.convexity,
        }
        return cls(name, scalars, report, evidence and replace(evidence, multipliers=None))


def job_record(
    outcomes: list[Outcome], study: Study, metrics: Metrics, total_seconds: float, kernel_seconds: float = 0.0
) -> dict[str, Any]:
    record = {
        "format_version": FORMAT_VERSION,
        **_combined([outcome.scalars for outcome in outcomes]),
        **_worst_evidence(outcomes),
        "total_seconds": total_seconds,
        "kernel_seconds": kernel_seconds,
        "metrics": metrics,
        "data": study.data,
    }
    if len(outcomes) < len(study.names):
        record["status"] = "interrupted"
        record["message"] = f"Interrupted; the figures cover {len(outcomes)} of {len(study.names)} cases."
    if len(study.names) > 1:
        record["cases"] = [
            {"name": each.name, **each.scalars, **_worst_evidence([each]), "metrics": each.report.metrics}
            for each in outcomes
        ]
    return record


def has_failed(status: str, solver: fp.Solver) -> bool:
    """A limit is a failure only for a solver that could have said `solved`. The others are meant to run into one."""
    return status in ("diverged", "infeasible", "stalled") or (
        solver.certifies and status in ("time_limit", "max_iter")
    )


def _worst_evidence(outcomes: list[Outcome]) -> dict[str, Any]:
    """The field `evidence`, if every case was verified."""
    found = [each.evidence for each in outcomes if each.evidence is not None]
    if len(found) < len(outcomes):
        return {}
    worst = max(found, key=lambda evidence: (not evidence.is_solved, evidence.error))
    return {"evidence": {name: getattr(worst, name) for name in ("is_solved", "violation", "optimality", "message")}}


def _combined(cases: list[dict[str, Any]]) -> dict[str, Any]:
    combined = dict(min(cases, key=lambda case: WORST_FIRST.index(case["status"])))
    rules: dict[str, Any] = {
        "iterations": max,
        "seconds": sum,
        "objective": fmean,
        "bound": fmean,
        "violation": max,
        "optimality": max,
    }
    for name, rule in rules.items():
        values = [case[name] for case in cases]
        combined[name] = None if None in values else rule(values)
    return combined | {"convexity": min((case["convexity"] for case in cases), key=_LEAST_CONVEX_FIRST.index)}
