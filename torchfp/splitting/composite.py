"""A problem as f(x) + g(x) + Σ hᵢ(Kᵢx): a smooth term, a region, and terms whose duals make one flat vector y."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from numpy import ndarray
from torch import Tensor

from torchfp.distributed.team import Alone, Team
from torchfp.splitting.maps import Map, Picking, Stored
from torchfp.splitting.region import Region
from torchfp.splitting.scaling import Scaling, scaling_of, sizes_of
from torchfp.splitting.terms import Entrywise, Function, Term
from torchfp.structure.domain import excusing
from torchfp.trace.products import Product
from torchfp.trace.reuse import reused

T = TypeVar("T")


class Unreadable(ValueError):
    """The problem cannot be stated as a `Composite`."""


@dataclass
class SmoothTerm:
    """A field that is known only by its values. `potential` is the function whose gradient it is, if any."""

    field: Function
    potential: Function | None = None
    is_affine: bool = False
    maps: tuple[Map, ...] = ()  # that it multiplies with, as far as they are known
    hessian: Callable[[Tensor], Function] | None = None  # its products at a point
    # The Hessian at a point in some rows and columns, as a dense array. It gives None where that is not the best form.
    block: Callable[[Tensor, ndarray], ndarray | None] | None = None
    is_analytic: bool = False

    def __post_init__(self) -> None:
        self.field = _total(self.field, lambda x: torch.full_like(x, math.nan))
        self.potential = self.potential and _total(self.potential, lambda x: x.new_full((), math.nan))


def _total(function: Function, outside: Function) -> Function:
    """The function, with the value `outside(x)` where it raises because x is outside its domain."""

    def call(x: Tensor) -> Tensor:
        with excusing():
            return function(x)
        return outside(x)

    return call


@dataclass
class Composite:
    """The problem `smooth + region + Σ terms`.

    x may be only one player of a zero-sum game. `joined` then makes the user's point of x and y; `parted` is the
    reverse.
    """

    region: Region
    pattern: Callable[[int], Tensor]  # a vector with no structure, for each seed
    terms: list[Term] = field(default_factory=list)
    smooth: SmoothTerm | None = None
    team: Team = field(default_factory=Alone)
    joined: Callable[[Tensor, Tensor], Tensor] = lambda x, y: x
    parted: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] = lambda point, y: (point, y)
    multipliers: Callable[[Tensor, Tensor, Tensor], list[Any]] = lambda x, y, residual: []
    objective: Callable[[Tensor], float] | None = None  # the user's own, if the terms were read from it
    is_proved: Callable[[], bool] = bool  # whether that is convex by its formula
    _scalings: list[Scaling] | None = None

    @property
    def dual_size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def products(self) -> list[Product]:
        maps = [*(term.K for term in self.terms), *(self.smooth.maps if self.smooth else ())]
        return [product for K in maps for product in K.products]

    @property
    def scalings(self) -> list[Scaling]:
        if self._scalings is None:
            self._scalings = [
                self._reused("scaling", term, partial(scaling_of, term, self.region, self.pattern))
                for term in self.terms
            ]
        return self._scalings

    @cached_property
    def sizes(self) -> list[tuple[Tensor, Tensor]]:
        """For each term, about |K|·1 and |K|ᵀ·1. A row's violation over its size is at most an ∞-norm distance."""
        return [self._reused("sizes", term, partial(sizes_of, term, self.pattern)) for term in self.terms]

    def _reused(self, kind: str, term: Term, compute: Callable[[], T]) -> T:
        """`compute()`, kept for warm starts if it depends only on the term's matrix."""
        if not isinstance(K := term.K, Stored) or self.region.parts or not isinstance(term, Entrywise):
            return compute()
        return reused(kind, (K.matrix.tensor, K.transposed, K.factor, self.region.floor.dtype), compute)

    def split(self, y: Tensor) -> Sequence[Tensor]:
        return y.split([term.size for term in self.terms]) if self.terms else ()

    def images(self, x: Tensor) -> list[Tensor]:
        return [term.K.matvec(x) for term in self.terms]

    def lagrangian_gradient(self, x: Tensor, duals: Sequence[Tensor]) -> Tensor:
        """F(x) + Σ Kᵢᵀyᵢ, which leaves out the region."""
        total = torch.zeros_like(x) if self.smooth is None else self.smooth.field(x).clone()
        for term, y in zip(self.terms, duals, strict=True):
            total += term.K.rmatvec(y)
        return total

    def dual_feasible(self, duals: Sequence[Tensor], residual: Tensor) -> list[Tensor] | None:
        """The duals with the residual absorbed by an l1 norm of x, scaled down into its dual box. None without such a
        term.
        """
        for number, term in enumerate(self.terms):
            if (
                isinstance(term, Entrywise)
                and term.curvature is None
                and term.is_kinked
                and isinstance(term.K, Picking)
            ):
                needed = duals[number] - term.K.matvec(residual)
                share = (term.contact(needed, needed)[1] / needed).nan_to_num(1.0).min()
                return [share * (needed if own == number else y) for own, y in enumerate(duals)]
        return None

    def value(self, x: Tensor, images: Sequence[Tensor]) -> Tensor:
        """The objective, up to a constant."""
        total = self.region.cost(x) + (self.smooth.potential(x) if self.smooth and self.smooth.potential else 0)
        return sum((term.value(image) for term, image in zip(self.terms, images, strict=True)), total)

    def numbers(
        self, shared: Sequence[Tensor], by_term: Sequence[Sequence[Tensor]] = (), reduce: Any = sum
    ) -> list[float]:
        """0-dim tensors as floats, in one transfer, and equal on all ranks so that these can branch on them.

        Each list in `by_term` has a tensor for each term. Those of a term that is spread over ranks are joined by
        `reduce`.
        """
        tensors = [*shared, *itertools.chain.from_iterable(by_term)]
        own = torch.stack(tensors).tolist() if tensors else []
        if self.team.size == 1:
            return own
        is_spread = [False] * len(shared) + [term.is_spread for term in self.terms] * len(by_term)
        shares = zip(is_spread, *self.team.everyone(own), strict=True)
        return [reduce(values) if spread else values[0] for spread, *values in shares]
