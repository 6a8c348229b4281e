"""The adjoint of a batch of projections: each gradient split into a part tangent to the active face, and normals."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.kernels.jit import kernel, over_range, parallel_kernel, prange
from torchfp.kernels.lanes import LANES, add_product, dot, groups, inner_kernel, load, multiply, spread, store, total


def split_batch(
    numbers: list[ndarray], is_active: ndarray, is_pinned: ndarray, dependent: float
) -> tuple[ndarray, ndarray, ndarray]:
    """The tangent parts, the coefficients of the active normals, and those of the entries that are pinned at a bound.

    `numbers` are the gradients, the unit rows, the balls' normals, and the metrics' whitenings, which may be empty.
    Normals within `dependent` of the span of the others get the coefficients of least norm.
    """
    count, size = numbers[0].shape
    found = np.zeros((count, size)), np.zeros(is_active.shape), np.zeros((count, size))
    data = tuple(np.require(part, np.float64, ("C", "W")) for part in numbers)
    marks = np.ascontiguousarray(is_active), np.ascontiguousarray(is_pinned)
    work = count * size * min(is_active.shape[1], size) ** 2
    over_range(_split_range, _split_parts, count, work, *data, *marks, dependent, *found)
    return found


@parallel_kernel
def _split_parts(
    parts: int,
    count: int,
    gradients: ndarray,
    rows: ndarray,
    balls: ndarray,
    whitenings: ndarray,
    is_active: ndarray,
    is_pinned: ndarray,
    dependent: float,
    along: ndarray,
    weights: ndarray,
    rest: ndarray,
) -> None:
    for part in prange(parts):
        start, stop = count * part // parts, count * (part + 1) // parts
        _split_range(
            start, stop, gradients, rows, balls, whitenings, is_active, is_pinned, dependent, along, weights, rest
        )


@kernel
def _split_range(
    start: int,
    stop: int,
    gradients: ndarray,
    rows: ndarray,
    balls: ndarray,
    whitenings: ndarray,
    is_active: ndarray,
    is_pinned: ndarray,
    dependent: float,
    along: ndarray,
    weights: ndarray,
    rest: ndarray,
) -> None:
    size, first_ball, has_metric, most = gradients.shape[1], rows.shape[1], len(whitenings) > 0, 0
    for item in range(start, stop):
        count = 0
        for i in range(is_active.shape[1]):
            count += is_active[item, i]
        for j in range(size * has_metric):
            count += is_pinned[item, j]
        most = max(most, count)
    rank, width = min(most, size), LANES * groups(size)
    M, L, members = np.zeros((most + 1, width)), np.zeros((most + 1, rank)), np.zeros(most + 1, dtype=np.int64)
    K, T = np.zeros((rank + 1, LANES * groups(most))), np.zeros((rank + 1, rank))
    order, lengths, w = np.zeros((2, most + 1), dtype=np.int64), np.zeros((2, most + 1)), np.zeros(most + 1)
    W, vector = np.zeros((size * has_metric, width)), np.zeros(width)
    for item in range(start, stop):
        own, count = item % len(rows), 0
        for i in range(is_active.shape[1]):
            members[count] = i
            count += is_active[item, i]
        normals = count
        for k in range(count):
            for j in range(size):
                i = members[k]
                M[k, j] = rows[own, i, j] if i < first_ball else balls[item, i - first_ball, j]
        for j in range(size * has_metric):  # in a metric a bound is a row like any other
            if is_pinned[item, j]:
                for column in range(size):
                    M[count, column] = column == j
                members[count], count = j, count + 1
        for j in range(size):
            M[count, j] = gradients[item, j]
            if is_pinned[item, j] and not has_metric:
                for k in range(count + 1):
                    M[k, j] = 0.0
        if has_metric and (item == start or len(whitenings) > 1):
            own_metric = item % len(whitenings)
            for j in range(size):
                for column in range(size):
                    W[j, column] = whitenings[own_metric, j, column]
        for k in range(count + 1):
            lengths[1, k] = _whiten(M, k, W, vector, k < count) if has_metric else 1.0
        _least_squares(M, count, dependent, L, K, T, order[0], order[1], lengths[0], w)
        for j in range(size):
            along[item, j] = 0.0 if has_metric else M[count, j]
        for j in range(size * has_metric):
            for column in range(j + 1):
                along[item, column] += M[count, j] * W[j, column]
        for k in range(count):
            if k < normals:
                weights[item, members[k]] = w[k] / lengths[1, k]
            else:
                rest[item, members[k]] = w[k] / lengths[1, k]
        for j in range(size):
            if is_pinned[item, j] and not has_metric:
                rest[item, j] = gradients[item, j]
                for k in range(count):
                    i = members[k]
                    rest[item, j] -= w[k] * (rows[own, i, j] if i < first_ball else balls[item, i - first_ball, j])


@inner_kernel
def _whiten(M: ndarray, k: int, W: ndarray, vector: ndarray, to_unit: bool) -> float:
    """Multiply a row by the lower triangle W. Returns what it was then divided by."""
    across = M.shape[1] // LANES
    for j in range(len(W)):
        vector[j] = dot(W, j * across, M, k * across, groups(j + 1))
    length = (np.sqrt(dot(vector, 0, vector, 0, across)) if to_unit else 1.0) or 1.0
    for group in range(across):
        store(M, k * across + group, multiply(spread(1 / length), load(vector, group)))
    return length


@inner_kernel
def _least_squares(
    M: ndarray,
    count: int,
    dependent: float,
    L: ndarray,
    K: ndarray,
    T: ndarray,
    order: ndarray,
    again: ndarray,
    squares: ndarray,
    w: ndarray,
) -> None:
    """The shortest w that minimises ‖w @ M[:count] - M[count]‖. What is left replaces `M[count]`."""
    rank = _orthogonalize(M, count, dependent, L, order, squares)
    if rank == count:
        for step in range(rank - 1, -1, -1):
            value = L[count, step]
            for later in range(step + 1, rank):
                value -= w[order[later]] * L[order[later], step]
            w[order[step]] = value / L[order[step], step]
        return
    for step in range(rank):  # of all w with w @ L[:count] = L[count], the shortest lies in the span of L's columns
        for k in range(K.shape[1]):
            K[step, k] = L[k, step] if k < count else 0.0
    for k in range(count):
        w[k] = 0.0
    for step in range(_orthogonalize(K, rank, 0.0, T, again, squares)):
        value = L[count, again[step]]
        for earlier in range(step):
            value -= T[again[step], earlier] * squares[earlier]
        squares[step] = value / T[again[step], step]
        for k in range(count):
            w[k] += squares[step] * K[again[step], k]


@inner_kernel
def _orthogonalize(M: ndarray, count: int, dependent: float, L: ndarray, order: ndarray, squares: ndarray) -> int:
    """Gram and Schmidt's modified method, with the longest row first. `M[count]` is reduced too. Returns the rank.

    The rows that `order` names first become orthonormal, and L gets each row's coefficients over them.
    """
    across = M.shape[1] // LANES
    for k in range(count + 1):
        order[k], squares[k] = k, dot(M, k * across, M, k * across, across)
    for step in range(min(count, L.shape[1])):
        best = step
        for place in range(step + 1, count):
            best = place if squares[order[place]] > squares[order[best]] else best
        order[step], order[best] = order[best], order[step]
        pivot, length = order[step] * across, np.sqrt(squares[order[step]])
        if not length > dependent:
            return step
        for group in range(across):
            store(M, pivot + group, multiply(spread(1 / length), load(M, pivot + group)))
        for place in range(step + 1):
            L[order[place], step] = length * (place == step)
        for place in range(step + 1, count + 1):
            L[order[place], step] = dot(M, order[place] * across, M, pivot, across)
        for place in range(step + 1, count + 1):
            first, share, square = order[place] * across, spread(-L[order[place], step]), spread(0.0)
            for group in range(across):
                left = add_product(load(M, first + group), share, load(M, pivot + group))
                store(M, first + group, left)
                square = add_product(square, left, left)
            squares[order[place]] = total(square)
    return min(count, L.shape[1])
