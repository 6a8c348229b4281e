"""Ways to solve Newton's system (I + Σ cᵢzᵢzᵢᵀ) d = -gradient, whose sum is over the active rows."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.solvers.margin_newton.iterate import Iterate
from torchfp.solvers.margin_newton.samples import Samples

_MOST_CANCELLATION = 1e4


class GramSystem:
    """Factorises the matrix, which it keeps up to date by the rows that enter and leave."""

    name = "Newton on the weights, Cholesky"

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.held = torch.zeros_like(samples.costs, dtype=torch.bool)
        self.gram = samples.costs.new_zeros(samples.width, samples.width)
        self.peak = samples.costs.new_zeros(samples.width)  # of the diagonal, since the last fresh sum
        self.factor: Tensor | None = None

    def direction(self, iterate: Iterate) -> Tensor:
        if self._update(iterate) or self.factor is None:
            self.factor = self._factorise()
        half = torch.linalg.solve_triangular(self.factor, -iterate.gradient[:, None], upper=False)
        return torch.linalg.solve_triangular(self.factor.T, half, upper=True)[:, 0].contiguous()

    def _update(self, iterate: Iterate) -> bool:
        samples, wanted = self.samples, iterate.shortfalls > 0
        changed = (wanted != self.held).nonzero().flatten()
        changes, active = samples.sums(len(changed), len(iterate.active))
        self.held = wanted
        if not changes:
            return False
        if changes < active:
            costs = samples.costs[changed]
            self.gram += samples.gram(changed, costs.where(wanted[changed], -costs))
            self.peak = self.peak.maximum(self.gram.diagonal())
            if (self.peak <= _MOST_CANCELLATION * (self.gram.diagonal() + 1e6)).all():
                return True
        self.gram = samples.gram(iterate.active, samples.costs[iterate.active])
        self.peak = self.gram.diagonal().clone()
        return True

    def _factorise(self) -> Tensor:
        # Beside huge dependent features the identity is lost in rounding, and a shift must stand in for it.
        for shift in (0.0, 1e-15, 1e-13, 1e-11, 1e-8, 1e-4):
            matrix = self.gram.clone()
            matrix.diagonal().add_(1 + shift * self.peak)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                return factor
        raise FloatingPointError("the features times C overflow")


class ProductSystem:
    """Conjugate gradients, which need only products with the active rows."""

    name = "Newton on the weights, conjugate gradients"

    def __init__(self, samples: Samples, expired: Callable[[], bool]) -> None:
        self.samples, self.expired = samples, expired

    def direction(self, iterate: Iterate) -> Tensor:
        samples, active = self.samples, iterate.active
        costs = samples.costs[active]
        inverse = 1 / (1 + 0.01 * samples.diagonal(active, costs))
        residual, solution = -iterate.gradient, torch.zeros_like(iterate.w)
        search = inverse * residual
        size = first = (residual @ search).item()
        for _ in range(1000):
            if not size > 1e-2 * first:
                break
            image = search + samples.combine(active, costs * samples.times(search, active))
            length = size / (search @ image).item()
            solution.add_(search, alpha=length)
            residual.sub_(image, alpha=length)
            scaled = inverse * residual
            size, before = (residual @ scaled).item(), size
            search = scaled.add_(search, alpha=size / before)
        return solution
