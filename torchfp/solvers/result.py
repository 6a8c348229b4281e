"""What a run returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from torchfp.evidence.certificate import Certificate as Certificate
from torchfp.evidence.details import Details


class Status(StrEnum):
    """How a run ended. A status equals its string."""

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
    """The outcome of `solve`. `Details` has the fields on convexity, complementarity problems and games.

    Attributes:
        x: The point: a tensor, or a dict of them if the variables are named.
        status, message: How the run ended, and what happened and what to try.
        objective: Its value at x, or None for a problem that has none.
        violation: The largest distance from x to any one constraint.
        method, reason: The method that ran, and why the default solver chose it.
        optimality: The largest of the dual residual, the gap and the error estimate, or None if not measured.
        multipliers: An entry for each constraint, or None if not measured.
        certificate: The proof of `infeasible`.
        history: Equally long lists: `iteration`, `seconds`, `step` and the solver's own numbers.
        working_set: What `warm_start` reuses besides x.
        bound: A bound on the optimal value: a lower one, or with `maximize` an upper one. None if there is none.
    """

    x: Any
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
    working_set: Any = field(default=None, repr=False)
    reason: str = ""
    bound: float | None = None
