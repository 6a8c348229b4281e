"""Tangents and curvature of a set that is known only through a cutter.

Cuts alone leave x wrong by the square root of the violation. Where the boundary is smooth, finite differences of the
cutter's direction give its curvature, and the rounds become Newton's method.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchfp.inputs.tensors import flat_host
from torchfp.operators import Cuts, Operator
from torchfp.solvers.active_cuts.inner_tolerance import InnerTolerance
from torchfp.structure.curvature import Curvature, probe_curvature
from torchfp.structure.space import Space
from torchfp.trace.autodiff import ERROR_GROWTH

_NO_BETTER = 1e-6  # of the probe's height: a shallower cut beside the last one adds nothing
_STEP = 1e-2  # of the probe's height, so that differences stay outside the set
_DIFFERENCE_NOISE = 1e-4  # the relative error that those differences have
_CORNER = 0.02  # radians over the probe's height; no smooth boundary turns that fast
_LINEAR = 0.01  # forward and backward differences agree to this on a smooth boundary
_CURVATURE_MARGIN = 1e-3  # covers the error of the differences
_MEASURABLE_DEPTH = 1e4  # times the rounding of x
_MOST_OF_THE_WAY = 0.9  # so that the nearer point is still outside the set


class CutterCuts:
    def __init__(self, operator: Operator, space: Space, inner_tolerance: InnerTolerance) -> None:
        self.operator, self.space, self.inner_tolerance = operator, space, inner_tolerance
        self.point: ndarray | None = None  # where the last tangent was taken
        self.normal: ndarray | None = None
        self.is_smooth = False

    def tangents(self, x: ndarray, active: ndarray, threshold: float) -> Cuts:
        """The cut at x, if it is deeper than `threshold`, or a fresh tangent in place of an `active` one."""
        cuts = self._deepened(self._cut(x), x)
        cuts = cuts[np.flatnonzero(cuts.distances(x) > threshold)]
        if self.is_smooth and len(active) and self.point is not None and self.normal is not None:
            height = math.sqrt(math.prod(self._lengths(x)))
            if np.linalg.norm(x - self.point) <= height:
                cuts = cuts[np.flatnonzero(cuts.distances(x) > _NO_BETTER * height)]  # a new normal would be no better
            elif len(cuts) == 0:
                cuts = self._cut(x + height * self.normal)
            self.point = x
        if len(cuts):
            self.point, self.normal = x, cuts.A[0]
        return replace(cuts, keys=np.zeros(len(cuts), dtype=np.int64))

    def curvature(self, keys: ndarray, multipliers: ndarray) -> Curvature | None:
        """The boundary's curvature at the last tangent, times its multipliers; None at a corner or a flat part."""
        self.is_smooth = False
        if self.point is None or self.normal is None or not multipliers.any():
            return None
        # Far enough out for the direction to be accurate, with steps short enough to stay outside.
        rounding, length = self._lengths(self.point)
        height = math.sqrt(length * math.sqrt(rounding * length))
        probe, step = self.point + height * self.normal, _STEP * height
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
        mean_curvature = np.linalg.norm(forward) / (weight * np.linalg.norm(trial))
        is_flat, is_corner = (
            mean_curvature * step < ERROR_GROWTH * rounding / height,
            mean_curvature * height > _CORNER / len(probe) ** 0.5,
        )
        is_linear = np.linalg.norm(forward + backward) < _LINEAR * np.linalg.norm(forward)
        if is_flat or is_corner or not (is_linear and trial @ forward > 0):
            return None
        size = len(probe)
        found = probe_curvature(
            turn, lambda: np.array([turn(unit) for unit in np.eye(size)]), size, True, _DIFFERENCE_NOISE
        )
        self.is_smooth = found is not None
        return found and found.shifted(np.full(size, _CURVATURE_MARGIN * weight * mean_curvature))

    def _deepened(self, cuts: Cuts, x: ndarray) -> Cuts:
        """A deeper cut, from a point nearer to the set, if the cutter moves only a small share of the way."""
        if len(cuts) == 0:
            return cuts
        normal, depth = cuts.A[0], cuts.distances(x)[0]
        if depth < _MEASURABLE_DEPTH * self._lengths(x)[0]:
            return cuts
        left = np.linalg.norm(self._move(x - depth * normal)) / depth
        if not 0.5 < left < 1:
            return cuts
        deeper = self._cut(x - _MOST_OF_THE_WAY * depth / (1 - left) * normal)
        return deeper if (deeper.distances(x) > depth).any() else cuts

    def _lengths(self, x: ndarray) -> tuple[float, float]:
        """The rounding error of x, and the length over which the boundary may curve. Probes lie between the two."""
        size = float(np.linalg.norm(x)) or 1.0
        return self.space.eps * size, min(size, self.inner_tolerance.longest)

    def _cut(self, x: ndarray) -> Cuts:
        return self.space.ask(self.operator, lambda point: self.operator.cuts(point, 1), x)

    def _move(self, x: ndarray) -> ndarray:
        return self.space.ask(self.operator, lambda point: flat_host(point) - flat_host(self.operator(point)), x)

    def _direction(self, x: ndarray) -> ndarray:
        move = self._move(x)
        return move / np.linalg.norm(move)
