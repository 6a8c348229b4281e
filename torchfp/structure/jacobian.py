"""Products with the Jacobian of a map: from autograd where its values agree with that, or else from differences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfp.linalg.linear_maps import LinearMap
from torchfp.structure.bounds import Bounds
from torchfp.trace import autodiff
from torchfp.trace.autodiff import ERROR_GROWTH

Map = Callable[[Tensor], Tensor]

_AGREEMENT = 1e-2  # Newton's method bears a Jacobian that is off by this share
_PROBED, _COARSEST = 1e-10, 1e-6  # roundings for which the steps of a probe, and the longest steps, are chosen
_SHORTER = 1 / 4  # a kink or a pole shows as a difference that changes with the length of the step


@dataclass(frozen=True)
class Jacobian:
    """A Jacobian by its `product` with flat float64 vectors. `matrix()` builds it; `noise` is a product's relative
    error.
    """

    product: Map
    matrix: Callable[[], Tensor]
    noise: float
    exact: LinearMap | None = None  # the same in batches on the host, if its products are right to rounding
    diagonal: Tensor | None = None  # if that is known to be all there is
    is_full: bool = False  # whether it is known not to be diagonal
    held: Callable[[], Any] | None = None  # gives it as a `Curvature` without probing, if it has a known form

    def simplified(self, pattern: Tensor) -> Jacobian:
        """A diagonal Jacobian if products with ones and with the generic `pattern` show that; else this one, marked
        full.
        """
        if self.diagonal is not None or self.is_full:
            return self
        diagonal = self.product(torch.ones_like(pattern))
        if not ((self.product(pattern) - diagonal * pattern).abs() <= self.noise * diagonal.abs()).all():
            return replace(self, is_full=True)
        return Jacobian(diagonal.mul, diagonal.diag, self.noise, diagonal=diagonal)


def traced(output: Tensor, leaf: Tensor, symmetric: bool) -> Jacobian:
    """Autograd's Jacobian of an output in the leaf of its graph."""
    source, argument = (output, leaf) if symmetric or not output.requires_grad else autodiff.transposed(output, leaf)
    identity = partial(torch.eye, leaf.numel(), dtype=leaf.dtype, device=leaf.device)
    exact = LinearMap.of_graph(output, leaf, (source, argument))
    return Jacobian(
        lambda vector: autodiff.pull_back(source, argument, vector[None])[0].double(),
        lambda: autodiff.pull_back(output, leaf, identity()).double(),
        exact.noise,
        exact,
    )


def differenced(function: Map, x: Tensor, value: Tensor, bounds: Bounds, eps: float) -> Jacobian:
    """The Jacobian at x by one-sided differences within the bounds. `value` is the function's at x."""
    far = _probe(x, bounds, eps)
    slope = ((function(far) - value).abs().max() / (far - x).abs().max()).item()
    if slope > 0:  # a large constant in the values adds to their rounding
        eps = min(eps * max(1.0, value.abs().median().item() / slope), max(eps, _COARSEST))
    steps = _steps(x, eps)
    has_room_above = bounds.inward(x, steps) > 0
    has_room_below = bounds.inward(x, -steps) < 0

    def one_way(vector: Tensor) -> Tensor:
        scale = (vector / steps).abs().max().item()
        return (function(bounds.clip(x + vector / scale)) - value) * scale if scale else torch.zeros_like(x)

    def product(vector: Tensor) -> Tensor:
        is_forward = has_room_above.where(vector > 0, has_room_below)
        return one_way(vector * is_forward) - one_way(-vector * ~is_forward)

    def matrix() -> Tensor:
        return torch.stack([product(unit) for unit in torch.eye(len(x), dtype=x.dtype, device=x.device)], dim=1)

    return Jacobian(product, matrix, ERROR_GROWTH * eps**0.5)


def is_contradicted(jacobian: Jacobian, function: Map, x: Tensor, value: Tensor, bounds: Bounds, eps: float) -> bool:
    """Whether the function is smooth at x with another derivative, as when a part of it is hidden from autograd."""
    far = _probe(x, bounds, eps)
    if not (change := function(far) - value).any():  # terms that cancel inside it may have rounded the step away
        far = bounds.short_of(x, bounds.inward(x, bounds.pattern() * _steps(x.abs() + 1, _PROBED)))
        change = function(far) - value
    predicted = jacobian.product(far - x)
    allowed = _AGREEMENT * change.abs().maximum(change.abs().median()) + ERROR_GROWTH * eps * value.abs()
    if ((change - predicted).abs() <= allowed).all():  # autograd has NaN for a norm whose argument stays 0
        return False
    near = function(x.lerp(far, _SHORTER)) - value
    return bool(((near / _SHORTER - change).abs() <= allowed).all())


def _probe(x: Tensor, bounds: Bounds, eps: float) -> Tensor:
    """A point near x, far enough for the change of a function to stand well clear of rounding error."""
    return bounds.short_of(x, bounds.inward(x, bounds.pattern() * _steps(x, max(eps, _PROBED))))


def _steps(x: Tensor, eps: float) -> Tensor:
    """Finite-difference steps: the geometric mean of each entry's rounding error and the problem's length scale."""
    length = min(x.abs().max().item(), 1.0) or 1.0
    return (eps * length * x.abs().clamp(min=length)).sqrt()
