"""Nodes as entrywise functions of earlier ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchfp.trace import operations
from torchfp.trace.graph import Node
from torchfp.utils.devices import widest_dtype

Number = Any  # a Python number, or a tensor that broadcasts

_LINEAR = operations.names("add sub neg mul div")
_UNTAGGED = operations.SMOOTH_ENTRYWISE | operations.names("_to_copy leaky_relu elu gelu hardtanh softshrink rsub")
_DEEPEST = 12  # operations that are followed, or a long sum in a loop would be expanded again at each of its terms
_PROPORTIONAL = 8  # eps


@dataclass(frozen=True)
class Line:
    """The entrywise affine function `Σ slopes[node] * node + offset`."""

    slopes: dict[Node, Number]
    offset: Number = 0.0

    def __add__(self, other: Line) -> Line:
        slopes = {node: self.slopes.get(node, 0.0) + slope for node, slope in other.slopes.items()}
        return Line(self.slopes | slopes, self.offset + other.offset)

    def __sub__(self, other: Line) -> Line:
        return self + other * -1.0

    def __mul__(self, factor: Number) -> Line:
        is_zero = not isinstance(self.offset, Tensor) and self.offset == 0
        return Line({node: factor * own for node, own in self.slopes.items()}, 0.0 if is_zero else factor * self.offset)

    def over(self, other: Line, like: Node, with_offset: bool = True, less: Line | None = None) -> Tensor | None:
        """The r with `self - less == r * other` in every entry, in the shape of `like`. None if there is none."""
        lines, zeros = (self, less or Line({}), other), like.zeros()
        rows = [[line.slopes.get(node, 0.0) for line in lines] for node in self.slopes | lines[1].slopes | other.slopes]
        if with_offset:
            rows.append([line.offset for line in lines])
        firsts, seconds, bottoms = (torch.stack([zeros + each for each in side]) for side in zip(*rows, strict=True))
        tops = firsts - seconds
        if tops.requires_grad or bottoms.requires_grad:  # they would be proportional only for these values
            return None
        largest = bottoms.abs().argmax(0, keepdim=True)
        ratio = (tops.gather(0, largest) / bottoms.gather(0, largest)).nan_to_num(0, 0, 0)
        rounding = _PROPORTIONAL * torch.finfo(like.dtype).eps * (firsts.abs() + seconds.abs())
        return ratio[0] if ((tops - ratio * bottoms).abs() <= rounding).all() else None


def line_of(value: Node | float, depth: int = _DEEPEST, learned: Callable[[Node], Tensor] | None = None) -> Line:
    """The value as a `Line`, expanded through sums and constant factors up to this depth.

    `learned` substitutes other values for the constants that require a gradient.
    """
    if not isinstance(value, Node):
        return Line({}, value)
    if not value.varies:
        if learned and value.value.requires_grad:
            return Line({}, learned(value))
        return Line({}, value.value if value.is_numeric else value.value.to(widest_dtype(value.device)))
    if not (depth and value.is_linear and value.name in _LINEAR):
        return Line({value: 1.0})
    first, *others = (line_of(each, depth - 1, learned) for each in value.args[:2])
    if value.name in ("neg", "add", "sub"):
        return first * -1.0 if not others else first + others[0] if value.name == "add" else first - others[0]
    if value.name == "div":
        return first * (1 / others[0].offset)
    return first * others[0].offset if first.slopes else others[0] * first.offset


def is_entrywise(node: Node) -> bool:
    """Whether each entry depends only on the same entry of the operands, which are broadcast."""
    if node.part is not None:
        return False
    return node.op.dims == 0 if node.name == "atom" else node.name in _UNTAGGED or _is_pointwise(node.name)


@cache
def _is_pointwise(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None) if name not in ("max", "min") else None
    return packet is not None and any(torch.Tag.pointwise in getattr(packet, each).tags for each in packet.overloads())


def roots_of(nodes: list[Node]) -> dict[Node, Node]:
    """For each node that varies, the earliest one of which it is an entrywise function, up to reshaping."""
    roots: dict[Node, Node] = {}
    for node in (each for each in nodes if each.varies):
        varying = [each for each in node.operands if each.varies]
        own = {roots.get(each, each) for each in varying}
        keeps_entries = all((each.numel, each.dtype.is_complex) == (node.numel, False) for each in varying)
        is_own = len(own) == 1 and keeps_entries and not node.dtype.is_complex
        roots[node] = own.pop() if is_own and (is_entrywise(node) or node.name == "reshape") else node
    return roots
