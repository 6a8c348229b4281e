"""Huber's loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms.base import Affine, Atom
from torchfp.atoms.epigraphs import Image, LiftedVariables, Maker
from torchfp.atoms.maximum import Abs
from torchfp.splitting.terms import Entrywise, Term
from torchfp.trace.graph import Node
from torchfp.trace.rewriting import rewrites
from torchfp.trace.spellings import reduced
from torchfp.trace.tape import call


@dataclass(frozen=True)
class Huber(Atom):
    """h(u) = u²/2 for |u| <= 1, and |u| - ½ beyond. Its conjugate is y²/2 on |y| <= 1."""

    dims: ClassVar[int] = 0
    least: ClassVar[float] = 0.0
    is_even: ClassVar[bool] = True

    def __call__(self, u: Tensor) -> Tensor:
        return torch.nn.functional.huber_loss(u, torch.zeros_like(u), reduction="none")

    def expanded(self, u: Node) -> Node:
        """h(u) = min over s of s²/2 + |u - s|."""
        s = Free().of(u)
        return call(lambda s, rest: s**2 / 2 + rest, s, Abs().expanded(call(torch.sub, u, s)))

    def term(self, u: Node, weights: Tensor, affine: Affine) -> tuple[Term, Tensor | float]:
        K, offset = affine(u)
        return Entrywise(K, -offset, -offset, curvature=weights, max_slope=weights), 0.0


@dataclass(frozen=True)
class Free(Atom):
    """The unconstrained variable s of `Huber.expanded`. Called, it gives the minimising s."""

    dims: ClassVar[int] = 0

    def __call__(self, u: Tensor) -> Tensor:
        return u.clamp(-1, 1)

    def epigraph(self, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables) -> list[Maker]:
        return []


@rewrites("huber_loss", "smooth_l1_loss")
def _loss(node: Node, u: Node, target: Node, reduction: int = 1, width: float = 1.0) -> Node:
    if width == 0:
        return call(lambda u, target: reduced((u - target).abs(), reduction), u, target)
    losses = Huber().of(call(lambda u, t: (u - t) / width, u, target))
    factor = width**2 if node.name == "huber_loss" else width
    return call(lambda losses: factor * reduced(losses, reduction), losses)
