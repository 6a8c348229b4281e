"""The fields that `Result` and `Evidence` share: convexity, and the measures of a complementarity problem or game."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Details:
    """Findings besides the residuals. All but `convexity` are None for a problem that has none.

    Attributes:
        convexity: "proved", "assumed" or "refuted"; for a field, its monotonicity.
        residual: The natural residual ‖x - clip(x - F(x))‖∞ of a complementarity problem.
        costs: Each player's cost: a dict of numbers for named players, and else a tensor.
        gains: What each player gains by the best deviation that was found, in the same form.
        shared: The positions of the constraints that couple players.
    """

    convexity: str = "assumed"
    residual: float | None = field(default=None, repr=False)
    costs: Any = field(default=None, repr=False, compare=False)
    gains: Any = field(default=None, repr=False, compare=False)
    shared: tuple[int, ...] | None = field(default=None, repr=False)

    @property
    def prices(self) -> dict[int, Any] | None:
        """The multipliers of the shared constraints, by their position among all constraints."""
        multipliers = getattr(self, "multipliers", None)
        return None if self.shared is None or multipliers is None else {i: multipliers[i] for i in self.shared}
