"""The contents of result.json."""

from statistics import fmean
from typing import Any

import torchfp as fp
from torchfp.experiments.base import Metrics, Study

FORMAT_VERSION = 1
Record = dict[str, Any]

_WORST_FIRST = ("interrupted", "diverged", "infeasible", "stalled", "time_limit", "max_iter", "stopped", "solved")
_OF_THE_WORST = ("status", "message", "method", "reason")
# How each other field of several cases becomes that of the job.
_COMBINED: dict[str, Any] = {
    "iterations": max,
    "seconds": sum,
    "objective": fmean,
    "bound": fmean,
    "violation": max,
    "optimality": max,
    "convexity": lambda values: min(values, key=("refuted", "assumed", "proved").index),
}


def case_record(name: str, result: fp.Result, seconds: float, evidence: fp.Evidence | None, metrics: Metrics) -> Record:
    """What is kept of one case. It holds no tensors, so a fold's data is freed before the next is made."""
    record = {"name": name} | {field: getattr(result, field) for field in (*_OF_THE_WORST, *_COMBINED)}
    if evidence is not None:
        fields = "is_solved", "violation", "optimality", "message"
        record["evidence"] = {field: getattr(evidence, field) for field in fields}
    return record | {"status": result.status.value, "seconds": seconds, "metrics": metrics}


def job_record(cases: list[Record], study: Study, **more: Any) -> Record:
    """The record of a job, from those of the cases that were begun, and with `more` fields."""
    worst = min(cases, key=lambda case: _WORST_FIRST.index(case["status"]))
    record = {"format_version": FORMAT_VERSION} | {field: worst[field] for field in _OF_THE_WORST}
    for field, rule in _COMBINED.items():
        values = [case[field] for case in cases]
        record[field] = None if None in values else rule(values)
    if all("evidence" in case for case in cases):
        record["evidence"] = max((case["evidence"] for case in cases), key=_badness)
    if len(cases) < len(study.names):
        message = f"Interrupted; the figures cover {len(cases)} of {len(study.names)} cases."
        record |= {"status": "interrupted", "message": message}
    return record | more | {"data": study.data} | ({"cases": cases} if len(study.names) > 1 else {})


def has_failed(status: str, solver: fp.Solver) -> bool:
    """A limit is a failure only for a solver that could have said `solved`. The others are meant to run into one."""
    return status in ("diverged", "infeasible", "stalled") or (
        solver.certifies and status in ("time_limit", "max_iter")
    )


def _badness(evidence: Record) -> tuple[bool, float]:
    return not evidence["is_solved"], max(evidence["violation"], evidence["optimality"])
