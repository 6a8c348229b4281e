"""The graph of a game's costs, with what depends on all players written as sums, in which a move changes one term."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp.trace.graph import Graph, Node
from torchfp.trace.operations import names
from torchfp.trace.rewriting import canonical
from torchfp.trace.spellings import dims_of, reshaped
from torchfp.trace.tape import call

FIXED = "fixed"  # a shift that keeps its value at x, and on which the result does not depend
_RESPELLED = names(
    "addmm addmv baddbmm _sparse_addmm _sparse_mm_reduce_impl mean dot unbind split split_with_sizes index_put "
    "_index_put_impl index_add scatter index_fill masked_fill constant_pad_nd _log_softmax"
)


def with_sums(recorded: Graph) -> Graph:
    graph = canonical(recorded, recorded.inputs[0].dtype, keeps_gradients=True, only=_RESPELLED)
    copies = {node: node for node in graph.inputs}
    for node in graph.nodes:
        copies[node] = copy = node.with_operands(copies.__getitem__)
        if node.name in ("logsumexp", "_softmax", "var", "std"):
            u = copy.args[0]
            dims = dims_of(len(copy.args[0].shape), copy.args[1] if copy.args[1:] else None)
            center: Callable[..., Tensor] = torch.mean if node.name in ("var", "std") else torch.logsumexp
            shift = call(center, u, dims, True)
            shift = Node(FIXED, shift, Tensor.detach, (shift,))
            copies[node] = reshaped(
                call(_by_sums, u, shift, dims, node.name, node.kwargs.get("correction")), node.shape
            )
    return graph.of(copies[graph.outputs[-1]])


def _by_sums(u: Tensor, shift: Tensor, dims: Any, name: str, correction: float | None) -> Tensor:
    if name in ("logsumexp", "_softmax"):
        total = (weights := (u - shift).exp()).sum(dims, keepdim=True)
        return total.log() + shift if name == "logsumexp" else weights / total
    count = u.numel() // shift.numel()
    squares = ((u - shift) ** 2).sum(dims)
    total = (u - shift).sum(dims)
    variance = (squares - total**2 / count) / (count - (1 if correction is None else correction))
    return variance if name == "var" else variance.sqrt()
