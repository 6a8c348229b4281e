"""A point of the problem without slacks, and the exact line search that leads to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp.solvers.margin_newton.samples import Samples
from torchfp.tensors import norm

TINY = 1e-300
_LINE_STEPS = 60


@dataclass(frozen=True)
class Iterate:
    """Weights w, in float64.

    The shortfalls 1 - ⟨zᵢ, w⟩ are updated and never recomputed. That saves a pass over the data, and it lets the
    multipliers cᵢ·shortfall converge where a large cost would magnify the rounding of w.
    """

    w: Tensor
    shortfalls: Tensor
    active: Tensor  # the rows that fall short
    multipliers: Tensor  # of those rows
    gradient: Tensor
    objective: float
    scale: float  # what the gradient is measured against

    @classmethod
    def at(cls, samples: Samples, w: Tensor, shortfalls: Tensor) -> Iterate:
        active = (shortfalls > 0).nonzero().flatten()
        short = shortfalls[active]
        multipliers = samples.costs[active] * short
        loss, terms = samples.sums(multipliers @ short, multipliers.square() @ samples.squares[active])
        square = (w @ w).item()
        # ‖x‖, unless the features are so small that w would be lost beside the slacks.
        scale = math.sqrt(square + min(loss, terms))
        gradient = w - samples.combine(active, multipliers)
        return cls(w, shortfalls, active, multipliers, gradient, (square + loss) / 2, max(scale, TINY))

    @classmethod
    def on_ray(cls, samples: Samples, w: Tensor) -> Iterate:
        """The best multiple of w, so that no start is worse than 0."""
        origin, shortfalls = torch.zeros_like(w), torch.ones_like(samples.costs)
        if not w.any():
            return cls.at(samples, origin, shortfalls)
        return cls._best_along(samples, origin, shortfalls, w / w.abs().max())

    @property
    def stationarity(self) -> float:
        return norm(self.gradient) / self.scale

    def moved(self, samples: Samples, direction: Tensor) -> Iterate:
        return self._best_along(samples, self.w, self.shortfalls, direction)

    @classmethod
    def _best_along(cls, samples: Samples, w: Tensor, shortfalls: Tensor, direction: Tensor) -> Iterate:
        gains = samples.times(direction)
        length = _line_search(
            samples, shortfalls, gains, (w @ direction).item(), (direction @ direction).item()
        )
        return cls.at(samples, w.add(direction, alpha=length), shortfalls.sub(gains, alpha=length))


def _line_search(samples: Samples, shortfalls: Tensor, gains: Tensor, inner: float, square: float) -> float:
    """The zero of the slope along a line, which is increasing and piecewise linear: Newton in a bracket."""
    low, high, length = 0.0, math.inf, 1.0
    for _ in range(_LINE_STEPS):
        pull, curvature = samples.line_sums(shortfalls, gains, length)
        slope = inner + length * square - pull
        guess = length - slope / max(square + curvature, TINY)
        if abs(guess - length) <= 1e-9 * length:
            return guess
        low, high = (length, high) if slope < 0 else (low, length)
        if guess <= 0 and low == 0 and inner >= samples.line_sums(shortfalls, gains, 0.0)[0]:
            break
        length = guess if low < guess < high else (low + high) / 2
    return low
