"""A problem's constraints as the papers' list T₁, …, Tₘ: each row of a block, and each other operator."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.tensors import norm, require_number
from torchfp.operators.base import Operator, Sweep
from torchfp.operators.compositions import Composition, Cyclic
from torchfp.operators.pieces import Piece
from torchfp.operators.rows import RowBlock


class RelaxedRows(Composition):
    """Move `factor` times the way to each row of a block in turn; `Relaxed` scales the whole sweep instead.

    Args:
        rows: A row block, such as `HalfSpaces`.
        factor: Between 0 and 2. With ½, each move is the subgradient projection of half the squared distance.
    """

    def __init__(self, rows: RowBlock, factor: float) -> None:
        if not isinstance(rows, RowBlock):
            raise TypeError(f"rows must be a row block such as HalfSpaces, but is a {type(rows).__name__}")
        super().__init__(rows)
        self.factor = require_number(factor, "factor", below=2)

    def sweep(self, x: Tensor) -> Sweep:
        return cast(RowBlock, self.parts[0]).sweep(x, None, self.factor)

    def with_members(self, change: Callable[[Operator], Operator]) -> None:
        """None: it needs the rows themselves, so an On or Each around it must keep it whole."""


class Group(NamedTuple):
    """An operator, the number of members that it holds, and their relaxation factor."""

    operator: Operator
    size: int
    factor: float = 1.0

    def sweep(self, x: Tensor, rows: Tensor | None) -> Sweep:
        if isinstance(self.operator, RowBlock):
            return self.operator.sweep(x, rows, self.factor)
        return self.operator.sweep(x)

    def weighted_moves(self, x: Tensor, weights: Tensor) -> tuple[Tensor, float]:
        """Σ wᵢ(Tᵢx - x), and Σ wᵢ(sᵢ + ‖Tᵢx - x‖²) for the members' squared steps sᵢ."""
        block = self.operator
        if not isinstance(block, RowBlock):
            (point, squared_steps), weight = block.sweep(x), weights.item()
            return weight * (point - x), weight * (squared_steps + norm(point - x) ** 2)
        kernels = block.kernels_on(x.device)
        index, distances = kernels.violated(x.detach())
        norms = kernels.norms[index].to(distances)
        steps = torch.where(norms > 0, self.factor * distances, 0)  # a zero row moves nothing
        weighted = weights.to(steps)[index] * steps
        shares = steps.new_zeros(self.size).index_put_((index,), weighted / norms.where(norms > 0, 1))
        spread = 2 * (weighted @ steps).item() / max(self.factor, 1)
        return -kernels.rmatvec(shares).reshape(x.shape).to(x.dtype), spread


Segment = tuple[Group, Tensor | None]  # some rows of a block in an order, or a whole operator


class Members:
    """The list T₁, …, Tₘ, numbered from 0 in the order of the constraints. Only `Cyclic` is taken apart."""

    def __init__(self, operator: Operator) -> None:
        self.groups = [group for group in _groups(operator) if group.size]
        self.firsts = [0, *itertools.accumulate(group.size for group in self.groups)]
        self.count = self.firsts[-1]

    def apply(self, x: Tensor, member: int) -> Tensor:
        position = bisect.bisect_right(self.firsts, member) - 1
        return self.groups[position].sweep(x, torch.tensor([member - self.firsts[position]], device="cpu")).point

    def segments(self, string: np.ndarray) -> list[Segment]:
        """A string of members, cut wherever it leaves an operator, so that one kernel call takes each segment."""
        owners = np.searchsorted(self.firsts, string, side="right") - 1
        segments: list[Segment] = []
        for start, stop in itertools.pairwise([0, *np.flatnonzero(np.diff(owners)) + 1, len(string)]):
            group, first = self.groups[owners[start]], self.firsts[owners[start]]
            if isinstance(group.operator, RowBlock):
                segments.append((group, torch.from_numpy(string[start:stop] - first)))
            else:
                segments += [(group, None)] * (stop - start)
        return segments

    def shuffled(self, random: np.random.Generator) -> np.ndarray:
        """All members, with the operators in a random order, and the rows within each block too."""
        positions = random.permutation(len(self.groups))
        return np.concatenate([self.firsts[i] + random.permutation(self.groups[i].size) for i in positions])

    def average(self, x: Tensor, weights: Tensor) -> Sweep:
        """The weighted mean of all the members' values at x."""
        move, spread = torch.zeros_like(x), 0.0
        for group, first in zip(self.groups, self.firsts, strict=False):
            own_move, own_spread = group.weighted_moves(x, weights[first : first + group.size])
            move, spread = move + own_move, spread + own_spread
        return Sweep(x + move, spread - norm(move) ** 2)


def sweep_segments(segments: Sequence[Segment], x: Tensor) -> Sweep:
    total = 0.0
    for group, rows in segments:
        x, squared_steps = group.sweep(x, rows)
        total += squared_steps
    return Sweep(x, total)


def _groups(operator: Operator) -> Iterator[Group]:
    if type(operator) is Cyclic:
        for part in operator.parts:
            yield from _groups(part)
    elif isinstance(operator, RelaxedRows):
        block = cast(RowBlock, operator.parts[0])
        yield Group(block, block.count, operator.factor)
    elif isinstance(operator, Piece) and operator.is_rows_on_entries:
        block = cast(RowBlock, next(operator.leaves()))
        yield Group(block, block.count, operator.inner.factor if isinstance(operator.inner, RelaxedRows) else 1.0)
    else:
        yield Group(operator, operator.count if isinstance(operator, RowBlock) else 1)
