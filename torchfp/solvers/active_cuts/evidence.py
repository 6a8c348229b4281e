"""The measurements behind `solved`. They take nothing on trust from the method that found the point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from torchfp.solvers.active_cuts.arrays import admissible, peak, pressed_bounds
from torchfp.solvers.active_cuts.constraints import Constraints
from torchfp.solvers.active_cuts.subproblem import Solution, length_of
from torchfp.solvers.active_cuts.working_set import WorkingSet

_TINY = 1e-300


@dataclass(frozen=True)
class Evidence:
    solution: Solution  # the point, with the multipliers that were measured
    rows: WorkingSet
    violation: float
    stationarity: float
    gap: float
    residual: ndarray

    @property
    def optimality(self) -> float:
        return float(np.max([self.stationarity, self.gap]))

    @property
    def error(self) -> float:
        error = float(np.max([self.violation, self.optimality]))
        return error if np.isfinite(error) else np.inf

    def __str__(self) -> str:
        return f"violation {self.violation:.1e}, stationarity {self.stationarity:.1e}, gap {self.gap:.1e}"


def measure(
    constraints: Constraints,
    rows: WorkingSet,
    solution: Solution,
    field: ndarray,
    scales: ndarray,
    objective: float | None,
    violation: float,
    tol: float,
) -> Evidence:
    """Stationarity and the duality gap at a point, given the field there and multipliers of rows and sets."""
    x, length = solution.x, length_of(solution.x)
    y = admissible(solution.y, rows.lower, rows.upper)
    held = rows[y != 0] if 2 * np.count_nonzero(y) < len(y) else rows
    held_y = y if held is rows else y[y != 0]
    bounds, sizes = pressed_bounds(held_y, held.lower, held.upper), abs(held.A)
    slacks, residual = bounds - held.A @ x, field + held.A.T @ held_y
    rounding = 4 * constraints.space.eps * (sizes @ np.abs(x) + np.abs(bounds))
    gap = max(abs(held_y @ slacks), np.abs(held_y) @ np.maximum(np.abs(slacks) - rounding, 0))

    normals, give = [], length / peak(scales)
    for member, normal in zip(constraints.sets, solution.normals, strict=True):
        if normal.any():  # x + v - P(x + v) is a true normal of the set at P(x + v), whatever v is
            reach = min(give, length / peak(normal))
            point = member.project(x + reach * normal)
            normal = (x + reach * normal - point) / reach
            residual, gap = residual + normal, gap + abs(normal @ (point - x))
        normals.append(normal)

    # A bound that x rests on takes up all that it can; any other keeps the multiplier it was given.
    floor, ceiling = constraints.floor, constraints.ceiling
    rests = np.where(residual > 0, x - floor, ceiling - x) <= np.maximum(
        tol * min(1.0, length), 8 * constraints.space.eps * np.abs(x)
    )
    given = admissible(solution.bound_y, floor, ceiling)
    bound_y = np.where(rests, -residual, np.where(np.abs(residual + given) < np.abs(residual), given, 0.0))
    gap += np.abs(bound_y) @ np.abs(pressed_bounds(bound_y, floor, ceiling) - x)

    stationarity = peak((residual + bound_y) / np.maximum(scales, 1e-4 * (sizes.T @ np.abs(held_y))))
    measured = Solution(x, y, bound_y, tuple(normals))
    return Evidence(
        measured,
        replace(rows, y=y),
        violation,
        stationarity,
        float(gap) / _objective_scale(objective, x, field, scales),
        residual + bound_y,
    )


def _objective_scale(objective: float | None, x: ndarray, field: ndarray, scales: ndarray) -> float:
    """The objective's size, kept within limits that neither an added constant nor a far-off origin can move."""
    sizes, length = np.abs(x), length_of(x)
    most = scales @ sizes + 1e-2 * peak(scales) * length
    if objective is None or not np.isfinite(objective):
        return max(most, _TINY)
    nearby = scales @ np.minimum(sizes, 1) + 1e-2 * peak(scales) * min(length, 1)
    return max(min(abs(objective), most), 1e-4 * nearby, 1e-6 * np.abs(field) @ sizes, _TINY)
