"""The samples of a support vector machine, and every sum over them."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor

from torchfp.distributed.team import Alone, Team
from torchfp.kernels.features import HostFeatures, Map, TensorFeatures
from torchfp.operators.margins import Margins
from torchfp.problems import SupportVectorMachine
from torchfp.utils.devices import require_float64

_LARGEST_TRACE = 1e300  # sums of it must not overflow


class Samples:
    """The rows zᵢ = yᵢ(aᵢ, bias) and their costs cᵢ, in the objective ½‖w‖² + ½ Σ cᵢ max(0, 1 - ⟨zᵢ, w⟩)².

    Every sum over rows passes through `total`, and the method decides nothing from a single row, nor from a
    number that a rank has rounded by itself. So ranks that hold a share of the rows each stay in step.
    """

    def __init__(self, margins: Margins, team: Team) -> None:
        require_float64(margins.entries.device)
        host = margins.entries.is_cpu and margins.backend == "auto"
        self.features = (HostFeatures if host else TensorFeatures)(margins.A.detach())
        self.team, self.total = team, team.total
        self.bias, self.width = margins.bias, margins.width + (margins.bias != 0)
        self.labels, self.softness = (
            by_row.detach().double().expand(margins.count).contiguous() for by_row in (margins.labels, margins.softness)
        )
        self.costs = self.softness.square().reciprocal()
        self.norms = margins.kernels.norms  # of the constraints, whose rows hold the softness too
        self.squares = (self.norms.square() - self.softness.square()).clamp(min=0)
        self.subset: Tensor | None = None
        self.count, self.entries, self.trace = self.sums(
            margins.count, margins.entries.numel(), self.costs @ self.squares
        )
        if not self.trace < _LARGEST_TRACE:
            raise ValueError("C times the squares of the features overflows; scale the features, or lower C")

    @classmethod
    def of(cls, problem: SupportVectorMachine) -> Samples:
        return cls(problem.margins, problem.shard.team if problem.shard else Alone())

    def with_costs(self, costs: Tensor) -> Samples:
        """The same rows at other costs, for the primal method."""
        other = copy.copy(self)
        other.costs = costs
        return other

    def thinned(self, share: float) -> Samples:
        """A random share of the rows, the same in every run, for the primal method. The features are not copied."""
        draws = torch.from_numpy(np.random.default_rng(0).random(len(self.costs)) < share)
        part = copy.copy(self)
        part.subset = kept = self.where(draws.to(self.costs.device))
        part.labels = self.labels[kept]
        part.costs = self.costs[kept]
        part.squares = self.squares[kept]
        part.count, part.entries = share * self.count, share * self.entries
        return part

    def sums(self, *shares: Tensor | float) -> list[float]:
        """The totals over all ranks of numbers that each rank has summed over its own rows."""
        return self.total(self.costs.new_tensor([float(share) for share in shares])).tolist()

    def common(self, value: Tensor) -> Tensor:
        """Rank 0's version of a value that every rank has computed, perhaps with other rounding."""
        return self.total(torch.zeros_like(value) if self.team.rank else value)

    def dot(self, u: Tensor, v: Tensor) -> float:
        """⟨u, v⟩ of two weight vectors, the same on all ranks."""
        return self.common(u @ v).item()

    def matvec(self, w: Tensor, chosen: Tensor | None = None) -> Tensor:
        """⟨zᵢ, w⟩ for the chosen rows, or for all."""
        rows = self.subset if chosen is None else self._rows(chosen)
        values = self.features.matvec(w[:-1] if self.bias else w, rows)
        if self.bias:
            values.add_(w[-1], alpha=self.bias)
        return values.mul_(self.labels if chosen is None else self.labels.index_select(0, chosen))

    def rmatvec(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """Σ weightᵢ·zᵢ over the chosen rows."""
        return self.total(self._unsigned_sum(chosen, weights * self.labels.index_select(0, chosen)))

    def diagonal(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """The diagonal of Σ weight·zzᵀ."""
        diagonal = self.features.diagonal(self._rows(chosen), weights)
        if self.bias:
            diagonal = torch.cat([diagonal, self.bias**2 * weights.sum(0, keepdim=True)])
        return self.total(diagonal)

    def gram(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """Σ weight·zzᵀ in the lower triangle."""
        gram = self.features.gram(self._rows(chosen), weights)
        if self.bias:
            gram = torch.nn.functional.pad(gram, (0, 1, 0, 1))
            gram[-1] = self.bias * self._unsigned_sum(chosen, weights)
        return self.total(gram)

    def overlaps(self, chosen: Tensor) -> Map:
        """A function that multiplies by the Gram matrix ⟨zᵢ, zⱼ⟩ of the chosen rows."""
        labels = self.labels[chosen]
        product = self.features.overlaps(self._rows(chosen), labels, self.total)
        if not self.bias:
            return product
        return lambda vector: product(vector).addcmul_(labels, self.total(labels @ vector), value=self.bias**2)

    def where(self, mask: Tensor) -> Tensor:
        """The rows for which the mask holds."""
        return self.features.where(mask)

    def falling_short(self, shortfalls: Tensor) -> tuple[Tensor, Tensor, float, float]:
        """For the shortfalls sᵢ = 1 - ⟨zᵢ, w⟩: the rows with sᵢ > 0, their αᵢ = cᵢsᵢ, Σ αᵢsᵢ, and Σ ‖αᵢzᵢ‖²."""
        active, multipliers, sums = self.features.falling_short(self.costs, self.squares, shortfalls)
        loss, terms = self.total(sums).tolist()
        return active, multipliers, loss, terms

    def line_sums(self, shortfalls: Tensor, gains: Tensor, length: float) -> list[float]:
        """Minus the loss's first derivative, and its second, in `length` at the shortfalls `shortfalls - length *
        gains`.
        """
        return self.total(self.features.line_sums(self.costs, shortfalls, gains, length)).tolist()

    def _rows(self, chosen: Tensor) -> Tensor:
        return chosen if self.subset is None else self.subset.index_select(0, chosen)

    def _unsigned_sum(self, chosen: Tensor, weights: Tensor) -> Tensor:
        total = self.features.rmatvec(self._rows(chosen), weights)
        return torch.cat([total, self.bias * weights.sum(0, keepdim=True)]) if self.bias else total
