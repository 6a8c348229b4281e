"""The general inner method: the proximal method of multipliers (Rockafellar, 1976) with semismooth Newton steps.

With the penalty σ, each update solves F(x) + Aᵀy(x) + σ^(-1.5)·(x - xₖ) = 0, where y(x) = σ(v - Pv) at v = Ax + yₖ/σ
and P projects on the constraints. It takes fields that are not gradients, Jacobians known only by their products, and
sets with a projection.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchfp.linalg.arrays import EPS, norm_inf
from torchfp.solvers.active_cuts.inner.penalty import NEWTON_STEPS, PenaltyEquation
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem
from torchfp.structure.curvature import Curvature

_FIRST_PENALTY, _LARGEST_PENALTY = 10.0, 1e8  # relative to the diagonal scaling
_KEPT_PENALTY, _LARGEST_KEPT = 1e-2, 1e3  # the next round has other rows, and starts from a share of the last penalty
_PROXIMITY_POWER = -1.5  # the proximal term vanishes faster than the penalty grows
_UPDATES, _SETBACKS = 60, 6
_EASY_STEPS = 8  # Newton steps, within which a penalty is not yet what makes the equation hard
_BOLD, _CAREFUL = 10.0, 3.0  # growth of the penalty after an easy equation, and after a hard one
_RETREAT = 4.0  # after an equation that was not solved
_FAST, _SLOW, _PROGRESS = 0.03, 0.3, 0.7  # rates at which the error falls in one update
_TOLERATED_RISE = 3.0  # of the error in an unfinished update, where a potential still guides the steps
_AHEAD = 0.1  # the equation is solved this much more accurately than the subproblem
_MISSED, _AT_ROUNDING = 100, 1e-11  # times the accuracy, unless that is below the second
_HUGE_MULTIPLIERS = 1e3  # times the field
_RAY_PROXIMITIES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-10, 1e-10)  # falling, so that each equation starts near its root


class AugmentedLagrangian:
    name = "augmented Lagrangian with Newton steps"

    def __init__(self) -> None:
        self._penalty = _FIRST_PENALTY

    def solve(self, sub: Subproblem, guess: Solution) -> Solution:
        best, error = self._iterate(sub, guess, max(_FIRST_PENALTY, min(_KEPT_PENALTY * self._penalty, _LARGEST_KEPT)))
        # Where the constraints barely meet, multipliers from a rough round can be huge and shrink only slowly.
        has_missed = error > _MISSED * max(sub.accuracy, _AT_ROUNDING)
        if has_missed and norm_inf(guess.y) > _HUGE_MULTIPLIERS * norm_inf(sub.field(best.x)):
            again, other = self._iterate(sub, best.without_multipliers(), _FIRST_PENALTY)
            return again if other < error else best
        return best

    def _iterate(self, sub: Subproblem, guess: Solution, penalty: float) -> tuple[Solution, float]:
        current, best, least, setbacks = guess, guess, sub.error(guess, sharp=True), 0
        last_error, ceiling = least, _LARGEST_PENALTY
        for _ in range(_UPDATES):
            if least <= sub.accuracy or setbacks >= _SETBACKS or sub.expired():
                break
            equation = PenaltyEquation(sub, current, penalty, penalty**_PROXIMITY_POWER)
            following, steps = equation.solve(_AHEAD * sub.accuracy, relative=_FAST)
            error = sub.error(following, sharp=True)
            has_failed, was_easy = steps == NEWTON_STEPS, steps <= _EASY_STEPS
            if not has_failed or error < last_error * (_TOLERATED_RISE if sub.H.symmetric else 1):
                current = following
            ceiling = penalty / _RETREAT if has_failed else min(ceiling * (2 if was_easy else 1), _LARGEST_PENALTY)
            if has_failed:
                penalty = ceiling
            elif error > _FAST * last_error and not equation.at_rounding:
                penalty = min(penalty * (_BOLD if was_easy else _CAREFUL), ceiling)
            elif equation.at_rounding and error > _SLOW * last_error:
                penalty = max(_FIRST_PENALTY, penalty / _BOLD)  # the penalty magnifies rounding
            has_tried_all = penalty == _LARGEST_PENALTY or equation.at_rounding or has_failed
            setbacks = 0 if error < _PROGRESS * least else setbacks + has_tried_all
            if error < least:
                best, least = following, error
            last_error = error if current is following else last_error
        self._penalty = penalty
        return replace(best, error=None), least


def least_violation(sub: Subproblem, guess: Solution) -> Solution:
    """Minimise the squared distances to the constraints. What is left of them is a candidate ray."""
    zeros, found = np.zeros(sub.size), guess
    bare = replace(sub, gradient=zeros, H=Curvature(zeros), diagonal_scaling=zeros + 1)
    for proximity in _RAY_PROXIMITIES:
        found, _ = PenaltyEquation(bare, found.without_multipliers(), 1.0, proximity).solve(EPS / 2, 0.0)
    return replace(found, is_ray=True)
