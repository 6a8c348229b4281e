"""Loops for the squared hinge loss. Those that sum over rows add to `out[0]`, and thread p to `out[p]`."""

from __future__ import annotations

import numpy as np
from numpy import ndarray, uintp

from torchfp.kernels.jit import kernel, parallel_kernel, prange
from torchfp.kernels.rows import Rows, row_add

_CACHED_BYTES = 2**19


@kernel
def rmatvec(start: int, stop: int, rows: Rows, chosen: ndarray, weights: ndarray, out: ndarray) -> None:
    total = out[0]
    for k in range(start, stop):
        row_add(rows, chosen[k], weights[k], total)


@parallel_kernel
def parallel_rmatvec(parts: int, count: int, rows: Rows, chosen: ndarray, weights: ndarray, out: ndarray) -> None:
    for part in prange(parts):
        rmatvec(part * count // parts, (part + 1) * count // parts, rows, chosen, weights, out[part:])


@kernel
def sparse_gram(start: int, stop: int, rows: Rows, chosen: ndarray, weights: ndarray, out: ndarray) -> None:
    """The lower triangle of Σ weight·aaᵀ. Each row's indices are sorted."""
    indptr, indices, values = rows
    for k in range(start, stop):
        first, last = uintp(indptr[chosen[k]]), uintp(indptr[chosen[k] + 1])
        for p in range(first, last):
            line, scale = out[0, uintp(indices[p])], weights[k] * values[p]
            for q in range(first, p + uintp(1)):
                line[uintp(indices[q])] += scale * values[q]


@parallel_kernel
def parallel_sparse_gram(parts: int, count: int, rows: Rows, chosen: ndarray, weights: ndarray, out: ndarray) -> None:
    for part in prange(parts):
        sparse_gram(part * count // parts, (part + 1) * count // parts, rows, chosen, weights, out[part:])


@kernel
def skipping_gram(start: int, stop: int, rows: ndarray, chosen: ndarray, weights: ndarray, out: ndarray) -> None:
    """`sparse_gram` for dense rows that are mostly zeros.

    A block of rows stays in cache. Line j of the sum takes only the rows that are nonzero in column j, four at once.
    """
    width = rows.shape[1]
    size = max(16, min(256, _CACHED_BYTES // (rows.itemsize * width)))
    members, scales = np.empty(size + 3, np.uintp), np.empty(size + 3)
    for block in range(start, stop, size):
        first = width  # the block's first column that is not all zeros
        for j in range(width):
            found = 0
            for k in range(block, min(block + size, stop)):
                value = rows[uintp(chosen[k]), j]
                members[found], scales[found] = chosen[k], weights[k] * value
                found += value != 0
            if found == 0:
                continue
            first = min(first, j)
            for k in range(found, found + 3):
                members[k], scales[k] = members[0], 0.0
            for k in range(0, found, 4):
                a, b, c, d = members[k], members[k + 1], members[k + 2], members[k + 3]
                p, q, r, s = scales[k], scales[k + 1], scales[k + 2], scales[k + 3]
                for i in range(uintp(first), uintp(j + 1)):
                    out[0, j, i] += p * rows[a, i] + q * rows[b, i] + r * rows[c, i] + s * rows[d, i]


@parallel_kernel
def parallel_skipping_gram(
    parts: int, count: int, rows: ndarray, chosen: ndarray, weights: ndarray, out: ndarray
) -> None:
    for part in prange(parts):
        skipping_gram(part * count // parts, (part + 1) * count // parts, rows, chosen, weights, out[part:])


@kernel
def sparse_diagonal(rows: Rows, chosen: ndarray, weights: ndarray, out: ndarray) -> None:
    indptr, indices, values = rows
    for k in range(len(chosen)):
        for p in range(uintp(indptr[chosen[k]]), uintp(indptr[chosen[k] + 1])):
            out[uintp(indices[p])] += weights[k] * values[p] * values[p]


@kernel
def dense_diagonal(rows: ndarray, chosen: ndarray, weights: ndarray, out: ndarray) -> None:
    for k in range(len(chosen)):
        row, weight = rows[chosen[k]], weights[k]
        for j in range(len(row)):
            out[j] += weight * row[j] * row[j]


@kernel
def scaled_rows(rows: ndarray, chosen: ndarray, scales: ndarray, out: ndarray) -> None:
    for k in range(len(chosen)):
        row, scale, target = rows[chosen[k]], scales[k], out[k]
        for j in range(len(row)):
            target[j] = scale * row[j]


@kernel
def line_sums(costs: ndarray, shortfalls: ndarray, gains: ndarray, length: float) -> ndarray:
    """Σ cost·s·gain and Σ cost·gain² over the rows with s = shortfall - length·gain > 0."""
    descent = curvature = 0.0
    for i in range(len(costs)):
        left = shortfalls[i] - length * gains[i]
        weight = costs[i] * gains[i] if left > 0 else 0.0
        descent += weight * left
        curvature += weight * gains[i]
    return np.array([descent, curvature])


@kernel
def falling_short(costs: ndarray, squares: ndarray, shortfalls: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    active, found = np.empty(len(costs), np.int64), 0
    for i in range(len(costs)):
        active[uintp(found)] = i  # without a branch, which no processor could predict
        found += shortfalls[i] > 0
    multipliers, loss, terms = np.empty(found), 0.0, 0.0
    for k in range(found):
        row = uintp(active[k])
        multipliers[k] = multiplier = costs[row] * shortfalls[row]
        loss += multiplier * shortfalls[row]
        terms += multiplier * multiplier * squares[row]
    return active[:found], multipliers, np.array([loss, terms])
