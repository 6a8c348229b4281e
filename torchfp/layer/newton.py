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

from torchfp.evidence.projections import ROUNDING
from torchfp.layer.conditions import Conditions, Evaluation, Point
from torchfp.layer.jacobian import Jacobian, row_norms
from torchfp.layer.kkt import RIDGE, Normals, System
from torchfp.layer.prox import Kinks
from torchfp.structure.arrays import EPS, inverse, peak
from torchfp.tensors import flat_host

STEPS = 50  # of any loop that should converge
MARGIN = 100.0  # from the rounding of a residual to that of the solution
_TENTH = 0.1
_LEAST_PENALTY = RIDGE**0.5 / MARGIN


class Iterate(NamedTuple):
    dx: ndarray
    y: ndarray


class Linearization:
    """`of_x` and `of_y` take x and y from their scaled values. `offsets` are added to the scaled arguments."""

    def __init__(
        self, found: Evaluation, jacobian: Jacobian, of_x: ndarray, of_y: ndarray, offsets: ndarray | float = 0.0
    ) -> None:
        self.found, self.unscaled, self.of_x, self.of_y, self.offsets = found, jacobian, of_x, of_y, offsets
        self.jacobian, self.blocks, self.c = jacobian.scaled(of_x, of_y), found.blocks, of_y**-2
        self.start = Iterate(np.zeros_like(of_x), found.y / of_y)
        self.field = of_x * flat_host(found.stationarity) - self.jacobian.B.T @ self.start.y
        (H, B, K), x, y = self.jacobian, found.point.x / of_x, self.start.y
        # The sizes of each residual's own terms, and of those that reach it through a multiplier or an entry of x.
        of_field = row_norms(H, x) + np.abs(self.field) + row_norms(B.T, y)
        of_arguments = row_norms(K, x) + np.abs(of_y * flat_host(found.arguments)) + np.abs(y)
        of_field += row_norms(B.T, of_arguments * (y != 0))
        self.terms = np.concatenate([of_field, self.blocks.widest(of_arguments + row_norms(K, of_field))])
        self.rounding = ROUNDING * self.terms

    @classmethod
    def at(cls, conditions: Conditions, found: Evaluation, jacobian: Jacobian) -> Linearization:
        """Scaled by the curvature. A variable without any takes the unit of the others in its rows."""
        (H, B, K), ones = jacobian, np.ones(len(found.point.x))
        forces = np.abs(flat_host(found.stationarity)) + row_norms(B.T, found.y)
        usual, curvatures = forces.mean() / conditions.size, row_norms(H, ones)
        is_curved, least = curvatures > 0, usual * RIDGE**0.5
        of_x = is_curved * inverse(np.sqrt(np.maximum(curvatures, least)))
        of_x = is_curved * inverse(np.sqrt(np.maximum(row_norms(H, of_x) * inverse(of_x), least)))
        if not is_curved.all():
            shared = row_norms(K, of_x)
            weights = row_norms(K.T, (shared > 0) * inverse(shared))
            rest = np.median(of_x[is_curved]) if is_curved.any() else (usual or 1.0) ** -0.5
            of_x = np.where(is_curved, of_x, np.where(weights > 0, inverse(weights), rest))
        return cls(found, jacobian, of_x, inverse(found.blocks.widest(row_norms(K, of_x))))

    def guess(self, reach: float) -> Iterate:
        """The start, with the kinks within `reach` of x active."""
        y, distances = self.found.y.copy(), reach * row_norms(self.unscaled.K, np.ones_like(self.of_x))
        distances = self.blocks.widest(distances)
        for kinks, span in self.blocks.of_kind(Kinks):
            y[span] = kinks.dual(0.0, 0.0, inverse(kinks.totals * inverse(distances[span])))
        return self.start._replace(y=y / self.of_y)

    def dual(self, at: Iterate, penalty: float = 1.0) -> ndarray:
        return self.blocks.dual(self._moved(at), self.of_y * at.y, penalty * self.c) / self.of_y

    def normals(self, at: Iterate, penalty: float = 1.0, error: ndarray | float = 0.0) -> Normals:
        return Normals(self.blocks.derivative(self._moved(at), self.of_y * at.y, penalty * self.c, self.of_y * error))

    def stationarity(self, dx: ndarray, y: ndarray) -> ndarray:
        return self.field + self.jacobian.H @ dx + self.jacobian.B.T @ y

    def residual(self, at: Iterate) -> ndarray:
        return np.concatenate([self.stationarity(*at), self.dual(at) - at.y])

    def point(self, at: Iterate) -> Point:
        """Unscaled. x lies exactly on the bounds that have a multiplier only after it is clipped."""
        du, y = self._moved(at), self.of_y * at.y
        tangents = [kinks.tangent(du[span], y[span], self.c[span]) for kinks, span in self.blocks.of_kind(Kinks)]
        old = self.found.point
        return Point(old.x + self.of_x * at.dx, (self.of_y * self.dual(at))[: len(old.y)], tangents)

    def solve(self, at: Iterate, goal: ndarray) -> tuple[Iterate, bool]:
        """The best iterate, and whether its residual is within the `goal`."""
        at, least = self._newton(at, goal)
        best, penalty, misses = at, _TENTH, 0
        while least and misses <= 2:
            at = self.proximal_step(at, penalty)
            trial, excess = self._newton(at, goal)
            misses = misses + 1 if penalty == _LEAST_PENALTY and not excess < least / 2 else 0
            if excess < least:
                at, best, least = trial, trial, excess
            penalty = max(_TENTH * penalty, _LEAST_PENALTY)
        return best, not least

    def proximal_step(self, center: Iterate, penalty: float) -> Iterate:
        """Newton's method on the augmented Lagrangian, whose gradient is monotone along each line."""

        def gradient(dx: ndarray) -> tuple[ndarray, ndarray]:
            y = self.dual(Iterate(dx, center.y), penalty)
            return self.stationarity(dx, y) + penalty * (dx - center.dx), y

        dx, (slopes, y) = center.dx, gradient(center.dx)
        for _ in range(STEPS):
            if norm(slopes) <= _TENTH * penalty * math.hypot(norm(dx - center.dx), norm(y - center.y)):
                break
            system = System(self.jacobian, self.normals(Iterate(dx, center.y), penalty), penalty)
            step = system.solve(-slopes, 0 * y, _TENTH * penalty**0.5).v
            if not (first := slopes @ step) < 0 or norm(step) <= ROUNDING * norm(dx):
                break
            slopes, y = gradient(dx + step)
            if slopes @ step > -_TENTH * first:
                step *= brentq(lambda t, dx=dx, d=step: gradient(dx + t * d)[0] @ d, 0, 1, rtol=_TENTH**2, disp=False)
                slopes, y = gradient(dx + step)
            dx = dx + step
        return Iterate(dx, y)

    def _newton(self, at: Iterate, goal: ndarray) -> tuple[Iterate, float]:
        """The best iterate after at least one step, and by how much it misses the goal."""
        best, least, misses, y = at, math.inf, 0, self.dual(at)
        while least and misses <= 2:
            a, b = -self.stationarity(at.dx, y), at.y - y
            accuracy = min(_TENTH, EPS * norm(self.terms) / (math.hypot(norm(a), norm(b)) or 1.0))
            dx, w, _ = System(self.jacobian, self.normals(at)).solve(a, b, accuracy)
            y = self.dual(at := Iterate(at.dx + dx, y + w))
            residual = np.concatenate([self.stationarity(*at), y - at.y])
            excess = peak(np.maximum(np.abs(residual) - goal, 0))
            misses = 0 if excess < least / 2 else misses + 1
            if excess < least:
                best, least = at, excess
        return best, least

    def _moved(self, at: Iterate) -> ndarray:
        return (self.jacobian.K @ at.dx + self.offsets) / self.of_y
