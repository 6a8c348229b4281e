"""How far x is from a solution: by a bound where that is enough, or else by solving the local model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfp.evidence.balance import Balance, Forces, Residual
from torchfp.evidence.fitting import fit_rows
from torchfp.evidence.local_model import DENSE_SIZE, LocalModel, Step, can_factor
from torchfp.evidence.ruler import peak, shrunk
from torchfp.evidence.sensitivity import Sensitivity
from torchfp.evidence.supports import Supports
from torchfp.structure.jacobian import Jacobian

_LOOKS = 200  # for constraints in the way. A kink shows one of its pieces at a time
_IDLE_LOOKS, _PROGRESS = 4, 0.99  # looks in a row that shorten the move by less than this factor end the search
_LOOSE = 1e-2  # of the reach. Where constraints meet at thin angles, a slack stands for a way that is many times longer
_CHEAP_SIZE = 300  # variables, up to which the local model is solved merely to rule that out
_FAINT = (1e-12, 1e-9, 1e-6)  # of the largest multiplier, or of the force that a move of one unit meets
_LASTING = 100  # times the reach: how far a constraint's curvature must hold to be believed
_FADED = 0.75  # of the predicted change. Over a Newton step from any pole, at most 1 - 1/e of it comes about
_OVERSTATED = 1.1  # a constraint's curvature grows with its multiplier, which may exceed the true one by this factor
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
    return _as_it_stands(residual, apart, violation), residual


def look_closer(
    first: Optimality, supports: Supports, violation: float, searches: bool, expired: Callable[[], bool]
) -> Optimality:
    """The least of ever dearer bounds. With `searches`, constraints that the multipliers do not name are found too."""
    best, reach = first, supports.ruler.reach
    # A constraint that x violates a little and that has no multiplier may meet another at a thin angle, far from x.
    if searches and violation > peak(supports.ruler.blur) and len(supports.x) <= DENSE_SIZE:
        return _by_local_model(_with_near(first, supports, violation), supports, violation, searches, expired)
    is_cheap = len(supports.x) <= _CHEAP_SIZE and not supports.has_foreign_cuts and first.forces.y.any()
    if is_cheap and _is_loose(first, violation):
        return _by_local_model(first, supports, violation, searches, expired)
    fewest = first
    for share in _FAINT if first.balance.is_linear is not None else ():
        if best.distance > reach and (fewer := _without_faint_forces(first, share, violation)):
            best, fewest = min(best, fewer, key=_distance), fewer
    for some in (best,) if fewest is best or fewest is first else (best, fewest):
        if best.distance > reach:
            best = min(best, _by_free_move(some, violation, expired), key=_distance)
    start = _with_near(first, supports, violation) if best.distance > reach and searches else first
    if (
        best.distance > reach
        and len(start.balance.rows)
        and (searches or not can_factor(start.balance, start.forces))
        and len(supports.x) > DENSE_SIZE
    ):
        residual, apart = start.balance.admitted(fit_rows(start.balance, start.forces, expired), supports.normals)
        start = _as_it_stands(residual, apart, violation)
        best = min(best, start, key=_distance)
        best = min(best, _by_free_move(start, violation, expired), key=_distance) if best.distance > reach else best
    if best.distance > reach:
        best = min(best, _by_local_model(start, supports, violation, searches, expired), key=_distance)
    return best


def _is_loose(found: Optimality, violation: float) -> bool:
    """Whether x misses the constraints that hold it. A set's `apart` also has the error of its normal."""
    ruler = found.balance.ruler
    tight = max(_LOOSE * ruler.reach, peak(ruler.blur))
    return violation > tight or (found.apart > tight and found.balance.slack(found.forces) > tight)


def _distance(found: Optimality) -> float:
    return found.distance


def _as_it_stands(residual: Residual, apart: float, violation: float) -> Optimality:
    distance = max(residual.bound(), apart, residual.gap(), residual.leaning(violation))
    return Optimality(distance, residual.balance, residual.forces, apart)


def _without_faint_forces(found: Optimality, share: float, violation: float) -> Optimality | None:
    """A solver leaves traces where multipliers should be 0, and a variable without a cost has no other scale."""
    balance, (y, _, normals) = found.balance, found.forces
    least = share * max(balance.ruler.unit * peak(balance.sensitivity.slopes), *map(peak, (y, *normals.values())))
    if not any(((own != 0) & (own.abs() < least)).any() for own in (y, *normals.values())):
        return None
    kept = {source: normal * (normal.abs() >= least) for source, normal in normals.items()}
    return _as_it_stands(*balance.admitted(y * (y.abs() >= least), kept), violation)


def _with_near(found: Optimality, supports: Supports, violation: float) -> Optimality:
    if not supports.add_near(violation):
        return found
    balance, forces = _extended(found.balance, found.forces, supports)
    return found._replace(balance=balance, forces=forces)


def _by_free_move(found: Optimality, violation: float, expired: Callable[[], bool]) -> Optimality:
    balance = found.balance
    length = LocalModel(balance, [balance.jacobian], expired).free_move(found.forces)
    return found._replace(distance=_checked(balance, found.forces, max(length, found.apart), violation))


def _by_local_model(
    start: Optimality, supports: Supports, violation: float, searches: bool, expired: Callable[[], bool]
) -> Optimality:
    balance, forces, ruler = start.balance, start.forces, supports.ruler
    best, idle = start._replace(distance=math.inf), 0
    for _ in range(_LOOKS):
        step, bends = _step_with_bends(balance, forces, expired)
        distance = _checked(balance, step.forces, peak(shrunk(step.move, ruler.blur)) + step.doubt, violation)
        idle = 0 if distance < _PROGRESS * best.distance else idle + 1
        best = min(best, Optimality(distance, balance, step.forces, move=step.move), key=_distance)
        if not (searches and ruler.reach < distance and step.move.isfinite().all()) or idle > _IDLE_LOOKS or expired():
            break
        supports.parts = balance.rows.with_multipliers(step.forces.y)
        if not supports.look_around(step.move) and len(constraint_hessians(balance, step.forces.y)) == bends:
            break
        balance, forces = _extended(balance, step.forces, supports)
    return best


def _step_with_bends(balance: Balance, forces: Forces, expired: Callable[[], bool]) -> tuple[Step, int]:
    """Also how many constraints lent it their curvature. They lend no more than the step's own multipliers warrant."""
    is_curved = [not balance.structure.is_polyhedral(part.source) for part in balance.rows.parts]
    y = forces.y * forces.y.new_tensor(np.repeat(is_curved, balance.rows.counts))
    for _ in range(_TRIES):
        bends = constraint_hessians(balance, y)
        step = LocalModel(balance, [balance.jacobian, *bends], expired).solve(forces)
        is_refused = peak(shrunk(step.move, balance.ruler.blur)) > balance.ruler.reach  # less curvature would not help
        if is_refused or not bends or (y <= _OVERSTATED * step.forces.y.clamp(min=0)).all():
            return step, len(bends)
        y, forces = y.minimum(step.forces.y.clamp(min=0)), step.forces
    return step._replace(doubt=math.inf), len(bends)


def _extended(balance: Balance, forces: Forces, supports: Supports) -> tuple[Balance, Forces]:
    """The same forces over more supports."""
    wider = Balance(supports, balance.value, balance.sensitivity)
    wider.jacobian = balance.jacobian
    return wider, forces._replace(y=torch.cat([forces.y, forces.y.new_zeros(len(wider.rows) - len(forces.y))]))


def _checked(balance: Balance, forces: Forces, length: float, violation: float) -> float:
    """The length of a move, or more if something else speaks against so short a one."""
    if not length < math.inf:
        return math.inf
    if length > balance.ruler.reach:
        return length
    residual = Residual(balance, forces.y, forces.normals, forces.bound_y)
    return math.inf if _is_beside_pole(residual) else max(length, residual.gap(), residual.leaning(violation))


def _is_beside_pole(found: Residual, backward: bool = False) -> bool:
    """There a huge derivative makes Newton's step tiny, but fades before the residual is gone.

    A field that is not monotone may push x toward its pole. Newton's step then goes `backward`, against the push.
    """
    balance = found.balance
    x, field, reach = balance.x, balance.structure.field, balance.ruler.reach
    residual = shrunk(found.left + found.forces.bound_y, found.noise + reach * found.resistance)
    if found.room is not None:  # a bound may stop the move before it is gone
        residual = residual * (found.room > 2 * reach)
    if not residual.any():
        return False
    push = sum(found.forces.normals.values(), balance.rows.combine(found.forces.y)) + found.forces.bound_y
    wanted = (1 if backward else -1) * residual.sign() * (reach + balance.ruler.blur)
    for _ in range(_TRIES):
        move = field.bounds.short_of(x, wanted) - x
        moved = field(x + move)
        if moved.isfinite().all():
            change = moved - balance.value
            predicted = balance.jacobian.product(move).abs()
            fades = (change.abs() < _FADED * predicted) & (2 * predicted > residual.abs())
            remains = ((moved + push) * residual > 0) & (change.abs() < 2 * residual.abs())
            if backward:
                return bool((fades & remains & (change * residual < 0)).any())
            return bool((fades & remains).any()) or (not field.is_affine and _is_beside_pole(found, backward=True))
        wanted = _SHORTER * wanted
    return not backward


def constraint_hessians(balance: Balance, y: Tensor) -> list[Jacobian]:
    """Of the curved constraints that press on x. Leaving one out only lengthens the move."""
    structure, x, found = balance.structure, balance.x, []
    for part in balance.rows.with_multipliers(y):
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
