"""The outer iteration: damped Newton steps to the solution of an affine model of the field over the working set."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy import ndarray

from torchfp.linalg.arrays import TINY, norm_inf
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.solvers.active_cuts.inner.subproblem import SLACK_ROUNDING
from torchfp.solvers.active_cuts.model import line_search
from torchfp.solvers.active_cuts.model.absorbed import Equations, clipped_gradient
from torchfp.solvers.active_cuts.model.drift import BEYOND_DIGITS, MOVING, Drift
from torchfp.solvers.active_cuts.model.field import HostField, Point
from torchfp.solvers.active_cuts.model.proximal import (
    CLIMBS,
    LEAST_DAMPING,
    NEARLY_THERE,
    Damping,
    diagonal_scaling_of,
    is_definite,
    with_proximal_term,
)
from torchfp.structure.curvature import Curvature
from torchfp.trace.autodiff import ERROR_GROWTH

_FITTED = 1e-7  # of the predicted change: with a smaller error the field is affine for all that matters
_UNCHANGED = 1e-3  # of the field
_CURVED = 1e-10  # of the Jacobian's own sizes; less curvature along a move may be rounding
_RETREATS = 30  # from a point where the value is finite but the derivative is not


class Model:
    """The model `gradient + H(z - x)` of the field, where H is the Jacobian at x plus any proximal term."""

    point: Point
    _before_climb: Point  # where steps began to go uphill, along the field

    def __init__(self, field: HostField, constraints: Constraints, length: float, damping: float) -> None:
        self.field, self.constraints, self.first_length = field, constraints, length
        self.inner_tolerance = constraints.inner_tolerance
        self.damping, self.drift = Damping(damping), Drift()
        self.step = np.inf  # the length of the last full step, relative to x
        self.fitted = field.is_affine  # whether the Jacobian held over that step
        self.field_moved = False  # whether that step, however short, changed the field
        self.jumps = 0  # long steps that ended where the slope jumps
        self.equations: Equations | None = None  # those whose normals are taken out of the field
        self._clips = True

    @property
    def x(self) -> ndarray:
        return self.point.x

    @property
    def is_exact(self) -> bool:
        return self.field.is_affine and not self.is_proximal

    @property
    def meets_kinks(self) -> bool:
        return self.jumps > 0 or self.damping.zigzags

    @property
    def is_unbounded(self) -> bool:
        return self.drift.is_unbounded(norm_inf(self.x) / max(1.0, self.first_length), self.is_proximal)

    @property
    def is_drifting(self) -> bool:
        """Whether the proximal term may still be hiding a direction in which the field is very weak."""
        return self.is_proximal and self.step > MOVING and not self.drift.is_steady

    def move_to(self, point: Point, jacobian: Curvature | None = None) -> bool:
        """Build the model at this point.

        Returns False, and changes nothing, if the field or its Jacobian is not finite.
        """
        jacobian = jacobian or (self.field.curvature(point) if point.is_inside else None)
        if jacobian is None:
            return False
        self.point, self.jacobian = point, jacobian
        self.gradient, H = self._along(point.value), self.equations.restricted(jacobian) if self.equations else jacobian
        least = min(self.first_length, self.inner_tolerance.longest) if self.step > NEARLY_THERE else 0.0
        length = max(self.inner_tolerance.length(point.x), least, self.drift.runaway_size)
        self.is_at_bound = self.constraints.held_by_bounds(point.x, self.gradient)
        gradient = (
            clipped_gradient(self.gradient, self.is_at_bound, norm_inf(H.sizes) * length)
            if self._clips
            else self.gradient
        )
        self._is_clipped, self.gradient = gradient != self.gradient, gradient
        slopes = np.abs(self.gradient) / length
        self.diagonal_scaling = diagonal_scaling_of(slopes, H.sizes)
        self.is_proximal = self.damping.is_needed(self.fitted) or not is_definite(H, slopes)
        eps, shift = self.constraints.space.eps, self.constraints.structure.field.shift
        if self.is_proximal:
            H = with_proximal_term(H.shifted(shift), self.damping, slopes, self.diagonal_scaling, eps)
        self.H = H
        return True

    def jump_to(self, point: Point) -> None:
        """Move to a point that was found without the model, if that is inside the domain."""
        if point.is_inside and not self.field.leaves_domain(self.point, point):
            self.damping.weight = LEAST_DAMPING
            self.move_to(point, self.jacobian if self._fits(point, self.jacobian @ (point.x - self.x)) else None)

    def take_out_equations(self, rows: WorkingSet) -> None:
        """From now on, remove the equations' normals from the field, if it is mostly a multiple of them."""
        if self.equations is None:
            self.equations = Equations.if_dominant(rows, self.point.value, self.jacobian, self.is_at_bound)
            if self.equations:
                self.move_to(self.point, self.jacobian)

    def advance(self, target: ndarray) -> None:
        """Move toward `target`, the solution of the model, as far as the line search allows."""
        move = target - self.x
        size = norm_inf(np.maximum(np.abs(move) - SLACK_ROUNDING * np.abs(target), 0))
        is_open = np.isinf(np.where(move > 0, self.constraints.ceiling, self.constraints.floor))
        self.step = size / self.inner_tolerance.length(target)
        predicted, is_undamped = self.jacobian @ move, self.damping.weight <= LEAST_DAMPING
        self.drift.record(size, norm_inf(move[is_open]), self.step, is_undamped, self._has_end(move, predicted))
        tolerance = self.inner_tolerance.tol * self.inner_tolerance.length(target)
        self._clips &= norm_inf(move[self._is_clipped]) <= tolerance  # an entry that moves needs its true gradient
        self.damping.after_direction(predicted @ move < -_UNCHANGED * self.gradient @ move < 0, self.step)
        if self.damping.climbs == 1:
            self._before_climb = self.point
        elif self.damping.climbs == CLIMBS and self.move_to(self._before_climb):
            return
        point_at = partial(self._point_at, target, predicted)
        end = point_at(1.0)
        if self._holds_up_to(end, predicted):
            self.damping.after_exact_step(self.step)
            self.move_to(end, self.jacobian)
            return
        overshoot = partial(self._overshoot, move, predicted)
        found = line_search.search(
            self.point, end, point_at, overshoot, self.constraints.space.eps / max(self.step, TINY)
        )
        self.damping.after_search(found.t, self.step)
        self.jumps += found.is_at_jump and self.step > MOVING
        t, point = found.t, found.point
        for _ in range(_RETREATS):
            if self.move_to(point):
                return
            t *= line_search.SHORT_OF_THE_EDGE if t == 1 else 0.5
            point = point_at(t)
        raise FloatingPointError("the function or its derivative is not finite along the step")

    def _has_end(self, move: ndarray, predicted: ndarray) -> bool:
        """Whether an affine field changes its sign along the move before x has lost all its digits."""
        curvature, descent = predicted @ move, -self.gradient @ move
        is_curved = self.fitted and curvature > _CURVED * (self.jacobian.sizes @ move**2)
        return bool(is_curved and descent * norm_inf(move) < BEYOND_DIGITS * max(1.0, self.first_length) * curvature)

    def _along(self, vector: ndarray) -> ndarray:
        return self.equations.along(vector) if self.equations else vector

    def _point_at(self, target: ndarray, predicted: ndarray, t: float) -> Point:
        """The point at the share t of the step. Its value is NaN if the way there leaves the function's domain."""
        x = target if t == 1 else self.x + t * (target - self.x)
        point = self.field.at(np.clip(x, self.constraints.floor, self.constraints.ceiling))
        if point.is_inside and not self._fits(point, t * predicted) and self.field.leaves_domain(self.point, point):
            return point._replace(value=point.value * np.nan)
        return point

    def _noise(self, point: Point) -> ndarray:
        eps = self.constraints.space.eps
        return ERROR_GROWTH * eps * (np.abs(self.point.value) + self.jacobian.sizes * np.abs(point.x))

    def _fits(self, point: Point, predicted: ndarray) -> bool:
        error = np.abs(point.value - self.point.value - predicted)
        return self.field.is_affine or bool((error <= _FITTED * np.abs(predicted) + self._noise(point)).all())

    def _holds_up_to(self, end: Point, predicted: ndarray) -> bool:
        """Whether the Jacobian predicted the field at `end`, so that it can be kept. Sets `fitted` and `field_moved`.

        An error within rounding still counts if it is most of the change.
        """
        if self.field.is_affine:
            return True
        change, value = end.value - self.point.value, self.point.value
        self.fitted = self._fits(end, predicted)
        unchanged = _UNCHANGED * norm_inf(value) + norm_inf(self._noise(end)) / ERROR_GROWTH
        self.field_moved = not norm_inf(change) <= unchanged
        is_predicted = norm_inf(change - predicted) <= _UNCHANGED * norm_inf(predicted)
        return self.fitted and (not self.field_moved or is_predicted)

    def _overshoot(self, move: ndarray, predicted: ndarray, t: float, point: Point) -> float:
        """How far the share t overshoots: by the Lagrangian's slope, or without a gradient by the model's error."""
        if self.step < ERROR_GROWTH * self.constraints.space.eps:
            return 0.0  # too short to measure, so it is accepted
        total, error = self.H @ move, self._along(point.value - self.point.value - t * predicted)
        if self.jacobian.symmetric:
            still_falls = t > line_search.NEARLY_FULL and self._along(point.value) @ move <= 0
            return 0.0 if still_falls else error @ move / max(total @ move, TINY) - (1 - t)
        weights = ~(self.is_at_bound & (move == 0)) * self.diagonal_scaling**-0.5
        missed, expected = (float(np.linalg.norm(weights * part)) for part in (error, t * total))
        return missed / max(expected, TINY) - 0.5
