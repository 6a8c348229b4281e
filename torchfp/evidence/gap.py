"""The dual residual and the duality gap of Σ hᵢ(Kᵢx), from a few matrix products on the data's device.

For multipliers y and the dual residual r = F(x) + Σ Kᵢᵀyᵢ, no point z of the region is better than x by more than

    Σ (hᵢ(Kᵢx) + hᵢ*(yᵢ) - yᵢᵀKᵢx) + rᵀ(x - z),

the Fenchel-Young gaps plus what r can gain. The region is the set of bounds and simple sets that x is projected on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchfp.evidence.tolerances import NEAR, NOISE, ROOM, soft_threshold
from torchfp.splitting.composite import Composite
from torchfp.splitting.scaling import typical_of
from torchfp.splitting.terms import least_step, norm_inf_of
from torchfp.structure.reading import SHORTEST_LENGTH


class Gap:
    """The gap at an x in the region, for any y. Lengths are relative to `unit`, which is 1 unless x is smaller."""

    def __init__(
        self, composite: Composite, x: Tensor, y: Tensor, tol: float, images: Sequence[Tensor] | None = None
    ) -> None:
        self.composite, self.x, self.tol, self.terms = composite, x, tol, composite.terms
        self.images = composite.images(x) if images is None else images
        triples = zip(self.terms, self.images, composite.split(y), strict=True)
        contacts = [term.contact(image, own) for term, image, own in triples]
        self.touches, self.duals = [touch for touch, _ in contacts], [slopes for _, slopes in contacts]
        self.slope = composite.region.slope(x) + (composite.smooth.field(x) if composite.smooth else 0)
        self.residual = sum((term.K.rmatvec(y) for term, y in zip(self.terms, self.duals, strict=True)), self.slope)
        self.unit, self.eps = norm_inf_of(x).clamp(SHORTEST_LENGTH, 1.0), torch.finfo(x.dtype).eps
        self.probes = [composite.region.project(x + sign * self.unit * composite.pattern(0)) for sign in (1, -1)]
        self.move = (self.probes[0] - self.probes[1]) / 2

    @property
    def relative(self) -> float:
        """The gap over `size`."""
        return sum(self.shares)

    @cached_property
    def shares(self) -> tuple[float, float]:
        """The two parts of the relative gap: the Fenchel-Young gaps, and what r can gain within a radius of ‖x‖."""
        weights = self._weights()
        radius = (weights * self.x).norm() + self.unit * weights.mean()
        (gain,) = self.composite.numbers([self.composite.region.gap_bound(self.x, self.residual, radius, weights)])
        # Rounding x leaves a residual that is of first order, although the objective changes only to second.
        return _share(self._fenchel_young_gap, self.size), _share(gain, self._size(1 / (ROOM**2 * self.eps)))

    @cached_property
    def size(self) -> float:
        """The scale by which the gap is divided. Its floor is the change of the objective by the rounding of x."""
        return self._size(1.0)

    def _size(self, magnified: float) -> float:
        """The scale of the gap, with its floor measured on `magnified` times the rounding of x and scaled back."""
        size, rounding, change = self._extent, ROOM**2 * self.eps, sum(self._changes)
        if rounding * change <= NEAR * self.tol * size:  # the floor is costly, and mostly too low to matter
            return size
        return size + min(rounding * change, self._change_by_x(magnified * rounding) / magnified) / self.tol

    @cached_property
    def _extent(self) -> float:
        """The objective without its constant, or what a move as long as x changes if that is less."""
        pairs, region = list(zip(self.terms, self.images, strict=True)), self.composite.region
        length = self.x.abs().minimum(region.ceiling - region.floor).sum() + self.unit
        shared = [(length / self.move.abs().sum()).nan_to_num(1.0, 1.0), self._own_extent()]
        extents, spreads = [term.extent(image) for term, image in pairs], [term.spread(image) for term, image in pairs]
        moves, *numbers = self.composite.numbers(shared, [extents, spreads])
        return min(max(sum(numbers[: 1 + len(pairs)]), sum(numbers[1 + len(pairs) :])), moves * sum(self._changes))

    def _change_by_x(self, share: float) -> float:
        """How much the objective changes if each entry of x moves by this share of its own size."""
        region, pattern = self.composite.region, self.composite.pattern(0)
        move = pattern * (self.x.abs() + NOISE * self.unit)
        changes = [term.change(share * term.K.matvec(move), y) for term, y in zip(self.terms, self.duals, strict=True)]
        change_of_slope = (
            self._field_change_between([self.x + move / 2, self.x - move / 2]).abs() + region.curvature * move.abs()
        )
        return sum(
            self.composite.numbers([share * (self.slope.abs() + share * change_of_slope) @ move.abs()], [changes])
        )

    @cached_property
    def dual_residual(self) -> float:
        """The largest move of an entry of x or of a term in a proximal step, relative to that entry's own scale."""
        composite, region, unit, (own, moves) = self.composite, self.composite.region, self.unit, self._own_terms
        step = (self.residual / region.group_max(own)).nan_to_num(0.0, 1.0, -1.0)
        moved = (region.project(self.x - unit * step) - self.x).abs() / unit
        # Beside kinks, the move of an atom's entry is the root of that entry's own Fenchel-Young gap.
        share = math.sqrt(self.tol) if any(term.is_kinked for term in self.terms) else 1.0
        moved = norm_inf_of(moved.where(region.curvature == 0, share * moved))
        numbers = composite.numbers([moved], [[share * move for move in moves]], max)
        return math.inf if any(map(math.isnan, numbers)) else max(numbers)

    @property
    def optimality(self) -> float:
        return max(self.relative, self.dual_residual) if self.relative <= self.tol else self.relative

    def slack(self) -> float:
        """An upper bound on f(x) less the optimal value, or infinity if there is none.

        A dual residual on entries that nothing bounds is first absorbed by an l1 norm of x, with y scaled to fit.
        """
        # A flat valley can be very long, so r is taken as rounding only near a solution, or where it is 0 by design.
        rounding = ROOM**2 * self.eps * self._own_terms[0]
        plain = self._slack(rounding * (self.optimality <= self.tol))
        if plain <= self.tol * self.size or (duals := self.composite.dual_feasible(self.duals, self.residual)) is None:
            return plain
        return min(plain, Gap(self.composite, self.x, torch.cat(duals), self.tol, self.images)._slack(rounding))

    def _slack(self, rounding: Tensor) -> float:
        (gain,) = self.composite.numbers(
            [self.composite.region.gap_bound(self.x, soft_threshold(self.residual, rounding), math.inf)]
        )
        return self._fenchel_young_gap + gain if gain < math.inf else math.inf

    @cached_property
    def _own_terms(self) -> tuple[Tensor, list[Tensor]]:
        """The magnitude of the terms that each entry of r sums, and each term's largest move in a proximal step."""
        composite, region, unit = self.composite, self.composite.region, self.unit
        own = region.along(region.slope(self.x)).abs() + unit * region.curvature
        own = own + self._field_change.abs() + typical_of(self._field_change.abs(), 0.0)
        mean_change = (sum(self._changes) * unit / self.move.abs().sum()).nan_to_num(0, 0)
        moves, generator = [], torch.Generator().manual_seed(0)
        for term, (sizes, columns), image, y in zip(self.terms, composite.sizes, self.images, self.duals, strict=True):
            lengths = unit * term.group_max(sizes.where(sizes > 0, 1.0))
            evenness = (typical_of(columns) * columns.count_nonzero() / columns.sum()).nan_to_num(1.0).clamp(max=1)
            magnitude, weights = term.multiplier_sizes(lengths * evenness, y), term.kink_weights()
            if weights is not None:  # its multipliers may be 0, and its weights a penalty that dwarfs all else
                magnitude = magnitude + weights.minimum(mean_change / lengths)
            magnitude = term.group_max(magnitude)
            sigma = (magnitude / lengths).clamp(min=least_step(y))
            moves.append(norm_inf_of((term.prox(y + sigma * image, sigma) - y) / (sigma * lengths)))
            # |K|ᵀ|y| by random signs, since |K| may not be at hand.
            signs = torch.randn(2, term.size, generator=generator, device="cpu").to(own)
            own = own + term.K.rmatvec_each(magnitude * signs).abs().mean(0)
        return own, moves

    @cached_property
    def _fenchel_young_gap(self) -> float:
        triples = zip(self.terms, self.images, self.touches, self.duals, strict=True)
        return sum(self.composite.numbers([], [[term.gap(*at) for term, *at in triples]]))

    @cached_property
    def _changes(self) -> list[float]:
        """How much a unit move changes the smooth part, and then each term, extrapolated from the free entries.

        A prohibitive cost keeps its entry at a bound, and must not make the choice among the others look negligible.
        """
        composite, region, x = self.composite, self.composite.region, self.x
        held, move, field_change = region.bound_multipliers(x, self.residual).sign(), self.move, self._field_change
        if composite.numbers([held.abs().max()])[0]:
            step = self.unit * composite.pattern(0) * (held == 0)
            probes = [region.project(x - 2 * self.unit * held + sign * step) for sign in (1, -1)]
            move, field_change = (probes[0] - probes[1]) / 2, self._field_change_between(probes) * (held == 0)
        # Where nothing cuts the move short, it is the pattern itself, whose products are cached.
        pattern, direction = composite.pattern(0), move / self.unit
        direction = pattern.where((direction - pattern).abs() <= NOISE, direction)
        images = (self.unit * term.K.matvec(direction) for term in self.terms)
        changes = [term.change(image, y) for term, image, y in zip(self.terms, images, self.duals, strict=True)]
        costs, length = self.slope.abs(), self.move.abs().sum()
        own = (costs + region.curvature * move.abs() + field_change.abs()) @ move.abs()
        cheapest = costs.where(costs > 0, math.inf).min().nan_to_num(posinf=0.0)
        share, least, *parts = composite.numbers([move.abs().sum() / length, cheapest * length, own], [changes])
        first, *others = (part / share if share > 0 else 0.0 for part in parts)
        return [max(first, least), *others]

    @cached_property
    def _field_change(self) -> Tensor:
        return self._field_change_between(self.probes)

    def _field_change_between(self, probes: Sequence[Tensor]) -> Tensor:
        if (smooth := self.composite.smooth) is None:
            return torch.zeros_like(self.x)
        share = 1.0 if smooth.is_affine else math.sqrt(self.tol)
        ahead, behind = (smooth.field(self.x.lerp(probe, share)) for probe in probes)
        return self.composite.region.along((ahead - behind).nan_to_num(0, 0, 0)) / (2 * share)

    def _own_extent(self) -> Tensor:
        """The magnitude of the smooth part and the region's cost at x, without constants; infinite for a field."""
        region, smooth, x = self.composite.region, self.composite.smooth, self.x
        slopes = region.slope(x).abs()
        extent = slopes @ x.abs().minimum((slopes / (2 * region.curvature)).nan_to_num(0, math.inf))
        if smooth is None:
            return extent
        if smooth.potential is None:
            return x.new_full((), math.inf)
        # The potential may hold a constant, and may cancel against the linear cost.
        value = smooth.potential(x) + region.cost(x)
        return value.abs().minimum(extent + (self.slope - region.slope(x)).abs() @ x.abs())

    def _weights(self) -> Tensor:
        """The diagonal weights of the radius's norm: a variable with small coefficients may have to move far."""
        squares = self.move.square()
        of_smooth = (self._field_change.abs() @ self.move.abs() / squares.sum()).nan_to_num(0, 0)
        total = self.composite.region.curvature + of_smooth
        for change, (_, columns) in zip(self._changes[1:], self.composite.sizes, strict=True):
            total = total + columns.square() * (change / (columns.square() @ squares)).nan_to_num(0, 0)
        return (total / total.max()).nan_to_num(1.0).sqrt().clamp(min=self.eps)


def _share(part: float, whole: float) -> float:
    if part <= 0:
        return 0.0
    return part / whole if part < math.inf and whole > 0 else math.inf
