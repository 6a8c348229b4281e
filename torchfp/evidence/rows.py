"""Half-spaces near x as unit rows on its device, in the move d from x."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.evidence.ruler import Ruler, shrunk
from torchfp.kernels.held import HeldMatrix
from torchfp.operators import Cuts
from torchfp.operators.cuts import row_norms
from torchfp.structure.arrays import Matrix, dense, inverse, scale_rows, stack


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
        self._entries = HeldMatrix(A, x.device)
        self._sizes = self._entries.mapped(np.abs)
        rounding = self._sizes.times(ruler.blur).mul_(self.scaling)
        self.below, self.above = shrunk(on_device[:2] - self.times(x), rounding)

    def __len__(self) -> int:
        return len(self.scaling)

    def times(self, move: Tensor) -> Tensor:
        return self._entries.times(move) * self.scaling

    def combine(self, y: Tensor) -> Tensor:
        return self._entries.combine(y * self.scaling)

    def combine_sizes(self, weights: Tensor) -> Tensor:
        return self._sizes.combine(weights * self.scaling)

    def times_squares(self, weights: Tensor) -> Tensor:
        return self._squares.times(weights) * self.scaling.square()

    def combine_squares(self, weights: Tensor) -> Tensor:
        return self._squares.combine(weights * self.scaling.square())

    @cached_property
    def on_host(self) -> Matrix:
        return scale_rows(self._entries.matrix, self._scaling)

    def dense(self) -> Tensor:
        return torch.from_numpy(dense(self._entries.matrix)).to(self.scaling.device) * self.scaling[:, None]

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

    @cached_property
    def _squares(self) -> HeldMatrix:
        return self._entries.mapped(np.square)
