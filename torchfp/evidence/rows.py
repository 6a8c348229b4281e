"""Half-spaces near x as unit rows on its device, in the move d from x."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.evidence.ruler import Ruler, shrunk
from torchfp.operators import Cuts
from torchfp.operators.cuts import row_norms
from torchfp.structure.arrays import inverse, stack


class Part(NamedTuple):
    """Some half-spaces that contain one leaf, with multipliers for the rows as they are given."""

    source: int
    cuts: Cuts
    y: ndarray
    is_foreign: bool = False  # whether they were taken on a curved set at some other point than x


class Rows:
    """`below <= A d <= above`. A slack that the rounding of x explains counts as none."""

    def __init__(self, parts: Sequence[Part], x: Tensor, ruler: Ruler) -> None:
        self.parts, self.size = list(parts), len(x)
        every = [part.cuts for part in parts] or [Cuts.none(self.size)]
        A, self.counts = stack([cuts.A for cuts in every]), [len(part.y) for part in parts]
        lower, upper = np.concatenate([cuts.lower for cuts in every]), np.concatenate([cuts.upper for cuts in every])
        y = np.concatenate([part.y for part in parts] or [lower])
        self._scaling = scaling = inverse(row_norms(A))
        on_device = torch.from_numpy(np.array([lower * scaling, upper * scaling, scaling, y / scaling])).to(x.device)
        self.scaling, self.claimed = on_device[2], on_device[-1]
        self.is_equation = torch.from_numpy(lower == upper).to(x.device) if (lower == upper).any() else None
        self._positions: tuple[Tensor, Tensor] | None = None
        if sp.issparse(A):
            rows = np.repeat(np.arange(A.shape[0], dtype=A.indices.dtype), np.diff(A.indptr))
            self._positions = torch.from_numpy(rows).to(x.device), torch.from_numpy(A.indices).to(x.device)
        self._entries = torch.from_numpy(A.data if sp.issparse(A) else A).to(x.device)
        self._sizes = self._entries.abs()
        rounding = self._times(self._sizes, ruler.blur).mul_(self.scaling)
        self.below, self.above = shrunk(on_device[:2] - self.times(x), rounding)

    def __len__(self) -> int:
        return len(self.scaling)

    def times(self, move: Tensor) -> Tensor:
        return self._times(self._entries, move) * self.scaling

    def combine(self, y: Tensor) -> Tensor:
        return self._combine(self._entries, y * self.scaling)

    def combine_sizes(self, weights: Tensor) -> Tensor:
        return self._combine(self._sizes, weights * self.scaling)

    def times_squares(self, weights: Tensor) -> Tensor:
        return self._times(self._sizes.square(), weights) * self.scaling.square()

    def combine_squares(self, weights: Tensor) -> Tensor:
        return self._combine(self._sizes.square(), weights * self.scaling.square())

    def dense(self) -> Tensor:
        matrix = self._entries
        if self._positions is not None:
            rows, columns = self._positions
            matrix = matrix.new_zeros(len(self), self.size).index_put_((rows.long(), columns.long()), matrix)
        return matrix * self.scaling[:, None]

    def slacks(self, y: Tensor) -> Tensor:
        """How far x is from the side that each multiplier presses on; 0 where there is none."""
        return self.above.where(y > 0, self.below).abs_().masked_fill_(y == 0, 0.0)

    def excess(self, move: Tensor) -> Tensor:
        """How far x + move is outside each row."""
        values = self.times(move)
        return (values - values.clamp(self.below, self.above)).abs()

    def foreign(self) -> Tensor | None:
        """Which rows are; None if none is."""
        flags = [part.is_foreign for part in self.parts]
        return torch.from_numpy(np.repeat(flags, self.counts)).to(self.scaling.device) if any(flags) else None

    def with_multipliers(self, y: Tensor) -> list[Part]:
        given, ends = y.numpy(force=True) * self._scaling, itertools.accumulate(self.counts)
        return [part._replace(y=given[end - len(part.y) : end]) for part, end in zip(self.parts, ends, strict=True)]

    def _times(self, entries: Tensor, vector: Tensor) -> Tensor:
        if self._positions is None:
            return entries @ vector
        rows, columns = self._positions
        return vector.new_zeros(len(self)).index_add_(0, rows, vector.index_select(0, columns).mul_(entries))

    def _combine(self, entries: Tensor, weights: Tensor) -> Tensor:
        if self._positions is None:
            return weights @ entries
        rows, columns = self._positions
        return weights.new_zeros(self.size).index_add_(0, columns, weights.index_select(0, rows).mul_(entries))
