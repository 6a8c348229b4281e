"""Tangents and curvature of a Sublevel. With both, the rounds are Newton's method on its boundary."""

from __future__ import annotations

import contextlib

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp import autodiff
from torchfp.operators import Cuts, Sublevel
from torchfp.operators.custom import LocalSublevel
from torchfp.operators.cuts import largest
from torchfp.solvers.active_cuts.curvature import Curvature
from torchfp.solvers.active_cuts.field import Space, differenced_curvature, traced_curvature
from torchfp.tensors import flat_host


class SublevelCuts:
    def __init__(self, operator: Sublevel, space: Space) -> None:
        self.operator, self.space = operator, space
        self.is_smooth = False  # whether c showed curvature
        self.shape: tuple[int, ...] = ()
        self.known: ndarray | None = None  # a point where c and its gradient are finite
        self.point: ndarray | None = None  # where the last tangents were taken

    def begin(self, candidates: list[ndarray]) -> None:
        for x in candidates:
            local = LocalSublevel(self.operator, self.space.tensor(x))
            self.shape = tuple(local.output.shape)
            if local.values.isfinite().all():
                self.known = x
                return

    def tangents(self, x: ndarray, active: ndarray, threshold: float) -> Cuts:
        """Tangents of the active entries of c and of the most violated ones, at x or as near as c is finite."""
        with contextlib.suppress(FloatingPointError):
            return self._tangents_at(x, x, active, threshold)
        if self.known is not None:
            finite, beyond = self.known, x
            for _ in range(200):
                middle = (finite + beyond) / 2
                try:
                    cuts = self._tangents_at(middle, x, active, threshold)
                except FloatingPointError:
                    beyond = middle
                    continue
                if (cuts.distances(x) > threshold).any():
                    return cuts
                finite = middle
        raise FloatingPointError("a Sublevel's c or its gradient is not finite")

    def curvature(self, keys: ndarray, multipliers: ndarray, floor: ndarray, ceiling: ndarray) -> Curvature | None:
        """The Hessian of Σ multipliers·c where the last tangents were taken."""
        found = None
        if self.point is not None and multipliers.any():
            weights = torch.from_numpy(np.bincount(keys, multipliers, minlength=int(np.prod(self.shape))))
            found = self._hessian(self.point, weights, floor, ceiling)
        self.is_smooth = found is not None and bool(found.sizes.any())
        return found if self.is_smooth else None

    def _hessian(self, point: ndarray, weights: Tensor, floor: ndarray, ceiling: ndarray) -> Curvature | None:
        if self.operator.gradient is None:
            with contextlib.suppress(RuntimeError), autodiff.recording(self.space.tensor(point)) as leaf:
                values = autodiff.trace(self.operator.c, leaf.clone()).flatten()
                (slope,) = torch.autograd.grad(values, leaf, weights.to(values).clone(), create_graph=True)
                return traced_curvature(slope, leaf, symmetric=True) if slope.requires_grad else None

        def slope_at(x: ndarray) -> ndarray:
            return flat_host(LocalSublevel(self.operator, self.space.tensor(x)).combine(weights[None]))

        return differenced_curvature(slope_at, point, floor, ceiling, True, self.space.eps)

    def _tangents_at(self, point: ndarray, x: ndarray, active: ndarray, threshold: float) -> Cuts:
        local = LocalSublevel(self.operator, self.space.tensor(point))
        cuts = local.tangents(np.union1d(local.violated(), active[active < len(local.values)]))
        assert cuts.keys is not None
        wanted = np.isin(cuts.keys, active)
        wanted[largest(cuts.distances(x), max(len(x), 50), threshold)] = True
        self.known = self.point = point
        return cuts[np.flatnonzero(wanted)]
