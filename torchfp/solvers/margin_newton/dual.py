"""Projected Newton steps on the dual (Bertsekas, 1982), for data with more features than samples.

They minimise ½‖Σ αᵢzᵢ‖² + ½ Σ αᵢ²/cᵢ - Σ αᵢ over α >= 0. With fewer rows than features the rows are nearly independent,
so this system is well conditioned once each row is scaled, where the one in the weights is not.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchfp.kernels.krylov import conjugate_gradients
from torchfp.linalg.arrays import TINY
from torchfp.solvers.base import Request
from torchfp.solvers.margin_newton.iterate import MarginIterate
from torchfp.structure.samples import Samples

_REDUCTION = 0.3
_CLOSE, _CLOSE_REDUCTION = 1e-2, 0.03  # once the rows are known, a restart would only lose what CG has learnt
_FIRST_PRODUCTS, _MOST_PRODUCTS = 3, 500  # in one step; the first steps only find out which rows matter
_HALVINGS = 30
_ARMIJO = 1.99  # Armijo's test in a form that is free of cancellation: at 2 a step gains nothing
_BINDING = 0.01  # a row that this share of a gradient step takes to 0 goes there, or it would block every step


class DualNewton:
    name = "Newton on the multipliers, conjugate gradients"

    def __init__(self, samples: Samples, request: Request) -> None:
        self.samples, self.request, self.struggling = samples, request, False
        self.diagonal, self.softness_squared = samples.norms.square(), samples.softness.square()
        self.limit = _FIRST_PRODUCTS

    def best_on_ray(self, multipliers: Tensor) -> MarginIterate:
        """The best multiple of these multipliers, so that no start is worse than 0."""
        samples, multipliers = self.samples, multipliers.clamp(min=0)
        active = samples.where(multipliers > 0)
        w = samples.rmatvec(active, multipliers[active])
        linear, square = samples.sums(multipliers.sum(), multipliers.square() @ self.softness_squared)
        length = linear / max(square + samples.dot(w, w), TINY)
        if not 0 < length < math.inf:
            return self._at(torch.zeros_like(w), torch.ones_like(multipliers), torch.zeros_like(multipliers))
        self.limit = _MOST_PRODUCTS
        return self._at(length * w, 1 - samples.matvec(length * w), length * multipliers)

    def advance(self, iterate: MarginIterate) -> MarginIterate:
        samples = self.samples
        multipliers = torch.zeros_like(samples.costs).index_copy_(0, iterate.active, iterate.multipliers)
        descent = iterate.shortfalls - self.softness_squared * multipliers
        direction = descent / self.diagonal
        free = samples.where(multipliers + _BINDING * direction > 0)
        reduction = _REDUCTION if iterate.stationarity > _CLOSE else _CLOSE_REDUCTION
        direction.index_copy_(0, free, self._newton(free, descent.index_select(0, free), reduction))
        moving = samples.where((multipliers > 0) | (direction > 0))
        held, direction, descent, ridge = (
            by_row.index_select(0, moving) for by_row in (multipliers, direction, descent, self.softness_squared)
        )
        for halvings in range(_HALVINGS):
            change = (direction * 0.5**halvings).maximum(-held)
            move = samples.rmatvec(moving, change)
            gain, square = samples.sums(descent @ change, change.square() @ ridge)
            if square + samples.dot(move, move) <= _ARMIJO * gain:
                multipliers.index_copy_(0, moving, held + change)
                return self._at(iterate.w + move, iterate.shortfalls - samples.matvec(move), multipliers)
        self.struggling = True
        return iterate

    def _newton(self, free: Tensor, descent: Tensor, reduction: float) -> Tensor:
        samples, ridge, overlaps = self.samples, self.softness_squared[free], self.samples.overlaps(free)
        direction, products = conjugate_gradients(
            lambda v: overlaps(v).addcmul_(ridge, v),
            descent,
            self.diagonal[free],
            dot=lambda u, v: samples.total(u @ v).item(),
            reduction=reduction,
            limit=self.limit,
            expired=lambda: samples.sums(self.request.expired())[0] > 0,
        )
        if products == self.limit:
            self.limit = min(2 * self.limit, _MOST_PRODUCTS)
        return direction

    def _at(self, w: Tensor, shortfalls: Tensor, multipliers: Tensor) -> MarginIterate:
        samples = self.samples
        slacks, implied = shortfalls.clamp(min=0) / samples.softness, samples.softness * multipliers
        loss, residual, dual = samples.sums(
            slacks @ slacks, (slacks - implied).square().sum(), multipliers.sum() - implied @ implied / 2
        )
        active, square = samples.where(multipliers > 0), samples.dot(w, w)
        stationarity = math.sqrt(residual / max(square + loss, TINY))
        return MarginIterate(
            w, shortfalls, active, multipliers[active], (square + loss) / 2, square / 2 - dual, stationarity
        )
