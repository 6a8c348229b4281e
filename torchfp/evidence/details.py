"""What a `Result` and an `Evidence` tell of convexity, and of a complementarity problem or a game."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Details:
    """`costs` and `gains` are dicts of numbers for named players, and else tensors with an entry for each player.

    They, `residual` and `shared` are None for a problem that has none.
    """

    convexity: str = "assumed"  # or "proved" or "refuted"; for a field, its monotonicity
    residual: float | None = field(default=None, repr=False)  # the natural one, ‖x - clip(x - F(x))‖∞
    costs: Any = field(default=None, repr=False, compare=False)
    gains: Any = field(default=None, repr=False, compare=False)  # by the best deviation that was found
    shared: tuple[int, ...] | None = field(default=None, repr=False)  # the constraints that tie players together

    @property
    def prices(self) -> dict[int, Any] | None:
        """The multipliers of the shared constraints, by their position among all constraints."""
        multipliers = getattr(self, "multipliers", None)
        return None if self.shared is None or multipliers is None else {i: multipliers[i] for i in self.shared}
