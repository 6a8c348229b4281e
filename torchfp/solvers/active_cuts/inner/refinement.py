"""More digits for an interior method's answer, from the same program seen through a magnifying glass.

An interior method stops where its gap is lost in the rounding of the objective. Around its answer, with most of each
multiplier moved into the gradient, all data are small, and it can go on (Gleixner, Steffy and Wolter's refinement).
Unlike a solve on one face, this guesses nothing, so a degenerate program does no harm.
"""

from __future__ import annotations

import numpy as np

from torchfp.solvers.active_cuts.inner.interior import program_of, solve_unscaled
from torchfp.solvers.active_cuts.inner.subproblem import SLACK_ROUNDING, Solution, Subproblem
from torchfp.structure.arrays import EPS, admissible, excess, peak, pressed_bounds

_ROOM = 1e3  # times the error: the length that becomes 1, since the solution may lie much farther than its residual
_FARTHEST = 10.0  # such lengths; an interior method would start halfway to a far bound
_ITERATIONS = 40


def refined(sub: Subproblem, solution: Solution) -> Solution:
    program, count = program_of(sub), len(sub.lower)
    x = np.clip(solution.x, sub.floor, sub.ceiling)
    values, field, y = np.r_[sub.A @ x, x], sub.field(x), np.r_[solution.y, solution.bound_y]
    lower, upper = np.r_[sub.lower, sub.floor] - values, np.r_[sub.upper, sub.ceiling] - values
    # Magnified, the rounding of rows that depend on each other would be a contradiction.
    rounding, outside = SLACK_ROUNDING * (abs(sub.A) @ (np.abs(sub.center) + np.abs(x))), excess(0 * y, lower, upper)
    forgiven = np.clip(outside[:count], -rounding, rounding)
    lower[:count], upper[:count] = lower[:count] + forgiven, upper[:count] + forgiven
    y = admissible(y, lower, upper)

    def left_by(y: np.ndarray) -> np.ndarray:
        return field + sub.A.T @ y[:count] + y[count:]

    force = float(np.median(np.abs(field[field != 0]))) if field.any() else 1.0
    gap = peak(y * pressed_bounds(y, lower, upper) * (lower < upper))
    length = _ROOM * max((gap / force) ** 0.5, peak(left_by(y)) / force, peak(outside), EPS)
    force *= length
    kept = np.where(lower == upper, y, y - np.clip(y, -force, force))
    lower, upper = np.maximum(lower / length, -_FARTHEST), np.minimum(upper / length, _FARTHEST)
    magnified = program._replace(
        P=program.P * (length / force),
        F=None if program.F is None else program.F * (length / force) ** 0.5,
        q=left_by(kept) / force,
        lower=np.where(sub.lower > -np.inf, lower[:count], -np.inf),
        upper=np.where(sub.upper < np.inf, upper[:count], np.inf),
        floor=lower[count:],
        ceiling=upper[count:],
    )
    found = solve_unscaled(sub, magnified, _ITERATIONS)
    return Solution(x + length * found.x, kept[:count] + force * found.y, kept[count:] + force * found.bound_y)
