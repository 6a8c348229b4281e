"""One update of the augmented Lagrangian: a piecewise smooth equation, solved by Newton's method."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.linalg.arrays import EPS, excess, inverse, norm_inf, scale_columns
from torchfp.operators.cuts import row_norms
from torchfp.solvers.active_cuts.inner.linear import HessianProduct, solve_newton
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem
from torchfp.trace.autodiff import ERROR_GROWTH

NEWTON_STEPS = 40
_SET_PENALTY = 0.1  # over √eps: a larger one would magnify the rounding of a projection beyond √eps
_LOOSEST_SOLVE, _TIGHTEST_SOLVE = 1e-3, 1e-8  # of a linear system, relative
_OVERSOLVE = 0.3  # of the residual that is wanted, so that one more step is not needed for the last bit
_STALE_GROWTH, _STALE_POWER = 10.0, -0.3  # after each vain step longer ones count as rounding, up to this power of eps
_LINE_STEPS = 30
_FULL_STEP, _FLAT_ENOUGH = 0.05, 0.02  # slopes, as shares of the first one


class PenaltyEquation:
    """F(x) + proximal term + Aᵀy(x) = 0 in the move from the `anchor`, where y(x) are the updated multipliers.

    Values at the anchor are computed once, so that rounding in them is not multiplied by the penalty at each step.
    """

    def __init__(self, sub: Subproblem, anchor: Solution, penalty: float, proximity: float) -> None:
        self.sub, self.anchor = sub, anchor
        x, diagonal_scaling = anchor.x, sub.diagonal_scaling
        if sub.sets and (size := norm_inf(sub.center + x)) > sub.length(x) and sub.H.sizes.all():
            # A slope over a length below x's own overstates the scaling, which magnifies a projection's rounding.
            diagonal_scaling = np.maximum(sub.H.sizes, diagonal_scaling * sub.length(x) / size)
        self.H, self.field = sub.H.shifted(proximity * diagonal_scaling), sub.field(x)
        self.row_weights = penalty * inverse(row_norms(scale_columns(sub.A, diagonal_scaling**-0.5)) ** 2)
        self.bound_weights = penalty * diagonal_scaling
        self.eps = sub.sets[0].structure.space.eps if sub.sets else EPS
        self.set_weight = min(penalty, _SET_PENALTY * self.eps**-0.5) * float(np.median(diagonal_scaling))
        values = sub.A @ x
        self.row_room = (sub.lower - values, sub.upper - values)
        self.bound_room = (sub.floor - x, sub.ceiling - x)
        self.units = sub.residual_units(x, self.field)
        self.at_rounding = False
        self.rounding = ERROR_GROWTH * self.eps * (norm_inf(sub.center + x) if sub.sets else sub.length(x))
        self.noise = self.rounding * self.set_weight / self.units.min() if sub.sets else 0.0

    def solve(self, absolute: float, relative: float) -> tuple[Solution, int]:
        """The root and the number of Newton steps.

        The residual falls to `absolute`, or to `relative` times the change that the update brings.
        """
        sub, move = self.sub, np.zeros(self.sub.size)
        field, least, stale = self.field, np.inf, 0
        for steps in range(NEWTON_STEPS + 1):
            y, bound_y, normals, hessians = self._multipliers(move, sub.A @ move, with_hessians=True)
            residual = field + sub.A.T @ y + bound_y + sum(normals)
            solution = Solution(self.anchor.x + move, y, bound_y, tuple(normals))
            size = norm_inf(residual / self.units)
            enough = max(absolute, relative * self._change(solution, move)) if steps else absolute
            stale = 0 if size < least / 2 else stale + 1
            least = min(size, least)
            self.at_rounding |= stale >= 2 and size <= self.noise
            if size <= enough or steps == NEWTON_STEPS or self.at_rounding or sub.expired():
                break
            tight = (y != 0) | (sub.lower == sub.upper)
            H = self.H.shifted(self.bound_weights * ((bound_y != 0) | (sub.floor == sub.ceiling)))
            tolerance = np.clip(_OVERSOLVE * enough / size if steps else 1, _TIGHTEST_SOLVE, _LOOSEST_SOLVE)
            step = solve_newton(sub, H, sub.A[tight], self.row_weights[tight], hessians, -residual, tolerance)
            if not np.isfinite(step).all():
                return solution, NEWTON_STEPS
            H_step = self.H @ step
            length = self._line_search(move, field, step, H_step, residual)
            move, field = move + length * step, field + length * H_step
            lost = self.eps * min(_STALE_GROWTH**stale, self.eps**_STALE_POWER) * sub.length(solution.x)
            self.at_rounding = stale >= 2 and norm_inf(step) <= lost
        return solution, steps

    def _change(self, solution: Solution, move: ndarray) -> float:
        """The size of the update: the largest relative change of the multipliers or the proximal term, at most 1."""
        anchor = self.anchor
        moves = [(solution.y - anchor.y) / self.row_weights, (solution.bound_y - anchor.bound_y) / self.bound_weights]
        moves += [(new - old) / self.set_weight for new, old in zip(solution.normals, anchor.normals, strict=True)]
        proximal = norm_inf((self.H.diagonal - self.sub.H.diagonal) * move / self.units)
        return min(1.0, max(proximal, max(map(norm_inf, moves)) / self.sub.length(solution.x)))

    def _multipliers(
        self, move: ndarray, row_move: ndarray, with_hessians: bool = False
    ) -> tuple[ndarray, ndarray, list[ndarray], list[HessianProduct]]:
        """The updated multipliers of the rows, bounds and sets after a move, and the sets' penalty Hessians."""
        anchor, weight = self.anchor, self.set_weight
        y = self.row_weights * excess(row_move + anchor.y / self.row_weights, *self.row_room)
        bound_y = anchor.bound_y
        if len(self.sub.bounded):
            bound_y = self.bound_weights * excess(move + bound_y / self.bound_weights, *self.bound_room)
        normals, hessians = [], []
        for member, normal in zip(self.sub.sets, anchor.normals, strict=True):
            shifted = (member.center + (anchor.x + move + normal / weight)) - member.center  # as the set will see it
            point, derivative = member.linearize(shifted) if with_hessians else (member.project(shifted), None)
            normals.append(weight * (shifted - point))
            if derivative is not None and normals[-1].any():
                hessians.append(_penalty_hessian(weight, derivative))
        return y, bound_y, normals, hessians

    def _line_search(self, move: ndarray, field: ndarray, step: ndarray, H_step: ndarray, residual: ndarray) -> float:
        """The step length at which the residual is orthogonal to the step: for a gradient, the minimum along it."""
        row_move, row_step = self.sub.A @ move, self.sub.A @ step
        base, growth, first = field @ step, H_step @ step, residual @ step

        def slope(t: float) -> float:
            y, bound_y, normals, _ = self._multipliers(move + t * step, row_move + t * row_step)
            return base + t * growth + y @ row_step + (bound_y + sum(normals)) @ step

        low, high, at_low, at_high = 0.0, 1.0, first, slope(1.0)
        if first >= 0 or norm_inf(step) <= self.rounding or at_high <= -_FULL_STEP * first:
            return 1.0
        for turn in range(_LINE_STEPS):
            secant = low + (high - low) * at_low / (at_low - at_high)
            t = secant if turn % 2 == 0 else (low * high) ** 0.5 if low else high / 2
            value = slope(t)
            if abs(value) <= -_FLAT_ENOUGH * first or self.sub.expired():
                return t
            low, at_low, high, at_high = (t, value, high, at_high) if value < 0 else (low, at_low, t, value)
        return high


def _penalty_hessian(weight: float, derivative: HessianProduct) -> HessianProduct:
    return lambda rows: weight * (rows - derivative(rows))
