"""The KKT conditions of one problem: F(x) + Bᵀy = 0, where y is a subgradient at the arguments u(x).

The arguments are those of the range constraints, the sets and the kinks, in this order. B is their Jacobian K, except
that in a bifunction it follows only the second argument.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp.atoms.base import Linear
from torchfp.layer.implicit import leaves_of
from torchfp.layer.kinks import AtomBlock, KinkedFunction, KinkValue
from torchfp.layer.matrices import KktJacobian, jacobian_of, signs
from torchfp.layer.prox import IntervalBlock, ProxBlocks
from torchfp.layer.sets import SetBlock
from torchfp.layer.terms import ConstraintTerms, RangeConstraint
from torchfp.linalg.arrays import ROUNDING
from torchfp.structure.bounds import Bounds
from torchfp.trace import autodiff


class NoDerivative(RuntimeError):
    """The answer has no reliable derivative, for the reason that the message gives."""


class FieldFunction(NamedTuple):
    """A map of the flat x, or else a user's function whose gradient in its last argument is the field."""

    function: Callable[..., Any]
    arity: int = 0  # of such a function
    is_smooth: bool = True  # whether a map is known to be


class PrimalDualPoint(NamedTuple):
    """x, the multipliers of the ranges and sets, and those of the kinks as the linear functions that they give."""

    x: Tensor
    y: Tensor
    tangents: list[Linear]


class Evaluation(NamedTuple):
    """The KKT residuals at a point, with a graph to the `leaf` and to every tensor of the problem."""

    point: PrimalDualPoint
    leaf: Tensor
    moved: Tensor  # the copy of the leaf that B follows
    stationarity: Tensor
    arguments: Tensor
    residuals: Tensor  # those two side by side
    objective: Tensor
    y: Tensor  # with the kinks' own
    blocks: ProxBlocks


class KktConditions:
    """Evaluates the KKT residuals of one problem, with a graph to its tensors.

    `reach` is how far the solver may have left x from a kink. `name` is that of the answer in messages.
    """

    def __init__(
        self, field: FieldFunction, terms: ConstraintTerms, reach: float, name: str, reads_kinks: bool = True
    ) -> None:
        self.field, self.terms, self.reach, self.name = field, terms, reach, name
        self.space, self.size, bounds = terms.space, terms.size, Bounds((), terms.space)
        bounds.floor, bounds.ceiling = self.floor, self.ceiling = terms.floor.detach(), terms.ceiling.detach()
        self.poles = math.nan * self.floor  # for each entry, a value next to it at which F is infinite
        self.bounded = index = (self.floor.isfinite() | self.ceiling.isfinite()).nonzero()[:, 0]
        bounds.exist = True
        self.beside = bounds.beside(x := bounds.clip(terms.x))

        def kinked(function: Callable[..., Any], arity: int) -> KinkedFunction:
            return KinkedFunction(function, self.space, bounds, [self.beside] * arity, reads_kinks)

        self.potential = kinked(field.function, field.arity) if field.arity else None
        box = RangeConstraint(lambda x: x[index], terms.floor[index], terms.ceiling[index], terms.bound_y[index])
        ranges = [own._replace(values=kinked(own.values, 1)) if own.is_users else own for own in terms.ranges]
        formulas: list[Any] = [self.potential, *(own.values for own in ranges if own.is_users)]
        self.is_read = field.is_smooth and all(own.is_read for own in formulas if own)
        self.ranges: list[RangeConstraint] = []
        self.lower = self.upper = x[:0]
        y = torch.cat([x[:0], *(own.y for own in terms.sets)])
        self._first = self.with_ranges([box, *ranges], PrimalDualPoint(x, y, []))

    @cached_property
    def start(self) -> Evaluation:
        """The conditions at the solver's answer."""
        return self.evaluate(self._first)

    @cached_property
    def sources(self) -> list[Tensor]:
        """Tensors whose autograd graphs together reach every tensor of the problem."""
        found, terms = self.start, self.terms
        sets = (own.nearest(y) for own, y in found.blocks.parts(found.y) if isinstance(own, SetBlock))
        hidden = (tensor for own in terms.unknown for tensor in own.tensors)
        return [found.residuals, self.lower, self.upper, *sets, *self.idle, *hidden]

    @property
    def idle(self) -> list[Tensor]:
        """Tensors that the conditions may not depend on, and which then get a gradient of 0."""
        held = (tensor for own in self.terms.sets for tensor in (*own.op.parameters(), *own.op.buffers()))
        return [self.start.objective, *held]

    @property
    def is_learned(self) -> bool:
        """Whether a tensor of the problem requires a gradient."""
        return any(leaf is not self.start.leaf for leaf in leaves_of(self.sources))

    def refusal(self, reason: str) -> NoDerivative:
        return NoDerivative(f"{self.name} has no reliable derivative: {reason}")

    def with_ranges(self, ranges: list[RangeConstraint], point: PrimalDualPoint) -> PrimalDualPoint:
        """Add range constraints, and give the point with their multipliers."""
        y = torch.cat([point.y[: len(self.lower)], *(own.y for own in ranges), point.y[len(self.lower) :]])
        self.ranges += ranges
        self.lower, self.upper = map(torch.cat, zip(*(own[1:3] for own in self.ranges), strict=True))
        return point._replace(y=y)

    def evaluate(self, point: PrimalDualPoint) -> Evaluation:
        space, sets, seen = self.space, self.terms.sets, list[KinkValue]()
        with autodiff.recording(point.x) as leaf:
            given = (moved := leaf.clone()), leaf, point.tangents, seen
            objective = (self.potential(*given) if self.potential else leaf[:0]).sum()
            values = [own.values(*given) if own.is_users else own.values(moved) for own in self.ranges]
            parts = [own.part(moved).double() for own in sets]
            constrained = torch.cat([each.flatten() for each in (*values, *parts)])
            wanted = [moved, *(own.value for own in seen), *(own.argument for own in seen)]
            lagrangian = objective + constrained @ point.y
            stationarity, *slopes = torch.autograd.grad(lagrangian, wanted, create_graph=True, materialize_grads=True)
            stationarity = stationarity + (0 * leaf if self.potential else self.field.function(leaf))
            arguments = torch.cat([constrained, *(own.argument.flatten() for own in seen)])
            graph = leaf, moved, stationarity, arguments, torch.cat([stationarity, arguments]), objective
        lower, upper = ((side - constrained[: len(side)]).detach() for side in (self.lower, self.upper))
        for side, bound, never in (lower, self.floor, -math.inf), (upper, self.ceiling, math.inf):
            side[: len(self.bounded)][(self.poles == bound)[self.bounded]] = never  # F itself keeps x off it
        blocks = [
            IntervalBlock(lower, upper),
            *(SetBlock(own.op, part, space) for own, part in zip(sets, parts, strict=True)),
            *(AtomBlock(own.atom, own.argument, weights) for own, weights in zip(seen, slopes, strict=False)),
        ]
        y = torch.cat([point.y, *map(space.flat, slopes[len(seen) :])])
        return Evaluation(point, *graph, y, ProxBlocks(blocks))

    def jacobian(self, found: Evaluation, last: KktJacobian | None) -> KktJacobian | None:
        """The Jacobian, or None if it is not finite. `last` is kept if it still holds, as in an affine problem."""
        x, probe = found.point.x, signs(found.residuals)
        image = autodiff.pull_back(found.residuals, found.leaf, probe[None])[0]
        # A curvature that is infinite on a bound, as that of x**1.5 is, changes nothing while x stays there.
        if not (image.isfinite() | (x == self.floor) | (x == self.ceiling)).all():
            return None
        if last and last.B is last.K:
            (H, _, K), a, b = last, probe[: len(x)], probe[len(x) :]
            if ((image - H.T @ a - K.T @ b).abs() <= ROUNDING * (H.T.row_norms(a) + K.T.row_norms(b))).all():
                return last
        H, K = (jacobian_of(own, found.leaf) for own in (found.stationarity, found.arguments))
        is_split = self.field.arity > 1 and found.point.tangents
        return KktJacobian(H, jacobian_of(found.arguments, found.moved) if is_split else K, K)
