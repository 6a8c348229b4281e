"""The measurements behind `solved`: in float64, on the user's data, at the x that is returned."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp.solvers.margin_newton.iterate import TINY, Iterate
from torchfp.solvers.margin_newton.samples import Samples
from torchfp.tensors import norm


@dataclass(frozen=True)
class Evidence:
    multipliers: Tensor  # one for each row, none negative
    distances: Tensor  # from x to each row's half-space
    violated: int  # the number of rows that are farther than tol
    stationarity: float
    gap: float

    @property
    def optimality(self) -> float:
        return max(self.stationarity, self.gap) if math.isfinite(self.stationarity + self.gap) else math.inf


def point_of(samples: Samples, iterate: Iterate, dtype: torch.dtype) -> Tensor:
    return torch.cat([iterate.w, iterate.shortfalls.clamp(min=0).div_(samples.softness)]).to(dtype)


def measure(
    samples: Samples, iterate: Iterate, x: Tensor, tol: float, mend: bool = False
) -> tuple[Tensor, Evidence]:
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
    slack_residual, slack_square, complementarity, violated_rows = samples.sums(
        (slacks - samples.softness * multipliers).square().sum(),
        slacks @ slacks,
        multipliers @ excess.abs(),
        (~(distances <= tol)).sum(),
    )
    # The gradient is iterate.w - Σ multiplier·z, summed afresh from the data at every iterate.
    weight_residual = norm(iterate.gradient + (w - iterate.w))
    square = max(norm(w) ** 2 + slack_square, TINY)
    stationarity = math.hypot(weight_residual / iterate.scale, math.sqrt(slack_residual / square))
    gap = (weight_residual * weight_residual + slack_residual + 2 * complementarity) / square
    return x, Evidence(multipliers, distances, int(violated_rows), stationarity, gap)
