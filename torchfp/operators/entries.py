"""A few entries of a long vector function, at the cost of those alone: the selection is moved back
through its graph.
"""

from __future__ import annotations

import math
from functools import cache

import torch
from torch import Tensor

from torchfp.trace import autodiff
from torchfp.trace.autodiff import Function
from torchfp.trace.entrywise import is_entrywise
from torchfp.trace.graph import Graph, Node
from torchfp.trace.spellings import dims_along
from torchfp.trace.tape import record


def trace_entries(function: Function, x: Tensor, index: Tensor) -> tuple[Tensor, Tensor] | None:
    """`function(x)[index]` with an autograd graph, and its leaf. None for a black box, or if the value is no vector."""
    graph = function if isinstance(function, Graph) else record(function, x)
    output = graph.outputs[-1]
    if graph.escapes or output.numel not in output.shape:
        return None
    with autodiff.recording(x) as leaf:
        index = index.clone()

        @cache
        def whole(node: Node) -> Tensor:
            return graph.of(node)(leaf)

        @cache
        def chosen(node: Node, axis: int) -> Tensor:
            if (axes := _axes_of_operands(node, axis)) is None:
                return whole(node).index_select(axis, index)
            values = {each: whole(each) if own is None else chosen(each, own) for each, own in axes.items()}
            if node.name in ("reshape", "squeeze"):
                return values[node.args[0]].reshape(*node.shape[:axis], len(index), *node.shape[axis + 1 :])
            if node.name == "mv":  # the matrix may be in another dtype
                return values[node.args[0]].to(node.dtype) @ values[node.args[1]]
            return node.apply(values.__getitem__)

        try:
            return chosen(output, output.shape.index(output.numel)).flatten(), leaf
        except RecursionError:
            return None


def _axes_of_operands(node: Node, axis: int) -> dict[Node, int | None] | None:
    """For a selection along this axis of a node, the axis of each operand to select along, or None for all of it.

    None if the selection cannot be moved to the operands.
    """
    if node.op is None or not node.operands:
        return None
    first, ndim = node.operands[0], len(node.shape)
    if is_entrywise(node):
        places = {each: axis - ndim + len(each.shape) for each in node.operands}
        return {each: own if own >= 0 and each.shape[own] > 1 else None for each, own in places.items()}
    if node.name in ("reshape", "squeeze", "unsqueeze"):
        place = math.prod(node.shape[:axis]), node.shape[axis]
        same = [own for own, size in enumerate(first.shape) if (math.prod(first.shape[:own]), size) == place]
        return {first: same[0]} if same else None
    if node.name in ("mv", "mm") and len(set(node.operands)) == 2:
        is_dense = node.args[axis].varies or node.args[axis].value.layout == torch.strided
        return {node.args[axis]: axis, node.args[1 - axis]: None} if is_dense else None
    if (dims := dims_along(node)) is None:
        return None
    kept = [own for own in range(len(first.shape)) if own not in dims or ndim == len(first.shape)]
    return {first: kept[axis]} if axis < len(kept) and kept[axis] not in dims else None
