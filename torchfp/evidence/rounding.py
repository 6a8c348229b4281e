"""What rounding a solution to the user's dtype may cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchfp.evidence.findings import Evidence
from torchfp.evidence.tolerances import NEAR, ROOM, Tolerances
from torchfp.structure.bounds import Bounds
from torchfp.structure.space import Space

Level = Callable[[Tensor], float | None]
_ADVICE = "use float64 data, centre and scale the variables, or ask for a larger tol"


def after_rounding(
    found: Evidence, x: Tensor, space: Space, bounds: Bounds, objective: Level, violation: Callable[[Tensor], float]
) -> Evidence:
    """The evidence for x, with `rounding` set if rounding alone violates a constraint or raises the objective too far.

    The rise may exceed tol·|f| only if rounding costs an x of size 100 as much, and 100·tol·|f| only if it costs an x
    of size 1 as much. An objective that is all rounding may rise freely.
    """
    if space.dtype == x.dtype or found.objection or not found.residuals:
        return found
    is_stationary = max(found.residuals.dual, found.residuals.gap) <= found.tol
    if is_stationary and found.violation > found.tol and violation(x) <= min(found.tol, NEAR * found.violation):
        return replace(
            found, rounding=f"Rounding x to float32 violates a constraint by {found.violation:.1e}: {_ADVICE}."
        )
    if not found.is_solved or not (level := objective(x)):
        return found

    def rise(move: Tensor) -> float:
        """Without its linear part, which is the price of the constraints' own rounding."""
        return sum(objective(bounds.clip(z)) or 0.0 for z in (x + move, x - move)) / 2 - level

    share = rise(space.flat(space.shaped(x)) - x) / abs(level)
    move = space.data_eps * Tolerances(x, found.tol).unit * bounds.pattern()
    if not found.tol < share < 1 / ROOM or all(
        share <= found.tol / (NEAR * size) or share <= rise(size * move) / abs(level) for size in (1, 1 / NEAR)
    ):
        return replace(found, residuals=found.residuals._replace(rise=share))
    return replace(found, rounding=f"Rounding x to float32 raises f by {share:.1e} of its value: {_ADVICE}.")
