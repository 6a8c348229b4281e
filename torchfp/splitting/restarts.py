"""The restart criteria of PDLP (Applegate et al., 2021), applied to the fixed-point residual (Lu and Yang, 2024)."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass
class Epoch:
    """The steps since the last restart. The residual is ‖z⁺ - z‖ in the norm in which the PDHG step is nonexpansive."""

    sufficient_reduction: float = 0.2
    necessary_reduction: float = 0.8  # enough if the residual has begun to rise
    longest_share: float = 0.36  # of all steps so far
    forbidden_growth: float = 5.0  # with steps that are short enough, the residual never grows

    steps: int = 0
    first: float = math.nan
    last: float = math.inf

    def has_failed(self, residual: float, distance: float) -> bool:
        """Whether the residual, or x's `distance` from the anchor, has grown more than a nonexpansive step allows."""
        longest = max(residual, distance / (2 * (self.steps + 1)))
        return not residual < math.inf or longest > self.forbidden_growth * self.first > 0

    def steps_left(self, all_steps: int) -> float:
        """The number of steps until the epoch's length alone forces a restart."""
        return (self.longest_share * all_steps - self.steps) / (1 - self.longest_share) + 1

    def is_over(self, residual: float, all_steps: int) -> bool:
        """Note this residual, and return whether to restart."""
        before, self.last = self.last, residual
        if math.isnan(self.first):
            self.first = residual
            return False
        has_turned = before < residual <= self.necessary_reduction * self.first
        return (
            has_turned
            or residual <= self.sufficient_reduction * self.first
            or self.steps >= self.longest_share * all_steps
        )
