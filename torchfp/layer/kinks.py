"""A user's function with a linear one in place of each kink, as the Lagrangian has it."""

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
from torchfp.layer.prox import AtomBlock
from torchfp.structure.bounds import Bounds
from torchfp.structure.space import Space
from torchfp.trace.graph import Node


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
