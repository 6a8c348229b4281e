"""The iterate of a classifier's Newton method, and the interface of such a method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torchfp.structure.samples import Samples


@dataclass(frozen=True)
class MarginIterate:
    """Weights w with their multipliers, all in float64.

    The shortfalls 1 - ⟨zᵢ, w⟩ are updated and never recomputed. That saves a pass over the data, and it lets the
    multipliers converge where a large cost would magnify the rounding of w.
    """

    w: Tensor
    shortfalls: Tensor
    active: Tensor  # the rows that have a multiplier
    multipliers: Tensor  # of those rows
    objective: float
    merit: float  # what the method lowers in every step; infinite while the costs are capped
    stationarity: float  # the method's own estimate, which only tells when to measure


class Method(Protocol):
    name: str
    samples: Samples
    struggling: bool  # whether its last system or search was left unfinished

    def advance(self, iterate: MarginIterate) -> MarginIterate: ...
