"""A ball as a tangent plane and a curvature, so that inner methods for rows can take it."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.operators import Cuts
from torchfp.structure.curvature import Curvature


class BallCuts:
    is_smooth = True

    def __init__(self, center: ndarray, radius: float) -> None:
        self.center, self.radius = center, radius
        self.point: ndarray | None = None  # where the last tangent touches

    def tangents(self, x: ndarray, active: ndarray, threshold: float) -> Cuts:
        length = np.linalg.norm(x - self.center)
        if length == 0 or (length <= self.radius + threshold and len(active) == 0):
            return Cuts.none(len(x))
        normal = (x - self.center) / length
        self.point = self.center + self.radius * normal
        return Cuts(normal[None], np.array([-np.inf]), np.array([normal @ self.point]), np.zeros(1, dtype=np.int64))

    def curvature(self, keys: ndarray, multipliers: ndarray) -> Curvature | None:
        if self.point is None or not multipliers.any():
            return None
        return Curvature(np.full(len(self.center), multipliers.sum() / self.radius))
