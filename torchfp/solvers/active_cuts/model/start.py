"""The first model: at the start, or as near to it as the function is defined."""

from __future__ import annotations

import contextlib

import numpy as np
import scipy.optimize
from numpy import ndarray

from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import EPS, excess, norm_inf
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.solvers.active_cuts.inner.choice import SMALL_SIZE
from torchfp.solvers.active_cuts.model.field import HostField, Point
from torchfp.solvers.active_cuts.model.newton import Model
from torchfp.solvers.active_cuts.model.proximal import FULL_DAMPING, LEAST_DAMPING, LIGHT_DAMPING
from torchfp.solvers.base import Expired
from torchfp.structure.field import MISMATCH
from torchfp.trace.autodiff import ERROR_GROWTH

_SHARES_INWARD = (0.0, 0.1, 1.0)  # of the way from the start to a point well inside the bounds
_STRAIGHT = 1e-9  # of the field's change along a line
_DESCENT = {"ftol": 0, "gtol": 1e-10, "maxfun": 300}  # beyond that, Newton's steps are the cheaper way to more digits


def first_model(field: HostField, constraints: Constraints, rows: WorkingSet, is_warm: bool) -> Model:
    x, structure = constraints.start, constraints.structure
    length = max(norm_inf(x), norm_inf(excess(rows.A @ x, rows.lower, rows.upper))) or 1.0
    is_mismatched = False
    for share in (*_SHARES_INWARD, None):  # the last is irregular, since a constant x lies on the kink of x.std()
        z = x + share * (constraints.interior_point(x) - x) if share else x
        start = field.at(flat_host(structure.bounds.beside(structure.space.flat(x))) if share is None else z)
        if not start.is_inside:
            continue
        if not (field.is_affine or structure.field.matches_values(structure.space.flat(start.x), length)):
            is_mismatched = True  # or a clamp lies beside a start on the bounds
            continue
        is_straight = field.is_affine or (
            not structure.field.is_smooth and _looks_affine(field, constraints, start, length)
        )
        point = start if is_straight else _descend(field, constraints, start)
        damping = FULL_DAMPING if point is start and not is_warm else LIGHT_DAMPING
        if is_straight and all(map(constraints.is_polyhedral, range(len(constraints.leaves)))):
            damping = LEAST_DAMPING if constraints.holds_all_rows else LIGHT_DAMPING
        model = Model(field, constraints, length, damping)
        model.fitted = is_straight
        if model.move_to(point):
            return model
    if is_mismatched:
        raise ValueError(MISMATCH)
    if structure.field.last_error is not None:  # a function that raises wherever it is tried may just be wrong
        raise structure.field.last_error
    raise FloatingPointError("the function or its derivative is not finite at the start, nor inside the bounds")


def _looks_affine(field: HostField, constraints: Constraints, start: Point, length: float) -> bool:
    """Whether the field is affine along one line. That only decides the first damping."""
    bounds, x = constraints.structure.bounds, constraints.space.flat(start.x)
    move = flat_host(bounds.short_of(x, bounds.inward(x, length * bounds.pattern()))) - start.x
    middle, end = (field.at(start.x + share * move).value for share in (0.5, 1.0))
    allowed = _STRAIGHT * norm_inf(end - start.value) + ERROR_GROWTH * EPS * norm_inf(end)
    return norm_inf(start.value + end - 2 * middle) <= allowed


def _descend(field: HostField, constraints: Constraints, start: Point) -> Point:
    """A better start by L-BFGS-B for a large objective over bounds alone, which stops at the edge of the domain."""
    has_only_bounds = constraints.holds_all_rows and not (constraints.structure.sets or constraints.fixed_rows)
    if not (field.is_gradient and has_only_bounds and constraints.size >= SMALL_SIZE):
        return start
    best, scale = start, norm_inf(start.value) or 1.0

    def evaluate(z: ndarray) -> tuple[float, ndarray]:
        nonlocal best
        point = field.at(np.clip(z, constraints.floor, constraints.ceiling))
        if not point.is_inside or field.leaves_domain(best, point):
            raise StopIteration
        best = min(best, point, key=lambda each: each.objective or 0.0)
        return (point.objective or 0.0) / scale, point.value / scale

    bounds = scipy.optimize.Bounds(constraints.floor, constraints.ceiling)
    with contextlib.suppress(StopIteration, Expired):
        scipy.optimize.minimize(evaluate, start.x, jac=True, method="L-BFGS-B", bounds=bounds, options=_DESCENT)
    return best
