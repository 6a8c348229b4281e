"""Block pivoting: guess which constraints are tight, solve with them as equations, and correct the whole guess."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchfp.operators.cuts import row_norms
from torchfp.solvers.active_cuts.inner.saddle import Saddle
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem
from torchfp.structure.arrays import excess, scale_columns

RIDGE = 1e-12  # of what a row gives way, for rows that depend on each other
_REFINEMENTS = 2  # the first solves the system, and the second takes the ridge out again
_MOST_PIVOTS = 60
_PATIENCE = 2  # pivots in a row after which no fewer guesses are wrong; the method may then be cycling


class BlockPivoting:
    """Exact, and from the last round's face it takes one factorisation. From afar it need not converge."""

    name = "block pivoting"

    def solve(self, sub: Subproblem, guess: Solution) -> Solution:
        return on_face(sub, guess, _MOST_PIVOTS)


def row_gives(sub: Subproblem) -> ndarray:
    """How far each row's value moves under a multiplier of 1, if the variables went by their stiffness."""
    return row_norms(scale_columns(sub.A, sub.stiffness**-0.5)) ** 2


def on_face(sub: Subproblem, guess: Solution, most_pivots: int) -> Solution:
    """The best solution that so many pivots find, with its error."""
    saddle, gives = Saddle.of(sub), row_gives(sub)
    x, y = guess.x, guess.y
    bound_y = -(sub.field(x) + sub.A.T @ y)
    sides = _sides(sub.A @ x + gives * y, sub.lower, sub.upper)
    bound_sides = _sides(x + bound_y / sub.stiffness, sub.floor, sub.ceiling)
    best, fewest, idle = replace(guess, is_partial=False, error=math.inf), len(x) + len(y) + 1, 0
    for _ in range(most_pivots):
        tight, free = np.flatnonzero(sides), np.flatnonzero(bound_sides == 0)
        x, y = np.where(bound_sides, np.where(bound_sides > 0, sub.ceiling, sub.floor), x), y * (sides != 0)
        levels = np.where(sides > 0, sub.upper, sub.lower)[tight]
        with suppress(RuntimeError):  # a singular face leaves x where it is, and the error tells
            solve = saddle.restricted(free, tight).factor(0.0, RIDGE * gives[tight])
            for _ in range(_REFINEMENTS):
                step = solve(np.r_[-(sub.field(x) + sub.A.T @ y)[free], levels - (sub.A @ x)[tight]])
                x[free], y[tight] = x[free] + step[: len(free)], y[tight] + step[len(free) :]
        bound_y = -(sub.field(x) + sub.A.T @ y) * (bound_sides != 0)
        following = _corrected(sides, sub.A @ x, y, sub.lower, sub.upper)
        following_bounds = _corrected(bound_sides, x, bound_y, sub.floor, sub.ceiling)
        found = Solution(x, y * (following == sides), bound_y * (following_bounds == bound_sides))
        error = sub.error(found, sharp=True)
        best = min(best, replace(found, error=error), key=lambda each: each.error or 0.0)
        wrong = int((following != sides).sum() + (following_bounds != bound_sides).sum())
        idle, fewest = 0 if wrong < fewest else idle + 1, min(wrong, fewest)
        if error <= sub.aim.final or wrong == 0 or idle > _PATIENCE or sub.expired():
            break
        sides, bound_sides = following, following_bounds
    return best


def _sides(values: ndarray, lower: ndarray, upper: ndarray) -> ndarray:
    """1 at the upper bound, -1 at the lower one, and 0 between."""
    return np.where(lower == upper, 1.0, np.sign(np.nan_to_num(excess(values, lower, upper))))


def _corrected(sides: ndarray, values: ndarray, forces: ndarray, lower: ndarray, upper: ndarray) -> ndarray:
    """A constraint that pulls is let go, and one that is violated becomes tight."""
    is_held = (sides * forces > 0) | (lower == upper)
    return np.where(sides != 0, sides * is_held, _sides(values, lower, upper))
