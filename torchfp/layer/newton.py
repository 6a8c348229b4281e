"""The semismooth Newton method on the linearised KKT conditions of one problem."""

from __future__ import annotations

import math

from torch import Tensor

from torchfp.evidence.tolerances import norm_inf
from torchfp.inputs.tensors import norm
from torchfp.layer.kkt import HostDerivative, SemismoothSystem
from torchfp.layer.linearization import MARGIN, RIDGE, TENTH, Iterate, Linearization
from torchfp.layer.prox import ProxDerivative
from torchfp.linalg.arrays import EPS, TINY

LEAST_PENALTY = RIDGE**0.5 / MARGIN


class SingleLinearization(Linearization):
    """Where Newton's steps do not converge, those of the method of multipliers bring them nearer."""

    def active(self, at: Iterate, penalty: float = 1.0, error: Tensor | None = None) -> HostDerivative:
        return HostDerivative(super().active(at, penalty, error), self.x)

    def newton_step(self, a: Tensor, N: ProxDerivative, penalty: float) -> Tensor:
        return SemismoothSystem(self, N, penalty).solve(a, 0 * self.y, TENTH * penalty**0.5, 2)[0]

    def solve(self, at: Iterate, goal: Tensor) -> tuple[Iterate, bool]:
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

    def _newton(self, at: Iterate, goal: Tensor, may_stay: bool) -> tuple[Iterate, float]:
        """The best iterate, and by how much it misses the goal."""
        best, least, misses, residual = at, math.inf, 0, self.residual(at)
        if may_stay and (residual <= goal).all():
            return at, 0.0
        while least and misses <= 2:
            accuracy = (goal / (norm(residual) + TINY)).where(residual > goal, TENTH).min().item()
            y, system = self.dual(at), SemismoothSystem(self, self.active(at))
            dx, w, _ = system.solve(-self.stationarity(at.dx, y), self.c * (at.y - y), min(accuracy, TENTH), 2)
            residual = self.residual(at := Iterate(at.dx + dx, y + w))
            excess = norm_inf((residual - goal).relu())
            misses = 0 if excess < least / 2 else misses + 1
            if excess < least:
                best, least = at, excess
        return best, least
