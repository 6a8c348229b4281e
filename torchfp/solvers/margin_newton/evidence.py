"""The measurements behind `solved`: in float64, on the user's data, at the x that is returned."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp.solvers.margin_newton.iterate import TINY, Iterate, gradient_scale
from torchfp.solvers.margin_newton.samples import Samples


@dataclass(frozen=True)
class Evidence:
    multipliers: Tensor  # one for each row, none negative
    distances: Tensor  # from x to each row's half-space
    violated: int  # the number of rows that are farther than tol
    optimality: float  # the larger of the relative stationarity and the relative duality gap

    def proves(self, tol: float) -> bool:
        return self.optimality <= tol and not self.violated


def point_of(samples: Samples, iterate: Iterate, dtype: torch.dtype) -> Tensor:
    x = torch.cat([iterate.w, iterate.shortfalls])
    x[samples.width :].clamp_(min=0).div_(samples.softness)
    return x.to(dtype)


def measure(samples: Samples, iterate: Iterate, x: Tensor, tol: float, mend: bool = False) -> tuple[Tensor, Evidence]:
    """x and its evidence. With `mend`, slacks first grow where rounding has left a row violated."""
    w, slacks = x[: samples.width].double(), x[samples.width :]
    shortfalls = 1 - samples.times(w)
    if mend:
        needed = (shortfalls / samples.softness).to(x.dtype)
        violated = shortfalls - samples.softness * slacks > tol * samples.norms
        slacks = torch.where(violated, needed.nextafter(needed.new_tensor(math.inf)), slacks)
        x = torch.cat([x[: samples.width], slacks])
    slacks = slacks.double()
    excess = shortfalls - samples.softness * slacks
    distances = excess.clamp(min=0) / samples.norms
    multipliers = torch.zeros_like(slacks).index_copy_(0, iterate.active, iterate.multipliers)
    implied, least = samples.softness * multipliers, shortfalls.clamp(min=0) / samples.softness
    slack_square, loss, terms, slack_residual, complementarity, loss_gap, violated_rows = samples.sums(
        slacks @ slacks,
        least @ least,
        multipliers.square() @ samples.squares,
        torch.dist(slacks, implied) ** 2,
        multipliers @ excess.abs(),
        torch.dist(least, implied) ** 2 - 2 * multipliers @ shortfalls.clamp(max=0),
        len(distances) - torch.count_nonzero(distances <= tol),
    )
    left = w - samples.combine(iterate.active, iterate.multipliers)
    square, residual = samples.dot(w, w), math.sqrt(samples.dot(left, left))
    size = max(square + slack_square, TINY)
    stationarity = math.hypot(residual / gradient_scale(square, slack_square, terms), math.sqrt(slack_residual / size))
    # Both gaps are sums of terms that are never negative, so nothing cancels. The second gives w its exact slacks:
    # beside a long row, a violation within tol could hide a large loss.
    gap = (residual * residual + slack_residual + 2 * complementarity) / size
    weights_gap = (residual * residual + loss_gap) / max(square + loss, TINY)
    errors = (stationarity, gap, weights_gap)
    optimality = max(errors) if math.isfinite(sum(errors) + size) else math.inf
    return x, Evidence(multipliers, distances, int(violated_rows), optimality)
