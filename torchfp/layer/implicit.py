"""The implicit function theorem as a node of the autograd graph.

The optimality conditions are evaluated once, at the fixed solution, with the graph of the data. The backward pass
solves their adjoint system, and autograd carries the result to whatever tensors the conditions were made from.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchfp.trace.autodiff import without_autocast

Adjoint = Callable[[Tensor], Sequence[Tensor | None]]
Check = Callable[[], None]

NO_SECOND = "project() and solution() have no second derivative"
# What the user's code must run under. A backward pass may call it again, so each node keeps this.
surroundings: ContextVar[AbstractContextManager[Any] | None] = ContextVar("surroundings", default=None)
# The number of the first autograd node of the present call. Earlier ones belong to the problem's tensors.
_first_node: ContextVar[int] = ContextVar("first_node", default=0)


def attach(x: Tensor, residuals: Sequence[Tensor], adjoint: Adjoint, checks: Sequence[Check] = ()) -> Tensor:
    """x with a graph. `adjoint` maps the gradient in x to one for each residual, once the `checks` have passed."""

    def checked(gradient: Tensor) -> Sequence[Tensor | None]:
        for check in checks:
            check()
        return adjoint(gradient)

    return _Implicit.apply(x, checked, *residuals)


def unchanged(operator: object, call: Callable[[], Tensor]) -> Check:
    """For an operator that the backward pass runs again, when what it closes over may have moved on."""
    with torch.no_grad():
        before = call().clone()

    def check() -> None:
        allowed = torch.finfo(before.dtype).eps ** 0.5 * before.nan_to_num(0, 0, 0).abs().max()
        if ((call() - before).abs() > allowed).any():
            raise RuntimeError(
                f"a {type(operator).__name__} gives other values in the backward pass than it did in the forward pass. "
                "If its function reads the variable of a loop, bind that, as in lambda x, radius=radius: ..."
            )

    return check


def refusing(value: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """`value`, whose gradient in `sources` is an error instead of a silent zero."""

    def refuse(gradient: Tensor) -> Sequence[Tensor]:
        raise RuntimeError(message)

    return attach(value, sources, refuse)


def leaves_of(tensors: Sequence[Tensor]) -> Iterator[Tensor]:
    """The tensors whose `.grad` a backward pass from these would fill."""
    yield from (each for each in tensors if each.requires_grad and each.grad_fn is None)
    pending = [each.grad_fn for each in tensors]
    seen: set[Any] = {None}
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]  # type: ignore[union-attr]
            yield from [node.variable] if hasattr(node, "variable") else []  # type: ignore[union-attr]


@contextmanager
def new_graph() -> Iterator[None]:
    """The tensors that exist by now are those that `seeded_change` changes."""
    token = _first_node.set(torch.autograd._get_sequence_nr())
    try:
        yield
    finally:
        _first_node.reset(token)


def seeded_change(
    outputs: Sequence[Tensor], ours: Tensor | None = None, is_needed: Callable[[], bool] = lambda: True
) -> list[Tensor] | None:
    """The derivative of the outputs along one random direction of the tensors that require a gradient, besides `ours`.

    None if there are no such tensors, or else if it is not needed.
    """
    pending: list[Any] = [get_gradient_edge(each)[:2] for each in outputs if each.requires_grad]
    edges, seen = [], set[Any]()
    while pending:
        if (edge := pending.pop()) not in seen and (node := edge[0]) is not None:
            seen.add(edge)
            if not hasattr(node, "variable") and node._sequence_nr() >= _first_node.get():
                pending += node.next_functions
            elif getattr(node, "variable", edge) is not ours:
                edges.append(GradientEdge(*edge))
    if not (edges and is_needed()):
        return None
    random, total = torch.Generator().manual_seed(0), outputs[0].new_zeros(())
    seeds = [torch.zeros_like(each, requires_grad=True) for each in outputs]  # zeros leave a retained .grad as it is
    root = sum((each * seed).sum() for each, seed in zip(outputs, seeds, strict=True))
    for slopes in torch.autograd.grad(root, edges, create_graph=True, allow_unused=True):  # type: ignore[arg-type]
        if slopes is not None:
            slopes = slopes if slopes.layout == torch.strided else slopes.to_sparse_coo().coalesce().values()
            direction = torch.randn(slopes.shape, generator=random, dtype=slopes.dtype, device="cpu")
            total = total + (slopes * direction.to(slopes.device)).sum().real
    if not total.requires_grad:
        return None
    return [each.nan_to_num(0, 0, 0) for each in torch.autograd.grad(total, seeds, materialize_grads=True)]


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, adjoint: Adjoint, *residuals: Tensor) -> Tensor:
        ctx.adjoint, ctx.surroundings = adjoint, surroundings.get() or nullcontext()
        ctx.save_for_backward(*residuals)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        sources = [*gradients, *ctx.saved_tensors]  # raises first if an earlier pass has freed the graph
        with torch.no_grad(), without_autocast(), ctx.surroundings:
            results = ctx.adjoint(gradients[0])
        if torch.is_grad_enabled():
            results = [None if result is None else refusing(result, sources, NO_SECOND) for result in results]
        return None, None, *results
