"""How far x is from a solution: by a bound where that is enough, or else by solving the local model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.evidence.balance import Balance, Forces
from torchfp.evidence.local_model import DENSE_SIZE, LocalModel, Step
from torchfp.evidence.ruler import peak, shrunk
from torchfp.evidence.sensitivity import Sensitivity
from torchfp.evidence.supports import Supports
from torchfp.structure.jacobian import Jacobian

_LOOKS = 200  # for constraints in the way. A kink shows one of its pieces at a time
_IDLE_LOOKS, _PROGRESS = 4, 0.99  # looks in a row that shorten the move by less than this factor end the search
_LASTING = 100  # times the reach: how far a constraint's curvature must hold to be believed
_SHORTER, _TRIES = 1 / 16, 6  # for a probe that leaves the domain


class Optimality(NamedTuple):
    distance: float
    balance: Balance
    forces: Forces
    move: Tensor | None = None  # toward the solution, if the local model was solved


def bound(supports: Supports, value: Tensor, sensitivity: Sensitivity, violation: float) -> tuple[Optimality, float]:
    """What the claimed multipliers prove as they stand, and a guess at what a closer look would find."""
    balance = Balance(supports, value, sensitivity)
    forces, apart = balance.admitted(balance.rows.claimed, supports.normals)
    certain, guessed = balance.distances(forces)
    others = max(apart, balance.gap(forces), balance.leaning(forces, violation))
    return Optimality(max(certain, others), balance, forces), max(guessed, apart)


def look_closer(
    first: Optimality, supports: Supports, violation: float, searches: bool, expired: Callable[[], bool]
) -> Optimality:
    """Solve the local model. With `searches`, also find the constraints that the multipliers do not name."""
    balance, forces, ruler, field = first.balance, first.forces, supports.ruler, supports.structure.field
    jacobian = field.jacobian(balance.x, balance.value)
    jacobian = replace(jacobian, matrix=functools.cache(jacobian.matrix))
    best, idle = first._replace(distance=math.inf), 0
    if searches and supports.look_around(torch.zeros_like(balance.x)):
        balance, forces = _extended(balance, forces, supports)
    for _ in range(_LOOKS):
        bends = _constraint_hessians(balance, forces)
        step = LocalModel(balance, [jacobian, *bends], field.is_gradient, expired).solve(forces)
        distance = _distance(balance, step, jacobian, violation)
        idle = 0 if distance < _PROGRESS * best.distance else idle + 1
        best = min(best, Optimality(distance, balance, step.forces, step.move), key=lambda each: each.distance)
        if not searches or distance <= ruler.reach or idle > _IDLE_LOOKS or expired() or not step.move.isfinite().all():
            break
        supports.parts = balance.rows.with_multipliers(step.forces.y)
        if not supports.look_around(step.move) and len(_constraint_hessians(balance, step.forces)) == len(bends):
            break
        balance, forces = _extended(balance, step.forces, supports)
    return best


def is_cheap(x: Tensor) -> bool:
    """Whether a closer look takes a factorisation, which is sure to finish."""
    return len(x) <= DENSE_SIZE


def _extended(balance: Balance, forces: Forces, supports: Supports) -> tuple[Balance, Forces]:
    """The same forces over more supports."""
    wider = Balance(supports, balance.value, balance.sensitivity)
    return wider, forces._replace(y=torch.cat([forces.y, forces.y.new_zeros(len(wider.rows) - len(forces.y))]))


def _distance(balance: Balance, step: Step, jacobian: Jacobian, violation: float) -> float:
    ruler, forces = balance.ruler, step.forces
    length = peak(shrunk(step.move, ruler.blur)) + step.doubt
    if not length < math.inf:
        return math.inf
    if length > ruler.reach:
        return length
    if _is_beside_pole(balance, forces, jacobian):
        return math.inf
    return max(length, balance.gap(forces), balance.leaning(forces, violation))


def _is_beside_pole(balance: Balance, forces: Forces, jacobian: Jacobian) -> bool:
    """There a huge derivative makes Newton's step tiny, but fades before the residual is gone."""
    x, field, reach = balance.x, balance.structure.field, balance.ruler.reach
    noise, resistance = balance.tolerances(forces)
    residual = shrunk(balance.residual(forces), noise + reach * resistance)
    if not residual.any():
        return False
    wanted = -residual.sign() * (reach + balance.ruler.blur)
    for _ in range(_TRIES):
        move = field.bounds.short_of(x, wanted) - x
        change = field(x + move) - balance.value
        if change.isfinite().all():
            fades = change.abs() < jacobian.product(move).abs() / 2
            remains = ((residual + change) * residual > 0) & (change.abs() < 2 * residual.abs())
            return bool((fades & remains & (balance.room(residual) > 2 * reach)).any())
        wanted = _SHORTER * wanted
    return True


def _constraint_hessians(balance: Balance, forces: Forces) -> list[Jacobian]:
    """Of the curved constraints that press on x. Leaving one out only lengthens the move."""
    structure, x, found = balance.structure, balance.x, []
    for part in balance.rows.with_multipliers(forces.y):
        if part.is_foreign or not part.y.any():
            continue
        if part.source in structure.balls:
            bend = float(part.y[0]) / structure.balls[part.source][1]
            found.append(Jacobian(functools.partial(torch.mul, other=bend), torch.full_like(x, bend).diag, 0.0))
        elif part.source in structure.sublevels and part.cuts.keys is not None:
            function = structure.sublevels[part.source]
            weights = function.weights(part.cuts.keys, part.y)
            hessian = function.hessian(x, weights)
            if hessian is not None:  # beside a kink it is huge, and gone after the shortest step
                move = structure.bounds.short_of(x, _LASTING * balance.ruler.reach * structure.bounds.pattern()) - x
                change = function.slope(x + move, weights) - function.slope(x, weights)
                if hessian.product(move) @ move <= 2 * change @ move:
                    found.append(hessian)
    return found
