"""Detecting a pole between two points by the signs of denominators, since other terms can hide it from the values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp.structure.domain import excusing
from torchfp.trace.graph import Graph, Node
from torchfp.trace.operations import LINEAR, LOG_SUMS, PRODUCTS, SMOOTH_ENTRYWISE, Degree
from torchfp.trace.tape import Tape

# The argument whose sign tells the side of a pole. A product's factors count too: under a root or a logarithm, two
# negative ones give a finite value on the far side of a gap.
_WATCHED = {"div": 1, "reciprocal": 0, "prod": 0, "pow": 0}
_WITHOUT_POLES = LINEAR | PRODUCTS | (SMOOTH_ENTRYWISE - {"lgamma"}) | LOG_SUMS | {"atom", "_softmax"}
_NARROWEST, _MOST_BISECTIONS = 1e-7, 100  # the first is of the segment's length, or of 1 if that is less
_GROWTH = 100.0  # of the jump across a change of sign as the piece shrinks. Without a pole, the jump shrinks too


class PoleWatch:
    """Tests segments for poles of a function."""

    def __init__(self, function: Callable[[Tensor], Tensor], denominators: Graph | None = None) -> None:
        """`denominators` gives them from x. Without it the function is a black box, whose ATen calls are watched."""
        self.function, self.denominators = function, denominators
        self._has_denominators = denominators is None or bool(denominators.outputs)

    def lies_between(self, x: Tensor, z: Tensor) -> bool:
        """Whether a denominator changes sign between x and z, and bisection shows the function to blow up there."""
        if not self._has_denominators:
            return False
        signs, at_low = self._sample(x)
        self._has_denominators = len(signs) > 0 or not at_low.isfinite().all()
        if not self._has_denominators or not _flipped(signs, (far := self._sample(z))[0]):
            return False
        low, high, at_high, least = x, z, far[1], math.inf
        ratio = min(max((z - x).abs().max().item(), 1.0) / _NARROWEST, 2.0**_MOST_BISECTIONS)
        for _ in range(math.ceil(math.log2(ratio))):
            jump = (at_high - at_low).abs().max().item()
            least = min(least, jump) or jump
            if not jump <= _GROWTH * least:
                return True
            middle = (low + high) / 2
            own, value = self._sample(middle)
            if _flipped(signs, own):
                high, at_high = middle, value
            else:
                low, at_low = middle, value
        return False

    def _sample(self, x: Tensor) -> tuple[list[Tensor], Tensor]:
        signs: list[Tensor] = []
        if (graph := self.denominators) is not None:
            with excusing():
                values = graph.values(*[x] * len(graph.inputs))
                signs = [values[node].sign() for node in graph.outputs]
            return signs, self.function(x)

        def note(name: str, args: Any, result: Any) -> None:
            is_forward = torch._C._current_graph_task_id() < 0
            if is_forward and isinstance(own := _denominator(name, args), Tensor) and own.layout == torch.strided:
                signs.append(own.sgn().real)

        with Tape((), (), observe=note):
            return signs, self.function(x)


def denominators_in(graph: Graph) -> list[Node]:
    found = (_denominator(node.name, node.args) for node in graph.nodes)
    return [each for each in found if isinstance(each, Node) and each.varies and not each.dtype.is_complex]


def may_hide_a_pole(node: Node) -> bool:
    """Whether an operation may have a pole that no affine denominator shows, as an inverse or an unknown one may."""
    if isinstance(denominator := _denominator(node.name, node.args), Node) and denominator.degree > Degree.AFFINE:
        return True
    if node.name in ("log", "log1p", "log2", "log10", "xlogy"):
        return node.operands[-1].degree > Degree.AFFINE
    return node.name not in _WITHOUT_POLES


def _denominator(name: str, args: Any) -> Any:
    if name == "pow" and isinstance(args[1], int | float) and args[1] >= 0:
        return None
    return args[_WATCHED[name]] if name in _WATCHED else None


def _flipped(signs: list[Tensor], others: list[Tensor]) -> bool:
    """Whether any sign has changed. Denominators of another shape come from another branch, and tell nothing."""
    return any(a.shape == b.shape and bool((a * b < 0).any()) for a, b in zip(signs, others, strict=False))
