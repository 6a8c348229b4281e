"""Convex functions h of u = Kx + offset, each known by the proximal map of its conjugate."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfp.operators.sets import project_on_simplices
from torchfp.splitting.maps import Map

if TYPE_CHECKING:
    from torchfp.atoms import Atom

Function = Callable[[Tensor], Tensor]

_OF_EQUATIONS = 1e-6  # their multipliers hardly count: a multiple of a normal changes those, but not the problem


class Term:
    """A convex function h of the `image` Kx, which includes any offset, with the dual variable y. Vectors are flat."""

    is_constraint = False
    is_kinked = False
    is_spread = False  # whether each rank holds other rows
    width = 1  # of the groups of consecutive entries that must share a step size

    def __init__(self, K: Map) -> None:
        self.K, self.size, self.name = K, K.shape[0], type(self).__name__  # the name is stored in checkpoints

    def prox(self, v: Tensor, sigma: Tensor) -> Tensor:
        """The prox of sigma·h* at v. For v = y + sigma·Kx that is the next dual iterate."""
        raise NotImplementedError

    def value(self, image: Tensor) -> Tensor:
        """h(image), up to a constant. A constraint's value is 0, whether it holds or not."""
        return image.new_zeros(())

    def extent(self, image: Tensor) -> Tensor:
        """The size of the term's value, by a measure that adding a constant does not change. It scales
        the duality gap.
        """
        return self.value(image)

    def spread(self, image: Tensor) -> Tensor:
        """The range of a maximum's pieces: a scale for where its value is 0 by chance, as that of a game may be."""
        return image.new_zeros(())

    def gap(self, image: Tensor, tangency: Tensor, y: Tensor) -> Tensor:
        """The Fenchel-Young gap h(image) + h*(y) - y·image, for a y in ∂h(tangency).

        For a constraint it is the violation of complementary slackness.
        """
        if self.is_constraint:
            return (y * (image - tangency)).reshape(-1, self.width).sum(1).abs().sum()
        return self.value(image) - self.value(tangency) - y @ (image - tangency)

    def multiplier_sizes(self, lengths: Tensor, y: Tensor) -> Tensor:
        """An estimate of each |y| after the image has moved by those lengths."""
        return y.abs()

    def kink_weights(self) -> Tensor | None:
        """For each entry, the size of the subgradients at the kink. None for a term without kinks."""
        return None

    def change(self, move: Tensor, y: Tensor) -> Tensor:
        """An estimate of how much that move of the image changes the term, without cancellation between entries."""
        return self.multiplier_sizes(move.abs(), y) @ move.abs()

    def violation(self, image: Tensor, sizes: Tensor) -> Tensor:
        """The largest violation of a constraint, each entry divided by its size. 0 for any other term."""
        if not self.is_constraint:
            return image.new_zeros(())
        return norm_inf_of((self.prox(image, torch.ones_like(image)) / self.group_max(sizes)).nan_to_num(0, 1, 1))

    def group_max(self, values: Tensor) -> Tensor:
        """The values, with each replaced by the largest in its group."""
        return values if self.width == 1 else values.reshape(-1, self.width).amax(1).repeat_interleave(self.width)

    def contact(self, image: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A pair (u, p) with p in ∂h(u), near the given image and y, which may be any."""
        sigma = small_step(image, y)
        slopes = self.prox(y + sigma * image, sigma)
        return image + (y - slopes) / sigma, slopes

    def typical_slopes(self, image: Tensor) -> Tensor:
        """A subgradient, or 0 for a constraint."""
        if self.is_constraint:
            return torch.zeros_like(image)
        sigma = image.new_tensor(1 / torch.finfo(image.dtype).eps)
        return self.prox(sigma * image, sigma)

    def along(self, y: Tensor) -> Tensor:
        """A change of y, projected on the directions in which the domain of h* extends."""
        return y

    def update_model(self, v: Tensor, sigma: Tensor) -> bool:
        """Make `prox` exact at this v, for a term that keeps a model of h. Returns False if it always is exact."""
        return False


class Entrywise(Term):
    """A sum of one-dimensional functions of the entries u of Kx. Which arguments are given selects the kind:

    neither `curvature` nor `max_slope`: the constraint lower <= u <= upper;
    `curvature`: slope·d + curvature·d²/2 for d = u - lower, with upper = lower;
    `max_slope`: slope·d + max_slope·|d|, an absolute value or a hinge;
    both: Huber's loss, which is the parabola continued linearly where its own slope reaches ±max_slope.
    """

    def __init__(
        self,
        K: Map,
        lower: Tensor,
        upper: Tensor,
        *,
        slope: Tensor | None = None,
        curvature: Tensor | None = None,
        max_slope: Tensor | None = None,
    ) -> None:
        super().__init__(K)
        self.lower, self.upper, self.slope, self.curvature, self.max_slope = lower, upper, slope, curvature, max_slope
        self.is_constraint = curvature is None and max_slope is None
        self.is_kinked = max_slope is not None

    def share(self, sigma: Tensor) -> Tensor | None:
        """The factor curvature / (curvature + sigma) in the prox of a parabola's conjugate."""
        return None if self.curvature is None else self.curvature / (self.curvature + sigma)

    def prox(self, v: Tensor, sigma: Tensor) -> Tensor:
        if self.curvature is None and self.max_slope is not None:
            return self._project_dual(v.addcmul(sigma, self.lower, value=-1))
        v = v if self.slope is None else v - self.slope
        y = v - v.clamp(sigma * self.lower, sigma * self.upper)
        y = y if (share := self.share(sigma)) is None else y.mul_(share)
        y = y if self.max_slope is None else y.clamp_(-self.max_slope, self.max_slope)
        return y if self.slope is None else y.add_(self.slope)

    def value(self, image: Tensor) -> Tensor:
        if self.is_constraint:
            return super().value(image)
        distance = image - self.lower
        if self.curvature is None:
            return self._kink_subgradient(distance) @ distance
        linear = 0 if self.slope is None else self.slope @ distance
        if self.max_slope is None:
            return linear + self.curvature @ distance.square() / 2
        slopes = (self.curvature * distance).clamp(-self.max_slope, self.max_slope)
        return linear + slopes @ (distance - (slopes / self.curvature).nan_to_num(0, 0, 0) / 2)

    def derivatives(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivative in each entry, for a term that has a `curvature`."""
        assert self.curvature is not None
        slopes = self.curvature * (image - self.lower)
        kept = slopes if self.max_slope is None else slopes.clamp(-self.max_slope, self.max_slope)
        return kept if self.slope is None else kept + self.slope, self.curvature * (kept == slopes)

    @cached_property
    def sides(self) -> tuple[Tensor, Tensor]:
        """The slopes left and right of the kink. A hinge's flat side has exactly 0, so a small y keeps
        all its digits.
        """
        assert self.max_slope is not None
        return (
            (-self.max_slope, self.max_slope)
            if self.slope is None
            else (self.slope - self.max_slope, self.slope + self.max_slope)
        )

    def _project_dual(self, y: Tensor) -> Tensor:
        return y.clamp(*self.sides)

    def _kink_subgradient(self, distance: Tensor) -> Tensor:
        return torch.where(distance < 0, *self.sides)

    def contact(self, image: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The pair whose p is y projected on the domain of h*. Its u is the kink, the active bound, or
        where h' is p.
        """
        if self.is_constraint:
            bound = torch.where(y > 0, self.upper, self.lower)
            y = y * bound.isfinite()
            return bound.where(y != 0, image.clamp(self.lower, self.upper)), y
        if self.curvature is None:
            return self.lower, self._project_dual(y)
        own = (y if self.slope is None else y - self.slope) * (self.curvature > 0)
        own = own if self.max_slope is None else own.clamp(-self.max_slope, self.max_slope)
        return self.lower + (own / self.curvature).nan_to_num(0.0), own if self.slope is None else own + self.slope

    def typical_slopes(self, image: Tensor) -> Tensor:
        if self.max_slope is not None or self.curvature is None:
            return torch.zeros_like(image) if self.max_slope is None else self.max_slope
        return self.curvature * (image - self.lower) + (0 if self.slope is None else self.slope)

    def multiplier_sizes(self, lengths: Tensor, y: Tensor) -> Tensor:
        if self.curvature is None:
            return y.abs()
        multiplier_sizes = y.abs() + self.curvature * lengths
        return multiplier_sizes if self.max_slope is None else multiplier_sizes.minimum(self.max_slope)

    def kink_weights(self) -> Tensor | None:
        return self.max_slope

    def change(self, move: Tensor, y: Tensor) -> Tensor:
        if self.is_constraint:
            y = y.where(self.lower < self.upper, _OF_EQUATIONS * y)
        return super().change(move, y)

    def extent(self, image: Tensor) -> Tensor:
        if self.curvature is None or self.slope is None:
            return super().extent(image).abs()
        return (self.typical_slopes(image).square() / self.curvature).nan_to_num(0, 0).sum() / 2

    def gap(self, image: Tensor, tangency: Tensor, y: Tensor) -> Tensor:
        if self.curvature is None and self.max_slope is not None:
            return (self._kink_subgradient(distance := image - tangency) - y) @ distance
        if self.curvature is None or self.max_slope is not None:
            return super().gap(image, tangency, y)
        return self.curvature @ (image - tangency).square() / 2


class Grouped(Term):
    """Σ weights·h(group) for an atom h, over consecutive groups of this shape in Kx + offset."""

    is_kinked = True

    def __init__(self, K: Map, offset: Tensor, weights: Tensor, shape: tuple[int, ...], atom: Atom) -> None:
        super().__init__(K)
        self.offset = offset
        self.weights = weights
        self.shape = shape
        self.width = math.prod(shape)
        self.atom = atom
        self.name, self._totals = atom.name, weights.sum(1) if weights.ndim > 1 else weights

    def prox(self, v: Tensor, sigma: Tensor) -> Tensor:
        return self._project_dual(v.addcmul(sigma, self.offset))

    def value(self, image: Tensor) -> Tensor:
        return self.weights.flatten() @ self.atom((image + self.offset).reshape(-1, *self.shape)).flatten()

    def contact(self, image: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return -self.offset, self._project_dual(y)

    def gap(self, image: Tensor, tangency: Tensor, y: Tensor) -> Tensor:
        return self.value(image) - y @ (image - tangency)

    def kink_weights(self) -> Tensor:
        return (self._totals / self.width).repeat_interleave(self.width)

    def along(self, y: Tensor) -> Tensor:
        groups = y.reshape(-1, self.width)
        return (groups - groups.mean(1, keepdim=True)).reshape(-1) if self.atom.has_fixed_dual_sum else y

    def extent(self, image: Tensor) -> Tensor:
        size = self.value(image).abs()
        return size.minimum(self.spread(image)) if self.atom.has_fixed_dual_sum else size

    def spread(self, image: Tensor) -> Tensor:
        if not self.atom.has_fixed_dual_sum:
            return super().spread(image)
        groups = (image + self.offset).reshape(-1, self.width)
        return self._totals @ (groups.amax(1) - groups.amin(1))

    def _project_dual(self, y: Tensor) -> Tensor:
        return self.atom.project_dual(y.reshape(-1, *self.shape), self.weights).reshape(-1)


class InSet(Term):
    """The constraint that Kx + offset lies in a set that is known by its projection."""

    is_constraint = True

    def __init__(self, K: Map, offset: Tensor, project: Function, width: int) -> None:
        super().__init__(K)
        self.offset, self.project, self.width = offset, project, width

    def prox(self, v: Tensor, sigma: Tensor) -> Tensor:
        outside = v / sigma + self.offset
        return sigma * (outside - self.project(outside))


def norm_inf_of(values: Tensor) -> Tensor:
    return values.abs().max() if values.numel() else values.new_zeros(())


def small_step(image: Tensor, y: Tensor) -> Tensor:
    """A dual step size that hardly changes y, yet changes it by more than rounding error."""
    kind, size = torch.finfo(y.dtype), norm_inf_of(image)
    return (kind.eps**0.25 * norm_inf_of(y) / size.where(size > 0, 1.0)).clamp(min=least_step(y))


def least_step(like: Tensor) -> float:
    """A step size that stands for 0, and whose powers do not underflow."""
    return torch.finfo(like.dtype).tiny ** 0.25


def on_simplices(groups: Tensor, totals: Tensor) -> Tensor:
    """The projection of each row on the simplex with its total."""
    return project_on_simplices(groups, totals[:, None])
