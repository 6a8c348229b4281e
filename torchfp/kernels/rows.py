"""Loops over the rows `lower <= a·x <= upper`, compiled once for each way of storing them.

`rows` is a dense matrix or a CSR triple `(indptr, indices, values)`. Followed by `first, bias, own` in one flat tuple
(Numba cannot hand a nested one to a parallel loop) it is a bordered matrix, whose row i also holds `bias` in column
`first - 1` and `own[i]` in column `first + i`. Points are float64 whatever the rows are.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy import ndarray, uintp

from torchfp.kernels.jit import FAST_MATH, kernel, parallel_kernel, prange

Rows = Any
_INLINED = {"jit_options": {"fastmath": FAST_MATH, "error_model": "numpy", "_nrt": False}}


def row_dot(rows: Rows, i: int, x: ndarray) -> float:
    """a_i·x, inside a kernel."""
    raise NotImplementedError


def row_add(rows: Rows, i: int, scale: float, x: ndarray) -> None:
    """x += scale·a_i, inside a kernel."""
    raise NotImplementedError


def row_square(rows: Rows, i: int) -> float:
    """‖a_i‖², inside a kernel."""
    raise NotImplementedError


def _unpack(rows: Rows) -> Any:
    """The matrix inside a border, then `first`, `bias` and `own`."""
    raise NotImplementedError


@overload(_unpack, **_INLINED)
def _unpack_either(rows: Rows) -> Any:
    def dense(rows: Rows) -> Any:
        return rows

    def sparse(rows: Rows) -> Any:
        return rows[:3], rows[3], rows[4], rows[5]

    return dense if len(rows) == 4 else sparse


def _by_storage(rows: Any, dense: Any, sparse: Any, bordered: Any) -> Any:
    if isinstance(rows, types.Array):
        return dense
    return sparse if len(rows) == 3 else bordered


# Unsigned indices spare Numba its check for negative ones, which would stop vectorisation.
@overload(row_dot, **_INLINED)
def _row_dot(rows: Rows, i: int, x: ndarray) -> Any:
    def dense(rows: Rows, i: int, x: ndarray) -> float:
        total = 0.0
        for j in range(rows.shape[1]):
            total += rows[uintp(i), j] * x[j]
        return total

    def sparse(rows: Rows, i: int, x: ndarray) -> float:
        indptr, indices, values = rows
        total = 0.0
        for k in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            total += values[k] * x[uintp(indices[k])]
        return total

    def bordered(rows: Rows, i: int, x: ndarray) -> float:
        inner, first, bias, own = _unpack(rows)
        return row_dot(inner, i, x) + bias * x[first - 1] + own[i] * x[first + i]

    return _by_storage(rows, dense, sparse, bordered)


@overload(row_add, **_INLINED)
def _row_add(rows: Rows, i: int, scale: float, x: ndarray) -> Any:
    def dense(rows: Rows, i: int, scale: float, x: ndarray) -> None:
        for j in range(rows.shape[1]):
            x[j] += scale * rows[uintp(i), j]

    def sparse(rows: Rows, i: int, scale: float, x: ndarray) -> None:
        indptr, indices, values = rows
        for k in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            x[uintp(indices[k])] += scale * values[k]

    def bordered(rows: Rows, i: int, scale: float, x: ndarray) -> None:
        inner, first, bias, own = _unpack(rows)
        row_add(inner, i, scale, x)
        x[first - 1] += scale * bias
        x[first + i] += scale * own[i]

    return _by_storage(rows, dense, sparse, bordered)


@overload(row_square, **_INLINED)
def _row_square(rows: Rows, i: int) -> Any:
    def dense(rows: Rows, i: int) -> float:
        total = 0.0
        for j in range(rows.shape[1]):
            total += np.float64(rows[uintp(i), j]) ** 2
        return total

    def sparse(rows: Rows, i: int) -> float:
        indptr, _, values = rows
        total = 0.0
        for k in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            total += np.float64(values[k]) ** 2
        return total

    def bordered(rows: Rows, i: int) -> float:
        inner, _, bias, own = _unpack(rows)
        return row_square(inner, i) + bias**2 + own[i] ** 2

    return _by_storage(rows, dense, sparse, bordered)


@kernel
def sweep(
    rows: Rows, lower: ndarray, upper: ndarray, inverse: ndarray, factor: float, order: ndarray | None, x: ndarray
) -> float:
    """Project x in place on each row in turn; `inverse` is 1/‖a‖. Returns the sum of squared steps."""
    squared = 0.0
    for k in range(len(lower) if order is None else len(order)):
        i = k if order is None else order[k]
        value = row_dot(rows, i, x)
        if value > upper[i] or value < lower[i]:
            step = factor * (value - min(max(value, lower[i]), upper[i])) * inverse[i]
            row_add(rows, i, -step * inverse[i], x)
            squared += step * step
    return squared


@kernel
def screened_sweep(
    rows: Rows,
    lower: ndarray,
    upper: ndarray,
    inverse: ndarray,
    factor: float,
    margins: ndarray,
    reference_values: ndarray,
    radius: float,
    x: ndarray,
) -> tuple[float, int]:
    """`sweep`, skipping rows whose margin at a reference point exceeds x's distance from that point.

    Returns the sum of squared steps and the number of rows read.
    """
    squared, read = 0.0, 0
    distance_squared = peak = radius * radius
    for i in range(len(lower)):
        if margins[i] > radius:
            continue
        read += 1
        value = row_dot(rows, i, x)
        if value > upper[i] or value < lower[i]:
            step = factor * (value - min(max(value, lower[i]), upper[i])) * inverse[i]
            row_add(rows, i, -step * inverse[i], x)
            squared += step * step
            distance_squared += step * (step - 2 * (value - reference_values[i]) * inverse[i])
            peak = max(peak, distance_squared)
            radius = np.sqrt(max(distance_squared, 0.0) + 1e-9 * peak)  # allows for rounding in the sum
    return squared, read


@kernel
def products(start: int, stop: int, rows: Rows, chosen: ndarray | None, x: ndarray, out: ndarray) -> None:
    for k in range(start, stop):
        out[k] = row_dot(rows, k if chosen is None else chosen[k], x)


@parallel_kernel
def parallel_products(parts: int, count: int, rows: Rows, chosen: ndarray | None, x: ndarray, out: ndarray) -> None:
    for part in prange(parts):
        products(part * count // parts, (part + 1) * count // parts, rows, chosen, x, out)


@kernel
def squares(start: int, stop: int, rows: Rows, out: ndarray) -> None:
    for i in range(start, stop):
        out[i] = row_square(rows, i)


@parallel_kernel
def parallel_squares(parts: int, count: int, rows: Rows, out: ndarray) -> None:
    for part in prange(parts):
        squares(part * count // parts, (part + 1) * count // parts, rows, out)


@kernel
def rmatvec(rows: Rows, weights: ndarray, out: ndarray) -> None:
    """out += Aᵀ weights, reading only the rows that have a weight."""
    for i in range(len(weights)):
        if weights[i] != 0:
            row_add(rows, i, weights[i], out)
