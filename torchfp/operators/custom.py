"""Constraints given as the user's own functions."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.autodiff import Function
from torchfp.operators.base import Operator, worst
from torchfp.operators.cuts import Cuts, largest
from torchfp.operators.sets import ConvexSet
from torchfp.tensors import as_tensor, flat_host, norm, require_callable, to_host

_JACOBIAN_ENTRIES = 2**22  # gradients of a vector-valued c are taken in pieces of this size


class Cutter(Operator):
    """A cutter given as a function: ⟨x - fn(x), z - fn(x)⟩ <= 0 for every x and every fixed point z."""

    def __init__(self, fn: Function) -> None:
        super().__init__()
        self.fn = require_callable(fn, "fn")

    def forward(self, x: Tensor) -> Tensor:
        return _apply(self.fn, as_tensor(x, "x"), "the Cutter's fn")


class Projector(ConvexSet):
    """A closed convex set given by its exact projection."""

    def __init__(self, fn: Function) -> None:
        super().__init__()
        self.fn = require_callable(fn, "fn")

    def project(self, x: Tensor) -> Tensor:
        return _apply(self.fn, x, "the Projector's fn")


class Sublevel(Operator):
    """`c(x) <= 0` for a convex c, which may return a vector. Applying it is a subgradient projection.

    For a vector, that is the subgradient projection of ‖max(c, 0)‖. Subgradients come from autograd, or from
    `gradient(x)`, which returns one of x's shape for each entry of c.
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
        slope = local.combine(weights[None]).reshape(x.shape)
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

    def __init__(self, operator: Sublevel, x: Tensor) -> None:
        self.operator, self.x = operator, x.detach()
        if operator.gradient is None:
            with autodiff.recording(x) as self.leaf:
                self.output = autodiff.require_graph(autodiff.trace(operator.c, self.leaf), *_NAME_AND_REMEDY)
        else:
            self.output = as_tensor(operator.c(self.x.clone()), "the value of c").to(x.device)
        self.values = self.output.detach().flatten()

    def violated(self) -> np.ndarray:
        return np.flatnonzero(~(to_host(self.values) <= 0))

    def combine(self, weights: Tensor) -> Tensor:
        """For each row of weights, that combination of the flat subgradients."""
        if self.operator.gradient is None:
            return autodiff.pull_back(self.output, self.leaf, weights)
        rows = as_tensor(self.operator.gradient(self.x.clone()), "the value of gradient").detach().to(self.x)
        if rows.numel() != len(self.values) * self.x.numel():
            raise ValueError(
                f"gradient must return one subgradient of shape {tuple(self.x.shape)} for each of the "
                f"{len(self.values)} values of c, but returned shape {tuple(rows.shape)}"
            )
        return weights.to(rows) @ rows.reshape(len(self.values), -1)

    def tangents(self, components: np.ndarray) -> Cuts:
        """The half-spaces `c_i(x) + ⟨∇c_i(x), z - x⟩ <= 0`, keyed by i."""
        size = self.x.numel()
        if len(components) == 0:
            return Cuts.none(size)
        index = torch.from_numpy(components).to(self.x.device)
        pieces = []
        for part in index.split(max(1, _JACOBIAN_ENTRIES // max(size, len(self.values)))):
            rows = to_host(self.combine(torch.nn.functional.one_hot(part, len(self.values))).double())
            pieces.append(rows if len(part) == len(index) else sp.csr_array(rows))
        A = pieces[0] if len(pieces) == 1 else sp.vstack(pieces, format="csr")
        with np.errstate(invalid="ignore"):
            upper = A @ flat_host(self.x) - flat_host(self.values[index])
        if not np.isfinite(upper).all():
            raise FloatingPointError("a Sublevel's c or its gradient is not finite")
        return Cuts(A, np.full(len(components), -np.inf), upper, components)


_NAME_AND_REMEDY = ("the Sublevel's c", "pass gradient=")


def _apply(fn: Function, x: Tensor, name: str) -> Tensor:
    return autodiff.shaped_like(fn(x.clone()), x, name)  # the copy protects x from in-place edits
