"""A parametric problem in the form that a batch is solved in, over z = (x, t):

    minimise g(z) + Σ capᵢ·dist(uᵢ(z), [lowerᵢ, upperᵢ])    with the remaining uᵢ(z) in second-order cones

g and u are smooth. A constraint is a row with an infinite cap, and an absolute value or hinge that the objective is
linear in is a row whose cap is its weight. Any other kink gets a variable t in its epigraph.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from torchfp.atoms import Abs, Atom, Hinge, Huber, Max, Norm
from torchfp.evidence.ruler import MOST_ENTRIES
from torchfp.layer.parametric import ParametricProblem
from torchfp.trace import operations
from torchfp.trace.graph import Graph, Node, ancestors, substituted
from torchfp.trace.operations import Degree
from torchfp.trace.poles import denominators_in
from torchfp.trace.rewriting import canonical
from torchfp.trace.tape import call

_SMOOTH = operations.SMOOTH | operations.PRODUCTS
_recent = deque[tuple[Any, list[Tensor], "ConicForm"]](maxlen=4)


class ConicForm:
    """Its methods take the tensors of one item.

    Attributes:
        kinks: The number of rows with a weight, which come first.
        cones: The span in u and the width of each group of cones, which come last.
        groups: For each entry of u, the first entry of its cone or epigraph. None if there are only single rows.
        is_lifted: For each entry of u, whether it belongs to an epigraph.
        is_affine: For each entry of u, whether it belongs to an affine constraint.
        has_fixed_rows: Whether no parameter reaches a constraint or a bound.
        has_fixed_offsets: Whether none reaches a kink either.
        kept: What has been derived from the constants alone.
        coefficients: For each parameter, whether the Jacobians of a quadratic program depend on it.
    """

    def __init__(self, graph: Graph, kinds: list[str | float], is_field: bool) -> None:
        """The arguments are those of a `ParametricProblem`."""
        graph, self.is_field = canonical(graph, torch.float64, keeps_gradients=True), is_field
        x, *given = graph.inputs
        self._parameters = [Node("parameter", each) for each in given]  # degrees then count x alone
        first, *outputs = graph.after(dict(zip(given, self._parameters, strict=True)))
        remaining = iter(outputs)
        stated = [(kind, next(remaining) if isinstance(kind, str) else kind) for kind in kinds[1:]]
        if any(kind == "part" and node.degree != Degree.AFFINE for kind, node in stated) or not (
            is_field or first.numel == 1
        ):
            raise NotImplementedError
        nodes = ancestors([first, *outputs])
        curved = (each for node in nodes if node.varies and not node.is_linear for each in node.operands)
        nested, copies = set(ancestors([*curved, *outputs])), dict[Node, Node]()
        in_field = set(ancestors([first] * self.is_field))
        self._variables, self._weighted, self._epigraphs = [x], list[Node](), list[Node]()
        kinks, rows, cones = list[Any](), list[Any](), list[tuple[Node, bool]]()
        for node in nodes:
            own = copies[node] = node.with_operands(copies.__getitem__)
            atom = node.op if isinstance(node.op, Atom) else None
            if not node.operands or not node.varies or own.is_linear or node.name in _SMOOTH:
                continue
            if atom and (atom.is_smooth or isinstance(atom, Huber)):
                continue
            if not isinstance(atom, Abs | Hinge | Max | Norm) or node in in_field:
                raise NotImplementedError
            t = copies[node] = Node("input", node)
            if not atom.dims and node not in nested:
                self._weighted.append(t)
                kinks.append((own.args[0], atom.apex if atom.is_even else -math.inf, atom.apex))
                continue
            self._variables.append(t)
            self._epigraphs.append(own)
            if isinstance(atom, Norm):
                cones.append((call(lambda t, u: torch.cat([t[..., None], u], -1), t, own.args[0]), True))
            else:
                rows.append(
                    (call(lambda u, t: u - t[..., None], atom.expanded(own.args[0]).args[0], t), -math.inf, 0.0)
                )
        limits: dict[Node, list[Any]] = {}  # a Box beside a Simplex adds bounds, but no rows
        for i, (kind, node) in enumerate(stated):
            if kind in ("rows", "sublevel"):
                limits.setdefault(node, [copies[node]]).extend(copies.get(own, own) for _, own in stated[i + 1 : i + 3])
        cones += [(copies[node], False) for kind, node in stated if kind == "cone"]
        self._rows = [*kinks, *limits.values(), *rows]
        self._arguments = [*(own[0] for own in self._rows), *(node for node, _ in cones)]
        self._first, self.size = copies[first], sum(each.numel for each in self._variables)
        self.kinks, self.entries = sum(each.numel for each in self._weighted), x.numel
        self._poles = denominators_in(Graph([], [self._first, *self._arguments]))
        self._poles = [each for each in self._poles if each.is_variable]
        inputs = [*self._variables, *self._weighted, *self._parameters]
        self._graph = Graph(inputs, [self._first, *self._arguments, *self._poles])
        self.largest = max(each.numel for each in (*self._graph.nodes, *self._variables) if each.varies)
        self._lay_out([False] * (len(kinks) + len(limits)) + [True] * len(rows) + [own[1] for own in cones], x.device)
        most = Degree.AFFINE if self.is_field else Degree.QUADRATIC
        self.is_quadratic = self._first.degree <= most and all(each.degree <= Degree.AFFINE for each in self._arguments)
        leading = _leading([*self._arguments, *[self._first] * (self._first.degree == most)])
        self.coefficients = [each in leading for each in self._parameters]
        bounds = (each for own in self._rows for each in own[1:] if isinstance(each, Node))
        self._bounds = Graph(self._parameters, list(bounds))
        self.has_fixed_rows = set(ancestors([*limits, *self._bounds.outputs])).isdisjoint(self._parameters)
        self.has_fixed_offsets = self.has_fixed_rows and set(ancestors(self._arguments)).isdisjoint(self._parameters)
        self.kept: dict[str, Any] = {}

    @classmethod
    def of(cls, problem: ParametricProblem) -> ConicForm:
        """That of an earlier call, if its graph and all its constants were the same."""
        graph = problem.graph
        nodes = [*graph.inputs, *graph.nodes]
        number = {node: str(position) for position, node in enumerate(nodes)}.__getitem__
        calls = [
            (each.op, each.part, substituted(each.args, number), each.kwargs, each.shape, each.dtype) for each in nodes
        ]
        key = calls, list(map(number, graph.outputs)), problem.kinds, problem.is_field, [each.device for each in nodes]
        constants = {each: each.value if each.wide is None else each.wide for each in graph.nodes if each.op is None}
        if any(each.numel > MOST_ENTRIES for each in constants):
            raise NotImplementedError
        constants = {node: value.to_dense() for node, value in constants.items()}
        for known, values, form in list(_recent):
            if known == key and all(map(torch.equal, values, constants.values())):
                return form
        with temporarily_clear_interpreter_stack(), torch.inference_mode(False):
            copies = {node: Node.constant(value.clone()) for node, value in constants.items()}
            form = cls(Graph(graph.inputs, graph.after(copies)), problem.kinds, problem.is_field)
        _recent.appendleft((key, [each.value for each in copies.values()], form))
        return form

    def values(self, z: Tensor, weighted: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """g or the field, u, and all denominators. `weighted` stands for the values of the kinks that are rows."""
        values = self._graph.values(*_split(z, self._variables), *_split(weighted, self._weighted), *parameters)
        first = values[self._first].flatten()
        return first, *(_joined([values[each] for each in own], z) for own in (self._arguments, self._poles))

    def bounds(self, like: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
        """The lower and upper bounds of the rows."""
        values = self._bounds.values(*parameters)

        def fitted(shape: tuple[int, ...], bound: Any) -> Tensor:
            own = values[bound].to(like) if bound in values else like.new_full((), bound)
            return own.reshape(shape) if own.numel() == math.prod(shape) else own.expand(shape)

        return tuple(
            _joined([reduce(tighter, map(partial(fitted, own[0].shape), own[side::2])) for own in self._rows], like)
            for side, tighter in ((1, torch.maximum), (2, torch.minimum))
        )

    def tightened(self, z: Tensor, *parameters: Tensor) -> Tensor:
        """With each t at the value of its kink."""
        parts = [z[: self.entries]]
        for node in self._epigraphs:
            parts.append(Graph([*self._variables[: len(parts)], *self._parameters], [node])(*parts, *parameters))
        return _joined(parts, z)

    def _lay_out(self, lifted: list[bool], device: torch.device) -> None:
        self.cones, self.count, table = list[tuple[slice, int]](), 0, list[tuple[int, ...]]()
        for position, (node, is_lifted) in enumerate(zip(self._arguments, lifted, strict=True)):
            is_cone = position >= len(self._rows)
            self.cones += [(slice(self.count, self.count + node.numel), node.shape[-1])] if is_cone else []
            width = node.shape[-1] if is_cone or is_lifted else 1
            table += [(self.count, width, is_lifted, node.degree == Degree.AFFINE and not is_lifted)] * node.numel
            self.count += node.numel
        first, widths, *flags = torch.tensor(table, dtype=torch.int64, device=device).reshape(-1, 4).T
        entries, (self.is_lifted, self.is_affine) = torch.arange(self.count, device=device), map(Tensor.bool, flags)
        self.groups = entries - (entries - first) % widths if self.cones or self._epigraphs else None


def _leading(outputs: list[Node]) -> set[Node]:
    """The nodes on which the terms of the highest degree depend."""
    found = set(outputs)
    for node in reversed(ancestors(outputs)):
        is_sum = node.varies and node.name in operations.LINEAR
        if node in found:
            found.update(
                each for each in node.operands if not (is_sum and each.is_numeric and each.degree < node.degree)
            )
    return found


def _split(flat: Tensor, nodes: list[Node]) -> Sequence[Tensor]:
    return flat.split([each.numel for each in nodes]) if len(nodes) > 1 else [flat] * len(nodes)


def _joined(parts: list[Tensor], like: Tensor) -> Tensor:
    return torch.cat([each.flatten() for each in parts]) if parts else like[:0]
