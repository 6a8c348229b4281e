"""The implicit function theorem as a node of the autograd graph.

The optimality conditions are evaluated once, at the fixed solution, with the graph of the data. The backward pass
solves their adjoint system, and autograd carries the result to whatever tensors the conditions were made from.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfp.autodiff import without_autocast

Adjoint = Callable[[Tensor], Sequence[Tensor]]


def attach(x: Tensor, residuals: Sequence[Tensor], adjoint: Adjoint) -> Tensor:
    """x with a graph. `adjoint` maps the gradient in x to one for each residual."""
    return _Implicit.apply(x, adjoint, *residuals)


def refusing(value: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """`value`, whose gradient in `sources` is an error instead of a silent zero."""

    def refuse(gradient: Tensor) -> Sequence[Tensor]:
        raise RuntimeError(message)

    return attach(value, sources, refuse)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, adjoint: Adjoint, *residuals: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        ctx.save_for_backward(*residuals)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad(), without_autocast():
            results = ctx.adjoint(gradients[0])
        if torch.is_grad_enabled():
            sources = [*gradients, *ctx.saved_tensors]
            results = [refusing(result, sources, "project() has no second derivative") for result in results]
        return None, None, *results
