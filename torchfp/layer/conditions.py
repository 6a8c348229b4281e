"""The optimality conditions of one problem, as equations on the constraints and kinks that x lies on."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.atoms.base import Held
from torchfp.atoms.norm import Apexes
from torchfp.autodiff import Function
from torchfp.evidence.ruler import ROUNDING, peak
from torchfp.layer.face import nearer_side
from torchfp.layer.kinks import Around, Evaluation, Kinked, crossing
from torchfp.layer.saddle import Bend
from torchfp.layer.terms import InSet, Limits, Terms
from torchfp.structure.bounds import Bounds
from torchfp.tensors import to_host

_PROBES, _PROBE_STEP = 3, 1e-4  # the second is a share of x's size
_NARROWEST = 1e-2  # of the reach, since a solver mostly ends much nearer to a constraint than it must
_SHORTENINGS = (1.0, 1e-3, 1e-6, 1e-9)  # of a normal, until the set takes it for one


class Field(NamedTuple):
    """A map of the flat x, or else a user's function whose gradient in its last argument is the field."""

    function: Callable[..., Any]
    arity: int = 0  # of such a function


class Conditions:
    """`size` is the length against which x is measured, and `reach` how far it may be from a pressing constraint."""

    def __init__(self, field: Field, terms: Terms, size: float, reach: float, reads_kinks: bool = True) -> None:
        self.field, self.terms, self.size, self.reach = field, terms, size, reach
        x, step = terms.x, max(_PROBE_STEP, terms.space.eps**0.5) * size
        probes = [self._inside(step * self.pattern(seed)) for seed in range(_PROBES)]
        bounds = Bounds((), terms.space)
        bounds.floor, bounds.ceiling = terms.floor.detach(), terms.ceiling.detach()
        self.around = around = Around(terms.space, bounds, x, probes, step)
        self.potential = Kinked(field.function, around, reads_kinks, field.arity) if field.arity else None
        self.formulas = [Kinked(own.values, around, reads_kinks) if own.is_users else None for own in terms.limits]

    def pattern(self, seed: int, count: int | None = None) -> Tensor:
        """Entries of either sign and about the size 1, always the same."""
        random, count = np.random.default_rng(seed), len(self.terms.x) if count is None else count
        return self.terms.space.flat(random.uniform(0.5, 1.5, count) * random.choice([-1.0, 1.0], count))

    def evaluate(self, position: int, x: Tensor, held: Sequence[Held] | None = None) -> Evaluation:
        if formula := self.formulas[position]:
            return formula(x, held)
        return Evaluation(self.terms.limits[position].values(x).double().flatten(), [], [])

    @cached_property
    def slopes(self) -> list[Tensor]:
        """How fast the values of each of the limits change with x."""
        return [self._slopes(lambda x, i=i: self.evaluate(i, x).values) for i in range(len(self.formulas))]

    @cached_property
    def compliances(self) -> list[float]:
        """For each set a c > 0 with part = P(part + c·y). Any c will do, but a long normal shows the face best."""
        return [self._compliance(own) for own in self.terms.sets]

    def sources(self) -> list[Tensor]:
        """Every tensor of the problem is in their graph. The first is a leaf of ours that is there too."""
        stratum = self.narrowest
        found = stratum.equations(self.terms.x, stratum.y)
        hidden = (tensor for own in self.terms.unknown for tensor in own.tensors)
        return [found.unknowns, found.residual, stratum.bounds, *found.idle, *hidden]

    @cached_property
    def narrowest(self) -> Stratum:
        rounding = (ROUNDING + self.terms.space.data_eps) * self.size
        return Stratum(self, self.terms.x, _NARROWEST * self.reach + rounding)

    @torch.no_grad()
    def unbalanced(self) -> Tensor:
        """What the solver's multipliers leave of a field that is a map."""
        terms = self.terms
        with autodiff.recording(terms.x) as x:
            parts = [self.evaluate(i, x).values @ own.y for i, own in enumerate(terms.limits) if own.y.any()]
            total = sum([*parts, *(own.part(x).double().flatten() @ own.y for own in terms.sets)], x @ terms.bound_y)
            return (self.field.function(x) + torch.autograd.grad(total, x)[0]).detach()

    def _inside(self, move: Tensor) -> Tensor:
        x, floor, ceiling = self.terms.x, self.terms.floor.detach(), self.terms.ceiling.detach()
        move = move.where(
            (x + 2 * move > floor) & (x + 2 * move < ceiling), move.abs().where(ceiling - x > x - floor, -move.abs())
        )
        return (x + move).clamp((x + floor) / 2, (x + ceiling) / 2)

    @torch.no_grad()
    def _slopes(self, function: Callable[..., Tensor]) -> Tensor:
        return self.around.rates(function(self.terms.x), list(map(function, self.around.probes))).abs().amax(0)

    @torch.no_grad()
    def _compliance(self, own: InSet) -> float:
        u, slope = own.part(self.terms.x).double(), peak(self._slopes(own.part)) or 1.0
        longest = slope * self.size / peak(own.y) if own.y.any() else 1.0
        for share in _SHORTENINGS:  # a y that is only rounding points anywhere
            moved = self.terms.ask(own.op, own.op, u + share * longest * own.y.reshape(u.shape)) - u
            if peak(moved) <= slope * self.terms.reach:
                break
        return share * longest


class Equations(NamedTuple):
    """`residual` has the force on each entry of x and then each held constraint's gap, with a graph to `unknowns`."""

    residual: Tensor
    unknowns: Tensor  # x and the multipliers
    multipliers: Tensor  # those for which the residual holds; a set's is made one of its normals
    outside: list[Tensor]  # for each set the point whose projection its part is to be
    idle: list[Tensor]  # tensors that x does not depend on here, so that they get a gradient of 0
    crossing: float  # how far x is beyond the constraints and kinks that are not held


class Stratum:
    """The constraints and kinks within `width` of x, with or without a multiplier. `x` and `y` start a search on it."""

    def __init__(self, conditions: Conditions, x: Tensor, width: float) -> None:
        self.conditions, self.width, terms = conditions, width, conditions.terms
        self.at_upper, self.is_pinned = self._near(x, 1.0, terms.floor, terms.ceiling, terms.bound_y)
        self.bounds = terms.ceiling.where(self.at_upper, terms.floor).where(self.is_pinned, 0.0)
        self.x = self.bounds.detach().where(self.is_pinned, x)
        self.kinks = conditions.potential.hold(x, width, x.new_ones(1)) if conditions.potential else []
        self.limits: list[tuple[Tensor, Tensor, list[Held]]] = []
        starts = [self._zeros(self.kinks)]
        for position, (own, formula) in enumerate(zip(terms.limits, conditions.formulas, strict=True)):
            values, slopes = conditions.evaluate(position, x).values.detach(), conditions.slopes[position]
            at_upper, is_held = self._near(values, slopes, own.lower, own.upper, own.y)
            kinks = formula.hold(x, width, own.y * is_held) if formula else []
            self.limits.append((is_held, own.upper.where(at_upper, own.lower)[is_held], kinks))
            starts += [own.y[is_held], self._zeros(kinks)]
        self.y = torch.cat([*starts, *(own.y for own in terms.sets)])
        self.count = len(self.y) + int(self.is_pinned.sum())
        every = (*self.kinks, *(own for *_, kinks in self.limits for own in kinks))
        self.apexes = sum(int(own.is_on_kink.sum()) for own in every if isinstance(own, Apexes))
        self.unknown_count = len(self.y) + int((~self.is_pinned).sum())

    def equations(self, x: Tensor, y: Tensor, like: Equations | None = None) -> Equations:
        """With `like`, the sets press as they do there."""
        conditions, terms = self.conditions, self.conditions.terms
        with autodiff.recording(torch.cat([x, y])) as unknowns:
            anchor, weights = unknowns.split([len(x), len(y)])
            point, gaps, idle, crossings = anchor.clone(), [], [], [self._beyond_bounds(x)]
            if conditions.potential:
                found = conditions.potential(point, self.kinks, anchor)
                force, level = 0 * anchor, found.values.sum()
                gaps, idle, crossings = found.equations, [level], [*crossings, crossing(found, self.kinks)]
            else:
                force, level = conditions.field.function(anchor), x.new_zeros(())
            for position, (is_held, bounds, kinks) in enumerate(self.limits):
                found = conditions.evaluate(position, point, kinks)
                (gaps if len(bounds) else idle).extend([found.values[is_held] - bounds, *found.equations])
                beyond = _beyond(found.values.detach(), terms.limits[position], conditions.slopes[position])
                crossings += [peak(beyond[~is_held]), crossing(found, kinks) if len(bounds) else 0.0]
            first = sum(map(len, gaps))
            outside: list[Tensor] = []
            normals = [weights[:first]]
            for own, c in zip(terms.sets, conditions.compliances, strict=True):
                u, span = own.part(point).double(), slice(first, first := first + len(own.y))
                outside.append(like.outside[len(outside)] if like else u.detach() + c * y[span].reshape(u.shape))
                nearest = terms.ask(own.op, own.op, outside[-1]).double()
                gaps.append((u - nearest).flatten())
                normals.append(weights[span] - y[span] + (outside[-1] - nearest).flatten() / c)
            gap, normal = torch.cat([x[:0], *gaps]), torch.cat(normals)
            total = level + gap @ normal + 0 * point.sum()
            residual = torch.cat([force + torch.autograd.grad(total, point, create_graph=True)[0], gap])
        return Equations(residual, unknowns, normal.detach(), outside, idle, max(crossings))

    @torch.no_grad()
    def bends(self, equations: Equations) -> list[Bend]:
        terms, found = self.conditions.terms, []
        first = len(equations.unknowns) - sum(len(own.y) for own in terms.sets)
        for own, c, outside in zip(terms.sets, self.conditions.compliances, equations.outside, strict=True):
            derivative = terms.ask(own.op, own.op.linearize, outside)[1]
            found.append(Bend(slice(first, first := first + len(own.y)), self._on_host(own, derivative), c))
        return found

    def _on_host(self, own: InSet, derivative: Function) -> Callable[[np.ndarray], np.ndarray]:
        terms = self.conditions.terms
        return lambda vectors: to_host(terms.ask(own.op, derivative, torch.from_numpy(vectors).to(terms.x)).double())

    def _near(self, values: Tensor, slopes: Any, lower: Tensor, upper: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        at_upper, slack = nearer_side(values, lower.detach(), upper.detach(), y)
        width = self.width + self.conditions.reach * (y != 0).to(values)
        return at_upper, (slack <= width * slopes + ROUNDING * values.abs()) & (slack < math.inf) | (lower == upper)

    def _beyond_bounds(self, x: Tensor) -> float:
        terms = self.conditions.terms
        return peak(x - x.clamp(terms.floor.detach(), terms.ceiling.detach()))

    def _zeros(self, kinks: Sequence[Held]) -> Tensor:
        return self.x.new_zeros(sum(own.count for own in kinks))


def _beyond(values: Tensor, limits: Limits, slopes: Tensor) -> Tensor:
    excess = torch.maximum(values - limits.upper.detach(), limits.lower.detach() - values).clamp(min=0)
    return (excess / slopes).where(slopes > 0, 0.0).nan_to_num(math.inf)
