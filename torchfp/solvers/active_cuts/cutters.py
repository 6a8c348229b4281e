"""Tangents and curvature of a set that is known only through a cutter.

Cuts alone leave x wrong by the square root of the violation. Where the boundary is smooth, differences of the
cutter's direction give its curvature, and the rounds become Newton's method.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchfp.operators import Cuts, Operator
from torchfp.solvers.active_cuts.curvature import Curvature, probe_curvature
from torchfp.solvers.active_cuts.field import Space
from torchfp.tensors import flat_host


class CutterCuts:
    def __init__(self, operator: Operator, space: Space) -> None:
        self.operator, self.space = operator, space
        self.point: ndarray | None = None  # where the last tangent was taken
        self.normal: ndarray | None = None
        self.is_smooth = False

    def tangents(self, x: ndarray, active: ndarray, threshold: float) -> Cuts:
        cuts = self._deepened(self._cut(x), x)
        cuts = cuts[np.flatnonzero(cuts.distances(x) > threshold)]
        if self.is_smooth and len(active) and self.point is not None and self.normal is not None:
            height = self.space.eps**0.5 * np.linalg.norm(x)
            if np.linalg.norm(x - self.point) <= height:
                cuts = cuts[np.flatnonzero(cuts.distances(x) > 1e-6 * height)]  # a new normal would be no better
            elif len(cuts) == 0:
                cuts = self._cut(x + height * self.normal)
            self.point = x
        if len(cuts):
            self.point, self.normal = x, cuts.A[0]
        return replace(cuts, keys=np.zeros(len(cuts), dtype=np.int64))

    def curvature(self, keys: ndarray, multipliers: ndarray, floor: ndarray, ceiling: ndarray) -> Curvature | None:
        self.is_smooth = False
        if self.point is None or self.normal is None or not multipliers.any():
            return None
        # Far enough out for the direction to be accurate, with steps short enough to stay outside.
        height = self.space.eps**0.25 * (np.linalg.norm(self.point) or 1.0)
        probe, step, noise = self.point + height * self.normal, 1e-2 * height, 1e-4
        normal, weight = self._direction(probe), multipliers.sum()

        def turn(vector: ndarray) -> ndarray:
            along = vector - (vector @ normal) * normal
            length = np.linalg.norm(along)
            if length == 0:
                return along
            change = self._direction(probe + step / length * along) - normal
            return (change - (change @ normal) * normal) * (weight * length / step)

        trial = np.random.default_rng(0).standard_normal(len(probe))
        forward, backward = turn(trial), turn(-trial)
        bend = np.linalg.norm(forward) / (weight * np.linalg.norm(trial))
        is_flat, is_corner = (bend * step < 100 * self.space.eps**0.75, bend * height > 0.02 / len(probe) ** 0.5)
        is_linear = np.linalg.norm(forward + backward) < 0.01 * np.linalg.norm(forward)
        if is_flat or is_corner or not (is_linear and trial @ forward > 0):
            return None
        size = len(probe)
        found = probe_curvature(turn, lambda: np.array([turn(unit) for unit in np.eye(size)]), size, True, noise)
        self.is_smooth = found is not None
        return found and found.shifted(np.full(size, 1e-3 * weight * bend))  # covers the error of the differences

    def _deepened(self, cuts: Cuts, x: ndarray) -> Cuts:
        """A timid cutter moves a small share of the way. Its cut from a point nearer to the set removes much more."""
        if len(cuts) == 0:
            return cuts
        normal, depth = cuts.A[0], cuts.distances(x)[0]
        if depth < 1e4 * self.space.eps * np.linalg.norm(x):
            return cuts
        left = np.linalg.norm(self._move(x - depth * normal)) / depth
        if not 0.5 < left < 1:
            return cuts
        deeper = self._cut(x - 0.9 * depth / (1 - left) * normal)
        return deeper if (deeper.distances(x) > depth).any() else cuts

    def _cut(self, x: ndarray) -> Cuts:
        return self.operator.cuts(self.space.argument(self.operator, x), 1)

    def _move(self, x: ndarray) -> ndarray:
        argument = self.space.argument(self.operator, x)
        return flat_host(argument) - flat_host(self.operator(argument))

    def _direction(self, x: ndarray) -> ndarray:
        move = self._move(x)
        return move / np.linalg.norm(move)
