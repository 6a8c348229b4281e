"""The kinks of a user's function: each as a proximal map, and in the Lagrangian as a linear function."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp.atoms import Atom, Huber
from torchfp.atoms.base import Linear
from torchfp.canon.form import StandardForm
from torchfp.canon.formula import Formula
from torchfp.layer.prox import ProxBlock
from torchfp.linalg.arrays import ROUNDING, TINY
from torchfp.structure.bounds import Bounds
from torchfp.structure.space import Space
from torchfp.trace.graph import Node


class AtomBlock(ProxBlock):
    """Σ weights·atom(u), with a group for each argument of the atom. `totals` bound the multipliers."""

    def __init__(self, atom: Atom, u: Tensor, weights: Tensor) -> None:
        self.atom, self.size, shape = atom, u.numel(), tuple(u.shape[u.ndim - atom.dims :])
        self.u, self.width = (u.detach() - atom.apex).reshape(-1, *shape), math.prod(shape)
        if atom.has_fixed_dual_sum:
            self.u = self.u - self.u.amax(1, keepdim=True)
        self.weights = weights.detach().to(self.u).reshape(-1, *atom.shape_of(shape)).clamp(min=0)
        self.totals = self.weights.reshape(len(self.u), -1).sum(1).repeat_interleave(self.width)

    def dual(self, du: Any, y: Any, c: Tensor) -> Tensor:
        return self.atom.project_dual(self._argument(du, y, c), self.weights).flatten()

    def derivative(self, du: Tensor, y: Tensor, c: Tensor, error: Tensor) -> Linear:
        has_weight = self.totals > (error := self.widest(error))
        inward = self.atom.is_increasing * self.totals / 2 - y  # toward the middle of the multipliers' set
        y = y + (inward * error / self.totals).where(has_weight, 0.0)
        apply = self.atom.dual_derivative(self._argument(du, y, c), self.weights)
        return lambda stack: has_weight * apply(stack.reshape(-1, *self.u.shape)).flatten(1)

    def tangent(self, du: Any, y: Any, c: Any) -> Linear:
        atom, argument = self.atom, self._argument(du, y, c)
        least = ROUNDING * argument.abs().reshape(len(argument), -1).amax(1) + TINY
        linear = atom.tangent(argument, self.weights.maximum(least.reshape(-1, *[1] * (self.weights.ndim - 1))))
        return lambda u: linear((u - atom.apex).reshape(argument.shape)).reshape(atom.shape_of(u.shape)) + atom.apex

    def _argument(self, du: Tensor, y: Tensor, c: Tensor) -> Tensor:
        return (y + (self.u.flatten() + du) / c).reshape_as(self.u)


class KinkValue(NamedTuple):
    atom: Atom
    argument: Tensor
    value: Tensor


class KinkedFunction:
    """A user's function with each atom replaced by a tangent. All its arguments are x; only the last has kinks."""

    def __init__(
        self, function: Callable[..., Any], space: Space, bounds: Bounds, points: list[Tensor], reads_kinks: bool
    ) -> None:
        self.formula = formula = Formula(function, space, bounds, points, keeps_gradients=True)
        self.arity, self.graph, self.is_read = len(points), None, False
        if reads_kinks and formula.graph is not None:
            form = StandardForm(formula, _is_kink, eager=True, expands=False, keeps_gradients=True)
            self.graph, self.is_read = form.tight if form.kinks else None, formula.is_exact and not form.left

    def __call__(self, x: Tensor, before: Tensor, tangents: list[Linear], seen: list[KinkValue]) -> Tensor:
        """Each kink takes the next of the `tangents`, or adds its own, and is added to `seen`."""
        points = [*[before] * (self.arity - 1), x]
        if self.graph is None:
            return torch.as_tensor(self.formula(*points), device=x.device).double().flatten()

        def value_of(atom: Atom, u: Tensor) -> Tensor:
            u = _without_masks(u) if atom.is_increasing else u.clone()  # a node that only this kink uses
            if len(tangents) == len(seen):
                tangents.append(AtomBlock(atom, u, u.new_zeros(atom.shape_of(u.shape))).tangent(0.0, 0.0, 1.0))
            seen.append(KinkValue(atom, u, tangents[len(seen)](u)))
            return seen[-1].value

        rules = {node: partial(value_of, node.op) for node in self.graph.outputs[:-1]}
        value = self.graph.values(*points, rules=rules)[self.graph.outputs[-1]]
        return (value + self.formula.untraced(*points)).flatten()


def _is_kink(site: Node) -> bool:
    return not (isinstance(site.op, Huber) or site.op.is_smooth)


def _without_masks(u: Tensor) -> Tensor:
    """Pieces that are -inf become constants below all others."""
    if not (is_masked := u == -math.inf).any():
        return u.clone()
    return u.masked_fill(is_masked, -2 * u.detach().nan_to_num(0, 0, 0).abs().max().item() - 1)
