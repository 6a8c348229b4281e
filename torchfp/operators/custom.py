"""Constraints given as the user's own functions."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.tensors import as_tensor, flat_host, norm, require_callable, to_host
from torchfp.linalg.linear_maps import LinearMap
from torchfp.operators.base import Operator, worst
from torchfp.operators.cuts import Cuts, largest
from torchfp.operators.entries import trace_entries
from torchfp.operators.sets import ConvexSet
from torchfp.trace import autodiff
from torchfp.trace.autodiff import Function

_LONG = 500  # entries of c; a shorter one is differentiated whole faster than it is cut


class Cutter(Operator):
    """A cutter given as a function.

    Args:
        fn: Returns a tensor of x's shape, with ⟨x - fn(x), z - fn(x)⟩ <= 0 for every x and every fixed point z.
    """

    def __init__(self, fn: Function) -> None:
        super().__init__()
        self.fn = require_callable(fn, "fn")

    def forward(self, x: Tensor) -> Tensor:
        return _apply(self.fn, as_tensor(x, "x"), "the Cutter's fn")


class Projector(ConvexSet):
    """A closed convex set given by its projection.

    Args:
        fn: Returns the point of the set that is nearest to x, in x's shape.
    """

    def __init__(self, fn: Function) -> None:
        super().__init__()
        self.fn = require_callable(fn, "fn")

    def project(self, x: Tensor) -> Tensor:
        return _apply(self.fn, x, "the Projector's fn")


class Sublevel(Operator):
    """The set `c(x) <= 0`. Applying it is the subgradient projection (Polyak, 1969) for ‖max(c, 0)‖.

    Args:
        c: A convex torch function of x, which may return a vector.
        gradient: Returns a subgradient of x's shape for each entry of c. By default autograd supplies them.
    """

    def __init__(self, c: Function, gradient: Function | None = None) -> None:
        super().__init__()
        self.c = require_callable(c, "c")
        self.gradient = None if gradient is None else require_callable(gradient, "gradient")

    def forward(self, x: Tensor) -> Tensor:
        x = as_tensor(x, "x")
        local = LocalSublevel(self, x)
        excess = local.values.clamp(min=0)
        if not excess.any():
            return x.clone()
        # Squares overflow long before c does, so the largest entries are divided out first.
        weights = excess / excess.max()
        slope = local.rmatvec(weights).reshape(x.shape)
        if not slope.any() and excess.isfinite().all():
            return x.clone()  # the set is empty, which `violation` reports
        direction = slope / slope.abs().max()
        return x - (excess.max() / slope.abs().max() * (norm(weights) / norm(direction)) ** 2) * direction

    def violation(self, x: Tensor) -> float:
        local = LocalSublevel(self, as_tensor(x, "x"))
        try:
            return worst(local.tangents(local.violated()).distances(flat_host(local.x)))
        except FloatingPointError:
            return math.inf

    def cuts(self, x: Tensor, limit: int, threshold: float = 0.0) -> Cuts:
        local = LocalSublevel(self, x)
        tangents = local.tangents(local.violated())
        return tangents[largest(tangents.distances(flat_host(x)), limit, threshold)]


class LocalSublevel:
    """The values of a Sublevel's c at one point, and its derivatives there on request."""

    def __init__(self, operator: Sublevel, x: Tensor, values: Tensor | None = None) -> None:
        """`values`, if they are at hand, may spare a pass over all of c."""
        self.operator, self.x = operator, x.detach()
        if values is None and operator.gradient is not None:
            values = as_tensor(operator.c(self.x.clone()), "the value of c")
        self.values = (self._graph[0] if values is None else values).detach().flatten().to(x.device)

    def violated(self) -> np.ndarray:
        return np.flatnonzero(~(to_host(self.values) <= 0))

    def rmatvec(self, weights: Tensor) -> Tensor:
        """Σ weightsᵢ·∇cᵢ(x), flat."""
        if self.operator.gradient is not None:
            return weights.to(self.x) @ self._given_gradients()
        index = weights.nonzero()[:, 0]
        return autodiff.pull_back(*self.trace(index), weights[index][None])[0]

    def trace(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Those entries of c with an autograd graph, and its leaf."""
        is_worth_it = len(self.values) >= _LONG and 0 < 2 * len(index) < len(self.values)
        if found := is_worth_it and trace_entries(self.operator.c, self.x, index):
            return found
        with autodiff.recording(self.x):
            return self._graph[0].flatten()[index.clone()], self._graph[1]

    def tangents(self, components: np.ndarray) -> Cuts:
        """The half-spaces `c_i(x) + ⟨∇c_i(x), z - x⟩ <= 0`, keyed by i."""
        if len(components) == 0:
            return Cuts.none(self.x.numel())
        index = torch.from_numpy(components).to(self.x.device)
        if self.operator.gradient is None:
            A = LinearMap.of_graph(*self.trace(index)).matrix()
        else:
            A = to_host(self._given_gradients()[index].cpu().double())
        with np.errstate(invalid="ignore"):
            upper = A @ flat_host(self.x) - flat_host(self.values[index])
        if not np.isfinite(upper).all():
            raise FloatingPointError("a Sublevel's c or its gradient is not finite")
        return Cuts(A, np.full(len(components), -np.inf), upper, components)

    @cached_property
    def _graph(self) -> tuple[Tensor, Tensor]:
        with autodiff.recording(self.x) as leaf:
            return autodiff.require_graph(autodiff.call(self.operator.c, leaf.clone()), *_NAME_AND_REMEDY), leaf

    def _given_gradients(self) -> Tensor:
        assert self.operator.gradient is not None
        rows = as_tensor(self.operator.gradient(self.x.clone()), "the value of gradient").detach().to(self.x)
        if rows.numel() != len(self.values) * self.x.numel():
            raise ValueError(
                f"gradient must return one subgradient of shape {tuple(self.x.shape)} for each of the "
                f"{len(self.values)} values of c, but returned shape {tuple(rows.shape)}"
            )
        return rows.reshape(len(self.values), -1)


_NAME_AND_REMEDY = ("the Sublevel's c", "pass gradient=")


def _apply(fn: Function, x: Tensor, name: str) -> Tensor:
    return autodiff.shaped_like(fn(x.clone()), x, name)  # the copy protects x from in-place edits
