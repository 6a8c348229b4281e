"""The projection on unit rows by the dual active-set method, in products alone.

Where `dual.pivot` solves with a triangular factor, this keeps the pseudo-inverse of the active rows, which vectorises
and is several times faster. It is also less stable, so it gives up on rows that are nearly dependent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray, uintp

from torchfp.kernels.jit import kernel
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
    side: ndarray  # of each active row: 1 for its upper bound, -1 for its lower one, 0 for an equation
    weights: ndarray  # their multipliers
    r: ndarray  # a row's coefficients over them
    lower: ndarray  # of the rows that are not active
    upper: ndarray
    values: ndarray
    excess: ndarray
    u: ndarray
    z: ndarray
    row: ndarray


@kernel
def new_work(rows: int, size: int) -> Work:
    most, across, down = LANES * groups(min(rows, size)), LANES * groups(size), LANES * groups(rows)
    by_active, by_row, by_entry = np.zeros((3, most)), np.zeros((4, down)), np.zeros((3, across))
    return Work(
        tiled(down, size),
        tiled(across, most),
        tiled(most, size),
        np.zeros(most, dtype=np.int64),
        by_active[0],
        by_active[1],
        by_active[2],
        by_row[0],
        by_row[1],
        by_row[2],
        by_row[3],
        by_entry[0],
        by_entry[1],
        by_entry[2],
    )


@kernel
def tiled(columns: int, rows: int) -> ndarray:
    """No group straddles two cache lines."""
    memory = np.zeros(columns * rows + LANES)
    first = -np.int64(memory.ctypes.data) // 8 % LANES
    return memory[first : first + columns * rows].reshape(columns // LANES, rows, LANES)


@inner_kernel
def transpose(N: ndarray, columns: ndarray) -> None:
    for i in range(uintp(len(N))):
        for j in range(N.shape[1]):
            columns[i // uintp(LANES), j, i % uintp(LANES)] = N[i, j]


@inner_kernel
def whiten(given: ndarray, W: ndarray, N: ndarray, columns: ndarray, scales: ndarray) -> None:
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
def project(
    point: ndarray, N: ndarray, lower: ndarray, upper: ndarray, eps: float, work: Work, x: ndarray, y: ndarray
) -> bool:
    """Whether it has found x and y. A row counts as violated beyond a few times `eps`, relative to the point."""
    (rows, size), u, r, weights, side = N.shape, work.u, work.r, work.weights, work.side
    for i in range(len(work.lower)):
        work.lower[i], work.upper[i] = (lower[i], upper[i]) if i < rows else (-np.inf, np.inf)
    for j in range(size):
        u[j] = point[j]
    worst, count, steps = _scan(work, size), 0, 0
    scale = max(np.sqrt(dot(u, 0, u, 0, groups(size))), worst)
    while worst > 4 * eps * scale:
        entering, pushed = 0, 0.0
        for i in range(len(work.excess)):  # without a branch, which could not be predicted
            entering = max(entering, i * (work.excess[i] == worst))
        sign = 1.0 if work.values[entering] > upper[entering] else -1.0
        for j in range(size):
            work.row[j] = N[entering, j]
        while True:
            squared, steps = _split(work, size, count), steps + 1
            is_free = count < min(rows, size) and squared > _APART
            length, leaving = worst / squared if is_free else np.inf, -1
            for k in range(count):
                rate, held = sign * r[k] * side[k], max(weights[k] * side[k], 0.0)
                ratio = held / rate if rate > _STILL else np.inf
                length, leaving = min(ratio, length), k if ratio < length else leaving
            is_unclear = not is_free and count < size and not squared < _DEPENDENT
            if is_unclear or not length < np.inf or steps > 2 * (rows + size):
                return False
            _add_multiple(weights, -sign * length, r, groups(count))
            pushed += sign * length
            if is_free:
                _add_multiple(u, -sign * length, work.z, groups(size))
                worst -= length * squared
            if leaving < 0:
                break
            gone = work.active[leaving]
            work.lower[gone], work.upper[gone] = lower[gone], upper[gone]
            count = _remove(work, size, count, leaving)
        _append(work, size, count, squared)
        work.active[count], weights[count] = entering, pushed
        side[count] = 0.0 if lower[entering] == upper[entering] else sign
        work.lower[entering], work.upper[entering] = -np.inf, np.inf
        worst, count = _scan(work, size), count + 1
    if not (_refine(point, lower, upper, work, count, 4 * _EPS * scale) <= 4 * eps * scale):
        return False
    for i in range(rows):
        y[i] = 0.0
    for k in range(count):
        if weights[k] * side[k] < 0:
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
    """The inverse's columns beyond the last active one are 0, as far as its tile goes."""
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
    """The last active row takes its place."""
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
    work.active[leaving], work.side[leaving] = work.active[last], work.side[last]
    work.weights[leaving] = work.weights[last]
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
def _refine(point: ndarray, lower: ndarray, upper: ndarray, work: Work, count: int, rounding: float) -> float:
    """Put u on the active rows to full precision. Returns the largest violation of another, or NaN if it cannot."""
    size, r = len(point), work.r
    for j in range(size):
        work.u[j] = point[j]
    _move(work, size, count, work.weights)
    for turn in range(_REFINEMENTS + 1):
        worst, error = _scan(work, size), 0.0
        for k in range(count):
            i = work.active[k]
            r[k] = work.values[i] - (upper[i] if work.side[k] > 0 else lower[i])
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
