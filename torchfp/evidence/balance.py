"""What is left of the field once the constraints have pushed back, and how far that could move x."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfp.evidence.rows import Rows
from torchfp.evidence.ruler import ROUNDING, peak, shrunk
from torchfp.evidence.sensitivity import Sensitivity
from torchfp.evidence.supports import Supports
from torchfp.structure.arrays import TINY
from torchfp.structure.curvature import Curvature
from torchfp.structure.jacobian import Jacobian
from torchfp.structure.normal_equations import NormalEquations
from torchfp.structure.reading import SHORTEST_LENGTH

# A residual of tol times its own terms leaves a linear objective right to tol. Where the field bends, the residual also
# moves x, by up to the condition number times as much, so it must be this much smaller to pass unexplained, and
# however large the terms are, it may not pass for more than the bend itself.
_CURVED_SHARE = 1e-4
# A cut that misses x by s may lean by √s, and x is then off by as much. Cuts close in slowly, and get this leeway.
_LEANING = 10.0
_KINK_SHARE = 1e-3  # the same for the forces of a kink, which cancel; an interior method gives no more digits
_NORMAL_TRIES, _SHORTEST_NORMAL = 3, 1e2  # times the reach. A claim that needs a shorter v is not merely a little off
_WEAK_ENTRY = 1e-2  # of its row's norm; an even row of many entries has no larger ones
_NEARLY_ZERO = 10  # times tol
_FEW_VARIABLES = 100  # their whole Jacobian costs about as much as the test for a diagonal one


class Forces(NamedTuple):
    """Multipliers of the unit rows and the bounds, positive at the upper side, and a normal for each set."""

    y: Tensor
    bound_y: Tensor
    normals: dict[int, Tensor]


class Balance:
    """The optimality conditions at x, over some supports."""

    def __init__(self, supports: Supports, value: Tensor, sensitivity: Sensitivity) -> None:
        self.structure, self.x, self.ruler = supports.structure, supports.x, supports.ruler
        self.value, self.sensitivity = value, sensitivity
        self.rows, bounds = Rows(supports.parts, self.x, self.ruler), self.structure.bounds
        self.below, self.above = bounds.floor, bounds.ceiling  # of the move from x
        if bounds.exist:
            self.below, self.above = shrunk(torch.stack([self.below, self.above]) - self.x, self.ruler.blur)
        self.is_linear = None if sensitivity.slopes.all() else sensitivity.slopes == 0

    @cached_property
    def jacobian(self) -> Jacobian:
        found = self.structure.field.jacobian(self.x, self.value)
        found = found.simplified(self.structure.bounds.pattern()) if len(self.x) > _FEW_VARIABLES else found
        return replace(found, matrix=cache(found.matrix))

    @cached_property
    def curvature(self) -> Curvature | None:
        """The same in a form that can be factored, if autograd's derivatives are known to be the true ones."""
        field = self.structure.field
        return field.curvature(self.x, self.value, takes_factor=True) if field.is_smooth else None

    @cached_property
    def normal_equations(self) -> NormalEquations | None:
        """Of that and the rows, if they are sparse."""
        return None if self.curvature is None else NormalEquations.of(self.curvature, self.rows.on_host)

    @cached_property
    def is_bent(self) -> Tensor:
        """The variables whose entries in a tangent may be small only here, as they are where one is optimal."""
        structure, x, found = self.structure, self.x, torch.zeros_like(self.x, dtype=torch.bool)
        for source, cuts, y, _ in self.rows.parts:
            if source in structure.sublevels and cuts.keys is not None:
                function = structure.sublevels[source]
                weights = function.weights(cuts.keys, 1 + np.cos(cuts.keys) / 2)  # uneven, so that none cancel
                beside = structure.bounds.short_of(x, self.ruler.unit * structure.bounds.pattern())
                here = function.slope(x, weights)
                found |= ~((function.slope(beside, weights) - here).abs() <= here.abs())
            elif y.any() and not structure.is_polyhedral(source):
                found |= True
        return found

    def admitted(self, y: Tensor, claimed_normals: dict[int, Tensor]) -> tuple[Residual, float]:
        """With those claimed forces that constraints within reach of x can really exert. Also how far they are."""
        slacks, normals = self.rows.slacks(y), {}
        if not (apart := peak(slacks)) <= self.ruler.reach:
            is_far = ~(slacks <= self.ruler.reach)
            y, apart = y.masked_fill(is_far, 0.0), peak(slacks.masked_fill_(is_far, 0.0))
        for source, claimed in claimed_normals.items():
            normals[source], distance = self._normal(source, claimed)
            apart = max(apart, distance)
        return Residual(self, y, normals), apart

    def slack(self, forces: Forces) -> float:
        """How far x is from the rows and the boundaries that exert these forces, if that is within reach."""
        slacks = [peak(self.rows.slacks(forces.y))]
        for source, normal in forces.normals.items():
            outside = self.x + normal * (_SHORTEST_NORMAL * self.ruler.reach / (peak(normal) or 1.0))
            slacks.append(peak(shrunk(self.structure.project(source, outside) - self.x, self.ruler.blur.norm())))
        return max(slacks)

    def left_by(self, y: Tensor, normals: dict[int, Tensor]) -> Tensor:
        """The field plus the forces of the rows and sets."""
        return sum(normals.values(), self.value + self.rows.combine(y))

    def _normal(self, source: int, claimed: Tensor) -> tuple[Tensor, float]:
        """x + v - P(x + v) is a true normal of the set at P(x + v), whatever v is. Also how far that is from x."""
        if not claimed.any():
            return claimed, 0.0
        # A long v magnifies the error of a weak claim, and a short one the rounding of x.
        step = min(max(self.ruler.unit, peak(self.x)) / peak(claimed), 1 / (peak(self.sensitivity.slopes) or TINY))
        for _ in range(_NORMAL_TRIES):
            outside = self.x + step * claimed
            point = self.structure.project(source, outside)
            apart = peak(shrunk(point - self.x, self.ruler.blur.norm() + ROUNDING * step * claimed.norm()))
            if apart <= self.ruler.reach:
                return (outside - point) / step, apart
            step *= self.ruler.reach / apart / 2
            if not step * peak(claimed) > _SHORTEST_NORMAL * self.ruler.reach:
                break
        return torch.zeros_like(claimed), 0.0


class Residual:
    """What some forces leave of the field. Each entry is judged by its own terms, so no other variable can hide it.

    `noise` is its rounding, `excess` its size beyond that, and `resistance` how much of it counts as a move of 1.
    Unless `bound_y` is given, the bounds within reach of x take up all that they can.
    """

    def __init__(self, balance: Balance, y: Tensor, normals: dict[int, Tensor], bound_y: Tensor | None = None) -> None:
        self.balance, self.ruler, self.left = balance, balance.ruler, balance.left_by(y, normals)
        self.room: Tensor | None = None  # how far the bounds let each variable go the way that it is pushed
        if balance.structure.bounds.exist:
            self.room = balance.below.where(self.left > 0, balance.above).abs_()
            bound_y = (-self.left).masked_fill_(self.room > self.ruler.reach, 0.0) if bound_y is None else bound_y
        self.forces = Forces(y, torch.zeros_like(self.left) if bound_y is None else bound_y, normals)
        self.own, self.weights = balance.value.abs(), y.abs()
        self.noise, self.resistance = self._tolerances()
        self.excess = self.left.abs().sub_(self.noise).clamp_(min=0)

    def bound(self) -> float:
        """On how far the residual can move x."""
        moves, is_linear = self._moves(self.balance.sensitivity.modulus), self.balance.is_linear
        if is_linear is None:
            return moves.norm().item()  # constraints may gather the moves in one entry
        return max(peak(moves), moves.masked_fill_(is_linear, 0.0).norm().item())

    def guess(self) -> float:
        """The same if the field's slopes could be taken at face value."""
        return peak(self._moves(self.balance.sensitivity.slopes))

    def gap(self) -> float:
        """What the objective could gain, as the move of every variable that would change it by as much.

        Beside large multipliers a tiny slack is worth much, and so is a tiny residual over a wide range.
        """
        balance, gain = self.balance, self.weights @ self.balance.rows.slacks(self.forces.y)
        if self.room is not None:
            counts = (
                self.forces.bound_y != 0
                if balance.is_linear is None
                else (self.forces.bound_y != 0) | balance.is_linear
            )
            gain = gain + self.excess @ self.room.nan_to_num(posinf=0.0).mul_(counts)
        if not gain:
            return 0.0
        scales = self.own.add(balance.sensitivity.slopes, alpha=self.ruler.reach)
        if balance.structure.is_lifted and balance.is_linear is not None:
            of_kinks = worth_of_kinks(self.own * balance.is_linear, balance.x / self.ruler.unit, self.ruler.tol)
            scales = of_kinks.where(balance.is_linear, scales)
        return (gain / scales.sum().clamp(min=TINY)).item()

    def leaning(self, violation: float) -> float:
        """How far x may be off because it rests on cuts that were taken elsewhere on a curved set."""
        is_foreign = self.balance.rows.foreign()
        if is_foreign is None or not (y := self.forces.y * is_foreign).any():
            return 0.0
        slack = max(peak(self.balance.rows.slacks(y)), violation - self.ruler.blur.norm().item())
        return math.sqrt(slack * self.ruler.unit) / _LEANING

    def _moves(self, curvature: Tensor | float) -> Tensor:
        moves = self.excess / (self.resistance + curvature).clamp_(min=TINY)
        return moves if self.room is None else moves.minimum(self.room)

    def _force_shares(self) -> Tensor:
        """How much of a row's force reaches each variable. One in a tiny unit holds back a large force by little."""
        rows = self.balance.rows
        entries = rows.combine_squares(self.weights) / rows.combine_sizes(self.weights)  # a mean, weighted by force
        shares = (entries / _WEAK_ENTRY).nan_to_num_(1.0).clamp_(max=1.0)
        is_weak = (shares < 1) & (self.own == 0)
        return shares.masked_fill_(self.balance.is_bent, 1.0) if is_weak.any() else shares

    def _tolerances(self) -> tuple[Tensor, Tensor]:
        balance, rows, ruler, own, normals = self.balance, self.balance.rows, self.ruler, self.own, self.forces.normals
        of_inequalities = self.weights if rows.is_equation is None else self.weights * ~rows.is_equation
        pushes = sum(map(torch.abs, normals.values()), rows.combine_sizes(of_inequalities))
        pulls = None if rows.is_equation is None else rows.combine_sizes(self.weights * rows.is_equation)
        terms, largest = own + (pushes if pulls is None else pushes + pulls), peak(own)
        rounded = terms + sum(map(peak, normals.values())) if normals else terms  # a projection spreads its rounding
        noise = balance.sensitivity.noise.add(rounded.clamp(max=ruler.tol / ROUNDING * largest), alpha=ROUNDING)
        sizes = terms.clamp_(max=largest)  # multipliers that cancel each other are no scale
        of_curved, of_linear = sizes, sizes
        if balance.is_linear is not None:  # a variable without a cost of its own goes by what is typical of the others
            of_linear = sizes.where(own > 0, sizes.clamp(min=_typical(own) * self._force_shares()))
            if balance.structure.is_lifted:  # a heavy kink must not hide what is light
                least = own
                if balance.structure.sets:  # their normals have fewer digits
                    least = own.where(own > 0, own.where(balance.is_linear & (own > 0), math.inf).min())
                of_linear = least.clamp(_KINK_SHARE * of_linear, of_linear)
        if pulls is not None:  # an equation absorbs any multiple of its normal, so only what it leaves is a scale
            is_tied, reduced = pulls > 0, pushes + self.forces.bound_y.abs()
            typical = _typical(reduced * is_tied)
            borrowed = (ruler.unit * balance.sensitivity.slopes).clamp_(max=typical)
            of_curved = sizes.minimum(reduced.maximum(borrowed)).where(is_tied, sizes)
            if balance.is_linear is not None:
                of_linear = of_linear.clamp(max=typical).where(is_tied, of_linear)
        sizes = (_CURVED_SHARE * of_curved).minimum(ruler.unit * balance.sensitivity.slopes)
        sizes = sizes if balance.is_linear is None else of_linear.where(balance.is_linear, sizes)
        return noise, sizes.add_(noise, alpha=1 / ruler.tol).div_(ruler.unit)


def worth_of_kinks(weights: Tensor, values: Tensor, tol: float) -> Tensor:
    """What a move of 1 in each kink's variable counts for. Its unit may dwarf its value, which then is the scale.

    Only where all values are 0, as far as tol can tell, does the unit lend them one.
    """
    lightest = weights.where(weights > 0, math.inf).min().nan_to_num(posinf=0.0) if len(weights) else 0.0
    own, lent = weights * values.abs().clamp(max=1.0), SHORTEST_LENGTH * lightest * (weights > 0)
    return own + lent * (own.sum() <= _NEARLY_ZERO * tol * lent.sum())


def _typical(sizes: Tensor) -> float:
    """The median of those that are not 0."""
    return sizes.where(sizes > 0, math.nan).nanmedian().nan_to_num(0.0).item()
