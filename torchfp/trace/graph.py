"""A function as an expression graph: immutable nodes, each an operation on earlier ones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torchfp.trace import operations
from torchfp.trace.operations import Degree

_serials = itertools.count()


class Node:
    """The tensor `op(*args, **kwargs)`, or the `part`-th of several. The Nodes among the arguments are its operands.

    A leaf is an "input", a "constant" with its `value`, or an "opaque" value, which depends on the inputs in a way that
    was not recorded. `is_variable` tells that it depends on x, and `is_given` that it depends on another input, such as
    the first argument of a bifunction. `spelling` is the call that the user wrote.
    """

    value: Tensor
    wide: Tensor | None = None  # a float32 constant that the function computed, without that rounding

    def __init__(
        self,
        name: str,
        like: Tensor | Node,
        op: Any = None,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
        *,
        part: int | None = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        self.name, self.op, self.args, self.part = name, op, tuple(args), part
        self.kwargs = {} if kwargs is None else kwargs
        self.shape: tuple[int, ...] = tuple(like.shape if shape is None else shape)
        self.dtype: torch.dtype = like.dtype
        self.device: torch.device = like.device
        self.spelling, self.serial, self.numel = name, next(_serials), math.prod(self.shape)
        self.operands = _nodes_in((*self.args, *kwargs.values()) if kwargs else self.args)
        self.is_variable, self.is_given = name in ("input", "opaque"), False
        for each in self.operands:
            self.is_variable, self.is_given = self.is_variable or each.is_variable, self.is_given or each.is_given
        self.degree, self.is_linear = _degree_of(self)

    @classmethod
    def constant(cls, value: Tensor, name: str = "constant") -> Node:
        node = cls(name, value)
        node.value = value
        return node

    @classmethod
    def given(cls, like: Tensor | Node) -> Node:
        """An input other than x, which is held fixed."""
        node = cls("input", like)
        node.is_variable, node.is_given = False, True
        return node

    @property
    def varies(self) -> bool:
        """Whether it depends on any input."""
        return self.degree > Degree.CONSTANT

    @property
    def size(self) -> int:
        """The number of real entries."""
        return self.numel * (2 if self.dtype.is_complex else 1)

    @property
    def is_numeric(self) -> bool:
        """Whether it is neither a mask nor an index."""
        return self.dtype.is_floating_point or self.dtype.is_complex

    def zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=self.dtype, device=self.device)

    def apply(self, value_of: Callable[[Node], Any]) -> Tensor:
        """The result of the operation, with `value_of(operand)` for each operand."""
        kwargs = self.kwargs and {name: substituted(each, value_of) for name, each in self.kwargs.items()}
        result = self.op(*substituted(self.args, value_of), **kwargs)
        return result if self.part is None else result[self.part]

    def with_operands(self, replacement: Callable[[Node], Node]) -> Node:
        """The same operation on replaced operands; this node itself if none changes."""
        if all(replacement(each) is each for each in self.operands):
            return self
        kwargs = {name: substituted(each, replacement) for name, each in self.kwargs.items()}
        node = Node(self.name, self, self.op, substituted(self.args, replacement), kwargs, part=self.part)
        node.spelling = self.spelling
        return node


class Graph:
    """The `outputs` as functions of the `inputs`, which may be any nodes.

    `escapes` names the calls by which the function left the tape. With any, the graph holds only where it was traced.
    """

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node], escapes: Iterable[str] = ()) -> None:
        self.inputs = tuple(inputs)
        self.outputs = tuple(outputs)
        self.escapes = tuple(dict.fromkeys(escapes))

    @cached_property
    def nodes(self) -> list[Node]:
        """The nodes that the outputs need besides the inputs, in topological order."""
        return ancestors(self.outputs, set(self.inputs))

    def __call__(self, *tensors: Tensor) -> Tensor:
        """The value of the last output."""
        return self.values(*tensors)[self.outputs[-1]]

    def values(self, *tensors: Tensor, rules: Mapping[Node, Callable[..., Tensor]] = {}) -> dict[Node, Tensor]:
        """The values of all nodes, by a replay that autograd can follow. A rule replaces its node's operation."""
        values = {
            node: tensor if tensor.shape == node.shape else tensor.reshape(node.shape)
            for node, tensor in zip(self.inputs, tensors, strict=True)
        }
        value_of = values.__getitem__
        for node in self.nodes:
            if node in rules:
                values[node] = rules[node](*map(value_of, node.operands))
            else:
                values[node] = node.value if node.op is None else node.apply(value_of)
        return values

    def of(self, *outputs: Node) -> Graph:
        """The graph with the same inputs and these outputs."""
        return Graph(self.inputs, outputs, self.escapes)

    def after(self, arguments: Mapping[Node, Node]) -> list[Node]:
        """The output nodes after substituting `arguments[node]` for each node in it."""
        copies = dict(arguments)
        for node in ancestors(self.outputs, arguments):
            copies[node] = node.with_operands(copies.__getitem__)
        return [copies[node] for node in self.outputs]


def ancestors(last: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """These nodes and all that they depend on, in topological order. The search stops at the `known` ones."""
    found, waiting = set(), list(last)
    while waiting:
        if (node := waiting.pop()) not in found and node not in known:
            found.add(node)
            waiting += node.operands
    return sorted(found, key=attrgetter("serial"))


def substituted(argument: Any, replacement: Callable[[Node], Any]) -> Any:
    """An argument, or nested lists of them, with each node replaced."""
    if type(argument) is Node:
        return replacement(argument)
    if type(argument) not in (list, tuple):
        return argument
    return [replacement(each) if type(each) is Node else substituted(each, replacement) for each in argument]


def _nodes_in(arguments: Iterable[Any]) -> list[Node]:
    found = []
    for each in arguments:
        if type(each) is Node:
            found.append(each)
        elif type(each) in (list, tuple):
            found += _nodes_in(each)
    return found


def _degree_of(node: Node) -> tuple[Degree, bool]:
    """A node's degree, and whether its operation is affine in the operands that vary."""
    name, varying = node.name, [each for each in node.operands if each.degree]
    if not varying:
        return {"input": Degree.AFFINE, "opaque": Degree.ROUGH}.get(name, Degree.CONSTANT), False
    highest = max(each.degree for each in varying)
    is_first = len(varying) == 1 and varying[0] is node.args[0]
    if not (node.is_numeric and all(each.is_numeric for each in varying)):
        return Degree.ROUGH, False
    if name in operations.LINEAR or (name in operations.LINEAR_IN_FIRST and is_first):
        return highest, True
    if name in operations.PRODUCTS:
        return Degree(max(highest, min(sum(each.degree for each in varying), Degree.SMOOTH))), len(varying) == 1
    if name == "pow" and is_first and node.args[1] == 2 and highest == Degree.AFFINE:
        return Degree.QUADRATIC, False
    is_smooth = name in operations.SMOOTH or getattr(node.op, "is_smooth", False)
    return max(highest, Degree.SMOOTH) if is_smooth else Degree.ROUGH, False
