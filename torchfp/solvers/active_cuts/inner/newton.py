"""The general inner method: a proximal augmented Lagrangian with semismooth Newton steps.

It takes fields that are not gradients, Jacobians known only by their products, and sets with a projection.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchfp.operators.cuts import row_norms
from torchfp.solvers.active_cuts.arrays import EPS, excess, inverse, peak, scale_columns
from torchfp.solvers.active_cuts.curvature import Curvature
from torchfp.solvers.active_cuts.inner.linear import Bend, solve_newton
from torchfp.solvers.active_cuts.subproblem import Solution, Subproblem, length_of

_FIRST_PENALTY, _LARGEST_PENALTY = 10.0, 1e8
_NEWTON_STEPS = 40
_MULTIPLIER_UPDATES = 60


class AugmentedLagrangian:
    name = "augmented Lagrangian with Newton steps"

    def __init__(self) -> None:
        self._penalty = _FIRST_PENALTY

    def solve(self, sub: Subproblem, guess: Solution) -> Solution:
        best, error = self._iterate(sub, guess, max(_FIRST_PENALTY, min(self._penalty / 100, 1e3)))
        # Where the constraints barely meet, multipliers from a rough round can be huge and shrink only slowly.
        if error > 100 * max(sub.accuracy, 1e-11) and peak(guess.y) > 1e3 * peak(sub.field(best.x)):
            again, other = self._iterate(sub, best.without_multipliers(), _FIRST_PENALTY)
            return again if other < error else best
        return best

    def _iterate(self, sub: Subproblem, guess: Solution, penalty: float) -> tuple[Solution, float]:
        factors = not sub.fills_in
        current, best, least, setbacks = guess, guess, sub.error(guess, sharp=True), 0
        last_error, ceiling = least, _LARGEST_PENALTY
        for _ in range(_MULTIPLIER_UPDATES):
            if least <= sub.accuracy or setbacks >= 6 or sub.expired():
                break
            equation = PenaltyEquation(sub, current, penalty, penalty**-1.5, factors)
            following, steps = equation.solve(0.1 * sub.accuracy, relative=0.03)
            error = sub.error(following, sharp=True)
            has_failed = steps == _NEWTON_STEPS
            if not has_failed or error < last_error * (3 if sub.H.symmetric else 1):
                current = following
            ceiling = penalty / 4 if has_failed else min(ceiling * (2 if steps <= 8 else 1), _LARGEST_PENALTY)
            if has_failed:
                penalty = ceiling
            elif error > 0.03 * last_error and not equation.at_rounding:
                penalty = min(penalty * (10 if steps <= 8 else 3), ceiling)
            elif equation.at_rounding and error > 0.3 * last_error:
                penalty = max(_FIRST_PENALTY, penalty / 10)  # the penalty magnifies rounding
            has_tried_all = penalty == _LARGEST_PENALTY or equation.at_rounding or has_failed
            setbacks = 0 if error < 0.7 * least else setbacks + has_tried_all
            if error < least:
                best, least = following, error
            last_error = error if current is following else last_error
        self._penalty = penalty
        return replace(best, error=None), least


def _bend(weight: float, derivative: Bend) -> Bend:
    return lambda rows: weight * (rows - derivative(rows))


def least_violation(sub: Subproblem, guess: Solution) -> Solution:
    """Minimise the squared distances to the constraints. What is left of them is a candidate ray."""
    zeros = np.zeros(sub.size)
    bare = replace(sub, gradient=zeros, H=Curvature(zeros), stiffness=zeros + 1)
    found, factors = guess, not bare.fills_in
    for proximity in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-10, 1e-10):
        found, _ = PenaltyEquation(bare, found.without_multipliers(), 1.0, proximity, factors).solve(1e-16, 0.0)
    return replace(found, is_ray=True)


class PenaltyEquation:
    """field + proximal term + penalty forces = 0, in the move d from the anchor. Its root updates the multipliers.

    Values at the anchor are computed once, so that rounding in them is not multiplied by the penalty at each step.
    """

    def __init__(self, sub: Subproblem, anchor: Solution, penalty: float, proximity: float, factors: bool) -> None:
        self.sub, self.anchor, self.factors = sub, anchor, factors
        x, stiffness = anchor.x, sub.stiffness
        self.H, self.field = sub.H.shifted(proximity * stiffness), sub.field(x)
        self.row_weights = penalty * inverse(row_norms(scale_columns(sub.A, stiffness**-0.5)) ** 2)
        self.bound_weights = penalty * stiffness
        self.eps = max([EPS, *(member.space.eps for member in sub.sets)])
        self.set_weight = min(penalty, 0.1 * self.eps**-0.5) * float(np.median(stiffness))
        values = sub.A @ x
        self.row_room = (sub.lower - values, sub.upper - values)
        self.bound_room = (sub.floor - x, sub.ceiling - x)
        self.units = sub.force_units(x, self.field)
        self.at_rounding = False
        self.noise = 100 * self.eps * self.set_weight * peak(x) / self.units.min() if sub.sets else 0.0

    def solve(self, absolute: float, relative: float) -> tuple[Solution, int]:
        """Newton steps until the residual is small, also beside the change that it brings to the multipliers."""
        sub, move = self.sub, np.zeros(self.sub.size)
        pull, least, stale = self.field, np.inf, 0
        for steps in range(_NEWTON_STEPS + 1):
            y, bound_y, normals, bends = self._forces(move, sub.A @ move, with_bends=True)
            residual = pull + sub.A.T @ y + bound_y + sum(normals)
            solution = Solution(self.anchor.x + move, y, bound_y, tuple(normals))
            size = peak(residual / self.units)
            enough = max(absolute, relative * self._change(solution, move) * bool(steps))
            stale, least = 0 if size < 0.5 * least else stale + 1, min(size, least)
            self.at_rounding |= stale >= 2 and size <= self.noise
            if size <= enough or steps == _NEWTON_STEPS or self.at_rounding or sub.expired():
                break
            tight = (y != 0) | (sub.lower == sub.upper)
            H = self.H.shifted(self.bound_weights * ((bound_y != 0) | (sub.floor == sub.ceiling)))
            tolerance = max(min(1e-3, 0.3 * enough / size if steps else 1e-3), 1e-8)
            step, _ = solve_newton(H, sub.A[tight], self.row_weights[tight], bends, -residual, tolerance, self.factors)
            if not np.isfinite(step).all():
                return solution, _NEWTON_STEPS
            bent = self.H @ step
            length = self._line_search(move, pull, step, bent, residual)
            move, pull = move + length * step, pull + length * bent
            self.at_rounding = stale >= 2 and peak(step) <= self.eps * min(10.0**stale, self.eps**-0.3) * length_of(
                solution.x
            )
        return solution, steps

    def _change(self, solution: Solution, move: ndarray) -> float:
        """How far the anchor is from meeting the constraints with its multipliers."""
        anchor = self.anchor
        moves = [(solution.y - anchor.y) / self.row_weights, (solution.bound_y - anchor.bound_y) / self.bound_weights]
        moves += [(new - old) / self.set_weight for new, old in zip(solution.normals, anchor.normals, strict=True)]
        proximal = peak((self.H.diagonal - self.sub.H.diagonal) * move / self.units)
        return min(1.0, max(proximal, max(map(peak, moves)) / length_of(solution.x)))

    def _forces(
        self, move: ndarray, row_move: ndarray, with_bends: bool = False
    ) -> tuple[ndarray, ndarray, list[ndarray], list[Bend]]:
        anchor, weight = self.anchor, self.set_weight
        y = self.row_weights * excess(row_move + anchor.y / self.row_weights, *self.row_room)
        bound_y = anchor.bound_y
        if len(self.sub.bounded):
            bound_y = self.bound_weights * excess(move + bound_y / self.bound_weights, *self.bound_room)
        normals, bends = [], []
        for member, normal in zip(self.sub.sets, anchor.normals, strict=True):
            shifted = anchor.x + move + normal / weight
            point, derivative = member.linearize(shifted) if with_bends else (member.project(shifted), None)
            normals.append(weight * (shifted - point))
            if derivative is not None and normals[-1].any():
                bends.append(_bend(weight, derivative))
        return y, bound_y, normals, bends

    def _line_search(self, move: ndarray, pull: ndarray, step: ndarray, bent: ndarray, residual: ndarray) -> float:
        """Where the residual is orthogonal to the step: for a gradient, the minimum along it."""
        row_move, row_step = self.sub.A @ move, self.sub.A @ step
        base, growth, first = pull @ step, bent @ step, residual @ step

        def slope(t: float) -> float:
            y, bound_y, normals, _ = self._forces(move + t * step, row_move + t * row_step)
            return base + t * growth + y @ row_step + (bound_y + sum(normals)) @ step

        low, high, at_low, at_high = 0.0, 1.0, first, slope(1.0)
        if first >= 0 or peak(step) <= 100 * self.eps * peak(self.anchor.x) or at_high <= -0.05 * first:
            return 1.0
        for turn in range(30):
            secant = low + (high - low) * at_low / (at_low - at_high)
            t = secant if turn % 2 == 0 else (low * high) ** 0.5 if low else high / 2
            value = slope(t)
            if abs(value) <= -0.02 * first:
                return t
            low, at_low, high, at_high = (t, value, high, at_high) if value < 0 else (low, at_low, t, value)
        return high
