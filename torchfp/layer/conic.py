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

from torchfp.atoms import Abs, Hinge, Huber, Max, Norm, Sorted
from torchfp.canon.composition import CompositionRule, Slope
from torchfp.evidence.tolerances import MOST_ENTRIES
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
    """The graphs of g, u and the bounds. The methods take the tensors of one item.

    Attributes:
        entries, size, count: The lengths of x, z and u. `largest` is that of any value on the way.
        kinks: The number of rows with a weight, which come first.
        cones: The nodes whose vectors lie in cones, which come last in u.
        groups: For each entry of u, a number that only the entries of one epigraph share.
        is_lifted, is_affine: For each entry of u, whether it belongs to an epigraph, or to an affine constraint.
        coefficients: For each parameter, whether the Jacobians of a quadratic program depend on it.
        has_fixed_rows, has_fixed_offsets: Whether no parameter reaches a constraint, and whether none reaches u.
        kept: What has been derived from the constants alone.
    """

    def __init__(self, graph: Graph, kinds: list[str | float], is_field: bool) -> None:
        """The arguments are those of a `ParametricProblem`."""
        graph, self.is_field = canonical(graph, torch.float64, keeps_gradients=True), is_field
        x, *given = graph.inputs
        self._parameters = [Node("parameter", each) for each in given]  # degrees then count x alone
        levels, copies = dict[Node, Node](), dict(zip(given, self._parameters, strict=True))
        outputs = _without_sorting(Graph([x], graph.outputs), levels)
        first, *outputs = Graph([], [*outputs, *levels.values()]).after(copies)
        self._variables = {x: x} | {t: outputs.pop() for t in reversed(levels)}  # each with its tight value
        remaining = iter(outputs)
        stated: list[Any] = [(kind, next(remaining) if isinstance(kind, str) else kind) for kind in kinds[1:]]
        is_scalar = is_field or first.numel == 1
        if not is_scalar or any(kind == "part" and node.degree != Degree.AFFINE for kind, node in stated):
            raise NotImplementedError
        self._weighted, self._kinks, self._pieces, cones = list[Node](), list[Any](), list[Any](), list[Node]()
        copies = self._without_kinks(first, outputs, cones)
        ranges: dict[Node, list[Any]] = {}  # a Box beside a Simplex adds bounds, but no rows
        for i, (kind, node) in enumerate(stated):
            if kind in ("rows", "sublevel"):
                ranges.setdefault(node, [copies[node]]).extend(copies.get(own, own) for _, own in stated[i + 1 : i + 3])
        self._first, self._rows = copies[first], [*self._kinks, *ranges.values(), *self._pieces]
        self.cones = [*(copies[node] for kind, node in stated if kind == "cone"), *cones]
        self._arguments = [*(own[0] for own in self._rows), *self.cones]
        self._lay_out({*cones, *(own[0] for own in self._pieces)}, x.device)
        self._poles = [each for each in denominators_in(Graph([], [self._first, *self._arguments])) if each.is_variable]
        inputs = [*self._variables, *self._weighted, *self._parameters]
        self._graph = Graph(inputs, [self._first, *self._arguments, *self._poles])
        self._bounds = Graph(self._parameters, [each for own in self._rows for each in own[1:] if type(each) is Node])
        self.size, self.kinks = (sum(each.numel for each in own) for own in (self._variables, self._weighted))
        self.entries = x.numel
        self.largest = max(self.size, self.count, *(own.numel for own in self._graph.nodes if own.varies))
        most = Degree.AFFINE if is_field else Degree.QUADRATIC
        self.is_quadratic = self._first.degree <= most and all(each.degree <= Degree.AFFINE for each in self._arguments)
        leading = _leading([*self._arguments, *[self._first] * (self._first.degree == most)])
        self.coefficients = [each in leading for each in self._parameters]
        self.has_fixed_rows, self.has_fixed_offsets = (
            set(ancestors([*own, *self._bounds.outputs])).isdisjoint(self._parameters)
            for own in (ranges, self._arguments)
        )
        self.kept: dict[str, Any] = {}

    @classmethod
    def of(cls, problem: ParametricProblem) -> ConicForm:
        """The form of a problem. That of a recent call is used again if its graph and all constants are the same."""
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
        constants = {
            node: value if value.layout == torch.strided else value.to_dense() for node, value in constants.items()
        }
        for known, values, form in list(_recent):
            if known == key and all(map(torch.equal, values, constants.values())):
                return form
        with temporarily_clear_interpreter_stack(), torch.inference_mode(False):
            copies = {node: Node.constant(value.clone()) for node, value in constants.items()}
            form = cls(Graph(graph.inputs, graph.after(copies)), problem.kinds, problem.is_field)
        _recent.appendleft((key, [each.value for each in copies.values()], form))
        return form

    def values(self, z: Tensor, weighted: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
        """g or the field, u, and all denominators. `weighted` stands for the values of the kinks that are rows."""
        values = self._graph.values(*_split(z, list(self._variables)), *_split(weighted, self._weighted), *parameters)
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

    def tightened(self, z: Tensor, *parameters: Tensor) -> list[Tensor]:
        """z with each t at the value of its kink."""
        values = dict(zip(self._parameters, parameters, strict=True))
        for t, node in self._variables.items():
            values[t] = z[: self.entries] if t is node else Graph(list(values), [node])(*values.values())
        return [_joined([values[t] for t in self._variables], z)]

    def _without_kinks(self, first: Node, others: list[Node], cones: list[Node]) -> dict[Node, Node]:
        """A copy of each node in which every kink is an input."""
        nodes, copies = ancestors([first, *others]), dict[Node, Node]()
        curved = (each for node in nodes if node.varies and not node.is_linear for each in node.operands)
        nested, in_field = set(ancestors([*curved, *others])), set(ancestors([first] * self.is_field))
        for node in nodes:
            own, atom = copies.setdefault(node, node.with_operands(copies.__getitem__)), node.op
            is_smooth = node.name in _SMOOTH or isinstance(atom, Huber) or getattr(atom, "is_smooth", False)
            if is_smooth or node.is_linear or not (node.operands and node.varies):
                continue
            if not isinstance(atom, Abs | Hinge | Max | Norm) or node in in_field:
                raise NotImplementedError
            t, u = Node("input", node), own.args[0]
            copies[node] = t
            if not atom.dims and node not in nested:
                self._weighted.append(t)
                self._kinks.append((u, atom.apex if atom.is_even else -math.inf, atom.apex))
                continue
            self._variables[t] = own
            if isinstance(atom, Norm):
                cones.append(call(lambda t, u: torch.cat([t[..., None], u], -1), t, u))
            else:
                self._pieces.append((call(lambda u, t: u - t[..., None], atom.expanded(u).args[0], t), -math.inf, 0.0))
        return copies

    def _lay_out(self, lifted: set[Node], device: torch.device) -> None:
        table = [
            (position % node.shape[-1] == 0 if node in lifted else 1, node in lifted, node.degree == Degree.AFFINE)
            for node in self._arguments
            for position in range(node.numel)
        ]
        is_first, self.is_lifted, is_affine = torch.tensor(table, dtype=torch.bool, device=device).reshape(-1, 3).T
        self.count, self.groups, self.is_affine = len(table), is_first.cumsum(0) - 1, is_affine & ~self.is_lifted


def _without_sorting(graph: Graph, levels: dict[Node, Node]) -> list[Node]:
    """The sum of the k largest entries is the least of k·t + Σ max(uᵢ - t, 0) over t. `levels` gets each t's best."""
    replaced = {}
    for node in (each for each in graph.nodes if each.is_variable and isinstance(each.op, Sorted)):
        x, u = graph.inputs[0].zeros(), node.args[0]
        ranks = CompositionRule(graph, x - math.inf, x + math.inf).ranks[node]
        if Slope.UNKNOWN in ranks.uses.values() or not ranks.counts:
            raise NotImplementedError
        k = torch.tensor(ranks.counts, device=x.device)
        middle = call(lambda values, k: (values[..., k - 1] + values[..., k]) / 2, node, k)
        levels[t := Node("input", middle)] = middle
        hinges = Hinge().of(call(lambda u, t: u[..., None, :] - t[..., None], u, t))
        replaced[node] = call(Sorted(ranks.counts).means, u, call(lambda k, t, h: k * t + h.sum(-1), k, t, hinges))
    return graph.after(replaced)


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
    return torch.cat([each.flatten() for each in parts] or [like.new_empty(0)])
