"""From a recorded graph to a canonical one: one dtype, one node for each value, one spelling for each function."""

from __future__ import annotations

from collections.abc import Callable, Container, Hashable
from typing import Any

import torch
from torch import Tensor

from torchfp.trace.graph import Graph, Node, ancestors
from torchfp.trace.tape import call
from torchfp.utils.limits import check_limits

Rule = Callable[..., Node | None]  # of a node and then its arguments; None where it does not apply
_RULES: dict[str, list[Rule]] = {}

LARGE_ENTRIES = 2**13  # of a matrix that is worth kernels of our own, and is not copied to another dtype


def rewrites(*names: str) -> Callable[[Rule], Rule]:
    """Registers a rule for the ATen operations of these names.

    The rule gets the node and then the operation's arguments, in which tensors are nodes. It returns another node of
    the same value, or None where it does not apply.
    """

    def register(rule: Rule) -> Rule:
        for name in names:
            _RULES.setdefault(name, []).append(rule)
        return rule

    return register


def decomposes(*names: str) -> Callable[[Callable[..., Tensor | None]], None]:
    """Registers a torch function that computes these operations' first result by other calls, or returns None."""

    def register(function: Callable[..., Tensor | None]) -> None:
        rewrites(*names)(lambda node, *args, **kwargs: None if node.part else call(function, *args, **kwargs))

    return register


def canonical(graph: Graph, dtype: torch.dtype, keeps_gradients: bool = False, only: Container[str] = _RULES) -> Graph:
    """The graph rewritten until no rule applies, with common subexpressions merged.

    Args:
        dtype: The real dtype of all floating-point nodes.
        keeps_gradients: Whether autograd must reach, in a replay, the tensors that the function closes over.
        only: The operations whose rules are applied.
    """
    rewriter = _Rewriter(dtype, keeps_gradients, only)
    with torch.inference_mode(False), torch.enable_grad():
        inputs, outputs = rewriter.all_of(graph.inputs), rewriter.all_of(graph.outputs)
    return Graph(inputs, [rewriter.cast(node) for node in outputs], graph.escapes)


class _Rewriter:
    def __init__(self, dtype: torch.dtype, keeps_gradients: bool, only: Container[str]) -> None:
        self.dtype, self.keeps_gradients, self.only = dtype, keeps_gradients, only
        self._done: dict[Node, Node] = {}
        self._by_key: dict[Hashable, Node] = {}
        self._casts: dict[Node, Node] = {}

    def all_of(self, nodes: tuple[Node, ...], spelling: str | None = None) -> list[Node]:
        for node in ancestors(nodes, self._done):
            check_limits()
            found = self._done[node] = self._canonical(node, spelling or node.spelling)
            self._done[found] = found
        return [self._done[node] for node in nodes]

    def cast(self, node: Node) -> Node:
        """A constant in the graph's dtype. That is done at each use, since a large matrix in a product
        stays as it is.
        """
        if node.op is not None or node.dtype == self._typed(node.dtype):
            return node
        if node not in self._casts:
            cast = self._casts[node] = Node.constant(node.value.to(self._typed(node.dtype)), node.name)
            self._done[cast] = cast
        return self._casts[node]

    def _canonical(self, node: Node, spelling: str) -> Node:
        if node.name == "input":
            copy = Node.given(node) if node.is_given else Node("input", node)
            copy.dtype = self._typed(node.dtype)
            return copy
        if node.op is None:
            return self._leaf(node)
        node = self._over_canonical_operands(node, spelling)
        if not node.varies:
            return self._leaf(Node.constant(node.apply(lambda each: each.value)))
        key = node.name, node.part, node.shape, _key_of((*node.args, *node.kwargs.items())), getattr(node.op, "key", 0)
        if key not in self._by_key:
            found = (
                rule(node, *node.args, **node.kwargs) for rule in (_RULES[node.name] if node.name in self.only else ())
            )
            better = next(filter(None, found), None)
            self._by_key[key] = node if better is None else self.cast(self.all_of((better,), spelling)[0])
        return self._by_key[key]

    def _over_canonical_operands(self, node: Node, spelling: str) -> Node:
        def operand(own: Node) -> Node:
            found = self._done[own]
            is_large = len(found.shape) == 2 and found.numel >= LARGE_ENTRIES and not self.keeps_gradients
            is_by_vector = node.name == "mv" or (node.name == "mm" and 1 in node.shape)
            return found if is_large and is_by_vector and not found.dtype.is_complex else self.cast(found)

        copy = node.with_operands(operand)
        kwargs = {name: self._typed(each) for name, each in copy.kwargs.items()}
        if copy is node or kwargs != copy.kwargs:
            copy = Node(node.name, node, node.op, copy.args, kwargs, part=node.part)
        copy.dtype, copy.spelling = self._typed(node.dtype), spelling
        return copy

    def _leaf(self, node: Node) -> Node:
        value = node.value if node.wide is None else node.wide
        is_plain = value.layout == torch.strided and not (self.keeps_gradients and value.requires_grad)
        place = (value.data_ptr(), value.stride(), value.is_conj()) if is_plain else id(value)
        key = node.name, node.shape, value.dtype, place
        if key not in self._by_key:
            usable = value.clone() if value.is_inference() else value if self.keeps_gradients else value.detach()
            leaf = self._by_key[key] = Node.constant(usable, node.name)
            leaf.spelling, self._done[node] = node.spelling, leaf  # holding the original keeps its address taken
        return self._by_key[key]

    def _typed(self, value: Any) -> Any:
        if not isinstance(value, torch.dtype):
            return value
        return self.dtype if value.is_floating_point else self.dtype.to_complex() if value.is_complex else value


def _key_of(value: Any) -> Hashable:
    return tuple(map(_key_of, value)) if type(value) in (list, tuple) else value
