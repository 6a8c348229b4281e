"""A step of `splitting.iteration` in one pass over each vector, with its sparse product inside.

`splitting` has the same formulas as tensor operations. A parameter that is the same for all entries is one chunk long.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import uintp
from numpy import ndarray

from torchfp.kernels.jit import inlined, kernel, parallel_kernel, prange
from torchfp.kernels.rows import Rows
from torchfp.kernels.stencils import fill

Vectors = tuple[ndarray, ...]
PRIMAL, ENTRYWISE, NORMS = range(3)
_UNBROKEN = 32  # entries between two gaps


@kernel
def step(start: int, stop: int, kind: int, rows: Any, source: ndarray, own: Vectors, given: Vectors, mix: Any) -> None:
    """Update x or a term's y in the chunks from start to stop.

    `own` are that vector, its anchor and its extrapolation. `given` are the six parameters of this kind of prox, and
    `mix` the coefficients of the new point, the old one and the anchor.
    """
    chunk, count = rows[-2:]
    buffer, spare = np.empty(chunk), np.empty(chunk)
    for number in range(start, stop):
        first = number * chunk
        new = buffer[: min(chunk, count - first)]
        fill(rows, number, source, new)
        z, anchor = own[0][first:], own[1][first:]
        a, b, c = _from(given[0], first, count), _from(given[1], first, count), _from(given[2], first, count)
        d, e, f = _from(given[3], first, count), _from(given[4], first, count), _from(given[5], first, count)
        if kind == PRIMAL:
            _primal(new, z, own[2][first:], a, b, c, d, e, f)
        elif kind == ENTRYWISE:
            _entrywise(new, z, a, b, c, d, e, f)
        else:
            _norms(new, z, a, b, c, int(d[0]), spare)
        of_new, of_old, of_anchor = mix
        for i in range(uintp(len(new))):
            z[i] = of_new * new[i] + of_old * z[i] + of_anchor * anchor[i]


@parallel_kernel
def parallel_step(parts: int, count: int, kind: int, rows: Any, source: Any, own: Any, given: Any, mix: Any) -> None:
    for part in prange(parts):
        step(part * count // parts, (part + 1) * count // parts, kind, rows, source, own, given, mix)


@inlined
def _from(values: ndarray, first: int, count: int) -> ndarray:
    return values[first if len(values) == count else 0 :]


@inlined
def _primal(
    new: Any, x: Any, ahead: Any, gradient: Any, linear: Any, tau: Any, shrink: Any, low: Any, high: Any
) -> None:
    for i in range(uintp(len(new))):
        new[i] = min(max((x[i] - tau[i] * (new[i] + gradient[i] + linear[i])) * shrink[i], low[i]), high[i])
    for i in range(uintp(len(new))):
        ahead[i] = 2 * new[i] - x[i]


@inlined
def _entrywise(new: Any, y: Any, sigma: Any, lower: Any, upper: Any, slope: Any, share: Any, max_slope: Any) -> None:
    for i in range(uintp(len(new))):
        new[i] = _prox(y[i] + sigma[i] * new[i], sigma[i], lower[i], upper[i], slope[i], share[i], max_slope[i])


@inlined
def _prox(v: float, sigma: float, lower: float, upper: float, slope: float, share: float, max_slope: float) -> float:
    excess = v - min(max(v - slope, sigma * lower), sigma * upper)
    return min(max(share * excess + (1 - share) * slope, slope - max_slope), slope + max_slope)


@inlined
def _norms(new: Any, y: Any, sigma: Any, offset: Any, weights: Any, width: int, shares: Any) -> None:
    """Project y + sigma·(Kx + offset) on balls. The chunk has the first entries of all groups, then the second ones."""
    for i in range(uintp(len(new))):
        new[i] = y[i] + sigma[i] * (new[i] + offset[i])
    groups = len(new) // width
    shares[:groups] = 0.0
    for k in range(width):
        entries = new[k * groups :]
        for i in range(uintp(groups)):
            shares[i] += entries[i] * entries[i]
    for i in range(uintp(groups)):
        shares[i] = weights[i] / max(math.sqrt(shares[i]), weights[i], 1e-300)
    for k in range(width):
        entries = new[k * groups :]
        for i in range(uintp(groups)):
            entries[i] *= shares[i]


@kernel
def step_and_rmatvec(start: int, stop: int, rows: Rows, x: ndarray, own: Vectors, given: Vectors, mix: Any) -> None:
    """Update the y of an entrywise term with a large CSR matrix, and compute the next Kᵀy, reading each row once.

    Each row is added to Kᵀy during the next one's product, so that memory never stands idle.
    """
    starts, columns, values = rows
    y, anchor, adjoints = own
    sigma, lower, upper, slope, share, max_slope = given
    of_new, of_old, of_anchor, factor = mix
    one, two = uintp(1), uintp(2)
    source, adjoint = np.empty(_skewed(len(x))), np.empty(_skewed(len(x)))
    for j in range(len(x)):
        source[_skewed(j)] = x[j]
    for part in range(start, stop):
        adjoint[:] = 0.0
        behind, behind_end, weight = uintp(0), uintp(0), 0.0
        for i in range(part * len(y) // len(adjoints), (part + 1) * len(y) // len(adjoints)):
            first, end, product, other = uintp(starts[i]), uintp(starts[i + 1]), 0.0, 0.0
            for _ in range(min(end - first, behind_end - behind) // two):  # two sums halve the wait for each addition
                product += values[first] * source[_skewed(columns[first])]
                adjoint[_skewed(columns[behind])] += weight * values[behind]
                other += values[first + one] * source[_skewed(columns[first + one])]
                adjoint[_skewed(columns[behind + one])] += weight * values[behind + one]
                first, behind = first + two, behind + two
            for k in range(first, end):
                product += values[k] * source[_skewed(columns[k])]
            for k in range(behind, behind_end):
                adjoint[_skewed(columns[k])] += weight * values[k]
            v = y[i] + sigma[i] * factor * (product + other)
            new = _prox(v, sigma[i], lower[i], upper[i], slope[i], share[i], max_slope[i])
            y[i] = of_new * new + of_old * y[i] + of_anchor * anchor[i]
            behind, behind_end, weight = uintp(starts[i]) if y[i] != 0 else end, end, factor * y[i]
        for k in range(behind, behind_end):
            adjoint[_skewed(columns[k])] += weight * values[k]
        for j in range(len(x)):
            adjoints[part, j] = adjoint[_skewed(j)]


@inlined
def _skewed(position: int) -> int:
    """A position in an array with gaps. Without them the pixels of an image's column would share a few cache lines."""
    return uintp(position) + uintp(position) // uintp(_UNBROKEN)


@parallel_kernel
def parallel_step_and_rmatvec(parts: int, count: int, rows: Rows, x: Any, own: Any, given: Any, mix: Any) -> None:
    for part in prange(parts):
        step_and_rmatvec(part * count // parts, (part + 1) * count // parts, rows, x, own, given, mix)
