"""A problem under `torch.vmap`, traced once as a function of x and of the tensors that it closes over."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from torchfp.evidence.tolerances import MOST_ENTRIES
from torchfp.inputs.tensors import Data, as_tensor
from torchfp.inputs.variables import Variables
from torchfp.layer.transforms import Substituting, first_item, is_learned
from torchfp.operators import (
    Ball,
    Box,
    Each,
    HalfSpaces,
    Hyperplanes,
    L1Ball,
    On,
    Operator,
    SecondOrderCone,
    Simplex,
    Slabs,
    Sublevel,
)
from torchfp.operators.views import for_each
from torchfp.problems import Complementarity, Minimize, NearestPoint, Problem, QuadraticProgram, VariationalInequality
from torchfp.trace import autodiff
from torchfp.trace.graph import Graph, Node
from torchfp.trace.tape import Guard, Tape


class ParametricProblem:
    """The graph of the first item. Its inputs are x and the `parameters`: all tensors that are batched or learned.

    Its outputs are the objective or field, and then what `kinds` names: a u with lower <= u <= upper as "rows" and its
    two "bound"s, unless those are numbers that stand in their place; a "cone", whose vectors lie in the second-order
    cone; or a "part" that must be affine. What a batch cannot take raises NotImplementedError.
    """

    def __init__(self, problem: Problem, x0: Data) -> None:
        self.variables = variables = problem.variables or Variables.for_point(x0, "x0")
        self.problem = problem.posed(problem.constraints, variables) if variables else problem
        problem.reread()
        x = self.problem.default_start() if x0 is None else variables.pack(x0, "x0") if variables else x0
        self.start = self.problem.converted(as_tensor(x, "x0").detach().to(problem.device_with(x0)))
        self.is_field = not isinstance(problem, Minimize | NearestPoint | QuadraticProgram)
        if self.problem._shape not in (None, self.start.shape):
            raise NotImplementedError
        with temporarily_clear_interpreter_stack(), autodiff.recording(first_item(self.start)) as leaf:
            x, first, node = leaf.clone(), leaf.clone(), Node("input", leaf)
            tape = Tape([node, node], [x, first], node)
            tape.wide, found = None if x.dtype == torch.float64 else {}, _Parameters(tape)
            with found, tape:
                stated = self._stated(x, first)
            outputs = [tape.node_of(found.substitute(each)) for _, each in stated if isinstance(each, Tensor)]
        self.kinds = [kind if isinstance(each, Tensor) else each for kind, each in stated]
        self.graph = Graph([node, *found.nodes], outputs, tape.escapes)
        if tape.escapes or any(each.name == "opaque" or each.dtype.is_complex for each in self.graph.nodes):
            raise NotImplementedError
        self.parameters = [tensor.detach() if is_detached else tensor for tensor, is_detached in found.tensors]

    @torch.no_grad()
    def differs_at(self, x: Tensor) -> Tensor:
        """Whether x is NaN, or a function does not give the value of its graph there, as one with a state may not."""
        count = None if {"part", "sublevel"}.intersection(self.kinds) else 1  # of the outputs that may be the user's
        stated = self._stated(x, x.clone()) if count is None else [("function", self._objective_or_field(x.clone()))]
        graph, eps = self.graph.of(*self.graph.outputs[:count]), torch.finfo(x.dtype).eps ** 0.75
        values, differs = graph.values(x, *self.parameters), x.isnan().any()
        for node, true in zip(graph.outputs, (own for _, own in stated if isinstance(own, Tensor)), strict=True):
            if node.is_variable and node.operands:  # the value may be 0, and its rounding that of its terms
                allowed = eps * (true.abs() + values[node.operands[0]].abs().max())
                differs = differs | ~((values[node] - true).abs() <= allowed).all()
        if isinstance(self.problem, QuadraticProgram) and (P := self.problem.P).ndim == 2 and P.layout == torch.strided:
            differs = differs | ((P - P.mT).abs().max() > torch.finfo(P.dtype).eps ** 0.5 * P.abs().max())
        return differs

    def _stated(self, x: Tensor, copy: Tensor) -> list[tuple[str, Tensor | float]]:
        return [
            ("function", self._objective_or_field(copy)),
            *_constraints(self.problem.constraints, x, 0, self.variables),
        ]

    def _objective_or_field(self, x: Tensor) -> Tensor:
        problem: Any = self.problem
        if isinstance(problem, Minimize) and problem.is_differentiated:
            return problem.f(x)
        if type(problem) in (VariationalInequality, Complementarity):
            return autodiff.shaped_like(problem.F(x), x, "F")
        data = {name: _dense(each, x) for name, each in {**problem.data(), **problem.learned}.items()}
        if type(problem) is NearestPoint:
            return (x - data["point"]).square().sum() / 2
        if type(problem) is not QuadraticProgram:
            raise NotImplementedError
        P, flat = data["P"], x.flatten().double()
        return problem.sign * (((P * flat if P.ndim == 1 else P @ flat) / 2 + data["q"].flatten()) @ flat)


def _constraints(
    operators: Sequence[Operator], u: Tensor, dims: int, variables: Variables | None = None
) -> Iterator[tuple[str, Tensor | float]]:
    """On a value u, whose first `dims` dimensions count the vectors of an `Each`."""

    def rows(values: Tensor, lower: Tensor | float, upper: Tensor | float, kind: str = "rows") -> list[Any]:
        return [(kind, values), ("bound", lower), ("bound", upper)]

    shape = u.shape
    counts, ndim = shape[:dims], len(shape)
    op: Any
    for op in (leaf for operator in operators for leaf in operator.leaves()):
        kind = type(op)
        if kind in (Box, Ball):
            op.check_shape(shape)
        if kind is On:
            function = op.part if callable(op.part) else lambda x, part=op.part: x[part]
            part = for_each(function, dims)(variables.unpack(u.clone()) if variables else u.clone())
            yield from [("part", part), *_constraints([op.op], part, dims)]
        elif kind is Each and not variables and dims - ndim <= op.dim < ndim - dims:
            yield from _constraints([op.op], u.movedim(op.dim + dims * (op.dim >= 0), -1), ndim - 1)
        elif kind is Sublevel and op.gradient is None:
            values = for_each(variables.taking(op.c) if variables else op.c, dims)(u.clone())
            yield from rows(values, -math.inf, 0.0, "sublevel")
        elif kind is Box:
            yield from rows(u, op.lower, op.upper)
        elif kind is Simplex:
            yield from [*rows(u, 0.0, math.inf), *rows(u.sum(tuple(range(dims, ndim))), op.total, op.total)]
        elif kind is L1Ball:
            yield from rows(u.abs().sum(tuple(range(dims, ndim))), -math.inf, op.radius)
        elif kind is Ball:
            offsets = (u - op.center_like(u.double())).reshape(*counts, -1)
            yield "cone", torch.cat([op.radius.to(offsets)[..., None].expand(*counts, 1), offsets], -1)
        elif kind is SecondOrderCone:
            yield "cone", u.reshape(*counts, -1)
        elif kind in (HalfSpaces, Hyperplanes, Slabs) and (dims or not op.is_batched):
            yield from rows((_dense(op.A, u) @ u.double().reshape(*counts, -1, 1))[..., 0], *op.bounds())
        else:
            raise NotImplementedError


def _dense(data: Tensor, like: Tensor) -> Tensor:
    if data.numel() > MOST_ENTRIES:
        raise NotImplementedError
    return (data if data.layout == torch.strided else data.to_dense()).to(like.device, torch.float64)


class _Parameters(Substituting, Guard):
    """Hands torch the first item of each tensor that is batched or learned, as a new input of the tape."""

    def __init__(self, tape: Tape) -> None:
        Guard.__init__(self, tape)
        self.plain, self.nodes, self.tensors = {}, list[Node](), list[tuple[Tensor, bool]]()

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        args = (self.substitute(args[0], is_detached=True),) if func is Tensor.detach else args
        return Guard.handle(self, func, *self.substituted(args, kwargs))

    def substitute(self, tensor: Tensor, is_detached: bool = False) -> Tensor:
        if not (is_functorch_wrapped_tensor(tensor) or (tensor.requires_grad and not self.tape.varies(tensor))):
            return tensor.clone() if tensor.is_inference() else tensor  # autograd could not save it
        if (key := (id(tensor), is_detached)) not in self.plain:
            with torch._C._DisableTorchDispatch():
                own = first_item(tensor).detach().clone(memory_format=torch.contiguous_format)
            self.plain[key] = own.requires_grad_(is_learned(tensor) and not is_detached)
            self.nodes.append(self.tape.give(own))
            self.tensors.append((tensor, is_detached))
        return self.plain[key]
