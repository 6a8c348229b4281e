"""Telling steps that converge from steps that keep their length along a weak slope, or grow without bound."""

from __future__ import annotations

import numpy as np

MOVING = 1e-5  # a relative step above this is more than the end of convergence
_UNSHRINKING = 0.99  # of the last move
_OPEN_SHARE = 1e-3  # of the move must go where no bound will ever stop it
_RUNAWAY_STEPS = 10  # in a row; twice as many where Newton's method itself may take long steps
_FAR, BEYOND_DIGITS = 1e6, 1e15  # times the first length


class Drift:
    """Counts of the Newton steps in a row that have not shrunk, and that have not grown."""

    def __init__(self) -> None:
        self._runaway, self._steady, self._last_size = 0, -1, np.inf
        self.runaway_size = 0.0  # of the last move, if it was no shorter than the one before

    def record(self, size: float, open_size: float, step: float, is_undamped: bool, has_end: bool) -> None:
        """Count a move of length `size`, of which `open_size` is toward no bound, and which is `step` relative to x.

        It `has_end` if the field is known to change its sign somewhere ahead.
        """
        keeps_going = size >= _UNSHRINKING * self._last_size and step > MOVING and open_size > _OPEN_SHARE * size
        self._runaway = self._runaway + 1 if keeps_going and not has_end else 0
        self._steady = self._steady + 1 if is_undamped and size < 2 * self._last_size else 0
        self._last_size, self.runaway_size = size, size * keeps_going

    @property
    def is_steady(self) -> bool:
        """Whether steps have stopped growing as the proximal term shrank. If they grow, it was hiding a weak slope."""
        return self._steady >= 2

    def is_unbounded(self, growth: float, is_proximal: bool) -> bool:
        if is_proximal:
            return growth > BEYOND_DIGITS or (self._runaway >= _RUNAWAY_STEPS and growth > _FAR)
        return self._runaway >= 2 * _RUNAWAY_STEPS and growth > BEYOND_DIGITS
