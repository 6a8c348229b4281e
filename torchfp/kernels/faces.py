"""The adjoint of a batch of projections: each gradient split into a part tangent to the active face, and normals."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.kernels.jit import kernel, parallel_kernel, prange
from torchfp.kernels.lanes import (
    LANES,
    add_product,
    dot,
    groups,
    inner_kernel,
    load,
    multiply,
    over_items,
    spread,
    store,
    total,
)


def split_batch(arrays: list[ndarray], dependent: float) -> tuple[ndarray, ndarray]:
    """The tangent parts, and the coefficients of the normals of the rows, the balls and the bounds, side by side.

    The arrays are the gradients, the unit rows, the balls' normals, the metrics' whitenings if there are any, and a
    mask of the active normals. A normal within `dependent` of the span of the others gets no coefficient.
    """
    return over_items(_split_range, _split_parts, arrays, arrays[-1].shape[1], dependent)


@parallel_kernel
def _split_parts(parts: int, count: int, data: tuple[ndarray, ...], eps: float, x: ndarray, y: ndarray) -> None:
    for part in prange(parts):
        _split_range(count * part // parts, count * (part + 1) // parts, data, eps, x, y)


@kernel
def _split_range(
    start: int, stop: int, data: tuple[ndarray, ...], dependent: float, along: ndarray, weights: ndarray
) -> None:
    gradients, rows, balls, whitenings, is_active = data
    size, first_ball, has_metric = along.shape[1], rows.shape[1], len(whitenings) > 0
    first_bound, across = first_ball + balls.shape[1], groups(size)
    listed = first_bound + size * has_metric  # without a metric, an active bound only pins its entry
    N, M = np.zeros((2, listed + 1, LANES * across))  # the active normals and then the gradient; M has them whitened
    L, W = np.zeros((listed + 1, min(listed, size))), np.zeros((size * has_metric, LANES * across))
    members, order = np.zeros((2, listed + 1), dtype=np.int64)
    scales, squares, w = np.ones((3, listed + 1))
    for item in range(start, stop):
        own, count = item % len(rows), 0
        for i in range(listed):
            members[count] = i
            count += is_active[item, i]
        for k in range(count):
            i = members[k]
            for j in range(size):
                if i < first_bound:
                    N[k, j] = rows[own, i, j] if i < first_ball else balls[item, i - first_ball, j]
                else:
                    N[k, j] = i - first_bound == j
        for j in range(size):
            N[count, j] = gradients[item, j]
        if has_metric and (item == start or len(whitenings) > 1):
            own = item % len(whitenings)
            for j in range(size):
                for column in range(size):
                    W[j, column] = whitenings[own, j, column]
        for k in range(count + 1):
            if has_metric:
                for j in range(size):
                    M[k, j] = dot(W, j * across, N, k * across, groups(j + 1))
                scales[k] = _normalize(M, k) if k < count else 1.0
            else:
                for j in range(size):
                    M[k, j] = 0.0 if is_active[item, first_bound + j] else N[k, j]
        _least_squares(M, count, dependent, L, order, squares, w)
        for k in range(count):
            weights[item, members[k]] = w[k] / scales[k]
        for j in range(size):
            if has_metric:
                for column in range(j + 1):
                    along[item, column] += M[count, j] * W[j, column]
            elif is_active[item, first_bound + j]:
                weights[item, first_bound + j] = N[count, j]
                for k in range(count):
                    weights[item, first_bound + j] -= w[k] * N[k, j]
            else:
                along[item, j] = M[count, j]


@inner_kernel
def _normalize(M: ndarray, k: int) -> float:
    """Divide a row by its length, or by 1 if it has none, and return that."""
    across = M.shape[1] // LANES
    length = np.sqrt(dot(M, k * across, M, k * across, across)) or 1.0
    for group in range(k * across, (k + 1) * across):
        store(M, group, multiply(spread(1 / length), load(M, group)))
    return length


@inner_kernel
def _least_squares(
    M: ndarray, count: int, dependent: float, L: ndarray, order: ndarray, squares: ndarray, w: ndarray
) -> None:
    """A w that minimises ‖w @ M[:count] - M[count]‖. What is left replaces `M[count]`.

    Gram and Schmidt's modified method takes the longest row first. L gets each row's coefficients over those taken.
    """
    across, rank = M.shape[1] // LANES, 0
    for k in range(count + 1):
        order[k], squares[k], w[k] = k, dot(M, k * across, M, k * across, across), 0.0
    while rank < min(count, L.shape[1]):
        best = rank
        for place in range(rank + 1, count):
            best = place if squares[order[place]] > squares[order[best]] else best
        order[rank], order[best] = order[best], order[rank]
        pivot = order[rank]
        if not squares[pivot] > dependent**2:
            break
        L[pivot, rank] = _normalize(M, pivot)
        for place in range(rank + 1, count + 1):
            L[order[place], rank] = dot(M, order[place] * across, M, pivot * across, across)
        for place in range(rank + 1, count + 1):
            first, share, square = order[place] * across, spread(-L[order[place], rank]), spread(0.0)
            for group in range(across):
                left = add_product(load(M, first + group), share, load(M, pivot * across + group))
                store(M, first + group, left)
                square = add_product(square, left, left)
            squares[order[place]] = total(square)
        rank += 1
    for step in range(rank - 1, -1, -1):
        value = L[count, step]
        for later in range(step + 1, rank):
            value -= w[order[later]] * L[order[later], step]
        w[order[step]] = value / L[order[step], step]
