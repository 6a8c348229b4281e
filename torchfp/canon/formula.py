"""A user's function with its graph. It is traced once, and from then on replayed unless it is a black box."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfp import atoms as atoms  # their spellings must be registered
from torchfp.canon.composition import CompositionRule
from torchfp.linalg.arrays import ROUNDING
from torchfp.structure.bounds import Bounds
from torchfp.structure.domain import excusing
from torchfp.structure.space import Space
from torchfp.trace import autodiff
from torchfp.trace.cache import is_tracing, once
from torchfp.trace.graph import Graph, Node
from torchfp.trace.operations import Degree
from torchfp.trace.poles import PoleWatch, denominators_in, may_hide_a_pole
from torchfp.trace.products import with_products
from torchfp.trace.rewriting import canonical
from torchfp.trace.spellings import reshaped
from torchfp.trace.tape import is_same_at, record


class Formula:
    """A function of flat vectors. `graph` is canonical, and None if the function could not be traced.

    The graph `is_exact` if it holds at every x. Otherwise it holds along the recorded path and serves only to find the
    kinks, and `black_box` says why.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        space: Space,
        bounds: Bounds,
        points: Sequence[Tensor],
        is_differentiated: bool = True,
        keeps_gradients: bool = False,
    ) -> None:
        """It is traced at `points`, a flat one within the bounds for each argument. See `record` and `canonical`."""
        self.function, self.space, self.bounds = function, space, bounds
        self.recorded: Graph | None = None
        self.graph = function if isinstance(function, Graph) else None
        self.black_box = "a value that differs from its replay"  # the call that keeps it from being exact
        if self.graph is None and is_tracing():
            try:
                self._trace(points, is_differentiated, keeps_gradients)
            except Exception as error:  # a fault of the function's own comes again when it is called
                self.black_box = f"{type(error).__name__}: {error}"
        self.is_exact = self.graph is not None and not self.graph.escapes and self.graph.outputs[-1].is_variable
        if self.graph is not None:
            self.black_box = ", ".join(self.graph.escapes) or (
                "" if self.is_exact else "a value that does not depend on x"
            )
        self.degree = self.graph.outputs[-1].degree if self.graph and self.is_exact else Degree.ROUGH

    @classmethod
    def of(
        cls, function: Callable[..., Any], space: Space, bounds: Bounds, x: Tensor, arity: int = 1, **options: bool
    ) -> Formula:
        """The formula traced near x, since x may lie on the edge of the domain. A solve traces a function only once."""

        def traced() -> Formula:
            return cls(function, space, bounds, [bounds.beside(bounds.clip(x))] * arity, **options)

        return once(function, (space.shape, space.dtype, space.precision, *options.items()), traced)

    def __call__(self, *points: Tensor) -> Any:
        """The value at flat points, with a graph."""
        return self.graph(*points) if self.graph and self.is_exact else self.called(*points)

    def called(self, *points: Tensor) -> Any:
        """The value at flat points from the user's function, without a replay."""

        def call(x: Tensor) -> Any:
            given = (each.reshape(x.shape).to(x.dtype, copy=True) for each in points[:-1])
            return autodiff.call(self.function, *given, x.clone())

        return self.space.apply(call, points[-1])

    def untraced(self, *points: Tensor) -> Tensor | float:
        """The function minus its recorded graph, in which the traced kinks cancel. 0 for an exact graph."""
        if self.is_exact or self.recorded is None:
            return 0.0
        traced = self.recorded(
            *(point.to(node.dtype) for point, node in zip(points, self.recorded.inputs, strict=True))
        )
        return (self.called(*points) - traced).to(points[-1].dtype)

    def is_replayed_at(self, x: Tensor, value: float | None = None) -> bool:
        """Whether the function agrees with its graph at x, as one with a state may not. Its `value` there spares a
        call.
        """
        if self.recorded is None or not self.is_exact:
            return True
        inside = self.space.shaped(self.bounds.clip(self.space.flat(x)))
        if value is None or not inside.equal(x):
            return is_same_at(self.function, self.recorded, inside)
        with excusing():  # the canonical graph still has its large products at x
            if math.isclose(value, self(self.space.flat(x)).item(), rel_tol=ROUNDING):
                return True
        output = self.recorded.outputs[-1]
        return is_same_at(lambda _: output.zeros() + value, self.recorded, inside)

    def on_head(self, size: int) -> Callable[..., Any]:
        """The formula as a function of vectors of this size that begin with x."""
        if self.graph and self.is_exact:
            inputs, heads = longer_inputs(self.graph, size)
            return Graph(inputs, self.graph.after(heads))
        return lambda *points: self.called(*(point[: self.space.size] for point in points))

    @cached_property
    def composition(self) -> CompositionRule:
        assert self.graph is not None
        return CompositionRule(self.graph, self.bounds.floor, self.bounds.ceiling)

    @cached_property
    def may_hide_poles(self) -> bool:
        """Whether it may be finite on both sides of a gap in its domain that the signs of denominators do not show."""
        return not self.is_exact or any(map(may_hide_a_pole, self.composition.nodes))

    def poles(self, function: Callable[[Tensor], Tensor]) -> PoleWatch:
        """A test for the poles of a function that is derived from this one, such as its gradient."""
        if self.graph is None or not self.is_exact:
            return PoleWatch(function, None)
        crossing = (each for each in denominators_in(self.graph) if not any(self.composition.sign(each)))
        return PoleWatch(function, self.graph.of(*crossing))

    def _trace(self, points: Sequence[Tensor], is_differentiated: bool, keeps_gradients: bool) -> None:
        def recorded(x: Tensor) -> Graph:
            given = (each.reshape(x.shape).to(x.dtype) for each in points[:-1])
            return record(
                self.function, *given, x, is_differentiated=is_differentiated, widens=x.dtype != self.space.precision
            )

        found = recorded(self.space.shaped(points[-1]))
        if found.escapes and self.space.dtype != self.space.precision:  # the function itself will run in that precision
            found = self.space.call(recorded, points[-1])
        graph = canonical(found, self.space.precision, keeps_gradients)
        self.recorded, self.graph = found, graph if keeps_gradients else with_products(graph)


def longer_inputs(graph: Graph, size: int, arity: int | None = None) -> tuple[list[Node], dict[Node, Node]]:
    """New flat inputs of this size for the graph's first `arity` ones, and each old input as the start
    of its new one.
    """
    inputs, heads = [], {}
    for own in graph.inputs[:arity]:
        inputs.append(longer := Node("input", own, shape=(size,)))
        longer.is_variable, longer.is_given = own.is_variable, own.is_given
        heads[own] = reshaped(sliced(longer, 0, own.numel), own.shape)
    return inputs, heads


def sliced(vector: Node, start: int, stop: int) -> Node:
    return Node("slice", vector, torch.ops.aten.slice.Tensor, (vector, 0, start, stop), shape=(stop - start,))
