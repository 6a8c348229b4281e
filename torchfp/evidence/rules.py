"""The rules of `solved` for a point and its multipliers, by the KKT conditions. docs/verifier.md states them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchfp.evidence.active import DualEstimates
from torchfp.evidence.counterexamples import Counterexamples
from torchfp.evidence.feasibility import primal_residuals
from torchfp.evidence.findings import Evidence, Residuals
from torchfp.evidence.kkt import Kkt
from torchfp.evidence.multipliers import write_multipliers
from torchfp.evidence.newton import newton_distance, newton_steps, rough_distance
from torchfp.evidence.tolerances import ROOM
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import TINY, norm_inf
from torchfp.operators.base import worst
from torchfp.structure.curvature import Curvature
from torchfp.structure.reading import SHORTEST_LENGTH, Structure

OUTSIDE = "x is outside the domain of the function."
UNCHECKED = "That optimality is only an estimate."


def examine(
    structure: Structure,
    point: Tensor,
    dual_estimates: DualEstimates,
    tol: float,
    *,
    jacobian: Curvature | None = None,
    others: Sequence[Tensor] = (),
    solution: Tensor | None = None,
    eps: float = 0.0,
) -> Evidence:
    """The evidence for a flat float64 point, once it is rounded to the user's dtype.

    Args:
        dual_estimates: Multipliers. Wrong ones cannot make a wrong x pass.
        jacobian: The field's Jacobian at or beside the point, if it is at hand.
        others: Points that may be counterexamples, of which the first is the start of a run.
        solution: Another point that has passed with these multipliers.
        eps: The machine epsilon of a dtype to which the point has been rounded already.
    """
    space, field, x = structure.space, structure.field, structure.bounds.clip(point)
    returned = point if space.dtype == point.dtype else space.flat(space.shaped(point))
    violation, primal = primal_residuals(structure, returned, tol)
    if structure.problem.seeks_feasibility:
        idle = write_multipliers(structure, [], np.zeros(len(x)), {})
        return Evidence(violation, 0.0, tol, "", idle, residuals=Residuals(primal, 0.0, 0.0))
    value = field(x)
    if not value.isfinite().all():
        return Evidence(violation, math.inf, tol, OUTSIDE, estimate=math.inf)
    with np.errstate(all="ignore"):
        kkt = Kkt(structure, x, dual_estimates, tol, jacobian or field.curvature(x, value, takes_factor=True), eps)
        found = _by_local_rules(kkt, violation, primal, returned, solution)
        if found.error <= tol:
            return replace(found, objection=Counterexamples(kkt).objection(others))
        if kkt.normals:
            found = replace(found, objection=Counterexamples(kkt).against_projections(dual_estimates))
    # No relative accuracy can be had at the solution 0, so a point that is all but 0 passes if 0 does.
    if 0 < norm_inf(kkt.x) <= tol * SHORTEST_LENGTH and violation <= tol:
        at_zero = examine(structure, 0 * x, dual_estimates, tol, jacobian=jacobian, others=others, eps=eps)
        return replace(at_zero, violation=violation) if at_zero.is_solved else found
    return found


def _by_local_rules(kkt: Kkt, violation: float, primal: float, returned: Tensor, solution: Tensor | None) -> Evidence:
    """The evidence by rules 1 to 4. `returned` is the point after rounding to the user's dtype."""
    tol, known, space = kkt.tol, None if solution is None else flat_host(solution), kkt.structure.space
    residuals, distance = _residuals(kkt, primal, known), 0.0
    if max(residuals[:2]) <= tol:  # only now are the costlier measurements worth taking
        is_overstated, steps = kkt.has_overstated_slopes(), newton_steps(kkt, residuals.gap <= tol)
        is_curved = kkt.objective is not None and not kkt.structure.field.is_affine
        if is_curved and kkt.H.is_diagonal and not kkt.hessians:
            kkt.find_turns()
        elif is_curved and steps is not None and not is_overstated:
            kkt.turns = ROOM * np.abs(steps[0])
        residuals = _residuals(kkt, primal, known) if is_curved or is_overstated else residuals
        distance = newton_distance(kkt, steps) if max(residuals.primal, residuals.dual, residuals.gap) <= tol else 0.0
    if space.dtype != returned.dtype:  # rounding to float32 is allowed only while the objective does not show it
        distance += max(norm_inf(flat_host(returned) - kkt.x) - math.sqrt(tol), 0.0)
    optimality = worst([residuals.dual, residuals.gap, distance])
    if known is not None and optimality > tol:
        way = norm_inf(np.maximum(np.abs(kkt.x - known) - kkt.x_rounding, 0)) / kkt.unit
        optimality = way if way > tol else max(way, residuals.gap)
    optimality = float(optimality)
    parts = kkt.active.with_multipliers(kkt.y)
    multipliers = write_multipliers(kkt.structure, parts, -kkt.residual * kkt.is_at_bound, kkt.normals)
    return Evidence(
        violation, optimality, tol, "", multipliers, rough_distance(kkt), residuals, kkt.bound(optimality <= tol)
    )


def _residuals(kkt: Kkt, primal: float, solution: np.ndarray | None) -> Residuals:
    size = kkt.size
    return Residuals(primal, kkt.dual_residual, kkt.gap(solution) / max(size, TINY), size)
