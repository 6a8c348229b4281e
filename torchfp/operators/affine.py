"""A user's function that is said to be affine: whether it is, and whether it only picks entries."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.trace import autodiff
from torchfp.trace.autodiff import Function
from torchfp.trace.matrices import affine_graph
from torchfp.trace.modes import Converting
from torchfp.utils.devices import widened

_SCALES = (1.0, 1e6, 1e12)  # a clamp far from the origin shows only on a line that reaches it
_SHARE = 0.375  # of the way along a line. Off the middle, or an odd function would pass through the origin
_OWN_NOISE = {torch.float64: 1e-9, torch.float32: 1e-4}  # of an entry's values, which may be what long sums leave
_REMEDY = "For a convex function c, write Sublevel(c)"


class AffineFunction:
    """The function, checked to be affine on tensors of `like`'s shape. It takes float64 even if written for float32."""

    def __init__(self, function: Function, like: Tensor) -> None:
        self.function, self.dtype = function, like.dtype
        self._widening = None if like.dtype == torch.float64 else Converting(widens=True)
        self._origin, self._random = widened(torch.zeros_like(like)), np.random.default_rng(0)
        at_origin = self(self._origin.to(like.dtype))
        self.shape, self.has_parameters = tuple(at_origin.shape), at_origin.requires_grad
        if at_origin.numel() == 0:
            raise ValueError(f"On's part has no entries: its shape is {self.shape}")
        with torch.no_grad():
            self.offset = at_origin.detach() if like.dtype == self._origin.dtype else self(self._origin)
            self._is_exact = self.offset.dtype == torch.float64
            self.graph = affine_graph(function, self._origin.to(like.dtype))
            if self.graph is None:  # then only its values can tell
                for scale in _SCALES:
                    self._require_straight(scale)
                self._require_derivative()

    def __call__(self, x: Tensor) -> Tensor:
        if x.dtype == self.dtype or self._widening is None:
            return self._value(x.to(self.dtype))
        with contextlib.suppress(RuntimeError, TypeError, ValueError, AssertionError), self._widening:
            return self._value(x)
        value = self._value(x.to(self.dtype))
        self._widening = None  # the formula insists on its own dtype
        return value

    def picked(self) -> Tensor | None:
        """The flat positions of the value's entries, if the function does nothing but pick and arrange them."""
        if self.graph is None or self.has_parameters or self.offset.any():
            return None
        size, probe = self._origin.numel(), self._draw(1.0).to(self.offset.dtype)
        with torch.no_grad():
            numbers = torch.arange(size, device=probe.device).reshape(probe.shape)
            index = self(widened(numbers)).long().clamp(0, size - 1)
            return index if torch.equal(self(probe), probe.flatten()[index]) else None

    def _value(self, x: Tensor) -> Tensor:
        value: Any = autodiff.call(self.function, x.clone())  # the copy protects x from in-place edits
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            kind = f"dtype {value.dtype}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise TypeError(
                f"On's part must return one real tensor, but returned {kind}. Join several with torch.cat, and "
                "take a complex one apart with torch.view_as_real"
            )
        return value

    def _draw(self, scale: float) -> Tensor:
        return torch.as_tensor(scale * self._random.standard_normal(self._origin.shape), device="cpu").to(self._origin)

    def _require_straight(self, scale: float) -> None:
        one, other = self._draw(scale), self._draw(scale)
        opposite = one * (1 - 1 / _SHARE)
        values = [self.offset, *map(self, (one, other, one.lerp(other, _SHARE), opposite))]
        if any(value.shape != self.shape or not value.isfinite().all() for value in values):
            raise ValueError(f"On's part must be affine, but is not finite and of one shape for every x. {_REMEDY}")
        at_origin, at_one, at_other, between, at_opposite = values
        deviation = (at_one.lerp(at_other, _SHARE) - between).abs() + (
            at_one.lerp(at_opposite, _SHARE) - at_origin
        ).abs()
        if (deviation > self._noise(torch.stack(values).abs().sum(dim=0))).any():
            raise ValueError(
                f"On's part must be an affine function of x, but it leaves a straight line by {deviation.max():.3g} "
                f"where x's entries are about {scale:g}. {_REMEDY}"
            )

    def _require_derivative(self) -> None:
        """Raise if autograd misses a part of the function, which the matrix would then lack."""
        probe = self._draw(max(1.0, self.offset.abs().max().item()))
        with autodiff.recording(probe) as leaf:
            value = self(leaf)
        weights = torch.as_tensor(self._random.standard_normal(self.shape), device="cpu").to(value)
        slope = autodiff.pull_back(value, leaf, weights.reshape(1, -1))
        terms = weights * (value.detach() - self.offset)
        products = slope.flatten() * probe.flatten()
        if not slope.any() or (terms.sum() - products.sum()).abs() > self._noise(terms.norm() + products.norm()):
            raise ValueError(
                "On's part must depend on x, and only through torch operations that autograd can follow: "
                "without .detach(), .item() or NumPy"
            )

    def _noise(self, sizes: Tensor) -> Tensor:
        dtype = torch.float64 if self._is_exact else torch.float32
        shared = autodiff.ERROR_GROWTH * torch.finfo(dtype).eps * math.sqrt(sizes.numel())
        return _OWN_NOISE[dtype] * sizes + min(shared, _OWN_NOISE[dtype]) * sizes.max()
