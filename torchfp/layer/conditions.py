"""The KKT conditions of one problem: F(x) + Bᵀy = 0, where y is a subgradient at the arguments u(x).

The arguments are those of the limits, the sets and the kinks, in this order. B is their Jacobian K, except that in a
bifunction it follows only the second argument.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp import autodiff
from torchfp.atoms.base import Linear
from torchfp.layer.kinks import Kinked, Seen
from torchfp.layer.prox import Blocks, Intervals, Kinks, Projection
from torchfp.layer.terms import Limits, Terms
from torchfp.structure.bounds import Bounds
from torchfp.tensors import flat_host


class Field(NamedTuple):
    """A map of the flat x, or else a user's function whose gradient in its last argument is the field."""

    function: Callable[..., Any]
    arity: int = 0  # of such a function
    is_smooth: bool = True  # whether a map is known to be


class Point(NamedTuple):
    """x, the multipliers of the limits and sets, and those of the kinks as the linear functions that they give."""

    x: ndarray
    y: ndarray
    tangents: list[Linear]


class Evaluation(NamedTuple):
    """The tensors have a graph to the `leaf` and to every tensor of the problem."""

    point: Point
    leaf: Tensor
    moved: Tensor  # the copy of the leaf that B follows
    stationarity: Tensor
    arguments: Tensor
    objective: Tensor
    y: ndarray  # with the kinks' own
    blocks: Blocks


class Conditions:
    """`size` is a length on the scale of x, and `reach` how far the solver may have left it from a kink."""

    def __init__(self, field: Field, terms: Terms, size: float, reach: float, reads_kinks: bool = True) -> None:
        self.field, self.terms, self.size, self.reach, self.reads_kinks = field, terms, size, reach, reads_kinks
        space, bounds = terms.space, Bounds((), terms.space)
        bounds.floor, bounds.ceiling = terms.floor.detach(), terms.ceiling.detach()
        self.floor, self.ceiling = flat_host(bounds.floor), flat_host(bounds.ceiling)
        self.bounded = np.flatnonzero((self.floor > -math.inf) | (self.ceiling < math.inf))
        index = torch.from_numpy(self.bounded).to(space.device)
        box = Limits(lambda x: x[index], terms.floor[index], terms.ceiling[index], terms.bound_y[index])
        self.limits = [box, *terms.limits]
        self.lower, self.upper = (torch.cat([own[side] for own in self.limits]) for side in (1, 2))
        y = torch.cat([own.y for own in (*self.limits, *terms.sets)])
        self.start = Point(flat_host(terms.x).clip(self.floor, self.ceiling), flat_host(y), [])
        self.poles = np.full(space.size, math.nan)  # for each entry, a value next to it at which F is infinite

        def kinked(function: Callable[..., Any], arity: int) -> Kinked:
            return Kinked(function, space, bounds, space.flat(self.start.x), arity, reads_kinks)

        self.potential = kinked(field.function, field.arity) if field.arity else None
        self.formulas = [kinked(own.values, 1) if own.is_users else None for own in self.limits]
        self.is_read = field.is_smooth and all(own.is_read for own in (self.potential, *self.formulas) if own)

    @property
    def is_complete(self) -> bool:
        """Whether the conditions show a point near the start to be a solution, as nothing is hidden from them."""
        is_exact = self.potential is None or self.potential.formula.is_exact
        return is_exact and not any(own.is_black_box for own in self.terms.unknown)

    def evaluate(self, point: Point) -> Evaluation:
        terms, seen = self.terms, list[Seen]()
        with autodiff.recording(terms.space.flat(point.x)) as leaf:
            moved = leaf.clone()
            objective = (
                self.potential(moved, leaf, point.tangents, seen).sum() if self.potential else leaf.new_zeros(())
            )
            values = [
                formula(moved, leaf, point.tangents, seen) if formula else own.values(moved).double().flatten()
                for own, formula in zip(self.limits, self.formulas, strict=True)
            ]
            parts = [own.part(moved).double() for own in terms.sets]
            constrained = torch.cat([*values, *(part.flatten() for part in parts)])
            lagrangian = objective + constrained @ terms.space.flat(point.y)
            wanted = [moved, *(own.value for own in seen), *(own.argument for own in seen)]
            stationarity, *slopes = torch.autograd.grad(lagrangian, wanted, create_graph=True, materialize_grads=True)
            stationarity = stationarity if self.potential else stationarity + self.field.function(leaf)
            arguments = torch.cat([constrained, *(own.argument.flatten() for own in seen)])
        at = flat_host(constrained)[: len(self.lower)]
        lower, upper = flat_host(self.lower) - at, flat_host(self.upper) - at
        for side, bound, never in (lower, self.floor, -math.inf), (upper, self.ceiling, math.inf):
            side[np.flatnonzero((self.poles == bound)[self.bounded])] = never  # F itself keeps x off such a bound
        blocks = [
            Intervals(lower, upper),
            *(Projection(own.op, part, terms.space) for own, part in zip(terms.sets, parts, strict=True)),
            *(Kinks(own.atom, own.argument, weights) for own, weights in zip(seen, slopes, strict=False)),
        ]
        y = np.concatenate([point.y, *map(flat_host, slopes[len(seen) :])])
        return Evaluation(point, leaf, moved, stationarity, arguments, objective, y, Blocks(blocks))

    def sources(self, found: Evaluation) -> list[Tensor]:
        """Every tensor of the problem is in their graph, and so is the evaluation's leaf."""
        sets = (own.project(own.outside(0.0, found.y[span], 1.0)) for own, span in found.blocks.of_kind(Projection))
        hidden = (tensor for own in self.terms.unknown for tensor in own.tensors)
        return [found.stationarity, found.arguments, found.objective, self.lower, self.upper, *sets, *hidden]
