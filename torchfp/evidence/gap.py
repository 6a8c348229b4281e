"""The duality gap of a sum of terms, which takes only a few products, on the data's device.

Each term lies above its tangent where its slope is the multiplier y. So no point is better than x by more than the
terms' heights above those tangents at x, plus what the remaining slope can gain within the region.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchfp.splitting.composite import Composite
from torchfp.splitting.curved import Curved
from torchfp.splitting.scaling import typical_of
from torchfp.splitting.terms import Entrywise, Term, faintest, peak_of
from torchfp.structure.reading import SHORTEST_LENGTH

# Where the objective is 0 at the solution, it is measured against these shares of what a move of x would change in its
# lightest part. A heavy part must not count: it may be a penalty that stands for a constraint.
_WITH_KINKS, _WITHOUT_KINKS = 1e-3, 1e-6
_NEARLY_ZERO = 10  # times the gap
_OF_A_SLOPE = 1e-3  # the same for the slope of a smooth function, which hides a distance up to its condition number
_ROUNDING = 30  # eps: no slope is known better
_BESIDE_STRAIN = 10  # times the move, where the strain holds every entry to tol as well
_OF_LOOSE = 10  # times what a move of the loose entries changes: the most that pinned ones may count for
_EASILY, _SOON, _FAR = 0.7, 4, 4  # times tol
_NEARLY = 20  # times the terms' share of the gap, which hardly grows once the slope's is below that
_BESIDE = 1e-3  # of the way to a probe: the force is about linear so far
_LIGHTEST = 1e-8  # of the largest weight of an entry, for one that is in no term
_PATTERNS = 3  # the largest of so many random sums is hardly ever far below their terms


class Gap:
    """At an x in the region, for any y. Lengths are in the `unit`, which is 1 unless x is smaller."""

    def __init__(
        self, composite: Composite, x: Tensor, y: Tensor, tol: float, images: Sequence[Tensor] | None = None
    ) -> None:
        self.composite, self.x, self.tol, self.terms = composite, x, tol, composite.terms
        self.images = composite.images(x) if images is None else images
        triples = zip(self.terms, self.images, composite.split(y), strict=True)
        contacts = [term.contact(image, own) for term, image, own in triples]
        self.touches, self.duals = [touch for touch, _ in contacts], [slopes for _, slopes in contacts]
        self.residual = composite.push(x, self.duals) + composite.region.slope(x)
        self.unit = peak_of(x).clamp(SHORTEST_LENGTH, 1.0)
        self.probes = [composite.region.project(x + sign * self.unit * composite.pattern(0)) for sign in (1, -1)]
        self.move = (self.probes[0] - self.probes[1]) / 2
        self.is_kinked = any(term.is_kinked for term in self.terms)

    @property
    def relative(self) -> float:
        """The gap over the size of the objective, or over what the move changes of it if that is less."""
        return sum(self._shares)

    def lacks_only_duals(self, soon: bool = False) -> bool:
        """Whether x would pass easily if the forces balanced, which they are far from."""
        of_terms, of_slope = self._shares
        return of_terms <= (_SOON if soon else _EASILY) * self.tol and _FAR * self.tol < of_slope

    @property
    def blames_x(self) -> bool:
        """Whether the forces nearly balance, and x still does not pass."""
        of_terms, of_slope = self._shares
        if self.relative <= self.tol:
            return self.optimality > self.tol
        return of_terms > self.tol and of_slope < _NEARLY * of_terms

    @cached_property
    def _shares(self) -> tuple[float, float]:
        composite, region, x, terms = self.composite, self.composite.region, self.x, self.terms
        changes = [term.change(term.K.times(self.move), y) for term, y in zip(terms, self.duals, strict=True)]
        heights = [term.gap(*at) for term, *at in zip(terms, self.images, self.touches, self.duals, strict=True)]
        extents = [term.extent(image) for term, image in zip(terms, self.images, strict=True)]
        spreads = [term.spread(image) for term, image in zip(terms, self.images, strict=True)]
        bending, of_force = region.bend @ self.move.square(), self._force_change.abs() @ self.move.abs()
        held = region.along(self.residual).abs() @ self.move.abs()
        shared, count = [bending, of_force, held, self._own_extent()], len(terms)
        bend, force, hold, extent, *numbers = composite.numbers(shared, [changes, heights, extents, spreads])
        by_term, *sums = (numbers[k * count : (k + 1) * count] for k in range(4))
        height, of_terms, spread = map(sum, sums)
        change, extent = bend + force + hold + sum(by_term), extent + of_terms
        loose, linear = self._loose_changes(changes)
        change = min(change, _OF_LOOSE * max(loose, extent if extent < math.inf else 0) or self.tol * change)

        weights = self._weights(by_term, force)
        radius = (weights * x).norm() + self.unit * weights.mean()
        (gain,) = composite.numbers([region.gain(x, self.residual, radius, weights)])

        of_bend, *evenness = composite.evenness
        parts = [own * even for term, own, even in zip(terms, by_term, evenness, strict=True) if not term.is_constraint]
        lightest = min(change, _least([of_bend * bend or linear, force, *parts]))
        size = self._size(max(extent, min(spread, lightest)), lightest, height + gain)
        size = min(size, change if self.is_kinked else _BESIDE_STRAIN * change)
        for_slope = min(_OF_A_SLOPE * change, max(size, _OF_A_SLOPE * lightest))
        for_slope = max(for_slope, change * min(1.0, _ROUNDING * torch.finfo(x.dtype).eps / self.tol))
        if not self.is_kinked and any(term.is_constraint for term in terms):
            for_slope = max(for_slope, size)
        # A light term decides x wherever the heavy ones are flat, so it must get half the digits.
        steady = [own for term, own in zip(terms, by_term, strict=True) if _is_steady(term)]
        most = _least([bend or linear, *steady]) / math.sqrt(self.tol)
        return _share(height, min(size, most)), _share(gain, min(size if self.is_kinked else for_slope, most))

    def _size(self, extent: float, lightest: float, gap: float) -> float:
        """The objective's own, unless that may be 0: then it is not much larger than the gap."""
        may_be_zero = min(1.0, _NEARLY_ZERO * gap / extent) if extent > 0 else 1.0
        rounding = _ROUNDING * torch.finfo(self.x.dtype).eps / self.tol
        share = _WITH_KINKS if self.is_kinked else _WITHOUT_KINKS
        return max(extent, share * lightest * max(may_be_zero, min(1.0, rounding / share)))

    def _loose_changes(self, changes: list[Tensor]) -> tuple[float, float]:
        """What the move would change if all entries were like those that no bound holds, and of the linear cost alone.

        A prohibitive cost keeps its entry at the bound, and must not make the choice among the others look trifling.
        """
        composite, region, x = self.composite, self.composite.region, self.x
        held = region.pressure(x, self.residual).sign()
        probes, move = self.probes, self.move
        if composite.numbers([held.abs().max()])[0]:
            step = self.unit * composite.pattern(0) * (held == 0)
            probes = [region.project(x - 2 * self.unit * held + sign * step) for sign in (1, -1)]
            move = (probes[0] - probes[1]) / 2
            changes = [term.change(term.K.times(move), y) for term, y in zip(self.terms, self.duals, strict=True)]
        costs, length = region.linear.abs(), self.move.abs().sum()
        own = (costs + region.bend * move.abs() + self._force_change_between(probes).abs() * (held == 0)) @ move.abs()
        cheapest = costs.where(costs > 0, math.inf).min().nan_to_num(posinf=0.0)
        linear = region.along(region.linear).abs() @ self.move.abs()
        shared = [move.abs().sum() / length, cheapest * length, linear, own]
        share, least, of_costs, *parts = composite.numbers(shared, [changes])
        loose = max(sum(parts) / share if share > 0 else 0.0, least)
        return loose, of_costs if of_costs > _ROUNDING * torch.finfo(x.dtype).eps * loose else 0.0

    @cached_property
    def strain(self) -> float:
        """How far a step would move any one entry of x or of a term, if each were weighed against its own forces."""
        composite, region, unit = self.composite, self.composite.region, self.unit
        moves, strengths = [], []
        for term, scaling, image, y in zip(self.terms, composite.scalings, self.images, self.duals, strict=True):
            lengths = unit * term.evened(scaling.sizes.where(scaling.sizes > 0, 1.0))
            strengths.append(term.evened(term.strengths(lengths, y)))
            sigma = (strengths[-1] / lengths).clamp(min=faintest(y))
            moves.append(peak_of((term.prox(y + sigma * image, sigma) - y) / (sigma * lengths)))
        own = region.along(region.slope(self.x)).abs() + unit * region.bend
        own = own + self._force_change.abs() + typical_of(self._force_change.abs(), 0.0)
        generator = torch.Generator().manual_seed(0)
        for term, strength in zip(self.terms, strengths, strict=True):
            signs = (torch.rand(term.size, generator=generator, device="cpu") - 0.5 for _ in range(_PATTERNS))
            own = own + torch.stack([term.K.combine(strength * each.to(own)).abs() for each in signs]).amax(0)
        step = (self.residual / region.evened(own)).nan_to_num(0.0, 1.0, -1.0)
        moved = peak_of(region.project(self.x - unit * step) - self.x) / unit
        numbers = composite.numbers([moved], [moves], max)
        return math.inf if any(map(math.isnan, numbers)) else max(numbers)

    @property
    def optimality(self) -> float:
        """At a kink a first-order method takes long to settle every single entry, so those get half the digits."""
        if not self.relative <= self.tol:
            return self.relative
        return max(self.relative, self.strain * (math.sqrt(self.tol) if self.is_kinked else 1.0))

    @cached_property
    def _force_change(self) -> Tensor:
        return self._force_change_between(self.probes)

    def _force_change_between(self, probes: Sequence[Tensor]) -> Tensor:
        if (force := self.composite.force) is None:
            return torch.zeros_like(self.x)
        share = 1.0 if force.is_affine else _BESIDE
        ahead, behind = (force.field(self.x.lerp(probe, share)) for probe in probes)
        return self.composite.region.along((ahead - behind).nan_to_num(0, 0, 0)) / (2 * share)

    def _own_extent(self) -> Tensor:
        region, force, x = self.composite.region, self.composite.force, self.x
        if force is not None and force.potential is None:
            return x.new_full((), math.inf)
        slopes = (region.slope(x) if force is None else region.slope(x) + force.field(x)).abs()
        return slopes @ x.abs().minimum((slopes / (2 * region.bend)).nan_to_num(0, math.inf))

    def _weights(self, changes: Sequence[float], of_force: float) -> Tensor:
        """Under which a variable with small coefficients may have to move far."""
        squares = self.move.square()
        total = self.composite.region.bend + (of_force / squares.sum()).nan_to_num(0, 0)
        for change, scaling in zip(changes, self.composite.scalings, strict=True):
            total = total + scaling.columns * (change / (scaling.columns @ squares)).nan_to_num(0, 0)
        weights = (total / total.max()).sqrt().nan_to_num(1.0)
        return weights.clamp(min=_LIGHTEST)


def _is_steady(term: Term) -> bool:
    """Whether it weighs the same everywhere, unlike a constraint or a function that levels off."""
    return term.is_kinked or (isinstance(term, Entrywise) and not (term.is_constraint or isinstance(term, Curved)))


def _least(changes: Sequence[float]) -> float:
    return min((own for own in changes if own > 0), default=math.inf)


def _share(part: float, whole: float) -> float:
    return 0.0 if part <= 0 else part / whole if part < math.inf and whole > 0 else math.inf
