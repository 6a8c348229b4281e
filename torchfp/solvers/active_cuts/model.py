"""The outer loop: an affine model of the field, with a proximal term where it needs one, and a line search."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.solvers.active_cuts.arrays import peak
from torchfp.solvers.active_cuts.consistency import MISMATCH, gradient_matches, rise_fits_slopes
from torchfp.solvers.active_cuts.constraints import Constraints
from torchfp.solvers.active_cuts.curvature import Curvature
from torchfp.solvers.active_cuts.field import Field
from torchfp.solvers.active_cuts.subproblem import SHORTEST_LENGTH, length_of, variable_scales

LEAST_DAMPING = 1e-8
_SHORT_OF_THE_EDGE = 0.99


class Model:
    """`value + H(z - x)`, where H is the Jacobian at x plus the proximal term."""

    def __init__(self, field: Field, constraints: Constraints, x: ndarray, length: float, damping: float) -> None:
        self.field, self.constraints, self.first_length, self.damping = field, constraints, length, damping
        self.step = np.inf  # the length of the last full step, relative to x
        self.fitted = field.is_affine  # whether the Jacobian held over that step
        self.met_kink, self._hard_steps = False, 0
        self.field_moved = False  # whether the last step, however short, changed the field
        self.fixed_proximity: float | None = None  # makes every step a plain proximal subgradient step
        self._runaway, self._steady, self._last_move = 0, -1, np.inf
        inside = constraints.interior_point(x)
        for share in (0.0, 0.1, 1.0):
            start = x + share * (inside - x)
            if self._move_to(start, field(start)):
                if not self.matches_gradient():
                    raise ValueError(MISMATCH)
                return
        raise FloatingPointError("the function or its derivative is not finite at the start, nor inside the bounds")

    def matches_gradient(self) -> bool:
        return gradient_matches(self.field, self.constraints, self.x, self.value, max(peak(self.x), self.first_length))

    @property
    def is_exact(self) -> bool:
        return self.field.is_affine and not self.is_proximal

    @property
    def is_unbounded(self) -> bool:
        """Whether the iterates run away although the proximal term has all but vanished."""
        growth = peak(self.x) / max(1.0, self.first_length)
        if self.is_proximal:
            return growth > 1e15 or (self._runaway >= 10 and growth > 1e6)
        return self._runaway >= 20 and growth > 1e15

    @property
    def is_drifting(self) -> bool:
        """Whether the proximal term may still be hiding a direction in which the field is very weak."""
        return self.is_proximal and self.step > 1e-5 and self._steady < 2

    def relinearize(self) -> None:
        """Begin anew at x, with a field that has changed."""
        self.met_kink, self._hard_steps = False, 0
        self._move_to(self.x, self.field(self.x))

    def advance(self, target: ndarray) -> None:
        """Move toward the solution of the model."""
        move = target - self.x
        size = peak(move)
        self.step = size / length_of(target)
        is_open = np.isinf(np.where(move > 0, self.constraints.ceiling, self.constraints.floor))
        keeps_going = size >= 0.99 * self._last_move and self.step > 1e-5
        self._runaway = self._runaway + 1 if keeps_going and peak(move[is_open]) > 1e-3 * size else 0
        self._steady = self._steady + 1 if self.damping <= LEAST_DAMPING and size < 2 * self._last_move else 0
        self._last_move = size
        value, predicted = self._reached(target), self.jacobian @ move
        holds = True  # beyond what rounding could explain
        if not self.field.is_affine:
            error, eps = np.abs(value - self.value - predicted), self.constraints.space.eps
            noise = 100 * eps * (np.abs(self.value) + self.jacobian.sizes * np.abs(target))
            self.fitted = bool((error <= 1e-7 * np.abs(predicted) + noise).all())
            self.field_moved = not peak(value - self.value) <= 1e-3 * peak(self.value) + 0.01 * peak(noise)
            holds = not self.field_moved or peak(error) <= 1e-3 * peak(predicted)
        if (self.fitted and holds) or (self.fixed_proximity is not None and np.isfinite(value).all()):
            if self.damping > LEAST_DAMPING:
                self.damping = max(0.01 * self.damping, LEAST_DAMPING) if self.step > 1e-3 else LEAST_DAMPING
            elif self.step > 1e-5:
                self.damping = max(0.01 * self.damping, LEAST_DAMPING**2)
            self._move_to(target, value, self.jacobian)
            return
        t, value = self._line_search(target, value, predicted)
        if t > 0.5:
            self.damping = max(0.1 * min(self.damping, 10 * self.step), LEAST_DAMPING)
        elif t < 0.1:
            self.damping = max(self.damping, 1e-2 / self.step) / max(t, 1e-3)
        self._hard_steps = self._hard_steps + 1 if self.damping >= 10 else 0
        self.met_kink |= self._hard_steps >= 6  # zigzagging across one
        for _ in range(30):
            if self._move_to(self._along(target, t), value):
                return
            t *= _SHORT_OF_THE_EDGE if t == 1 else 0.5
            value = self._reached(self._along(target, t))
        raise FloatingPointError("the function or its derivative is not finite along the step")

    def _reached(self, point: ndarray) -> ndarray:
        """The field at a trial point; NaN if the way there leaves the function's domain."""
        value = self.field(point)
        if np.isfinite(value).all() and not rise_fits_slopes(self.field, self.x, self.value, point, value):
            return value * np.nan
        return value

    def _along(self, target: ndarray, t: float) -> ndarray:
        point = target if t == 1 else self.x + t * (target - self.x)
        return np.clip(point, self.constraints.floor, self.constraints.ceiling)

    def _line_search(self, target: ndarray, value: ndarray, predicted: ndarray) -> tuple[float, ndarray]:
        """Shorten the step while the model's error outweighs the change that it predicts.

        This is a search on the Lagrangian with the new multipliers, so it needs neither values of an objective nor a
        feasible x.
        """
        move, weights = target - self.x, self.stiffness**-0.5
        total = self.H @ move
        is_blind = self.fixed_proximity is not None or self.step < 100 * self.constraints.space.eps
        low, high, t, kept = 0.0, 1.0, 1.0, self.value
        for turn in range(60):
            error = value - self.value - t * predicted
            if not np.isfinite(value).all():
                overshoot = np.inf
            elif is_blind or (self.jacobian.symmetric and t > 0.9 and value @ move <= 0):
                return t, value
            elif self.jacobian.symmetric:
                overshoot = error @ move / max(total @ move, 1e-300) - (1 - t)
            else:
                missed, expected = (float(np.linalg.norm(weights * part)) for part in (error, t * total))
                overshoot = missed / max(expected, 1e-300) - 0.5
            if overshoot <= 0.3 and (overshoot >= -0.6 or t > 0.9 or not self.jacobian.symmetric):
                return t, value
            if overshoot <= 0.3:
                low, kept = t, value
            else:
                high, is_jump = t, overshoot < np.inf
            if high - low <= 1e-7 * high or high * self.step < self.constraints.space.eps:
                break
            if turn == 0 and overshoot == np.inf:
                t = _SHORT_OF_THE_EDGE
            else:
                t = (low + high) / 2 if low > 0.1 * high else (low * high) ** 0.5 if low else high / 2 ** (1 + turn / 2)
            value = self._reached(self._along(target, t))
        if low == 0 and not is_jump:
            raise FloatingPointError("the function is not finite along the step")
        self.met_kink |= is_jump
        return low, kept

    def _move_to(self, x: ndarray, value: ndarray, jacobian: Curvature | None = None) -> bool:
        if not np.isfinite(value).all():
            return False
        jacobian = jacobian or self.field.curvature(x)
        if jacobian is None:
            return False
        self.x, self.value, self.jacobian = x, value, jacobian
        sizes, length = (jacobian.sizes, max(peak(x), self.first_length if self.step > 1e-3 else SHORTEST_LENGTH))
        slopes = np.abs(value) / length
        self.stiffness = variable_scales(slopes, sizes, peak(slopes))
        least = max(1e-10, 100 * self.constraints.space.eps)
        is_damped = self.fixed_proximity is not None or (self.damping > 1 and not self.fitted)
        known = jacobian.least_curvatures
        needed = 1e3 * min(least, 1e-9) * np.maximum(sizes, 1e-2 * slopes)
        self.is_proximal = is_damped or known is None or not (known > needed).all()
        self.H = jacobian
        if self.is_proximal:
            proximity = self.damping * np.minimum(peak(slopes), 100 * self.stiffness) + least * self.stiffness
            self.H = _convexified(jacobian, proximity + (self.fixed_proximity or 0.0), self.stiffness)
        return True


def _convexified(jacobian: Curvature, proximity: ndarray, stiffness: ndarray) -> Curvature:
    """The Jacobian plus the proximal term, which grows if rounding or a non-convex function needs it to."""
    H = jacobian.shifted(proximity)
    if H.is_diagonal:
        return Curvature(np.abs(jacobian.diagonal) + proximity)
    if H.symmetric and not H.products and not sp.issparse(H.matrix):
        for power in range(-8, 9):
            if H.cholesky is not None:
                break
            H = jacobian.shifted(proximity + 10.0**power * stiffness)
    return H
