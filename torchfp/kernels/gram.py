"""The Gram matrix G of the active rows of N, kept in factored form while rows come and go.

For a projection, G = NNᵀ and R is its upper Cholesky factor. For a field that is not a gradient, a multiplier moves u
along its row of Z instead, G = NZᵀ is not symmetric, and R is its inverse. Z is None in the first case.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray, uintp

from torchfp.kernels.jit import kernel
from torchfp.kernels.rows import row_add, row_dot


@kernel
def move(N: ndarray, Z: ndarray | None, row: int, multiplier: float, u: ndarray) -> None:
    row_add(N if Z is None else Z, row, -multiplier, u)


@kernel
def begin_solve(R: ndarray, Z: ndarray | None, count: int, v: ndarray) -> None:
    """The first half of v ← G⁻¹v. `remove` keeps a vector in this state valid."""
    if Z is None:
        for i in range(uintp(count)):
            v[i] = value = v[i] / R[i, i]
            for j in range(i + uintp(1), uintp(count)):
                v[j] -= value * R[i, j]


@kernel
def finish_solve(R: ndarray, Z: ndarray | None, count: int, w: ndarray, out: ndarray) -> None:
    """The second half of out ← G⁻¹v, from the w that `begin_solve` has made of v."""
    for i in range(count - 1, -1, -1):
        total = 0.0
        if Z is None:
            for j in range(uintp(i + 1), uintp(count)):
                total += R[uintp(i), j] * out[j]
            out[i] = (w[i] - total) / R[i, i]
        else:
            for j in range(uintp(count)):
                total += R[uintp(i), j] * w[j]
            out[i] = total


@kernel
def append(
    N: ndarray, Z: ndarray | None, R: ndarray, active: ndarray, count: int, w: ndarray, r: ndarray, pivot: float
) -> None:
    """Add the row `active[count]`. Solving for its column of G gave w halfway, then r; `pivot` is its
    Schur complement.
    """
    if Z is None:
        for j in range(count):
            R[j, count] = w[j]
        R[count, count] = np.sqrt(pivot)
        return
    last = R[count]
    for j in range(count):
        last[j] = 0.0
    for i in range(count):
        weight = row_dot(Z, active[i], N[active[count]]) / pivot
        for j in range(count):
            last[j] -= weight * R[i, j]
    for i in range(count):
        for j in range(count):
            R[i, j] -= r[i] * last[j]
        R[i, count] = -r[i] / pivot
    last[count] = 1 / pivot


@kernel
def remove(R: ndarray, Z: ndarray | None, active: ndarray, count: int, position: int, w: ndarray) -> int:
    """Drop the active row at this position, and return the new count."""
    last = count - 1
    if Z is not None:
        for i in range(count):
            if i != position:
                weight = R[i, position] / R[position, position]
                for j in range(count):
                    R[i, j] -= weight * R[position, j]
                R[i, position] = R[i, last]
        for j in range(last):
            R[position, j] = R[last, j]
        active[position], w[position] = active[last], w[last]
        return last
    for i in range(count):
        tail = R[i, max(position, i - 1) : count]
        for j in range(len(tail) - 1):
            tail[j] = tail[j + 1]
    for i in range(position, last):  # rotate back to a triangle
        active[i] = active[i + 1]
        top, bottom = R[i, i:last], R[i + 1, i:last]
        radius = np.sqrt(top[0] ** 2 + bottom[0] ** 2)
        cosine, sine = top[0] / radius, bottom[0] / radius
        for j in range(len(top)):
            top[j], bottom[j] = cosine * top[j] + sine * bottom[j], cosine * bottom[j] - sine * top[j]
        w[i], w[i + 1] = cosine * w[i] + sine * w[i + 1], cosine * w[i + 1] - sine * w[i]
    return last
