"""A bifunction whose kinks hold both of its arguments, as where a player pays for differing from the others.

No constraint can state such a kink, since it pushes on y alone. But an atom is the most of ⟨p, u⟩ over its slopes p,
so p joins the variables, as one more player who wants that most.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp import autodiff
from torchfp.operators import Ball, Operator
from torchfp.operators.each import EachSet
from torchfp.problems import Equilibrium, Problem
from torchfp.structure.arrays import unit_rows
from torchfp.structure.domain import OutsideDomain, excusing
from torchfp.structure.kinks import epigraphs
from torchfp.structure.kinks.cutting import Cutting, Plan, Site
from torchfp.structure.kinks.epigraphs import Image, Maker
from torchfp.structure.kinks.readings import bifunction_of
from torchfp.structure.kinks.spellings import MAX, NORM
from torchfp.structure.kinks.survey import survey
from torchfp.structure.lifting import Lift
from torchfp.tensors import flat_host


class _Pricing(Cutting):
    """A maximum prices each piece but the last, which gets the rest of 1. Without prices, the best are taken."""

    def __init__(self, plan: Plan, prices: Iterator[Tensor] | None) -> None:
        super().__init__(plan)
        self.given, self.kinds, self.goods, self.prices = prices, list[str](), list[Tensor](), list[Tensor]()

    def atom(self, number: int, kind: str, argument: Callable[[], Tensor]) -> Tensor:
        u = argument()
        goods, base = (u[..., :-1] - u[..., -1:], u[..., -1]) if kind == MAX else (u, 0)
        price = _best_price(kind, u.detach()) if self.given is None else next(self.given, None)
        if price is None or price.numel() != goods.numel():
            raise OutsideDomain("the function has other kinks here than where it was read")
        self.kinds, self.goods, self.prices = [*self.kinds, kind], [*self.goods, goods], [*self.prices, price]
        return base + (price.reshape(goods.shape).to(u.dtype) * goods).sum(-1)


class PricedLift(Lift):
    """The prices come last among the variables."""

    def _read_objective(self) -> None:
        self._plan, self._columns, self._counts = Plan(), slice(0), list[int]()
        if (f := bifunction_of(self.structure.problem)) is not None:
            with excusing(RuntimeError, IndexError):
                plan, left = survey(f, self.space, self.points, _has_prices, eager=True)
                self._f, self._plan, self.unread = f, plan, [*self.unread, *left]

    def _has_work(self) -> bool:
        return bool(self._plan.sites)

    def holds_around(self, z: Tensor, move: Tensor) -> bool:
        """With any prices the function may be no higher than the user's, or the kinks are not convex after all."""
        x, bounds = z[: self.size], self.structure.bounds
        for y in (x, bounds.short_of(x, move), bounds.short_of(x, -move)):
            with excusing():
                priced, pricing = self._run(x, y, z[self._columns])
                own = self.space.call(lambda y: self._f(x.reshape(y.shape).to(y.dtype), y), y)
                sizes = sum(each.abs().sum() for each in (own, priced, *pricing.goods))
                if priced - own > autodiff.ERROR_GROWTH * self.space.eps * sizes:
                    return False
        return True

    def _of_field(self) -> list[Maker]:
        makers, first, pricing = list[Maker](), self.variables.size, self._run(self.points[0], self.points[0])[1]
        self._counts = [goods.numel() for goods in pricing.goods]
        self._columns = slice(first, first + sum(self._counts))
        columns = np.split(self.variables.add((sum(self._counts),), self._best_prices), np.cumsum(self._counts)[:-1])
        for kind, goods, own in zip(pricing.kinds, pricing.goods, columns, strict=True):
            makers += _slopes_of(kind, own.reshape(-1, goods.shape[-1]), self.variables.size)
        return makers

    def _best_prices(self, z: ndarray) -> ndarray:
        x = self.space.flat(z[: self.size])
        with excusing():
            return np.concatenate([flat_host(price) for price in self._run(x, x)[1].prices])
        return np.zeros(sum(self._counts))

    def _with_field(self, constraints: list[Operator]) -> Problem:
        def f(z: Tensor, w: Tensor) -> Tensor:
            x, prices = z[: self.size], z[self._columns]
            goods = torch.cat([each.flatten() for each in self._run(x, x, prices)[1].goods]).to(z.dtype)
            return self._run(x, w[: self.size], prices)[0] - goods @ (w[self._columns] - prices)

        return Equilibrium(f, constraints)

    def _run(self, x: Tensor, y: Tensor, prices: Tensor | None = None) -> tuple[Tensor, _Pricing]:
        def call(point: Tensor) -> tuple[Tensor, _Pricing]:
            with _Pricing(self._plan, None if prices is None else iter(prices.split(self._counts))) as pricing:
                return autodiff.trace(partial(self._f, x.reshape(point.shape).to(point.dtype)), point.clone()), pricing

        return self.space.apply(call, y)


def _has_prices(site: Site) -> bool:
    return site.kink is not None and site.kink.kind in (MAX, NORM)


def _best_price(kind: str, u: Tensor) -> Tensor:
    if kind == NORM:
        return (u / u.norm(dim=-1, keepdim=True)).nan_to_num(0, 0, 0)
    return torch.zeros_like(u).scatter_(-1, u.argmax(-1, keepdim=True), 1.0)[..., :-1]


def _slopes_of(kind: str, columns: ndarray, size: int) -> list[Maker]:
    """The constraints on the prices of some atoms, which have a row of columns each."""
    count, width = columns.shape
    if kind == NORM and width > 1:
        return [epigraphs.in_set(columns, EachSet(Ball(0.0, 1.0)))]
    if width <= 1:
        return [epigraphs.bounds(columns.ravel(), -1.0 if kind == NORM else 0.0, 1.0)]
    sums = sp.kron(sp.eye_array(count), np.ones((1, width)), format="csr") @ unit_rows(columns.ravel(), size)
    return [
        epigraphs.bounds(columns.ravel(), 0.0, math.inf),
        epigraphs.rows(Image(sums, np.zeros(count)), -math.inf, 1),
    ]
