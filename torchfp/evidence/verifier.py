"""The verifier's rules, in the order in which they are applied."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchfp.evidence import optimality
from torchfp.evidence.conditioning import weak_distance
from torchfp.evidence.feasibility import violation_of
from torchfp.evidence.findings import Evidence
from torchfp.evidence.multipliers import write_multipliers
from torchfp.evidence.ruler import Ruler, peak, shrunk
from torchfp.evidence.sensitivity import Sensitivity
from torchfp.evidence.supports import Claims, Supports
from torchfp.evidence.witnesses import Hearing
from torchfp.structure.reading import Structure

OUTSIDE = "x is outside the domain of the function."
UNCHECKED = "That optimality is only an estimate."


def examine(
    structure: Structure,
    point: Tensor,
    claims: Claims,
    tol: float,
    *,
    witnesses: Sequence[Tensor] = (),
    closer_below: float = math.inf,
    searches: bool = False,
    expired: Callable[[], bool] = bool,
) -> Evidence:
    """The evidence for a flat float64 point, once it is rounded to the user's dtype.

    Args:
        claims: Where to look for the forces that hold x. Wrong ones cannot make a wrong x pass.
        witnesses: Other points that are known, such as the start of a run.
        closer_below: The local model is solved only if a guess at the optimality is at most this.
        searches: Whether the point is all that is known: it has no more digits, and the claims may be incomplete.
    """
    space, field, x = structure.space, structure.field, structure.bounds.clip(point)
    returned = point if space.dtype == point.dtype else space.flat(space.shaped(point))
    violation, ruler = violation_of(structure, returned, tol), Ruler(x, tol, space.data_eps if searches else 0.0)
    if structure.problem.seeks_feasibility:
        nothing = x.new_zeros(len(x))
        idle, _ = optimality.bound(Supports(structure, x, ruler, {}), nothing, Sensitivity(nothing, nothing, 0.0), 0.0)
        return Evidence(violation, 0.0, tol, "", write_multipliers(idle.balance, idle.forces))
    value, objective = field.evaluate(x)
    if not math.isfinite(peak(value)):
        return Evidence(violation, math.inf, tol, OUTSIDE, estimate=math.inf)

    supports = Supports(structure, x, ruler, claims)
    unrounded = violation_of(structure, x, tol) if returned is not point and supports.has_foreign_cuts else violation
    sensitivity = Sensitivity.of(field, x, value, ruler)
    found, residual = optimality.bound(supports, value, sensitivity, unrounded)
    guess = max(residual.guess(), residual.leaning(unrounded)) / ruler.unit
    if not found.distance <= ruler.reach and guess > closer_below:
        return Evidence(violation, guess, tol, UNCHECKED, write_multipliers(found.balance, found.forces), guess)
    found = optimality.look_closer(found, supports, unrounded, searches, expired)

    moved = 0.0 if returned is x else peak(shrunk(returned - x, Ruler(x, tol, space.data_eps).blur))
    distance, reason = (found.distance + moved) / ruler.unit, ""
    if max(violation, distance) <= tol:
        distance = max(distance, weak_distance(found.balance, found.forces, expired) / ruler.unit)
    if max(violation, distance) <= tol:
        reason = Hearing(found.balance, found.forces, objective).objection(witnesses, found.move)
    return Evidence(violation, distance, tol, reason, write_multipliers(found.balance, found.forces), guess)
