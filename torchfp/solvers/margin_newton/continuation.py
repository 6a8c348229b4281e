"""Newton steps along a path of rising costs.

With a large C on data that are nearly separable, every line search ends at the next row's margin, and Newton's method
gains one row a step. The solution for a lower cost has nearly the right rows, so each stage takes only a few steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchfp.solvers.margin_newton.iterate import MarginIterate, Method
from torchfp.solvers.margin_newton.primal import best_on_ray, iterate_at
from torchfp.structure.samples import Samples

_FIRST_CAP = 100.0  # the limit on cᵢ‖zᵢ‖² in the first stage
_GROWTH = 10.0
_STAGE_STEPS, _STAGE_STATIONARITY = 15, 1e-2


class Continuation:
    """A primal Newton method on costs that are capped at `cap`/‖zᵢ‖², where the cap grows from stage to stage."""

    struggling = False

    def __init__(self, samples: Samples, newton: Callable[[Samples], Method], w: Tensor) -> None:
        self.samples, self.newton = samples, newton
        self._enter(_FIRST_CAP)
        self.iterate: MarginIterate = best_on_ray(self.stage.samples, w)
        self.name = f"{self.stage.name}, rising C"

    def advance(self, iterate: MarginIterate) -> MarginIterate:
        self.iterate = reached = self.stage.advance(self.iterate)
        if not self.capped:
            return reached
        self.steps += 1
        if reached.stationarity <= _STAGE_STATIONARITY or self.steps >= _STAGE_STEPS:
            self._enter(_GROWTH * self.cap)
            self.iterate = iterate_at(self.stage.samples, reached.w, reached.shortfalls)
        return replace(iterate_at(self.samples, reached.w, reached.shortfalls), merit=math.inf)

    def _enter(self, cap: float) -> None:
        samples, self.cap, self.steps = self.samples, cap, 0
        costs = samples.costs.minimum(cap / samples.squares)
        self.capped = samples.sums((costs < samples.costs).sum())[0] > 0
        self.stage = self.newton(samples.with_costs(costs))
