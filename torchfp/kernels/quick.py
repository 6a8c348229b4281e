"""The projection on unit rows by the dual active-set method (Goldfarb and Idnani, 1983), in products alone.

A row's multiplier may have a cap. The row is then a kink, which costs its cap times the distance beyond its bounds.
Where `dual.pivot` solves with a triangular factor, this keeps the pseudo-inverse of the active rows, which vectorises
and is several times faster. It is also less stable, so it gives up on rows that are nearly dependent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray, uintp

from torchfp.kernels.jit import kernel, parallel_kernel, prange
from torchfp.kernels.lanes import (
    LANES,
    add_product,
    combined,
    dot,
    groups,
    inner_kernel,
    larger,
    largest,
    load,
    multiply,
    over_items,
    spread,
    store,
    subtract,
)

_EPS = np.finfo(np.float64).eps
_APART, _DEPENDENT = 1e-9, 1e-22  # squared distances of a unit row from the active ones; between them it gives up
_STILL = 1e-14  # a multiplier that falls more slowly does so by rounding
_REFINEMENTS = 3


class Work(NamedTuple):
    """Arrays that all items use in turn. Vectors are padded to whole groups of lanes."""

    columns: ndarray  # the rows' transpose, tiled
    chosen: ndarray  # the active rows, tiled
    inverse: ndarray  # their pseudo-inverse, tiled: a column for each
    active: ndarray
    levels: ndarray  # the bound that each active row meets
    weights: ndarray  # their multipliers
    least: ndarray  # the limits of those
    most: ndarray
    r: ndarray  # a row's coefficients over them
    lower: ndarray  # of the rows that are not active
    upper: ndarray
    values: ndarray
    excess: ndarray
    u: ndarray
    z: ndarray
    row: ndarray


def project_batch(arrays: list[ndarray], eps: float) -> tuple[ndarray, ndarray]:
    """The projections and the multipliers. Where it gives up, an x begins with NaN. The caller must check the others.

    The arrays are the points, the rows, their lower and upper bounds, the caps if there are any, and the metrics'
    whitenings if there are any. Data with one leading entry are shared by all items. With a whitening W the rows may
    have any length, and the points and projections are the u of x = Wᵀu.
    """
    return over_items(_project_range, _project_parts, arrays, arrays[1].shape[1], eps)


@parallel_kernel
def _project_parts(parts: int, count: int, data: tuple[ndarray, ...], eps: float, x: ndarray, y: ndarray) -> None:
    for part in prange(parts):
        _project_range(count * part // parts, count * (part + 1) // parts, data, eps, x, y)


@kernel
def _project_range(start: int, stop: int, data: tuple[ndarray, ...], eps: float, x: ndarray, y: ndarray) -> None:
    points, rows, row_lower, row_upper, row_caps, whitenings = data
    total, size = y.shape[1], x.shape[1]
    most, across, down = LANES * groups(min(total, size)), LANES * groups(size), LANES * groups(total)
    by_active, by_row, by_entry = np.zeros((5, most)), np.zeros((8, down)), np.zeros((3, across))
    work = Work(
        _tiled(down, size),
        _tiled(across, most),
        _tiled(most, size),
        np.zeros(most, dtype=np.int64),
        by_active[0],
        by_active[1],
        by_active[2],
        by_active[3],
        by_active[4],
        by_row[0],
        by_row[1],
        by_row[2],
        by_row[3],
        by_entry[0],
        by_entry[1],
        by_entry[2],
    )
    lower, upper, caps, scales = by_row[4], by_row[5], by_row[6], by_row[7]
    N, given = np.zeros((total, size)), _tiled(down, size) if len(whitenings) else work.columns
    for i in range(total):
        caps[i], scales[i] = np.inf, 1.0
    for item in range(start, stop):
        if item == start or len(rows) > 1:
            own = item % len(rows)
            for i in range(uintp(total)):
                for j in range(size):
                    N[i, j] = given[i // uintp(LANES), j, i % uintp(LANES)] = rows[own, i, j]
        if len(whitenings) and (item == start or len(rows) > 1 or len(whitenings) > 1):
            _whiten(given, whitenings[item % len(whitenings)], N, work.columns, scales)
        of_lower, of_upper = item % len(row_lower), item % len(row_upper)
        for i in range(total):
            lower[i], upper[i] = row_lower[of_lower, i] * scales[i], row_upper[of_upper, i] * scales[i]
        for i in range(row_caps.shape[1]):
            caps[i] = row_caps[item % len(row_caps), i] / scales[i]
        if not _project(points[item], N, lower, upper, caps, eps, work, x[item], y[item]):
            x[item, 0] = np.nan
        for i in range(total):
            y[item, i] *= scales[i]


@kernel
def _tiled(columns: int, rows: int) -> ndarray:
    """A tiled matrix of zeros, aligned so that no group straddles two cache lines."""
    memory = np.zeros(columns * rows + LANES)
    first = -np.int64(memory.ctypes.data) // 8 % LANES
    return memory[first : first + columns * rows].reshape(columns // LANES, rows, LANES)


@inner_kernel
def _whiten(given: ndarray, W: ndarray, N: ndarray, columns: ndarray, scales: ndarray) -> None:
    """Multiply the rows whose transpose is given by Wᵀ, for a lower triangle W, and by `scales` to unit length."""
    rows, size = N.shape
    for tile in range(len(given)):
        squares = spread(0.0)
        for j in range(size):
            entries = combined(given, tile, W[j], j + 1)
            store(columns, tile * size + j, entries)
            squares = add_product(squares, entries, entries)
        store(scales, tile, squares)
    for i in range(len(scales)):
        scales[i] = 1 / np.sqrt(scales[i]) if scales[i] > 0 else 1.0
    for tile in range(len(given)):
        for group in range(tile * size, (tile + 1) * size):
            store(columns, group, multiply(load(columns, group), load(scales, tile)))
    for i in range(uintp(rows)):
        for j in range(size):
            N[i, j] = columns[i // uintp(LANES), j, i % uintp(LANES)]


@inner_kernel
def _project(
    point: ndarray,
    N: ndarray,
    lower: ndarray,
    upper: ndarray,
    caps: ndarray,
    eps: float,
    work: Work,
    x: ndarray,
    y: ndarray,
) -> bool:
    """Find the projection x and its multipliers y, or return False. A violation of a few `eps`, relative, counts as
    none.
    """
    (rows, size), u, r, weights, least, most = N.shape, work.u, work.r, work.weights, work.least, work.most
    for i in range(len(work.lower)):
        work.lower[i], work.upper[i] = (lower[i], upper[i]) if i < rows else (-np.inf, np.inf)
    for i in range(rows):
        y[i] = 0.0
    for j in range(size):
        u[j] = point[j]
    worst, count, steps, is_capped = _scan(work, size), 0, 0, False
    scale = max(np.sqrt(dot(u, 0, u, 0, groups(size))), worst)
    while worst > 4 * eps * scale:
        entering = 0
        for i in range(len(work.excess)):  # without a branch, which could not be predicted
            entering = max(entering, i * (work.excess[i] == worst))
        sign = 1.0 if work.values[entering] > work.upper[entering] else -1.0
        multiplier, cap, is_equation = y[entering], caps[entering], lower[entering] == upper[entering]
        at_upper = (multiplier or sign) > 0
        low, high = 0.0 if at_upper and not is_equation else -cap, cap if at_upper or is_equation else 0.0
        limit = high if sign > 0 else low
        for j in range(size):
            work.row[j] = N[entering, j]
        while True:
            squared, steps = _split(work, size, count), steps + 1
            is_free = count < min(rows, size) and squared > _APART
            length, leaving = worst / squared if is_free else np.inf, -1
            if sign * (limit - multiplier) < length:  # its own multiplier reaches its limit first
                length, leaving = sign * (limit - multiplier), count
            for k in range(count):
                rate = sign * r[k]
                room = max(weights[k] - least[k] if rate > 0 else most[k] - weights[k], 0.0)
                ratio = room / abs(rate) if abs(rate) > _STILL else np.inf
                length, leaving = min(ratio, length), k if ratio < length else leaving
            is_unclear = not is_free and count < size and not squared < _DEPENDENT
            if is_unclear or not length < np.inf or steps > 4 * (rows + size):
                return False
            _add_multiple(weights, -sign * length, r, groups(count))
            multiplier += sign * length
            if is_free:
                _add_multiple(u, -sign * length, work.z, groups(size))
                worst -= length * squared
            if leaving < 0:
                _append(work, size, count, squared)
                work.active[count], weights[count], least[count], most[count] = entering, multiplier, low, high
                work.levels[count] = upper[entering] if at_upper else lower[entering]
                work.lower[entering], work.upper[entering], y[entering], count = -np.inf, np.inf, 0.0, count + 1
                break
            gone = entering if leaving == count else work.active[leaving]
            y[gone] = limit if gone == entering else least[leaving] if sign * r[leaving] > 0 else most[leaving]
            # At its cap a row must stay beyond its bound.
            work.lower[gone] = upper[gone] if y[gone] > 0 else -np.inf if y[gone] < 0 else lower[gone]
            work.upper[gone] = lower[gone] if y[gone] < 0 else np.inf if y[gone] > 0 else upper[gone]
            is_capped |= y[gone] != 0
            if gone == entering:
                break
            count = _remove(work, size, count, leaving)
        worst = _scan(work, size)
    for j in range(size):
        u[j] = point[j]
    for i in range(rows * is_capped):
        for j in range(size):
            u[j] -= y[i] * N[i, j]
    if not (_refine(work, size, count, 4 * _EPS * scale) <= 4 * eps * scale):
        return False
    for k in range(count):
        if not least[k] <= weights[k] <= most[k]:
            return False
        y[work.active[k]] = weights[k]
    for j in range(size):
        x[j] = u[j]
    return True


@inner_kernel
def _scan(work: Work, size: int) -> float:
    """The value of every row at u, and the largest violation."""
    worst = spread(0.0)
    for tile in range(len(work.columns)):
        values = combined(work.columns, tile, work.u, size)
        excess = larger(subtract(values, load(work.upper, tile)), subtract(load(work.lower, tile), values))
        store(work.values, tile, values)
        store(work.excess, tile, excess)
        worst = larger(excess, worst)
    return largest(worst)


@inner_kernel
def _split(work: Work, size: int, count: int) -> float:
    """The row as `r @ chosen + z`, with z orthogonal to the active rows. Returns ‖z‖²."""
    for tile in range(groups(count)):
        store(work.r, tile, combined(work.inverse, tile, work.row, size))
    for tile in range(groups(size)):
        store(work.z, tile, subtract(load(work.row, tile), combined(work.chosen, tile, work.r, count)))
    return dot(work.z, 0, work.z, 0, groups(size))


@inner_kernel
def _append(work: Work, size: int, count: int, squared: float) -> None:
    """Add `work.row` to the active rows. The inverse's columns beyond the last active one stay 0 within its tile."""
    if count % LANES == 0:
        store(work.r, count // LANES, spread(0.0))
        for j in range(size):
            store(work.inverse, count // LANES * size + j, spread(0.0))
    work.r[count] = -1.0
    _update(work, size, count + 1, -1 / squared)
    for tile in range(groups(size)):
        store(work.chosen, tile * work.chosen.shape[1] + count, load(work.row, tile))


@inner_kernel
def _remove(work: Work, size: int, count: int, leaving: int) -> int:
    """Drop an active row, whose place the last one takes, and return the new count."""
    inverse, z, last, most = work.inverse, work.z, count - 1, work.chosen.shape[1]
    for j in range(size):
        z[j] = inverse[leaving // LANES, j, leaving % LANES]
    for tile in range(groups(count)):
        store(work.r, tile, combined(inverse, tile, z, size))
    _update(work, size, count, -1 / work.r[leaving])
    for j in range(size):
        inverse[leaving // LANES, j, leaving % LANES] = inverse[last // LANES, j, last % LANES]
        inverse[last // LANES, j, last % LANES] = 0.0
    for tile in range(groups(size)):
        store(work.chosen, tile * most + leaving, load(work.chosen, tile * most + last))
    work.active[leaving] = work.active[last]
    for each in work.levels, work.weights, work.least, work.most:
        each[leaving] = each[last]
    return last


@inner_kernel
def _update(work: Work, size: int, count: int, factor: float) -> None:
    """inverse += factor · z rᵀ"""
    for tile in range(groups(count)):
        r = multiply(spread(factor), load(work.r, tile))
        for j in range(size):
            group = tile * size + j
            store(work.inverse, group, add_product(load(work.inverse, group), spread(work.z[j]), r))


@inner_kernel
def _refine(work: Work, size: int, count: int, rounding: float) -> float:
    """Move u to the active rows, to full precision. Returns the largest violation of another, or else NaN."""
    r = work.r
    _move(work, size, count, work.weights)
    for turn in range(_REFINEMENTS + 1):
        worst, error = _scan(work, size), 0.0
        for k in range(count):
            r[k] = work.values[work.active[k]] - work.levels[k]
            error += r[k] ** 2
        if error == 0 or (turn and error <= rounding**2):
            return worst
        for j in range(size):
            work.z[j] = 0.0
        for tile in range(groups(count)):
            for j in range(size):
                work.z[j] += dot(work.inverse, tile * size + j, r, tile, 1)
        for tile in range(groups(count)):
            store(r, tile, combined(work.inverse, tile, work.z, size))
        _add_multiple(work.weights, 1.0, r, groups(count))
        _move(work, size, count, r)
    return np.nan


@inner_kernel
def _move(work: Work, size: int, count: int, weights: ndarray) -> None:
    for tile in range(groups(size)):
        store(work.u, tile, subtract(load(work.u, tile), combined(work.chosen, tile, weights, count)))


@inner_kernel
def _add_multiple(target: ndarray, factor: float, source: ndarray, count: int) -> None:
    for group in range(count):
        store(target, group, add_product(load(target, group), spread(factor), load(source, group)))
