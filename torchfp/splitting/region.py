"""The function g of x whose prox is simple: bounds, sets on disjoint entries, and a separable quadratic cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfp.splitting.maps import Map
from torchfp.splitting.terms import Function, Term, norm_inf_of, on_simplices

_FAR_OUT = 1e6  # times the radius. A projection from farther out would lose too many digits


@dataclass(frozen=True)
class Part:
    """`x[index]` lies in a set: in simplices with these `totals` along the last dimension, or in any other."""

    index: Tensor
    project: Function
    totals: Tensor | None = None

    @classmethod
    def of_simplices(cls, index: Tensor, totals: Tensor) -> Part:
        return cls(index, lambda groups: on_simplices(groups, totals), totals)


class Region:
    """g(x) = linear·x + Σ curvature·x²/2 within the bounds and the `parts`.

    The entries of a part have no bounds besides. They share one curvature and step size, so the prox is a projection.
    """

    def __init__(self, floor: Tensor, ceiling: Tensor) -> None:
        self.floor, self.ceiling, self.parts = floor, ceiling, list[Part]()
        self._outer = floor, ceiling  # the bounds of the entries that are in no part
        self.linear, self.curvature = torch.zeros_like(floor), torch.zeros_like(floor)

    def add(self, part: Part) -> None:
        self.parts.append(part)
        (floor, ceiling), index = self._outer, part.index.flatten()
        self._outer = floor.index_fill(0, index, -math.inf), ceiling.index_fill(0, index, math.inf)

    def restricted(self, index: Tensor) -> Region:
        """The region of the entries in `index`, without the cost. Each part must lie within them or outside."""
        region = Region(self.floor[index], self.ceiling[index])
        positions = torch.full_like(self.floor, -1, dtype=index.dtype)
        positions[index] = torch.arange(len(index), device=index.device)
        for part in self.parts:
            own = positions[part.index]
            if part.totals is None and own.min() >= 0:
                region.add(replace(part, index=own))
            elif part.totals is not None and (kept := own[:, 0] >= 0).any():
                region.add(Part.of_simplices(own[kept], part.totals[kept]))
        return region

    def along(self, move: Tensor) -> Tensor:
        """A move projected on the directions that keep the sum over each simplex."""
        for part in self.parts:
            if part.totals is not None:
                own = move[part.index]
                move = move.index_copy(0, part.index.flatten(), (own - own.mean(1, keepdim=True)).flatten())
        return move

    def bound_multipliers(self, x: Tensor, slopes: Tensor) -> Tensor:
        """For the gradient `slopes`, the multiplier of each bound that is active at x, those of the
        simplices included.
        """
        found = slopes * (((x <= self.floor) & (slopes > 0)) | ((x >= self.ceiling) & (slopes < 0)))
        for part in self.parts:
            if part.totals is not None:
                own = slopes[part.index]
                found[part.index] = (own - own.amin(1, keepdim=True)) * (x[part.index] <= 0)
        return found

    def project(self, x: Tensor) -> Tensor:
        x = x.clamp(*self._outer)
        for part in self.parts:
            x.index_copy_(0, part.index.flatten(), part.project(x[part.index]).flatten())
        return x

    def slope(self, x: Tensor) -> Tensor:
        """The gradient of the cost."""
        return self.linear.addcmul(self.curvature, x)

    def cost(self, x: Tensor) -> Tensor:
        return x @ self.linear.addcmul(self.curvature, x, value=0.5)

    def group_max(self, weights: Tensor) -> Tensor:
        """The weights, with each replaced by the largest in its part, or in its simplex."""
        for part in self.parts:
            own = weights[part.index]
            largest = own.max() if part.totals is None else own.amax(1, keepdim=True)
            weights = weights.index_copy(0, part.index.flatten(), largest.expand_as(own).flatten())
        return weights

    def gap_bound(self, x: Tensor, residual: Tensor, radius: Tensor | float, weights: Tensor | float = 1.0) -> Tensor:
        """An upper bound on -(residual·d + Σ curvature·d²/2) over feasible moves d from x.

        Entries whose best move is within the radius count exactly. The others move by the radius, in the weighted norm.
        """
        moves = (
            (-residual / self.curvature).nan_to_num_(0.0, math.inf, -math.inf).clamp_(self.floor - x, self.ceiling - x)
        )
        residual, total = residual.clone() if self.parts else residual, x.new_zeros(())
        for part in self.parts:
            total = total + self._gap_bound_in(
                part, x, residual, radius / (weights if isinstance(weights, float) else weights[part.index].min())
            )
            moves[part.index] = residual[part.index] = 0
        is_far = moves.abs() * weights > radius
        moves.masked_fill_(is_far, 0.0)
        near = -moves @ residual.addcmul(self.curvature, moves, value=0.5)
        return total + near + (radius * (residual * is_far / weights).norm()).nan_to_num(0.0, math.inf)

    def _gap_bound_in(self, part: Part, x: Tensor, residual: Tensor, radius: Tensor | float) -> Tensor:
        own = x[part.index]
        slopes = residual[part.index]
        curvature = self.curvature[part.index].min()
        if part.totals is not None:
            return ((slopes - slopes.amin(1, keepdim=True)) * own).sum()
        step, bounds = (radius / slopes.norm()).nan_to_num(0, 0), []
        for _ in range(2):  # any step gives a bound. The best is one whose projection moves as far as the radius
            step = step.minimum(1 / curvature)
            move = part.project(own - step * slopes) - own
            unexplored = (1 / step - curvature).nan_to_num(0, 0).clamp(min=0) * move.norm() * (radius + move.norm())
            bounds.append(unexplored - (move * (slopes + curvature / 2 * move)).sum())
            step = step * (radius / move.norm()).clamp(max=_FAR_OUT)
        return torch.minimum(*bounds)


class Opponent(Term):
    """The maximum of y·(Kx + offset) over y in a region: the other player of a zero-sum game."""

    is_kinked = True

    def __init__(self, K: Map, offset: Tensor, region: Region) -> None:
        super().__init__(K)
        self.offset, self.region = offset, region
        self.width = self.size if region.parts else 1

    def prox(self, v: Tensor, sigma: Tensor) -> Tensor:
        return self.region.project(v.addcmul(sigma, self.offset))

    def contact(self, image: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return image, self.region.project(y)

    def typical_slopes(self, image: Tensor) -> Tensor:
        return self.region.project(image / norm_inf_of(image).clamp(min=torch.finfo(image.dtype).tiny))

    def along(self, y: Tensor) -> Tensor:
        return self.region.along(y)

    def extent(self, image: Tensor) -> Tensor:
        return image.new_tensor(math.inf)

    def gap(self, image: Tensor, tangency: Tensor, y: Tensor) -> Tensor:
        return self.region.gap_bound(y, -(image + self.offset), y.norm().clamp(min=1.0))
