"""The line search that shortens a Newton step while the model's error outweighs the change that it predicts.

It works on the slope of the Lagrangian with the new multipliers, so it needs neither an objective nor a feasible x.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfp.solvers.active_cuts.model.field import Point

SHORT_OF_THE_EDGE = 0.99  # of a step that ends on the edge of the domain
NEARLY_FULL = 0.9
_TURNS = 60
_MOST_OVERSHOOT, _MOST_UNDERSHOOT = 0.3, 0.6  # of the first slope, as in Wolfe's conditions
_JUMP_WIDTH = 1e-7  # of the step: a slope that changes sign within it has jumped
_WIDE_BRACKET = 10  # a ratio of ends beyond which their geometric mean is the better middle


class Found(NamedTuple):
    t: float
    point: Point
    is_at_jump: bool = False


def search(
    start: Point,
    end: Point,
    point_at: Callable[[float], Point],
    overshoot: Callable[[float, Point], float],
    shortest: float,
) -> Found:
    """Bisect for the share t of the step at which `overshoot`, which is positive beyond the best t, is nearly 0.

    `point_at(t)` is the point at that share. The search gives up below the share `shortest`.
    """
    best, high, t, point, is_jump = Found(0.0, start), 1.0, 1.0, end, False
    for turn in range(_TURNS):
        excess = overshoot(t, point) if point.is_inside else np.inf
        if excess <= _MOST_OVERSHOOT and (excess >= -_MOST_UNDERSHOOT or t > NEARLY_FULL):
            return Found(t, point)
        if excess <= _MOST_OVERSHOOT:
            best = Found(t, point)
        else:
            high, is_jump = t, excess < np.inf
        if high - best.t <= _JUMP_WIDTH * high or high < shortest:
            break
        t = SHORT_OF_THE_EDGE if turn == 0 and excess == np.inf else _between(best.t, high, turn)
        point = point_at(t)
    if best.t == 0 and not is_jump:
        raise FloatingPointError("the function is not finite along the step")
    return best._replace(is_at_jump=is_jump)


def _between(low: float, high: float, turn: int) -> float:
    if low == 0:
        return high / 2 ** (1 + turn / 2)  # ever faster, since a first step can be wrong by many powers of ten
    return (low + high) / 2 if _WIDE_BRACKET * low > high else (low * high) ** 0.5
