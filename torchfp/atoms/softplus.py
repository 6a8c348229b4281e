"""The softplus as it is written by hand to avoid overflow, with kinks that cancel: relu(u) + log1p(exp(-|u|))."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchfp.atoms.maximum import Abs, Hinge, is_atom
from torchfp.trace.entrywise import Line, line_of
from torchfp.trace.graph import Node
from torchfp.trace.operations import Degree
from torchfp.trace.rewriting import rewrites
from torchfp.trace.spellings import softplus
from torchfp.trace.tape import call

_DEPTH = 5  # of the sum in which both parts are looked for


@rewrites("add", "sub")
def _without_cancelling_kinks(node: Node, *args: Any) -> Node | None:
    """Uses softplus(-c|u|) = softplus(cu) - c(u + |u|)/2, where another kink of u cancels that |u|."""
    line = line_of(node, _DEPTH) if node.degree == Degree.ROUGH else Line({})
    for tail in (each for each in line.slopes if each.name == "softplus"):
        (size, factor), *others = (inner := line_of(tail.args[0])).slopes.items()
        if others or not is_atom(size, Abs) or isinstance(inner.offset, Tensor) or inner.offset:
            continue
        u, c, weight = size.args[0], -factor, line.slopes[tail]
        for kink in (each for each in line.slopes if each is size or each.op == Hinge()):
            ratio = line_of(kink.args[0]).over(line_of(u), node)
            if ratio is None:
                continue
            of_size, of_u = (ratio.abs(), 0.0) if kink is size else (ratio.abs() / 2, ratio / 2)
            own = line.slopes[kink]
            if not (left := own * of_size - weight * c / 2).any() and not left.requires_grad:
                rest = {each: slope for each, slope in line.slopes.items() if each not in (tail, kink)}
                smooth = Line({call(lambda u, c=c: softplus(c * u), u): weight, u: own * of_u - weight * c / 2})
                return _node_of(Line(rest, line.offset) + smooth, node)
    return None


def _node_of(line: Line, like: Node) -> Node:
    def total(*values: Tensor) -> Tensor:
        return sum(map(torch.mul, values, line.slopes.values()), like.zeros() + line.offset)

    return call(total, *line.slopes)
