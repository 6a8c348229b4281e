"""A batch of exact projections on unit rows and balls. Data with one leading entry are shared by all items.

This is the stable method, for the items with balls and for those on which `quick` gives up.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.kernels import quick
from torchfp.kernels.dual import OPTIMAL, pivot
from torchfp.kernels.jit import kernel, parallel_kernel, prange
from torchfp.kernels.lanes import over_items
from torchfp.kernels.rows import row_dot

_EPS = np.finfo(np.float64).eps
_NEWTON_STEPS = 60


def project_batch(arrays: list[ndarray], eps: float) -> tuple[ndarray, ndarray]:
    """The projections, and the multipliers of the rows and then of the balls. The caller must check them.

    The arrays are those of `quick.project_batch` without the caps, and then the balls' centers and radii. With a
    whitening there are no balls.
    """
    points, N, lower, upper, W, _, radii = arrays
    if radii.shape[1]:
        return _by_pivoting([*arrays[:4], *arrays[5:]], eps)
    x, y = quick.project_batch([points, N, lower, upper, upper[:, :0], W], eps)
    for item in np.flatnonzero(np.isnan(x[:, 0])):
        point, N, lower, upper, W, *balls = (each[item : item + 1] if len(each) > 1 else each for each in arrays)
        N = N @ W[0].T if len(W) else N
        norms = np.linalg.norm(N, axis=2)
        norms[norms == 0] = 1
        x[item], found = _by_pivoting([point, N / norms[..., None], lower / norms, upper / norms, *balls], eps)
        y[item] = found / norms
    return x, y


def _by_pivoting(arrays: list[ndarray], eps: float) -> tuple[ndarray, ndarray]:
    return over_items(_project_range, _project_parts, arrays, arrays[1].shape[1] + arrays[-1].shape[1], eps)


@parallel_kernel
def _project_parts(parts: int, count: int, data: tuple[ndarray, ...], eps: float, x: ndarray, y: ndarray) -> None:
    for part in prange(parts):
        _project_range(count * part // parts, count * (part + 1) // parts, data, eps, x, y)


@kernel
def _project_range(start: int, stop: int, data: tuple[ndarray, ...], eps: float, x: ndarray, y: ndarray) -> None:
    points, rows, row_lower, row_upper, centers, radii = data
    N, lower, upper = np.zeros((y.shape[1], x.shape[1])), np.full(y.shape[1], -np.inf), np.empty(y.shape[1])
    for item in range(start, stop):
        own, of_lower, of_upper = item % len(rows), item % len(row_lower), item % len(row_upper)
        for i in range(rows.shape[1]):
            lower[i], upper[i] = row_lower[of_lower, i], row_upper[of_upper, i]
            for j in range(x.shape[1] * (item == start or len(rows) > 1)):
                N[i, j] = rows[own, i, j]
        for i in range(rows.shape[1], len(N)):
            upper[i] = np.inf
        center, radius = centers[item % len(centers)], radii[item % len(radii)]
        _project(points[item], N, lower, upper, center, radius, eps, x[item], y[item])


@kernel
def _project(
    point: ndarray,
    N: ndarray,
    lower: ndarray,
    upper: ndarray,
    centers: ndarray,
    radii: ndarray,
    eps: float,
    x: ndarray,
    y: ndarray,
) -> None:
    """Project on rows and balls by sequential quadratic programming. The last rows of N are the balls' tangents.

    The Lagrangian's Hessian is `curvature` times the identity, so each step is a projection on rows alone.
    """
    size, first_ball, capacity = len(x), len(N) - len(radii), min(N.shape)
    R, active = np.zeros((capacity, capacity)), np.zeros(capacity, dtype=np.int64)
    target, previous, slack = point.copy(), point.copy(), np.empty(len(N))
    curvature, count, last_step = 1.0, np.int64(0), np.inf
    for i in range(len(N)):
        y[i] = 0.0
    for turn in range(_NEWTON_STEPS):
        scale = _length(target)
        for i in range(len(N)):
            value = row_dot(N, i, target)
            scale = max(scale, lower[i] - value, value - upper[i])
        for i in range(len(N)):
            slack[i] = 4 * (eps if i < first_ball else _EPS) * scale
        outcome, count = pivot(N, lower, upper, slack, target, active, count, R, 10 * (len(N) + size), y, x)
        for i in range(len(N)):
            y[i] *= curvature
        for j in range(size):
            previous[j] -= x[j]
        step = _length(previous)
        if outcome != OPTIMAL or (turn > 0 and (step <= 1e-14 * scale or last_step <= step <= 1e-9 * scale)):
            return
        curvature, last_step, is_inside = 1.0, step, True
        for ball in range(len(radii)):
            distance = _set_tangent(centers[ball], radii[ball], x, N, first_ball + ball, upper)
            curvature += y[first_ball + ball] / max(distance, radii[ball])
            is_inside &= distance <= radii[ball]
        if is_inside and turn == 0:
            return
        for j in range(size):
            previous[j], target[j] = x[j], x[j] + (point[j] - x[j]) / curvature
        count = _factor_rows(N, first_ball, active, count, R)


@kernel
def _set_tangent(center: ndarray, radius: float, x: ndarray, N: ndarray, row: int, upper: ndarray) -> float:
    """Make a row the ball's tangent that faces x. Returns the distance from the center to x."""
    for j in range(len(x)):
        N[row, j] = x[j] - center[j]
    distance = _length(N[row])
    if distance > 0:
        for j in range(len(x)):
            N[row, j] /= distance
    upper[row] = row_dot(N, row, center) + radius
    return distance


@kernel
def _factor_rows(N: ndarray, first_ball: int, active: ndarray, count: int, R: ndarray) -> int:
    """Factor the active rows again without the tangents, which have moved. Returns how many stay."""
    kept = 0
    for position in range(count):
        row, squared = active[position], 1.0
        if row >= first_ball:
            continue
        for i in range(kept):
            value = row_dot(N, active[i], N[row])
            for j in range(i):
                value -= R[j, i] * R[j, kept]
            R[i, kept] = value / R[i, i]
            squared -= R[i, kept] ** 2
        if squared > 1e-8:
            active[kept], R[kept, kept] = row, np.sqrt(squared)
            kept += 1
    return kept


@kernel
def _length(vector: ndarray) -> float:
    total = 0.0
    for value in vector:
        total += value * value
    return np.sqrt(total)
