"""What the verifier has found at one point."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from torchfp.evidence.particulars import Particulars


@dataclass(frozen=True)
class Evidence(Particulars):
    """`violation` is the largest distance to a constraint, and `optimality` the distance to a solution.

    An `objection` is a reason not to believe them, such as a better point or a function that is not convex.
    """

    violation: float
    optimality: float
    tol: float
    objection: str = ""
    multipliers: list[Any] | None = field(default=None, repr=False, compare=False)
    estimate: float = field(default=0.0, repr=False)  # of the optimality, from the residual alone: a search's guide

    @property
    def error(self) -> float:
        return math.inf if math.isnan(self.violation + self.optimality) else max(self.violation, self.optimality)

    @property
    def is_solved(self) -> bool:
        return self.error <= self.tol and not self.objection

    @property
    def figures(self) -> str:
        return f"violation {self.violation:.1e}, optimality {self.optimality:.1e}"

    @property
    def message(self) -> str:
        outcome = "Solved" if self.is_solved else "Not solved"
        return f"{outcome} to {self.tol:g}: {self.figures}. {self.objection}".rstrip()
