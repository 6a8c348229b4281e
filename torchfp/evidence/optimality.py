"""How far x is from a solution: by a bound where that is enough, or else by solving the local model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.evidence.balance import Balance, Forces, Residual
from torchfp.evidence.local_model import DENSE_SIZE, LocalModel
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
    apart: float = 0.0  # how far x is from the constraints that exert the claimed forces
    move: Tensor | None = None  # toward the solution, if the local model was solved


def bound(supports: Supports, value: Tensor, sensitivity: Sensitivity, violation: float) -> tuple[Optimality, Residual]:
    """What the claimed multipliers prove as they stand."""
    balance = Balance(supports, value, sensitivity)
    residual, apart = balance.admitted(balance.rows.claimed, supports.normals)
    distance = max(residual.bound(), apart, residual.gap(), residual.leaning(violation))
    return Optimality(distance, balance, residual.forces, apart), residual


def look_closer(
    first: Optimality, supports: Supports, violation: float, searches: bool, insists: bool, expired: Callable[[], bool]
) -> Optimality:
    """Solve the local model. With `searches`, also find the constraints that the multipliers do not name.

    Unless it `insists`, the constraints are left out where the Jacobian alone explains the residual.
    """
    balance, forces, ruler, field = first.balance, first.forces, supports.ruler, supports.structure.field
    jacobian = field.jacobian(balance.x, balance.value)
    jacobian = replace(jacobian, matrix=functools.cache(jacobian.matrix))
    if not insists:
        free = LocalModel(balance, [jacobian], field.is_gradient, expired).free_move(forces)
        if (distance := _checked(balance, forces, max(free, first.apart), jacobian, violation)) <= ruler.reach:
            return first._replace(distance=distance)
    best, idle = first._replace(distance=math.inf), 0
    if searches and supports.look_around(torch.zeros_like(balance.x)):
        balance, forces = _extended(balance, forces, supports)
    for _ in range(_LOOKS):
        bends = _constraint_hessians(balance, forces)
        step = LocalModel(balance, [jacobian, *bends], field.is_gradient, expired).solve(forces)
        length = peak(shrunk(step.move, ruler.blur)) + step.doubt
        distance = _checked(balance, step.forces, length, jacobian, violation)
        idle = 0 if distance < _PROGRESS * best.distance else idle + 1
        best = min(best, Optimality(distance, balance, step.forces, move=step.move), key=lambda each: each.distance)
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


def _extended(balance: Balance, forces: Forces, supports: Supports) -> tuple[Balance, Forces, Residual]:
    """The same forces over more supports."""
    wider = Balance(supports, balance.value, balance.sensitivity)
    return wider, forces._replace(y=torch.cat([forces.y, forces.y.new_zeros(len(wider.rows) - len(forces.y))]))


def _checked(balance: Balance, forces: Forces, length: float, jacobian: Jacobian, violation: float) -> float:
    """The length of a move, or more if something else speaks against so short a one."""
    if not length < math.inf:
        return math.inf
    if length > balance.ruler.reach:
        return length
    residual = Residual(balance, forces.y, forces.normals, forces.bound_y)
    return math.inf if _is_beside_pole(residual, jacobian) else max(length, residual.gap(), residual.leaning(violation))


def _is_beside_pole(found: Residual, jacobian: Jacobian) -> bool:
    """There a huge derivative makes Newton's step tiny, but fades before the residual is gone."""
    balance = found.balance
    x, field, reach = balance.x, balance.structure.field, balance.ruler.reach
    residual = shrunk(found.left + found.forces.bound_y, found.noise + reach * found.resistance)
    if found.room is not None:  # a bound may stop the move before it is gone
        residual = residual * (found.room > 2 * reach)
    if not residual.any():
        return False
    wanted = -residual.sign() * (reach + balance.ruler.blur)
    for _ in range(_TRIES):
        move = field.bounds.short_of(x, wanted) - x
        change = field(x + move) - balance.value
        if change.isfinite().all():
            fades = change.abs() < jacobian.product(move).abs() / 2
            remains = ((residual + change) * residual > 0) & (change.abs() < 2 * residual.abs())
            return bool((fades & remains).any())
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
