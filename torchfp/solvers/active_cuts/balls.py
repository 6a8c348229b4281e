"""A ball as its tangent and curvature, which lets the exact inner methods take it."""

from __future__ import annotations

import numpy as np
import torch
from numpy import ndarray

from torchfp.operators import Ball, Cuts
from torchfp.solvers.active_cuts.curvature import Curvature
from torchfp.solvers.active_cuts.field import Space
from torchfp.tensors import flat_host


class BallCuts:
    is_smooth = True

    def __init__(self, ball: Ball, space: Space) -> None:
        like = torch.empty(space.shape, dtype=torch.float64)
        self.center, self.radius = flat_host(ball.center_like(like).expand(space.shape)), ball.radius.item()
        self.point: ndarray | None = None  # where the last tangent touches

    def tangents(self, x: ndarray, active: ndarray, threshold: float) -> Cuts:
        length = np.linalg.norm(x - self.center)
        if length == 0 or (length <= self.radius + threshold and len(active) == 0):
            return Cuts.none(len(x))
        normal = (x - self.center) / length
        self.point = self.center + self.radius * normal
        return Cuts(normal[None], np.array([-np.inf]), np.array([normal @ self.point]), np.zeros(1, dtype=np.int64))

    def curvature(self, keys: ndarray, multipliers: ndarray, floor: ndarray, ceiling: ndarray) -> Curvature | None:
        if self.point is None or not multipliers.any():
            return None
        return Curvature(np.full(len(self.center), multipliers.sum() / self.radius))
