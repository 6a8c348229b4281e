"""The negative entropy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchfp.atoms.base import Atom
from torchfp.trace.entrywise import line_of
from torchfp.trace.graph import Node
from torchfp.trace.operations import Degree
from torchfp.trace.rewriting import rewrites
from torchfp.trace.tape import call


@dataclass(frozen=True)
class Entropy(Atom):
    """h(u) = u log u on u >= 0, with h(0) = 0. Its derivatives stay exact for the tiniest u."""

    dims: ClassVar[int] = 0
    is_smooth: ClassVar[bool] = True
    has_kinks: ClassVar[bool] = False

    def __call__(self, u: Tensor) -> Tensor:
        return -torch.special.entr(u)


@rewrites("mul")
def _times_own_logarithm(node: Node, a: Any, b: Any) -> Node | None:
    """Recognises p·log p, also as p·(log(c·p) - d) for constants c and d."""
    if not (isinstance(b, Node) and a.varies and b.varies) or node.dtype.is_complex:
        return None
    factor, other = (a, b) if a.degree == Degree.AFFINE else (b, a)
    line = line_of(other)
    if factor.degree != Degree.AFFINE or [each.name for each in line.slopes] != ["log"]:
        return None
    ((logarithm, slope),) = line.slopes.items()
    if (ratio := line_of(factor).over(line_of(u := logarithm.args[0]), node)) is None:
        return None
    has_offset = isinstance(line.offset, Tensor) or line.offset != 0
    return call(lambda h, p: slope * ratio * h + (p * line.offset if has_offset else 0), Entropy().of(u), factor)


@rewrites("xlogy")
def _xlogy(node: Node, a: Any, b: Any) -> Node | None:
    if not (isinstance(a, Node) and isinstance(b, Node) and a.varies):
        return None
    return _times_own_logarithm(node, a, call(torch.log, b)) if b.varies else None


@rewrites("special_entr")
def _entr(node: Node, u: Node) -> Node:
    return call(torch.neg, Entropy().of(u))
