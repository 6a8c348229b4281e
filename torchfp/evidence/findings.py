"""What the verifier has found at one point."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchfp.evidence.details import Details


class Residuals(NamedTuple):
    """The relative residuals of rules 1 to 3. `size` is the scale by which the gap was divided.

    `rise` is the share of f that rounding x to the user's dtype adds.
    """

    primal: float
    dual: float
    gap: float
    size: float = 1.0
    rise: float = 0.0


@dataclass(frozen=True)
class Evidence(Details):
    """How nearly one point meets the rules of `solved`.

    Attributes:
        violation: The largest distance to a constraint.
        optimality: The largest of the dual residual, the gap and the estimated distance to a solution.
        tol: The tolerance for both.
        objection: A reason not to believe them, such as a better point or a function that is not convex.
        multipliers: Those with which it was measured, in the form of `Result.multipliers`.
        estimate: A rough distance to a solution, from the Jacobian's diagonal. It only guides a solver.
        residuals: The primal residual, the dual residual and the gap, where they were measured.
        bound: A true bound on the optimal value, or None.
        worst: A sentence that names the most violated constraint, if there is one.
        rounding: A sentence if x is solved only before it is rounded to the user's dtype.
    """

    violation: float
    optimality: float
    tol: float
    objection: str = ""
    multipliers: list[Any] | None = field(default=None, repr=False, compare=False)
    estimate: float = field(default=0.0, repr=False)
    residuals: Residuals | None = field(default=None, repr=False)
    bound: float | None = None
    worst: str = field(default="", repr=False)
    rounding: str = field(default="", repr=False)

    @property
    def error(self) -> float:
        """The largest of the numbers that must be within `tol`; infinite if one is NaN."""
        errors = self.violation, self.optimality, self.residuals.primal if self.residuals else 0.0
        return math.inf if any(map(math.isnan, errors)) else max(errors)

    @property
    def is_solved(self) -> bool:
        return self.error <= self.tol and not (self.objection or self.rounding)

    @property
    def is_final(self) -> bool:
        """Whether a run should end at this point: it is solved, or only its rounding to the user's dtype is not."""
        return self.is_solved or bool(self.rounding)

    @property
    def figures(self) -> str:
        """The residuals as text for a message."""
        if self.residuals is None:
            return f"primal residual {self.violation:.1e}, optimality {self.optimality:.1e}"
        primal, dual, gap, _, rise = self.residuals
        text = f"primal residual {primal:.1e}, dual residual {dual:.1e}, gap {gap:.1e}"
        if self.optimality > max(dual, gap, self.tol):
            text += f", distance to a solution about {self.optimality:.1e}"
        return f"{text}; rounding x to float32 adds {rise:.1e} of f" if rise > self.tol else text

    @property
    def message(self) -> str:
        outcome = "Solved" if self.is_solved else "Not solved"
        reasons = self.worst, self.objection, self.rounding
        return " ".join(filter(None, (f"{outcome} to {self.tol:g}: {self.figures}.", *reasons)))
