"""Bounds on every entry of a node, from those on x, by interval arithmetic."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchfp.atoms import Atom
from torchfp.trace import operations
from torchfp.trace.graph import Graph, Node, ancestors

INCREASING = operations.LOG_SUMS | operations.names(
    "exp expm1 exp2 softplus log log1p log2 log10 sqrt sigmoid tanh sinh atan asinh erf"
)
Interval = tuple[Tensor, Tensor]


class Intervals:
    """Entrywise bounds on the nodes of a graph for `floor <= x <= ceiling`, computed on demand."""

    def __init__(self, graph: Graph, floor: Tensor, ceiling: Tensor) -> None:
        self._known = {node: (floor.reshape(node.shape), ceiling.reshape(node.shape)) for node in graph.inputs}

    def sign(self, value: Any) -> tuple[bool, bool]:
        """Whether no entry is negative, and whether none is positive."""
        if not isinstance(value, Node):
            return value >= 0, value <= 0
        if value.name == "constant":
            entries = value.value.detach()
            entries = entries if entries.layout == torch.strided else entries.to_sparse_coo()._values()
            return (False, False) if entries.is_complex() else (not (entries < 0).any(), not (entries > 0).any())
        if isinstance(value.op, Atom) and value.op.least >= 0:
            return True, False
        for node in ancestors([value], self._known):
            if node.name != "constant":
                low, high = self._interval(node) or (torch.full(node.shape, math.nan, device=node.device),) * 2
                self._known[node] = (
                    low.nan_to_num(-math.inf, math.inf, -math.inf),
                    high.nan_to_num(math.inf, math.inf, -math.inf),
                )
        low, high = self._known[value]
        return bool((low >= 0).all()), bool((high <= 0).all())

    def _of(self, value: Any) -> Any:
        if not isinstance(value, Node):
            return value, value
        return (value.value.detach(),) * 2 if value.name == "constant" else self._known[value]

    def _interval(self, node: Node) -> Interval | None:
        name = node.name
        if name == "opaque" or any(each.dtype.is_complex for each in (node, *node.operands)):
            return None
        zeros = torch.zeros(node.shape, device=node.device)
        if node.dtype == torch.bool:
            return zeros, zeros + 1
        has_fixed_indices = all(each.is_numeric or not each.varies for each in node.operands)
        is_monotone = name in operations.MONOTONE or name in INCREASING
        if (is_monotone or getattr(node.op, "is_increasing", False)) and (has_fixed_indices or name == "_to_copy"):
            low, high = (node.apply(lambda each, side=side: self._of(each)[side]) for side in (0, 1))  # type: ignore[misc]
            return low.nan_to_num(0, math.inf) if name == "sqrt" else low, high
        if name in ("neg", "sub"):
            (low, high), (least, most) = (self._of(each) for each in (0, *node.args)[-2:])
            return zeros + (low - most), zeros + (high - least)
        if name in operations.PRODUCTS or name in ("div", "reciprocal"):
            (a_up, a_down), (b_up, b_down) = map(self.sign, (1, *node.args) if name == "reciprocal" else node.args[:2])
            if name in ("mul", "div") and (name == "mul" or not getattr(node.args[1], "varies", False)):
                ends = [node.op(a, b) for a in self._of(node.args[0]) for b in self._of(node.args[1])]
                corners = torch.stack(ends).nan_to_num(0, math.inf, -math.inf)
                return corners.amin(0), corners.amax(0)
            is_up = (a_up and b_up) or (a_down and b_down)
            is_down = (a_up and b_down) or (a_down and b_up)
            return zeros if is_up else zeros - math.inf, zeros if is_down else zeros + math.inf
        if name == "pow" and isinstance(p := node.args[1], int | float) and (p % 2 != 1 or self.sign(node.args[0])[0]):
            return zeros, zeros + math.inf
        return (zeros + node.op.least, zeros + math.inf) if isinstance(node.op, Atom) else None
