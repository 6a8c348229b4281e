"""The samples of a support vector machine, and every sum over them."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.kernels.features import HostFeatures, TensorFeatures
from torchfp.operators.margins import Margins

Total = Callable[[Tensor], Tensor]


class Samples:
    """The rows zᵢ = yᵢ(aᵢ, bias) and their costs cᵢ, in the objective ½‖w‖² + ½ Σ cᵢ max(0, 1 - ⟨zᵢ, w⟩)².

    Every sum over rows passes through `total`, and the method decides nothing from a single row. So where
    processes hold a share of the rows each, a `total` that adds over them keeps them all in step.
    """

    def __init__(self, margins: Margins, total: Total) -> None:
        host = margins.entries.is_cpu and margins.backend == "auto"
        self.features = (HostFeatures if host else TensorFeatures)(margins.A.detach())
        self.total, self.bias, self.width = total, margins.bias, margins.width + (margins.bias != 0)
        self.labels, self.softness = (
            by_row.detach().double().expand(margins.count).contiguous()
            for by_row in (margins.labels, margins.softness)
        )
        self.costs = self.softness.square().reciprocal()
        self.norms = margins.kernels.norms  # of the constraints, whose rows hold the softness too
        self.squares = (self.norms.square() - self.softness.square()).clamp(min=0)
        self.count, self.entries = self.sums(margins.count, margins.entries.numel())

    def sums(self, *shares: Tensor | float) -> list[float]:
        """The totals of several numbers that were each summed over the rows held here."""
        return self.total(self.costs.new_tensor([float(share) for share in shares])).tolist()

    def times(self, w: Tensor, chosen: Tensor | None = None) -> Tensor:
        """⟨zᵢ, w⟩ for the chosen rows, or for all."""
        values = self.features.times(w, chosen) if not self.bias else self.features.times(w[:-1], chosen)
        if self.bias:
            values += self.bias * w[-1]
        return values.mul_(self.labels if chosen is None else self.labels[chosen])

    def combine(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """Σ weight·z."""
        return self.total(self._unsigned_sum(chosen, weights * self.labels[chosen]))

    def diagonal(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """The diagonal of Σ weight·zzᵀ."""
        diagonal = self.features.diagonal(chosen, weights)
        if self.bias:
            diagonal = torch.cat([diagonal, self.bias**2 * weights.sum(0, keepdim=True)])
        return self.total(diagonal)

    def gram(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """Σ weight·zzᵀ in the lower triangle."""
        gram = self.features.gram(chosen, weights)
        if self.bias:
            gram = torch.nn.functional.pad(gram, (0, 1, 0, 1))
            gram[-1] = self.bias * self._unsigned_sum(chosen, weights)
        return self.total(gram)

    def line_sums(self, shortfalls: Tensor, gains: Tensor, length: float) -> list[float]:
        """Minus the loss's slope, and its curvature, where the shortfalls are `shortfalls - length * gains`."""
        return self.total(self.features.line_sums(self.costs, shortfalls, gains, length)).tolist()

    def _unsigned_sum(self, chosen: Tensor, weights: Tensor) -> Tensor:
        total = self.features.combine(chosen, weights)
        return torch.cat([total, self.bias * weights.sum(0, keepdim=True)]) if self.bias else total
