"""Weights with their multipliers, and what a method must do with them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torchfp.solvers.margin_newton.samples import Samples

TINY = 1e-300


@dataclass(frozen=True)
class Iterate:
    """Everything is float64.

    The shortfalls 1 - ⟨zᵢ, w⟩ are updated and never recomputed. That saves a pass over the data, and it lets the
    multipliers converge where a large cost would magnify the rounding of w.
    """

    w: Tensor
    shortfalls: Tensor
    active: Tensor  # the rows that have a multiplier
    multipliers: Tensor  # of those rows
    objective: float
    merit: float  # what the method lowers in every step; infinite while it is on the way by another measure
    stationarity: float  # the method's own estimate, which only tells when to measure


class Method(Protocol):
    name: str
    samples: Samples
    struggling: bool  # whether its last system or search was left unfinished

    def advance(self, iterate: Iterate) -> Iterate: ...


def gradient_scale(square: float, slack_square: float, terms: float) -> float:
    """What w - Σ αᵢzᵢ is measured against, given ‖w‖², ‖ξ‖² and Σ ‖αᵢzᵢ‖².

    It is ‖x‖, unless the features are so small that w would be lost beside the slacks.
    """
    return max(math.sqrt(square + min(slack_square, terms)), TINY)
