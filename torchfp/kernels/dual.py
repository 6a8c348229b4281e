"""Projection on `lower <= N u <= upper` through its dual, for unit rows N. Always u = target - Nᵀy.

`ascend` is the coordinate ascent of Hildreth (1957), and `pivot` the active-set method of Goldfarb and Idnani (1983).
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.kernels import gram
from torchfp.kernels.jit import kernel
from torchfp.kernels.rows import Rows, row_add, row_dot

OPTIMAL, INFEASIBLE, UNFINISHED = 0, 1, 2
_DEPENDENT = 1e-22  # the squared distance of a unit row from the span of the active ones


@kernel
def ascend(
    rows: Rows,
    lower: ndarray,
    upper: ndarray,
    passes: int,
    state: ndarray,
    y: ndarray,
    u: ndarray,
    last_y: ndarray,
    last_u: ndarray,
) -> float:
    """Passes of Hildreth's coordinate ascent with momentum between them, in place. Returns the last one's longest step.

    Only the last pass looks at rows without a multiplier. `state` holds the passes since momentum last restarted, the
    least squared length of a pass since then, and the most momentum allowed.
    """
    longest = 0.0
    for turn in range(passes):
        momentum = min(state[0] / (state[0] + 3), state[2])
        for j in range(len(u)):
            u[j], last_u[j] = u[j] + momentum * (u[j] - last_u[j]), u[j]
        longest = squared = agreement = 0.0
        for i in range(len(y)):
            ahead = y[i] + momentum * (y[i] - last_y[i])
            last_y[i] = y[i]
            if ahead != 0 or y[i] != 0 or turn == passes - 1:
                shifted = row_dot(rows, i, u) + ahead
                y[i] = shifted - min(max(shifted, lower[i]), upper[i])
                step = y[i] - ahead
                if step != 0:
                    row_add(rows, i, -step, u)
                    longest, squared = max(longest, abs(step)), squared + step * step
                    agreement += step * (y[i] - last_y[i])
        # A pass is not symmetric, so momentum can make it spiral outwards. Each time it does, less is allowed.
        spirals = turn < passes - 1 and squared > 10 * state[1] > 0
        if spirals:
            state[2] = momentum**2
        restarts = spirals or agreement < 0
        state[0] = 0 if restarts else state[0] + 1
        state[1] = squared if restarts or squared > 10 * state[1] else min(state[1], squared)
    return longest


@kernel
def pivot(
    N: ndarray,
    lower: ndarray,
    upper: ndarray,
    slack: ndarray,
    target: ndarray,
    active: ndarray,
    count: int,
    R: ndarray,
    most_steps: int,
    y: ndarray,
    u: ndarray,
    Z: ndarray | None = None,
    steps_done: int = 0,
) -> tuple[int, int]:
    """Goldfarb and Idnani's dual active-set method. Returns the outcome and the size of the active set.

    On entry the first `count` of `active` are independent rows, R and Z are as in `gram`, and the signs of y tell the
    rows' sides. A row counts as violated beyond its `slack`. If the outcome is INFEASIBLE, y is a ray of the dual.
    If it is UNFINISHED, another call can go on from there.
    """
    side, w, r, z = np.empty(len(N)), np.empty(len(R)), np.empty(len(R)), np.empty(len(u))
    skipped = np.empty(len(N), dtype=np.bool_)
    for i in range(len(N)):  # loops compile many times faster than array expressions
        side[i], y[i], skipped[i] = 0.0 if lower[i] == upper[i] else np.sign(y[i]), 0.0, False
    for j in range(len(u)):
        u[j] = target[j]
    count = _refine(N, Z, lower, upper, side, skipped, active, count, R, y, u)
    refined = True
    for steps in range(steps_done, most_steps):
        relaxation = 1.02 ** max(
            0.0, steps - 2.0 * (len(N) + len(R))
        )  # rounding can make degenerate rows swap for ever
        entering, excess = _most_violated(N, lower, upper, slack, relaxation, skipped, u)
        if entering < 0:
            if refined:
                return OPTIMAL, count
            count, refined = _refine(N, Z, lower, upper, side, skipped, active, count, R, y, u), True
            continue
        sign, excess, refined = np.sign(excess), abs(excess), False
        for j in range(count):
            w[j] = row_dot(N, active[j], (N if Z is None else Z)[entering])
        gram.begin_solve(R, Z, count, w)
        while True:
            squared = _split(N, Z, entering, active, count, R, w, r, z)
            independent = squared > _DEPENDENT and count < len(R)
            length, leaving = excess / squared if independent else np.inf, -1
            for j in range(count):
                rate = sign * r[j] * side[active[j]]
                if rate > 1e-14 and max(y[active[j]] * side[active[j]], 0.0) < length * rate:
                    length, leaving = max(y[active[j]] * side[active[j]], 0.0) / rate, j
            if length == np.inf:
                if y[entering] == 0 and excess < 1e3 * slack[entering]:
                    break  # a repeated row, off by rounding
                y[entering] = sign
                for j in range(count):
                    y[active[j]] = -sign * r[j]
                return INFEASIBLE, count
            for j in range(count):
                y[active[j]] -= sign * length * r[j]
            y[entering] += sign * length
            if independent:
                excess -= length * squared
                for j in range(len(u)):
                    u[j] -= sign * length * z[j]
            if leaving < 0:
                active[count] = entering
                gram.append(N, Z, R, active, count, w, r, squared)
                side[entering] = 0.0 if lower[entering] == upper[entering] else sign
                count += 1
                break
            y[active[leaving]], skipped[active[leaving]] = 0.0, False
            count = gram.remove(R, Z, active, count, leaving, w)
        skipped[entering] = True
    for j in range(count):
        if y[active[j]] * side[active[j]] <= 0:
            y[active[j]] = 1e-300 * side[active[j]]
    return UNFINISHED, count


@kernel
def _most_violated(
    N: ndarray, lower: ndarray, upper: ndarray, slack: ndarray, relaxation: float, skipped: ndarray, u: ndarray
) -> tuple[int, float]:
    entering, worst = -1, 0.0
    for i in range(len(N)):
        if not skipped[i]:
            value = row_dot(N, i, u)
            excess = value - min(max(value, lower[i]), upper[i])
            if abs(excess) > max(abs(worst), relaxation * slack[i]):
                entering, worst = i, excess
    return entering, worst


@kernel
def _split(
    N: ndarray, Z: ndarray | None, row: int, active: ndarray, count: int, R: ndarray, w: ndarray, r: ndarray, z: ndarray
) -> float:
    """The move z that a row's multiplier makes while the active ones change by -r to keep their rows tight.

    Returns how fast that changes the row's own value; 0 if it depends on the active rows.
    """
    gram.finish_solve(R, Z, count, w, r)
    for j in range(len(z)):
        z[j] = 0.0
    gram.move(N, Z, row, -1.0, z)
    whole = _dot(z, z)
    for j in range(count):
        gram.move(N, Z, active[j], r[j], z)
    for _ in range(2):
        if _dot(z, z) > 1e-6 * whole:
            break
        left, correction = np.empty(count), np.empty(count)  # cancellation has left z far from orthogonal
        for j in range(count):
            left[j] = row_dot(N, active[j], z)
        gram.begin_solve(R, Z, count, left)
        gram.finish_solve(R, Z, count, left, correction)
        for j in range(count):
            w[j] += left[j] if Z is None else 0.0
            r[j] += correction[j]
            gram.move(N, Z, active[j], correction[j], z)
    if Z is None:
        return _dot(z, z)
    return row_dot(N, row, z) if _dot(z, z) > 1e-14 * whole else 0.0


@kernel
def _refine(
    N: ndarray,
    Z: ndarray | None,
    lower: ndarray,
    upper: ndarray,
    side: ndarray,
    skipped: ndarray,
    active: ndarray,
    count: int,
    R: ndarray,
    y: ndarray,
    u: ndarray,
) -> int:
    """Put u on the active rows to full precision, releasing those whose multiplier gets the wrong sign."""
    left, change, clean_passes = np.empty(count), np.empty(count), 0
    while clean_passes < 2:
        for j in range(count):
            i = active[j]
            left[j] = row_dot(N, i, u) - (upper[i] if side[i] > 0 else lower[i])
        gram.begin_solve(R, Z, count, left)
        gram.finish_solve(R, Z, count, left, change)
        for j in range(count):
            y[active[j]] += change[j]
            gram.move(N, Z, active[j], change[j], u)
        clean_passes += 1
        for j in range(count - 1, -1, -1):
            i = active[j]
            skipped[i] = y[i] * side[i] >= 0
            if not skipped[i]:
                gram.move(N, Z, i, -y[i], u)
                y[i], clean_passes = 0.0, 0
                count = gram.remove(R, Z, active, count, j, left)
    return count


@kernel
def _dot(a: ndarray, b: ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total
