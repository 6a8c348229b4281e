"""What is left of the field once the constraints have pushed back, and how far that could move x."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.evidence.rows import Rows
from torchfp.evidence.ruler import ROUNDING, Ruler, peak, shrunk
from torchfp.evidence.sensitivity import Sensitivity
from torchfp.evidence.supports import Supports
from torchfp.structure.arrays import TINY

# A residual of tol times its own terms leaves a linear objective right to tol. Where the field bends, the residual also
# moves x, by up to the condition number times as much, so it must be this much smaller to pass unexplained.
_CURVED_SHARE = 1e-4
# A cut that misses x by s may lean by √s, and x is then off by as much. Cuts close in slowly, and get this leeway.
_LEANING = 10.0


class Forces(NamedTuple):
    """Multipliers of the unit rows and the bounds, positive at the upper side, and a normal for each set."""

    y: Tensor
    bound_y: Tensor
    normals: dict[int, Tensor]


class Balance:
    """The optimality conditions at x, over some supports."""

    def __init__(self, supports: Supports, value: Tensor, sensitivity: Sensitivity) -> None:
        self.structure, self.x, self.value, self.sensitivity = supports.structure, supports.x, value, sensitivity
        self.ruler: Ruler = supports.ruler
        self.rows = Rows(supports.parts, self.x, self.ruler)
        bounds, blur = self.structure.bounds, self.ruler.blur
        self.below, self.above = shrunk(bounds.floor - self.x, blur), shrunk(bounds.ceiling - self.x, blur)
        self.is_linear = sensitivity.slopes == 0

    def admitted(self, y: Tensor, claimed_normals: dict[int, Tensor]) -> tuple[Forces, float]:
        """The claimed forces that constraints within reach of x can really exert, and how far those are from x."""
        y = y.where(self.rows.slacks(y) <= self.ruler.reach, 0.0)
        apart, normals = peak(self.rows.slacks(y)), {}
        for source, claimed in claimed_normals.items():
            normals[source], distance = self._normal(source, claimed)
            apart = max(apart, distance)
        left = self.residual(Forces(y, torch.zeros_like(self.x), normals))
        return Forces(y, (-left).where(self.room(left) <= self.ruler.reach, 0.0), normals), apart

    def residual(self, forces: Forces) -> Tensor:
        return sum(forces.normals.values(), self.value + self.rows.combine(forces.y)) + forces.bound_y

    def room(self, residual: Tensor) -> Tensor:
        """How far the bounds let each variable go the way that the residual pushes it."""
        return self.below.where(residual > 0, self.above).abs()

    def tolerances(self, forces: Forces) -> tuple[Tensor, Tensor]:
        """For each entry of the residual: its rounding, and how much of it counts as a move of length 1.

        Both come from that entry's own terms, so no other variable can hide it.
        """
        rows, ruler, own, weights = self.rows, self.ruler, self.value.abs(), forces.y.abs()
        pushes = sum(map(torch.abs, forces.normals.values()), rows.combine_sizes(weights * ~rows.is_equation))
        pulls = rows.combine_sizes(weights * rows.is_equation)
        terms, largest = own + pushes + pulls, peak(own)
        shared = sum(map(peak, forces.normals.values()))  # a projection spreads its rounding over all entries
        noise = self.sensitivity.noise + (ROUNDING * (terms + shared)).clamp_(max=ruler.tol * largest)
        sizes = terms.clamp(max=largest)  # multipliers that cancel each other are no scale
        if largest and (is_costless := self.is_linear & (own == 0)).any():
            sizes = sizes.where(~is_costless, sizes.clamp(min=own[own > 0].median()))
        if (is_tied := pulls > 0).any():  # an equation absorbs any multiple of its normal, so that is no scale either
            sizes = sizes.where(~is_tied, sizes.clamp(max=peak((pushes + forces.bound_y.abs()) * is_tied)))
        return noise, sizes.where(self.is_linear, _CURVED_SHARE * sizes) / ruler.unit + noise / ruler.reach

    def distances(self, forces: Forces) -> tuple[float, float]:
        """A bound on how far the residual can move x, and a guess that takes the field's slopes at face value."""
        noise, resistance = self.tolerances(forces)
        left = self.residual(forces._replace(bound_y=torch.zeros_like(self.x)))
        excess, room = shrunk(left, noise).abs_(), self.room(left)

        def moves(curvature: Tensor | float) -> Tensor:
            return (excess / (resistance + curvature)).masked_fill_(excess == 0, 0.0).minimum(room)

        certain = moves(self.sensitivity.modulus)
        together = certain.masked_fill(self.is_linear, 0.0).norm().item()  # constraints may gather these in one entry
        return max(peak(certain), together), peak(moves(self.sensitivity.slopes))

    def gap(self, forces: Forces) -> float:
        """What the objective could gain, as the move of every variable that would change it by as much.

        Beside large multipliers a tiny slack is worth much, and so is a tiny residual over a wide range.
        """
        noise, _ = self.tolerances(forces)
        left = shrunk(self.residual(forces._replace(bound_y=torch.zeros_like(self.x))), noise)
        room = self.room(left)
        counts = (self.is_linear | (forces.bound_y != 0)) & (room < math.inf)
        gain = forces.y.abs() @ self.rows.slacks(forces.y) + left.abs() @ room.where(counts, 0.0)
        scale = (self.value.abs() + self.sensitivity.slopes * self.ruler.reach).sum()
        return (gain / scale).item() if scale else 0.0

    def leaning(self, forces: Forces, violation: float) -> float:
        """How far x may be off because it rests on cuts that were taken elsewhere on a curved set."""
        is_foreign = self.rows.foreign()
        if is_foreign is None or not (y := forces.y * is_foreign).any():
            return 0.0
        slack = max(peak(self.rows.slacks(y)), violation - self.ruler.blur.norm().item())
        return math.sqrt(slack * self.ruler.unit) / _LEANING

    def _normal(self, source: int, claimed: Tensor) -> tuple[Tensor, float]:
        """x + v - P(x + v) is a true normal of the set at P(x + v), whatever v is. Also how far that is from x."""
        if not claimed.any():
            return claimed, 0.0
        # A long v magnifies the error of a weak claim, and a short one the rounding of x.
        step = min(max(self.ruler.unit, peak(self.x)) / peak(claimed), 1 / (peak(self.sensitivity.slopes) or TINY))
        outside = self.x + step * claimed
        point = self.structure.project(source, outside)
        apart = peak(shrunk(point - self.x, self.ruler.blur.norm() + ROUNDING * step * claimed.norm()))
        return ((outside - point) / step, apart) if apart <= self.ruler.reach else (torch.zeros_like(claimed), 0.0)
