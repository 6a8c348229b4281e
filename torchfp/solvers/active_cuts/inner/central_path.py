"""Mehrotra's interior-point method for a monotone field. PIQP and Clarabel take only gradients."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchfp.solvers.active_cuts.inner.faces import RIDGE, on_face, row_gives
from torchfp.solvers.active_cuts.inner.saddle import Saddle, Solve
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem
from torchfp.structure.arrays import TINY, excess, peak

_STEPS = 60
_TO_THE_EDGE = 0.995  # of the step that would end on a bound
_SHORT_STEP, _SHORT_STEPS = 1e-2, 4  # so many such steps in a row mean that there is no path to follow
_FACE_SHOWS, _FACE_AGAIN = 1e-5, 1e-1  # the fall in the error after which the face is tried, first and again
_FACE_PIVOTS = 3
_FIXED = 1e20  # times its stiffness holds a variable whose bounds meet


class CentralPath:
    name = "interior point"

    def solve(self, sub: Subproblem, guess: Solution) -> Solution:
        path, best = _Path(sub), replace(guess, is_partial=False, error=math.inf)
        short_steps, face_below = 0, _FACE_SHOWS * path.gap
        for _ in range(_STEPS):
            try:
                length = path.step()
            except RuntimeError:  # a singular system
                break
            found = path.solution()
            found = replace(found, error=sub.error(found, sharp=True))
            if path.gap <= face_below or _error(found) <= sub.accuracy:
                found, face_below = min(found, on_face(sub, found, _FACE_PIVOTS), key=_error), _FACE_AGAIN * path.gap
            best, short_steps = min(best, found, key=_error), 0 if length > _SHORT_STEP else short_steps + 1
            if _error(best) <= sub.accuracy or short_steps == _SHORT_STEPS or sub.expired():
                break
        return best


class _Path:
    """The variables and the rows have `values`. Each finite side of one has a slack and a force, both positive."""

    def __init__(self, sub: Subproblem) -> None:
        self.sub, self.saddle = sub, Saddle.of(sub)
        lower, upper = np.r_[sub.floor, sub.lower], np.r_[sub.ceiling, sub.upper]
        self.is_equation, self.levels = lower == upper, np.where(lower == upper, lower, 0.0)
        below, above = (np.flatnonzero(np.isfinite(bound) & ~self.is_equation) for bound in (lower, upper))
        self.index, self.signs = np.r_[below, above], np.r_[-np.ones(len(below)), np.ones(len(above))]
        self.bounds = np.r_[lower[below], upper[above]]
        self.gives = np.r_[1 / sub.stiffness, np.maximum(row_gives(sub), TINY)]
        self.x, self.of_equations = np.zeros(sub.size), np.zeros(len(lower))
        # Slacks and forces begin equally large, in the measure that the stiffness gives, and larger than they will end.
        roots = np.sqrt(self.gives)
        size = max(peak(sub.gradient * roots[: sub.size]), peak(excess(0 * lower, lower, upper) / roots)) or 1.0
        self.slacks = np.maximum(self.signs * self.bounds, size * roots[self.index])
        self.forces = size**2 / self.slacks

    @property
    def gap(self) -> float:
        return float(self.slacks @ self.forces) / max(len(self.index), 1)

    def solution(self) -> Solution:
        multipliers = self.of_equations + self._gathered(self.signs * self.forces)
        return Solution(self.x, multipliers[self.sub.size :], multipliers[: self.sub.size])

    def step(self) -> float:
        """Returns the share of Newton's step that it took."""
        size = self.sub.size
        weights = self._gathered(self.forces / self.slacks)
        of_equations = np.r_[np.full(size, _FIXED), np.full(len(weights) - size, 1 / RIDGE)] / self.gives
        weights = np.where(self.is_equation, of_equations, weights)
        weights[size:] = np.clip(weights[size:], RIDGE / self.gives[size:], of_equations[size:])
        solve = self.saddle.factor(weights[:size], 1 / weights[size:])
        _, _, slacks, forces = self._direction(solve, weights, np.zeros(len(self.index)))
        length = self._length(slacks, forces)
        reached = (self.slacks + length * slacks) @ (self.forces + length * forces) / max(len(self.index), 1)
        products = self.gap * min(1.0, reached / max(self.gap, TINY)) ** 3 - length * slacks * forces
        x, of_equations, slacks, forces = self._direction(solve, weights, products)
        length = self._length(slacks / _TO_THE_EDGE, forces / _TO_THE_EDGE)
        if not np.isfinite(x).all():
            raise RuntimeError("the system is singular")
        self.x, self.of_equations = self.x + length * x, self.of_equations + length * of_equations
        self.slacks, self.forces = self.slacks + length * slacks, self.forces + length * forces
        return length

    def _direction(self, solve: Solve, weights: ndarray, products: ndarray) -> tuple[ndarray, ...]:
        """Toward these products of slacks and forces."""
        sub, size, now = self.sub, self.sub.size, self.solution()
        values = np.r_[self.x, sub.A @ self.x]
        missing = self.signs * (self.bounds - values[self.index]) - self.slacks
        # Each multiplier changes by its weight times the change of its value, plus this.
        own = self._gathered(self.signs * ((products - self.forces * missing) / self.slacks - self.forces))
        own += self.is_equation * weights * (values - self.levels)
        residual = sub.field(self.x) + sub.A.T @ now.y + now.bound_y
        step = solve(np.r_[-residual - own[:size], -own[size:] / weights[size:]])
        x, y = step[:size], step[size:]
        slacks = missing - self.signs * np.r_[x, sub.A @ x][self.index]
        of_equations = self.is_equation * np.r_[-residual - sub.H @ x - sub.A.T @ y, y]
        return x, of_equations, slacks, (products - self.forces * slacks) / self.slacks - self.forces

    def _length(self, slacks: ndarray, forces: ndarray) -> float:
        return 1 / float(max((-slacks / self.slacks).max(initial=1.0), (-forces / self.forces).max(initial=1.0)))

    def _gathered(self, of_sides: ndarray) -> ndarray:
        return np.bincount(self.index, of_sides, len(self.gives)).astype(float)


def _error(solution: Solution) -> float:
    return math.inf if solution.error is None else solution.error
