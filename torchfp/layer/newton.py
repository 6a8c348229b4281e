"""The KKT conditions with F and the arguments linearised, and the semismooth Newton method that solves them.

Where Newton's steps do not converge, those of the proximal method of multipliers (Rockafellar, 1976) bring them nearer.
All vectors are scaled so that the rows of H and K have about unit length, and the prox then takes c = 1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.linalg import norm
from scipy.optimize import brentq

from torchfp.inputs.tensors import flat_host
from torchfp.layer.conditions import Evaluation, PrimalDualPoint
from torchfp.layer.kkt import MARGIN, RIDGE, STEPS, SemismoothSystem
from torchfp.layer.matrices import KktJacobian, row_norms
from torchfp.layer.prox import AtomBlock
from torchfp.linalg.arrays import EPS, ROUNDING, TINY, Matrix, inverse, norm_inf

TENTH = 0.1  # by which a penalty shrinks, and a step must shrink a residual
LEAST_PENALTY = RIDGE**0.5 / MARGIN


class NewtonIterate(NamedTuple):
    dx: ndarray
    y: ndarray


class Linearization:
    """`of_x` and `of_y` take x and y from their scaled values. `offsets` may be added to the scaled arguments."""

    offsets: ndarray | float = 0.0

    def __init__(self, found: Evaluation, jacobian: KktJacobian, of_x: ndarray, of_y: ndarray) -> None:
        self.found, self.unscaled, self.of_x, self.of_y = found, jacobian, of_x, of_y
        self.jacobian, self.blocks, self.c = jacobian.scaled(of_x, of_y), found.blocks, of_y**-2
        (H, B, K), x, y = self.jacobian, found.point.x / of_x, found.y / of_y
        self.start, self.field = NewtonIterate(0 * x, y), of_x * flat_host(found.stationarity) - B.T @ y
        # The sizes of each residual's own terms, and of those that reach it through a multiplier or an entry of x.
        of_arguments = row_norms(K, x) + abs(of_y * flat_host(found.arguments)) + abs(y)
        of_field = row_norms(H, x) + abs(self.field) + row_norms(B.T, of_arguments * (y != 0))
        self.terms = np.r_[of_field, self.blocks.widest(of_arguments + row_norms(K, of_field))]
        self.rounding = MARGIN * EPS * self.terms

    @classmethod
    def scaled(cls, found: Evaluation, jacobian: KktJacobian, size: float) -> Linearization:
        """Scale each variable by its curvature, or without any like the others in its rows. `size` is that of x."""
        H, B, K = jacobian
        usual = (abs(flat_host(found.stationarity)) + row_norms(B.T, found.y)).mean() / size
        of_x = np.ones(H.shape[0])
        for _ in range(2):
            curvatures = row_norms(H, of_x) * inverse(of_x)
            of_x = (curvatures > 0) * inverse(np.maximum(curvatures, usual * RIDGE**0.5) ** 0.5)
        if not of_x.all():
            shared = row_norms(K, of_x)
            weights = row_norms(K.T, (shared > 0) * inverse(shared))
            rest = np.median(of_x[of_x > 0]) if of_x.any() else (usual or 1.0) ** -0.5
            of_x = np.select([of_x > 0, weights > 0], [of_x, inverse(weights)], rest)
        return cls(found, jacobian, of_x, inverse(found.blocks.widest(row_norms(K, of_x))))

    def rescaled(self, ratio: float) -> Linearization:
        """The same conditions with c multiplied by the ratio. H shrinks by it, and K stays as it is."""
        return Linearization(self.found, self.unscaled, self.of_x * ratio**0.5, self.of_y / ratio**0.5)

    def guess(self, reach: float) -> NewtonIterate:
        """The start, with the kinks within `reach` of x active."""
        distances, totals = self.blocks.widest(row_norms(self.unscaled.K, 0 * self.of_x + reach)), self.blocks.totals
        y = self.blocks.dual(0 * totals, 0 * totals, inverse(totals * inverse(distances)))
        return self.start._replace(y=np.where(totals > 0, y / self.of_y, self.start.y))

    def dual(self, at: NewtonIterate, penalty: float = 1.0) -> ndarray:
        return self.blocks.dual(*self._arguments(at, penalty)) / self.of_y

    def active(self, at: NewtonIterate, penalty: float = 1.0, error: ndarray | float = 0.0) -> Matrix:
        """The derivative N of `dual`."""
        return self.blocks.derivative(*self._arguments(at, penalty), self.of_y * error)

    def stationarity(self, dx: ndarray, y: ndarray) -> ndarray:
        return self.field + self.jacobian.H @ dx + self.jacobian.B.T @ y

    def residual(self, at: NewtonIterate) -> ndarray:
        """The magnitudes of the dual residual and of the multipliers' fixed-point residual."""
        return abs(np.concatenate([self.stationarity(*at), self.dual(at) - at.y]))

    def point(self, at: NewtonIterate) -> PrimalDualPoint:
        """The iterate in the problem's own units."""
        (du, y, c), old = self._arguments(at, 1.0), self.found.point
        tangents = [kinks.tangent(du[span], y[span], c[span]) for kinks, span in self.blocks.of_kind(AtomBlock)]
        return PrimalDualPoint(old.x + self.of_x * at.dx, self.blocks.dual(du, y, c)[: len(old.y)], tangents)

    def solve(self, at: NewtonIterate, goal: ndarray) -> tuple[NewtonIterate, bool]:
        """The best iterate, and whether its residual is within the `goal`."""
        best, least, penalty, misses = at, norm_inf(self.residual(at)) + TINY, 1.0, 0
        goal = goal + EPS * least  # no step is more exact than that
        while least and misses <= 2:
            at = at if penalty == 1 else self.proximal_step(at, penalty)
            trial, excess = self._newton(at, goal, may_stay=penalty < 1)
            misses = misses + 1 if penalty == LEAST_PENALTY and not excess < least / 2 else 0
            if excess < least:
                at, best, least = trial, trial, excess
            penalty = max(TENTH * penalty, LEAST_PENALTY)
        return best, not least

    def proximal_step(self, center: NewtonIterate, penalty: float) -> NewtonIterate:
        """Newton's method on the augmented Lagrangian, whose gradient is monotone along each line."""

        def gradient(dx: ndarray) -> tuple[ndarray, ndarray]:
            y = self.dual(NewtonIterate(dx, center.y), penalty)
            return self.stationarity(dx, y) + penalty * (dx - center.dx), y

        dx, (slopes, y) = center.dx, gradient(center.dx)
        for _ in range(STEPS):
            progress = penalty * math.hypot(norm(dx - center.dx), norm(y - center.y))
            if norm(slopes) <= TENTH * progress + ROUNDING * (norm(y) + norm(dx) / penalty):
                break
            system = SemismoothSystem(self.jacobian, self.active(NewtonIterate(dx, center.y), penalty), penalty)
            step = system.solve(-slopes, 0 * y, TENTH * penalty**0.5, 2)[0]
            if not (first := slopes @ step) < 0:
                break
            slopes, y = gradient(dx + step)
            if slopes @ step > -TENTH * first:
                step *= brentq(lambda t, dx=dx, d=step: gradient(dx + t * d)[0] @ d, 0, 1, rtol=TENTH**2, disp=False)
                slopes, y = gradient(dx + step)
            dx = dx + step
        return NewtonIterate(dx, y)

    def _newton(self, at: NewtonIterate, goal: ndarray, may_stay: bool) -> tuple[NewtonIterate, float]:
        """The best iterate, and by how much it misses the goal."""
        best, least, misses, residual = at, math.inf, 0, self.residual(at)
        if may_stay and (residual <= goal).all():
            return at, 0.0
        while least and misses <= 2:
            accuracy = (goal / (norm(residual) + TINY))[residual > goal].min(initial=TENTH)
            y = self.dual(at)
            dx, w, _ = SemismoothSystem(self.jacobian, self.active(at)).solve(
                -self.stationarity(at.dx, y), at.y - y, accuracy, 2
            )
            residual = self.residual(at := NewtonIterate(at.dx + dx, y + w))
            excess = norm_inf(np.maximum(residual - goal, 0))
            misses = 0 if excess < least / 2 else misses + 1
            if excess < least:
                best, least = at, excess
        return best, least

    def _arguments(self, at: NewtonIterate, penalty: float) -> tuple[ndarray, ndarray, ndarray]:
        """The blocks' du, y and c."""
        return (self.jacobian.K @ at.dx + self.offsets) / self.of_y, self.of_y * at.y, penalty * self.c
