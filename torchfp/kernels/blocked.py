"""A matrix of rows on any device: products, and the exact sweep in blocks, all in tensor operations."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchfp.inputs.tensors import csr_parts
from torchfp.kernels.block import Block, Steps, UnitBounds
from torchfp.kernels.storage import Storage
from torchfp.utils.devices import widened

# A block's work grows with the square of its rows, but its launches hardly grow. The CPU gets the fewest rows.
_FEWEST_ROWS, _MOST_ROWS = 256, 2560
_KEPT_OVERLAPS = 2**25  # entries; the overlaps are kept while they are no larger than this or than the data
_BLOCK_ENTRIES = 2**24  # of a block as a dense matrix
_CHUNK_ENTRIES = 2**22  # rows are widened in pieces of this size
_SCREENED_BLOCKS = 8  # fewer take no more launches than screening does
_NEAR_SHARE = 0.25  # of the rows; to gather more costs as much as a sweep over the kept blocks
_RADIUS_FACTOR = 2.0  # times the move that is known of, so that the next try is likely the last


class TensorRows:
    """The methods of `HostRows` by tensor operations, in the common dtype of x and the matrix, or float64 on the CPU.

    `keeps` is False for rows that are swept only once, whose blocks are not worth storing.
    """

    def __init__(
        self, storage: Storage, lower: Tensor, upper: Tensor, screening: bool = False, keeps: bool = True
    ) -> None:
        self.storage, self.lower, self.upper = storage, widened(lower), widened(upper)
        self.count, self._keeps = len(lower), keeps
        self._index = torch.arange(self.count, device=lower.device)
        self._row_of_entry = None
        if storage.sparse:
            indptr, self._column_of_entry, values = csr_parts(storage.matrix)
            self._row_of_entry = torch.repeat_interleave(indptr.diff())
            squares = self._sum_by_row(widened(values).square())
        else:
            squares = torch.cat([widened(part).square().sum(1) for part in self._pieces(storage.matrix)])
        if storage.own is not None:
            squares = squares + storage.bias**2 + widened(storage.own).square()
        self.norms = squares.sqrt()
        self._room = max(_KEPT_OVERLAPS, storage.entries)
        self._most_rows = _FEWEST_ROWS if lower.is_cpu else self._rows_that_fit()
        self._block_rows = self._rows_of_kept_blocks()
        self.screening = screening and self.count > _SCREENED_BLOCKS * self._block_rows
        self._bounds: dict[torch.dtype, UnitBounds] = {}
        self._blocks: dict[torch.dtype, list[Block]] = {}

    def sweep(self, x: Tensor, order: Tensor | None, factor: float) -> tuple[Tensor, float]:
        start = self._working(x)
        if self.count == 0 or (order is not None and len(order) == 0):
            return x.clone(), 0.0
        swept = self._screened(start, factor) if order is None and self.screening else None
        if swept is None:
            blocks = self._all_blocks(start.dtype) if order is None else self._blocks_of(order, start.dtype)
            swept = _through(blocks, start, factor)
        point, steps = swept
        return point.reshape(x.shape).to(x.dtype, copy=point is start), steps.lengths.dot(steps.lengths).item()

    def values(self, x: Tensor) -> Tensor:
        storage, point = self.storage, self._working(x)
        if storage.sparse:
            values = self._sum_by_row(storage.matrix.values() * point[self._column_of_entry])
        elif storage.matrix.dtype == point.dtype:
            values = storage.matrix @ point[: storage.matrix.shape[1]]
        else:
            head = point[: storage.matrix.shape[1]]
            values = torch.cat([part.to(head) @ head for part in self._pieces(storage.matrix)])
        if storage.own is None:
            return values
        own = storage.own.to(point) * point[storage.first_own :]
        return values + storage.bias * point[storage.first_own - 1] + own

    def violated(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values = self.values(x)
        excess = values - values.clamp(self.lower.to(values), self.upper.to(values))
        index = excess.nonzero().flatten()
        return index, excess[index] / self.norms[index].to(values)

    def margins(self, x: Tensor, radius: float) -> tuple[Tensor, Tensor]:
        values = self.values(x)
        margins = torch.minimum(self.upper - values, values - self.lower) / self.norms
        index = (margins <= radius).nonzero().flatten()
        return index, margins[index]

    def rmatvec(self, weights: Tensor) -> Tensor:
        storage, weights = self.storage, self._working(weights)
        total = weights.new_zeros(storage.matrix.shape[1])
        if self._row_of_entry is not None:
            entries = storage.matrix.values() * weights[self._row_of_entry]
            total = total.index_add(0, self._column_of_entry, entries)
        elif storage.matrix.dtype == weights.dtype:
            total = weights @ storage.matrix
        else:
            for part, share in zip(self._pieces(storage.matrix), self._pieces(weights), strict=True):
                total = total + share @ part.to(share)
        if storage.own is None:
            return total
        bias = [storage.bias * weights.sum(0, keepdim=True)] if storage.bias else []
        return torch.cat([total, *bias, storage.own.to(weights) * weights])

    def _screened(self, start: Tensor, factor: float) -> tuple[Tensor, Steps] | None:
        """The sweep over the rows near the start, if they are few and its path stays too near to meet another."""
        scale, lower, upper = self._unit_bounds(start.dtype)
        values = self.values(start) * scale
        margins = torch.minimum(upper - values, values - lower)
        farthest = -margins.min().item()
        if farthest <= 0:
            return start, Steps(values[:0], values[:0])
        while math.isfinite(farthest):
            radius = _RADIUS_FACTOR * farthest
            near = (margins <= radius).nonzero().flatten()
            if len(near) > _NEAR_SHARE * self.count:
                break
            point, steps = _through(self._blocks_of(near, start.dtype), start, factor)
            # What each step adds to the squared distance from the start.
            growth = steps.lengths * (steps.lengths - 2 * (steps.seen - values[near]))
            farthest = growth.cumsum(0).max().sqrt().item()
            if farthest <= radius:
                return point, steps
        return None

    def _all_blocks(self, dtype: torch.dtype) -> Iterable[Block]:
        if dtype in self._blocks:
            return self._blocks[dtype]
        spans = (slice(first, first + self._block_rows) for first in range(0, self.count, self._block_rows))
        blocks = (Block(self.storage, self._unit_bounds(dtype), self._index[span], span) for span in spans)
        if not self._keeps:
            return blocks
        kept = []
        for block in blocks:
            block.keep(with_overlaps=self.count * self._block_rows <= self._room)
            kept.append(block)
        self._blocks[dtype] = kept
        return kept

    def _blocks_of(self, order: Tensor, dtype: torch.dtype) -> Iterator[Block]:
        for index in order.to(self._index.device).split(self._most_rows):
            yield Block(self.storage, self._unit_bounds(dtype), index)

    def _unit_bounds(self, dtype: torch.dtype) -> UnitBounds:
        """The bounds of the rows scaled to norm 1, which keeps every square in the range of float32."""
        if dtype not in self._bounds:
            moves = self.norms > 0
            scale = self.norms.reciprocal().where(moves, 0)
            lower, upper = (self.lower * scale).where(moves, -math.inf), (self.upper * scale).where(moves, math.inf)
            self._bounds[dtype] = UnitBounds(scale.to(dtype), lower.to(dtype), upper.to(dtype))
        return self._bounds[dtype]

    def _rows_that_fit(self) -> int:
        count, width, entries = (max(1, n) for n in (self.count, self.storage.matrix.shape[1], self.storage.entries))
        # Sparse rows touch no more columns than they have entries.
        as_dense = max(_BLOCK_ENTRIES // width, math.isqrt(_BLOCK_ENTRIES * count // entries))
        return max(_FEWEST_ROWS, min(_MOST_ROWS, as_dense))

    def _rows_of_kept_blocks(self) -> int:
        """The number of rows in a stored block: the most that leaves room for all blocks' Gram matrices."""
        count = max(1, self.count)
        most = max(_FEWEST_ROWS, min(self._most_rows, self._room // count))
        return math.ceil(count / math.ceil(count / most))

    def _working(self, x: Tensor) -> Tensor:
        return x.flatten().to(torch.float64 if x.is_cpu else torch.promote_types(x.dtype, self.storage.matrix.dtype))

    def _pieces(self, by_row: Tensor) -> tuple[Tensor, ...]:
        return by_row.split(max(1, _CHUNK_ENTRIES // max(1, self.storage.matrix.shape[1])))

    def _sum_by_row(self, entries: Tensor) -> Tensor:
        assert self._row_of_entry is not None
        return entries.new_zeros(self.count).index_add(0, self._row_of_entry, entries)


def _through(blocks: Iterable[Block], x: Tensor, factor: float) -> tuple[Tensor, Steps]:
    taken = []
    for block in blocks:
        x, steps = block.sweep(x, factor)
        taken.append(steps)
    return x, Steps(*map(torch.cat, zip(*taken, strict=True)))
