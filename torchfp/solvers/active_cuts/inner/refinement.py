"""Iterative refinement of an interior point, after Gleixner, Steffy and Wolter (2016).

An interior method stops where its gap is lost in the rounding of the objective. Shifted to its answer, with most of
each multiplier moved into the gradient, the program has small data, which are scaled up and solved again. Unlike
polishing, this guesses no active set, so degeneracy does no harm.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.linalg import lsqr

from torchfp.linalg.arrays import (
    EPS,
    Matrix,
    active_bounds,
    admissible,
    excess,
    norm_inf,
    scale_columns,
    scale_rows,
    unit_rows,
)
from torchfp.solvers.active_cuts.inner.piqp import program_of, solve_unscaled
from torchfp.solvers.active_cuts.inner.subproblem import SLACK_ROUNDING, Solution, Subproblem

_ROOM = 1e3  # times the error: the length that becomes 1, since the solution may lie much farther than its residual
_FARTHEST = 10.0  # such lengths; an interior method would start halfway to a far bound
_ITERATIONS = 40
_PASSES = 30  # the units need only be right to a factor of a few


def refined(sub: Subproblem, solution: Solution) -> Solution:
    program, count = program_of(sub), len(sub.lower)
    x = np.clip(solution.x, sub.floor, sub.ceiling)
    values, field, y = np.r_[sub.A @ x, x], sub.field(x), np.r_[solution.y, solution.bound_y]
    lower, upper = np.r_[sub.lower, sub.floor] - values, np.r_[sub.upper, sub.ceiling] - values
    # Magnified, the rounding of rows that depend on each other would be a contradiction.
    rounding = SLACK_ROUNDING * (abs(sub.A) @ (np.abs(sub.center) + np.abs(x)))
    shift = np.clip(excess(0 * y, lower, upper)[:count], -rounding, rounding)
    lower[:count], upper[:count] = lower[:count] + shift, upper[:count] + shift
    y = admissible(y, lower, upper)

    # From here on rows and variables are equilibrated, so that one magnification suits them all.
    rows, columns = _equilibrated(sub.H.sizes, sub.A)
    units = np.r_[1 / rows, columns]

    def left_by(y: ndarray) -> ndarray:
        return (field + sub.A.T @ y[:count] + y[count:]) * columns

    costs, outside = np.abs(field * columns), excess(0 * y, lower, upper) / units
    dual_unit = float(np.median(costs[costs != 0])) if field.any() else 1.0
    gap = norm_inf(y * active_bounds(y, lower, upper) * (lower < upper))
    length = _ROOM * max((gap / dual_unit) ** 0.5, norm_inf(left_by(y)) / dual_unit, norm_inf(outside), EPS)
    lengths, dual_unit = length * units, dual_unit * length
    kept = np.where(lower == upper, y, y - np.clip(y, -dual_unit / units, dual_unit / units))
    lower, upper = np.maximum(lower / lengths, -_FARTHEST), np.minimum(upper / lengths, _FARTHEST)
    roots = columns * (length / dual_unit) ** 0.5
    magnified = program._replace(
        P=scale_rows(scale_columns(program.P, roots), roots),
        F=None if program.F is None else scale_columns(program.F, roots),
        A=scale_rows(scale_columns(program.A, columns), rows),
        q=left_by(kept) / dual_unit,
        lower=np.where(sub.lower > -np.inf, lower[:count], -np.inf),
        upper=np.where(sub.upper < np.inf, upper[:count], np.inf),
        floor=lower[count:],
        ceiling=upper[count:],
        is_feasible=True,
    )
    found = solve_unscaled(sub, magnified, _ITERATIONS)
    y = kept + dual_unit * np.r_[found.y, found.bound_y] / units
    return Solution(x + lengths[count:] * found.x, y[:count], y[count:])


def _equilibrated(curvatures: ndarray, A: Matrix) -> tuple[ndarray, ndarray]:
    """Factors for the rows and the variables that bring the entries' logarithms nearest to 0 (Curtis and Reid, 1972).

    Unlike Ruiz's factors, they do not depend on the units that the program came in.
    """
    entries = sp.coo_array(A)
    is_set, curved = entries.data != 0, np.flatnonzero(curvatures > 0)
    i, j, logs = entries.row[is_set], entries.col[is_set], np.log(np.abs(entries.data[is_set]))
    count, size = A.shape
    pairs = sp.vstack(
        [unit_rows(i, count + size) + unit_rows(count + j, count + size), 2 * unit_rows(count + curved, count + size)]
    )
    factors = np.exp(lsqr(pairs, -np.r_[logs, np.log(curvatures[curved])], iter_lim=_PASSES)[0])
    return factors[:count], factors[count:]
