"""What a run returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from torchfp.evidence.certificate import Certificate as Certificate
from torchfp.evidence.details import Details


class Status(StrEnum):
    SOLVED = "solved"  # feasibility and optimality were measured on the user's data and are within tol
    STOPPED = "stopped"  # a paper's rule or a callback ended the run; nothing is claimed about accuracy
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"  # no further progress at this precision
    INFEASIBLE = "infeasible"  # there is a certificate that the sets do not meet
    DIVERGED = "diverged"  # non-finite or unbounded values; x is the last finite iterate


@dataclass(frozen=True)
class Result(Details):
    x: Any  # a tensor, or a dict of them if the variables are named
    status: Status
    message: str
    iterations: int
    seconds: float
    objective: float | None
    violation: float
    method: str
    optimality: float | None = None
    multipliers: list[Any] | None = field(default=None, repr=False)
    certificate: Certificate | None = field(default=None, repr=False)
    history: dict[str, list[float]] = field(default_factory=dict, repr=False)
    working_set: Any = field(default=None, repr=False)  # what `warm_start` reuses besides x
    reason: str = ""  # why the default solver chose this method
    bound: float | None = None  # that the optimal value cannot pass
