"""Simple sets whose projection has a closed form."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.inputs.sources import Source
from torchfp.inputs.tensors import Data, as_tensor, norm, refuse, require_bounds, require_finite, single_number
from torchfp.labels.alignment import labels_of, match_entries
from torchfp.operators.base import Operator
from torchfp.utils.devices import HOST, common_device, moved, promoted

Derivative = Callable[[Tensor], Tensor]


class ConvexSet(Operator):
    """An operator that is the exact projection on its set. A subclass defines `project`."""

    def forward(self, x: Tensor) -> Tensor:
        x = as_tensor(x, "x")
        self._reread_tensors()
        self.check_shape(tuple(x.shape))
        return self.project(promoted(x, self.data_dtype))

    def project(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define project(x)")

    def linearize(self, x: Tensor) -> tuple[Tensor, Derivative]:
        """The projection of x, and its derivative as a map on a batch of flat directions."""
        point = self(x)
        length = math.sqrt(torch.finfo(x.dtype).eps) * (norm(x) or 1.0)

        def difference(direction: Tensor) -> Tensor:
            step = length / (norm(direction) or 1.0)
            return (self(x + step * direction.reshape(x.shape)) - point).flatten() / step

        return point, lambda directions: torch.stack([difference(direction) for direction in directions])

    def reach(self, shape: tuple[int, ...]) -> float:
        """A bound on the norm of the set's points."""
        return math.inf


class Box(ConvexSet):
    """`lower <= x <= upper`, entry by entry.

    Args:
        lower, upper: Numbers, or arrays that broadcast against x. They may be infinite or None.
    """

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Data = None, upper: Data = None) -> None:
        super().__init__()
        matched, self.variable_labels = match_entries(lower=lower, upper=upper)
        low = Source(-math.inf if lower is None else lower, "lower", matched=matched[0])
        high = Source(math.inf if upper is None else upper, "upper", matched=matched[1])
        device = common_device([low.tensor.device, high.tensor.device]) or HOST
        low.tensor, high.tensor = moved(low.tensor, device), moved(high.tensor, device)
        self._take(lower=low, upper=high)

    def refresh(self) -> None:
        super().refresh()
        require_bounds(self.lower, self.upper)

    @property
    def shape(self) -> tuple[int, ...] | None:
        if self.lower.shape == self.upper.shape or not self.upper.ndim:
            return tuple(self.lower.shape) or None
        return tuple(torch.broadcast_tensors(self.lower, self.upper)[0].shape)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        _check_fits(self.shape or (), shape, "the Box's bounds have")

    def bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both bounds, ready to broadcast against x."""
        return _fitted(self.lower, x), _fitted(self.upper, x)

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*self.bounds(x))

    def linearize(self, x: Tensor) -> tuple[Tensor, Derivative]:
        lower, upper = self.bounds(x)
        free = ((lower < x) & (x < upper)).flatten()
        return self(x), lambda directions: directions * free


class Ball(ConvexSet):
    """The Euclidean ball `‖x - center‖ <= radius`.

    Args:
        center: A number, or an array that broadcasts against x.
        radius: A number that is not negative.
    """

    center: Tensor
    radius: Tensor

    def __init__(self, center: Data, radius: Data) -> None:
        super().__init__()
        self.variable_labels = labels_of(center)
        self._take(center=Source(center, "center", matched=center), radius=Source(radius, "radius"))

    def refresh(self) -> None:
        super().refresh()
        require_finite(self.center, "center")
        _require_size(self.radius, "radius")

    @property
    def shape(self) -> tuple[int, ...] | None:
        return tuple(self.center.shape) or None

    def check_shape(self, shape: tuple[int, ...]) -> None:
        _check_fits(self.shape or (), shape, "the Ball's center has")

    def center_like(self, x: Tensor) -> Tensor:
        """The center, ready to broadcast against x."""
        return _fitted(self.center, x)

    def project(self, x: Tensor) -> Tensor:
        center, radius = self.center_like(x), single_number(self.radius, "radius").to(x)
        offset = x - center
        length = torch.linalg.vector_norm(offset)
        return x.clone() if length <= radius else center + offset * (radius / length)

    def linearize(self, x: Tensor) -> tuple[Tensor, Derivative]:
        offset = (x - self.center_like(x)).flatten()
        length, radius = norm(offset), self.radius.item()
        if length <= radius:
            return x, lambda directions: directions if radius else 0 * directions
        unit = offset / length
        return self(x), lambda directions: radius / length * (directions - torch.outer(directions @ unit, unit))

    def reach(self, shape: tuple[int, ...]) -> float:
        return norm(self.center) * math.sqrt(math.prod(shape) / self.center.numel()) + self.radius.item()


class Simplex(ConvexSet):
    """`x >= 0` with `x.sum() == total`.

    Args:
        total: A number that is not negative.
    """

    total: Tensor

    def __init__(self, total: Data = 1) -> None:
        super().__init__()
        self._take(total=Source(total, "total"))

    def refresh(self) -> None:
        super().refresh()
        _require_size(require_finite(self.total, "total"), "total")

    def project(self, x: Tensor) -> Tensor:
        return _on_simplex(x, single_number(self.total, "total").to(x))

    def linearize(self, x: Tensor) -> tuple[Tensor, Derivative]:
        point = self(x)
        return point, _along_face(point)

    def reach(self, shape: tuple[int, ...]) -> float:
        return self.total.item()


class L1Ball(ConvexSet):
    """`x.abs().sum() <= radius`.

    Args:
        radius: A number that is not negative.
    """

    radius: Tensor

    def __init__(self, radius: Data) -> None:
        super().__init__()
        self._take(radius=Source(radius, "radius"))

    def refresh(self) -> None:
        super().refresh()
        _require_size(self.radius, "radius")

    def project(self, x: Tensor) -> Tensor:
        radius, sizes = single_number(self.radius, "radius").to(x), x.abs()
        return x.clone() if sizes.sum() <= radius else x.sign() * _on_simplex(sizes, radius)

    def linearize(self, x: Tensor) -> tuple[Tensor, Derivative]:
        if x.abs().sum() < self.radius.item():
            return x, lambda directions: directions
        point = self(x)
        return point, _along_face(point)

    def reach(self, shape: tuple[int, ...]) -> float:
        return self.radius.item()


def project_on_simplices(x: Tensor, totals: Tensor) -> Tensor:
    """The projection of each vector along the last dimension on a simplex, by sorting (Held, Wolfe and
    Crowder, 1974).
    """
    shifted = x - x.amax(-1, keepdim=True)  # or large entries would round the total away
    sums = shifted.sort(descending=True).values.cumsum(-1)
    counts = torch.arange(1, x.shape[-1] + 1, device=x.device)
    return (shifted - ((sums - totals) / counts).amax(-1, keepdim=True)).clamp(min=0)


def _on_simplex(x: Tensor, total: Tensor) -> Tensor:
    return project_on_simplices(x.flatten(), total).reshape(x.shape)


def _along_face(point: Tensor) -> Derivative:
    """The projection on the directions that keep the point's zeros and its 1-norm."""
    signs = point.sign().flatten()
    unit = signs / (norm(signs) or 1.0)
    return lambda directions: directions * signs.abs() - torch.outer(directions @ unit, unit)


def _require_size(size: Tensor, name: str) -> None:
    refuse(~(size >= 0), size, name, "it must be at least 0")


def _fitted(data: Tensor, x: Tensor) -> Tensor:
    return (data.reshape(x.shape) if data.numel() == x.numel() else data).to(x)


def _check_fits(own: tuple[int, ...], shape: tuple[int, ...], subject: str) -> None:
    flattens = min(len(own), len(shape)) <= 1 and math.prod(own) == math.prod(shape)
    broadcasts = len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
    if not (flattens or broadcasts):
        raise ValueError(f"x has shape {tuple(shape)}, but {subject} shape {own}")
