"""How accurately a round works: roughly while cuts are still being found, and ever more finely at the end."""

from __future__ import annotations

import math

from numpy import ndarray

from torchfp.linalg.arrays import norm_inf
from torchfp.structure.reading import SHORTEST_LENGTH

MARGIN = 1e-2  # the search works this far below tol, which leaves room for rounding in the verifier
_FINEST = 1e-14  # no inner method does better in float64
_ROUGH, _ROUGHEST = 1e-4, 1e-2  # for a round that will move the model, and one that only looks for cuts
_AHEAD = 0.1  # a round is this much more accurate than the violation that it must remove, or than the last move


class InnerTolerance:
    """The accuracy that is asked of the inner methods, relative to `length(x)`.

    Attributes:
        roughness: The accuracy that suffices for now.
        final: The accuracy of a round whose answer may become the result.
        longest: A cap on `length`.
    """

    def __init__(self, tol: float, eps: float) -> None:
        self.tol, self.finest = tol, max(_FINEST, MARGIN * eps)
        self.final = max(MARGIN * tol, self.finest)
        self.roughness = _ROUGH
        self.longest = math.inf

    @property
    def accuracy(self) -> float:
        return max(self.roughness, self.final)

    @property
    def is_final(self) -> bool:
        """Whether a round is accurate enough to become the result."""
        return self.roughness <= self.final

    def length(self, x: ndarray) -> float:
        """The size of x, capped once that has proved too coarse: x may be large only because the origin is far away."""
        return min(max(norm_inf(x), SHORTEST_LENGTH), self.longest)

    def follow_violation(self, violation: float, x: ndarray) -> None:
        self.roughness = min(_AHEAD * violation / self.length(x), self.accuracy / _AHEAD, _ROUGHEST)

    def follow_step(self, step: float) -> None:
        """Tighten to the square of a Newton step's length, which preserves quadratic convergence."""
        self.roughness = min(_ROUGH, MARGIN * min(step, 1) ** 2, _AHEAD * self.roughness)

    def finish(self) -> None:
        self.roughness = 0.0

    def sharpen(self, x: ndarray, error: float) -> None:
        """Tighten the final accuracy, after a point that met it but that the verifier found to be off by `error`."""
        length, factor = self.length(x), min(MARGIN, MARGIN * self.tol / error) if error else MARGIN
        if length > 1:
            self.longest = max(1.0, factor * length)
        self.final = max(self.final * min(1.0, max(MARGIN, factor * max(length, 1.0))), self.finest)
