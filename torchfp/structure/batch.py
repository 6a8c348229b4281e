"""A batch of projection problems in one form: unit rows, one box, balls, and whatever else there is.

All tensors are float64 and keep the graph of the user's data. Each has a leading dimension, which is 1 where the
items share it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.operators import Operator


class UnitRows(NamedTuple):
    A: Tensor  # (items, rows, size)
    lower: Tensor  # (items, rows)
    upper: Tensor

    @classmethod
    def scaled(cls, A: Tensor, lower: Tensor, upper: Tensor) -> UnitRows:
        """The rows scaled to norm 1. Autograd takes the scaling as a constant, which is exact: the set
        does not change.
        """
        peaks = A.detach().abs().amax(dim=2, keepdim=True)
        norms = peaks[..., 0] * lengths(A.detach() / peaks)  # no square overflows
        scale = torch.where(peaks[..., 0] > 0, 1 / norms, 1e150)  # a zero row tolerates no violation
        return cls(A * scale[..., None], lower * scale, upper * scale)

    def values(self, x: Tensor) -> Tensor:
        return x @ self.A[0].T if len(self.A) == 1 else (self.A @ x[..., None])[..., 0]

    def rmatvec(self, weights: Tensor) -> Tensor:
        return vecmat(weights, self.A)


@dataclass(eq=False, repr=False)
class Batch:
    """The points and constraints of all items."""

    points: Tensor  # (items, size)
    blocks: tuple[UnitRows, ...]
    floor: Tensor  # (items, size)
    ceiling: Tensor
    centers: Tensor  # (items, balls, size)
    radii: Tensor  # (items, balls)
    others: tuple[Callable[[int], Operator], ...]  # each gives its operator for an item's number
    numbers: Tensor  # of the items in the user's batch
    shape: tuple[int, ...]  # of one point
    dtype: torch.dtype  # in which the other operators are called
    eps: float  # the rounding of the user's data
    metric: Tensor | None = None  # (items, size, size); once it has a whitening, no eigenvalue is below 1
    whitening: Tensor | None = None  # the inverse of its Cholesky factor

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, items: Tensor | slice) -> Batch:
        def chosen(tensor: Tensor) -> Tensor:
            return tensor if len(tensor) == 1 else tensor[items]

        return replace(
            self,
            points=self.points[items],
            numbers=self.numbers[items],
            blocks=tuple(UnitRows(*map(chosen, block)) for block in self.blocks),
            floor=chosen(self.floor),
            ceiling=chosen(self.ceiling),
            centers=chosen(self.centers),
            radii=chosen(self.radii),
            metric=None if self.metric is None else chosen(self.metric),
            whitening=None if self.whitening is None else chosen(self.whitening),
        )

    def tensors(self) -> list[Tensor]:
        rows = (part for block in self.blocks for part in block)
        metric = [] if self.metric is None else [self.metric]
        return [self.points, self.floor, self.ceiling, self.centers, self.radii, *rows, *metric]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Batch:
        """The batch with these in place of `tensors()`, and without `others`. The number of items may differ."""
        points, floor, ceiling, centers, radii, *rest = tensors
        blocks = tuple(UnitRows(*rest[3 * i : 3 * i + 3]) for i in range(len(self.blocks)))
        metric = None if self.metric is None else rest[-1]
        numbers = torch.arange(len(points), device=points.device)
        return Batch(
            points, blocks, floor, ceiling, centers, radii, (), numbers, self.shape, self.dtype, self.eps, metric
        )

    def weighted(self, moves: Tensor) -> Tensor:
        """Each item's move times its metric."""
        return moves if self.metric is None else vecmat(moves, self.metric)

    @property
    def size(self) -> int:
        return self.points.shape[1]

    @property
    def row_counts(self) -> list[int]:
        return [block.A.shape[1] for block in self.blocks]

    @cached_property
    def bounded(self) -> Tensor:
        """The entries that have a bound in some item."""
        return ((self.floor > -math.inf) | (self.ceiling < math.inf)).any(dim=0).nonzero()[:, 0]

    def argument(self, x: Tensor) -> Tensor:
        """A flat point as the other operators take it."""
        return x.detach().reshape(self.shape).to(self.dtype)


class Projections(NamedTuple):
    """Projections with the multipliers of unit normals, which are positive at upper bounds."""

    x: Tensor
    rows: Tensor  # of all blocks, side by side
    balls: Tensor
    bounds: Tensor


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    """Join shared and per-item tensors along their second dimension."""
    if len(parts) == 1:
        return parts[0]
    items = max(len(part) for part in parts)
    return torch.cat([part.expand(items, *part.shape[1:]) for part in parts], dim=1)


def vecmat(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Each item's vector times its own matrix, or the shared one."""
    return vectors @ matrices[0] if matrices.shape[0] == 1 else (vectors[:, None] @ matrices)[:, 0]


def whitening_of(factor: Tensor) -> Tensor:
    """The inverses of Cholesky factors."""
    return torch.linalg.solve_triangular(factor, torch.eye(factor.shape[-1]).to(factor), upper=False).contiguous()


def lengths(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1)
