"""A scalar function as a linear part, sums Σ φ((Kx + b)ᵢ) over the entries of affine values, and a rest."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.trace import autodiff
from torchfp.trace.entrywise import roots_of
from torchfp.trace.graph import Graph, Node
from torchfp.trace.operations import PRODUCTS, SMOOTH, Degree


class WeightedSum:
    """Σ weights·node over some nodes, as a function of the `inputs`."""

    def __init__(self, inputs: list[Node], weights: dict[Node, Tensor]) -> None:
        self.weights, self.graph = weights, Graph(inputs, list(weights))
        self.is_quadratic = all(node.degree <= Degree.QUADRATIC for node in weights)

    @property
    def is_analytic(self) -> bool:
        return all(not node.varies or node.is_linear or node.name in SMOOTH | PRODUCTS for node in self.graph.nodes)

    def __call__(self, *tensors: Tensor) -> Tensor:
        values = self.graph.values(*tensors)
        first, *others = ((own * values[node]).sum() for node, own in self.weights.items())
        return sum(others, first)


class Summands:
    """Splits a graph's scalar output.

    `separable` maps each affine node Kx + b to the sum of entrywise functions of it. `rest` maps every other nonlinear
    summand to its weights.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, roots = graph, roots_of([*graph.inputs, *graph.nodes])
        nonlinear = self._frontier(_is_summand)
        affine = {roots[node] for node in nonlinear if node.degree > Degree.AFFINE == roots[node].degree}
        frontier = self._frontier(lambda node: _is_summand(node) or roots[node] in affine)
        self._linear = dict[Node, Tensor]()
        groups = defaultdict[Node, dict[Node, Tensor]](dict)
        self.rest: dict[Node, Tensor] = {}
        for node, weights in zip(frontier, self._weights(frontier), strict=True):
            if roots[node] in affine:
                groups[roots[node]][node] = weights
            elif node.degree == Degree.AFFINE:
                self._linear[node] = weights
            else:
                self.rest[node] = weights
        self.separable = {root: WeightedSum([root], own) for root, own in groups.items()}

    def slope(self, leaf: Node) -> Tensor:
        """The flat gradient of the linear part in this input."""
        return self._linear[leaf].flatten() if leaf in self._linear else leaf.zeros().flatten()

    def _frontier(self, is_end: Callable[[Node], bool]) -> list[Node]:
        """The first nodes that satisfy `is_end` on every path back from the output."""
        found, seen, waiting = [], set(), [self.graph.outputs[-1]]
        while waiting:
            if (node := waiting.pop()).varies and node not in seen:
                seen.add(node)
                if is_end(node):
                    found.append(node)
                else:
                    waiting += node.operands
        return sorted(found, key=lambda node: node.serial)

    def _weights(self, frontier: list[Node]) -> tuple[Tensor, ...]:
        with autodiff.recording(torch.zeros(())):
            leaves = [node.zeros().requires_grad_() for node in frontier]
            total = Graph(frontier, self.graph.outputs[-1:])(*leaves).sum()
            return torch.autograd.grad(total, leaves, materialize_grads=True) if leaves else ()


def _is_summand(node: Node) -> bool:
    """Whether the node is not linear in its operands, or is a real part of a nonlinear one. Weights must be real."""
    return not node.is_linear or any(each.dtype.is_complex and each.degree > Degree.AFFINE for each in node.operands)
