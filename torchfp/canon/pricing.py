"""Lifting a bifunction whose kinks depend on both arguments, as where a player pays for differing from the others.

An epigraph constraint cannot state such a kink, since it acts on y alone. But h(u) = max ⟨p, u⟩ over p in ∂h(0), so the
dual variable p, its *price*, joins the variables as one more player who maximises that product.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms import Abs, Atom, Hinge, Max, Norm, epigraphs
from torchfp.atoms.epigraphs import Image, Maker
from torchfp.canon.form import StandardForm
from torchfp.canon.lifting import Lift
from torchfp.inputs.tensors import flat_host
from torchfp.operators import Ball, Operator
from torchfp.operators.each import EachSet
from torchfp.problems import Equilibrium, Problem
from torchfp.structure.domain import excusing
from torchfp.structure.reading import Structure
from torchfp.trace import autodiff
from torchfp.trace.graph import Node


class Priced(NamedTuple):
    """The bifunction's value with each atom as ⟨p, u⟩. A maximum prices all pieces but the last, which gets 1 - Σp."""

    value: Tensor
    arguments: list[Tensor]  # what each price multiplies
    prices: list[Tensor]


class PricedLift(Lift):
    """The lifted equilibrium problem over x and the prices, which come last among the variables."""

    @staticmethod
    def is_called_for(structure: Structure) -> bool:
        formula = structure.field.potential
        if formula is None or formula.graph is None or structure.field.is_gradient:
            return False
        return any(site.is_given for site in formula.composition.sites(_has_prices, eager=False))

    def _read_objective(self) -> None:
        self._form, self._columns, self._counts = None, slice(0), list[int]()
        if (formula := self.structure.field.potential) and formula.graph and not self.structure.field.is_gradient:
            self._form = StandardForm(formula, _has_prices, eager=True)
            self.unread += [node.spelling for node in self._form.left]

    def _has_work(self) -> bool:
        return bool(self._form and self._form.kinks)

    def holds_around(self, z: Tensor, move: Tensor) -> bool:
        """Whether the priced function stays below the user's near z, as it must if the kinks are convex."""
        x, bounds = z[: self.size], self.structure.bounds
        for y in (x, bounds.short_of(x, move), bounds.short_of(x, -move)):
            with excusing():
                priced = self._run(x, y, z[self._columns])
                own = self.structure.field.level(x, y) or 0.0
                sizes = abs(own) + sum(each.abs().sum() for each in (priced.value, *priced.arguments))
                if priced.value - own > autodiff.ERROR_GROWTH * self.space.eps * sizes:
                    return False
        return True

    def _of_field(self) -> list[Maker]:
        assert self._form is not None
        makers = list[Maker]()
        first = self.variables.size
        arguments = self._run(self.near, self.near).arguments
        self._counts = [own.numel() for own in arguments]
        self._columns = slice(first, first + sum(self._counts))
        columns = np.split(self.variables.add((sum(self._counts),), self._best_prices), np.cumsum(self._counts)[:-1])
        for kink, priced, own in zip(self._form.kinks, arguments, columns, strict=True):
            makers += _slopes_of(kink.atom, own.reshape(-1, priced.shape[-1]))
        return makers

    def _best_prices(self, z: ndarray) -> ndarray:
        x = self.space.flat(z[: self.size])
        with excusing():
            return np.concatenate([flat_host(price) for price in self._run(x, x).prices])
        return np.zeros(sum(self._counts))

    def _with_field(self, constraints: list[Operator]) -> Problem:
        def f(z: Tensor, w: Tensor) -> Tensor:
            x, prices = z[: self.size], z[self._columns]
            arguments = torch.cat([each.flatten() for each in self._run(x, x, prices).arguments]).to(z.dtype)
            return self._run(x, w[: self.size], prices).value - arguments @ (w[self._columns] - prices)

        return Equilibrium(f, constraints)

    def _run(self, x: Tensor, y: Tensor, prices: Tensor | None = None) -> Priced:
        """The priced bifunction at (x, y); without `prices`, at the maximising ones."""
        assert self._form is not None
        graph = self._form.tight
        arguments = list[Tensor]()
        used = [] if prices is None else list(prices.split(self._counts))

        def priced(atom: Atom, u: Tensor) -> Tensor:
            own, base = (u[..., :-1] - u[..., -1:], u[..., -1]) if isinstance(atom, Max) else (u, 0)
            if prices is None:
                used.append(_best_price(atom, u.detach()))
            arguments.append(own)
            return base + (used[len(arguments) - 1].reshape(own.shape) * own).sum(-1)

        values = graph.values(x, y, rules={node: partial(priced, node.op) for node in graph.outputs[:-1]})
        return Priced(values[graph.outputs[-1]] + self._form.formula.untraced(x, y), arguments, used)


def _has_prices(site: Node) -> bool:
    return isinstance(site.op, Abs | Hinge | Max | Norm)


def _best_price(atom: Atom, u: Tensor) -> Tensor:
    if isinstance(atom, Norm):
        return (u / u.norm(dim=-1, keepdim=True)).nan_to_num(0, 0, 0)
    return torch.zeros_like(u).scatter_(-1, u.argmax(-1, keepdim=True), 1.0)[..., :-1]


def _slopes_of(atom: Atom, columns: ndarray) -> list[Maker]:
    """The constraints p in ∂h(0), for atoms whose prices have one row of `columns` each."""
    is_norm, width = isinstance(atom, Norm), columns.shape[1]
    if is_norm and width > 1:
        return [epigraphs.in_set(columns, EachSet(Ball(0.0, 1.0)))]
    if width <= 1:
        return [epigraphs.bounds(columns.ravel(), -1.0 if is_norm else 0.0, 1.0)]
    return [epigraphs.bounds(columns.ravel(), 0.0, math.inf), epigraphs.rows(Image.sums(columns), -math.inf, 1)]
