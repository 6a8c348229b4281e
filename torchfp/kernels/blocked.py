"""A block of rows on any device: the exact sweep in tensor operations, 256 rows at a time."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfp.kernels.storage import Storage

BLOCK_ROWS = 256
_CACHED_ENTRIES = 2**25  # Gram matrices are kept while they are no larger than this or than the data
_CHUNK_ENTRIES = 2**22  # rows are widened to float64 in pieces of this size


class TensorRows:
    def __init__(self, storage: Storage, lower: Tensor, upper: Tensor) -> None:
        self.storage, self.lower, self.upper = storage, lower.double(), upper.double()
        self.count = len(lower)
        self._index = torch.arange(self.count, device=lower.device)
        self._grams: dict[int, Tensor] = {}
        self._keeps_grams = self.count * BLOCK_ROWS <= max(_CACHED_ENTRIES, storage.entries)
        self._row_of_entry = None
        if storage.sparse:
            self._row_of_entry = torch.repeat_interleave(storage.matrix.crow_indices().diff())
            squares = self._sum_by_row(storage.matrix.values().double().square())
        else:
            squares = torch.cat([part.double().square().sum(1) for part in self._pieces(storage.matrix)])
        if storage.own is not None:
            squares = squares + storage.bias**2 + storage.own.double().square()
        self.norms = squares.sqrt()

    def sweep(self, x: Tensor, order: Tensor | None, factor: float) -> tuple[Tensor, float]:
        point = x.flatten().to(torch.float64, copy=True)
        squared = point.new_zeros(())
        sequence = self._index if order is None else order.to(point.device)
        for start in range(0, len(sequence), BLOCK_ROWS):
            index = sequence[start : start + BLOCK_ROWS]
            block, columns = self.storage.gather(index)
            block, lower, upper = block.double(), self.lower[index], self.upper[index]
            values = block @ point[columns]
            if not ((values < lower) | (values > upper)).any():
                continue
            gram = self._grams.get(start) if order is None else None
            if gram is None:
                gram = block @ block.T
                if order is None and self._keeps_grams:
                    self._grams[start] = gram
            steps = _step_lengths(gram, values, lower, upper, factor)
            point = point.index_add(0, columns, steps @ block, alpha=-1)
            squared = squared + steps.square() @ gram.diagonal()
        return point.reshape(x.shape).to(x.dtype), squared.item()

    def values(self, x: Tensor) -> Tensor:
        storage, point = self.storage, x.flatten().double()
        if storage.sparse:
            values = self._sum_by_row(storage.matrix.values() * point[storage.matrix.col_indices()])
        else:
            head = point[: storage.matrix.shape[1]]
            values = torch.cat([part.double() @ head for part in self._pieces(storage.matrix)])
        if storage.own is None:
            return values
        return values + storage.bias * point[storage.first_own - 1] + storage.own * point[storage.first_own :]

    def violated(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values = self.values(x)
        excess = values - values.clamp(self.lower, self.upper)
        index = excess.nonzero().flatten()
        return index, excess[index] / self.norms[index]

    def margins(self, x: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        values = self.values(x)
        margins = torch.minimum(self.upper - values, values - self.lower) / self.norms
        index = (margins <= reach).nonzero().flatten()
        return index, margins[index]

    def combine(self, weights: Tensor) -> Tensor:
        storage, weights = self.storage, weights.double()
        total = weights.new_zeros(storage.matrix.shape[1])
        if self._row_of_entry is not None:
            entries = storage.matrix.values() * weights[self._row_of_entry]
            total = total.index_add(0, storage.matrix.col_indices(), entries)
        else:
            for part, share in zip(self._pieces(storage.matrix), self._pieces(weights), strict=True):
                total = total + share @ part.double()
        if storage.own is None:
            return total
        bias = [storage.bias * weights.sum(0, keepdim=True)] if storage.bias else []
        return torch.cat([total, *bias, storage.own * weights])

    def _pieces(self, by_row: Tensor) -> tuple[Tensor, ...]:
        return by_row.split(max(1, _CHUNK_ENTRIES // max(1, self.storage.matrix.shape[1])))

    def _sum_by_row(self, entries: Tensor) -> Tensor:
        assert self._row_of_entry is not None
        return entries.new_zeros(self.count).index_add(0, self._row_of_entry, entries)


def _step_lengths(gram: Tensor, values: Tensor, lower: Tensor, upper: Tensor, factor: float) -> Tensor:
    """The t of a row-by-row sweep, in which row i meets the value `values[i] - Σ_{j<i} gram[i, j] t[j]`.

    Guess which bound each row meets, solve the triangular system, and correct the guess. The first wrong
    guess comes later in every round, so this ends; about three rounds are usual.
    """
    earlier, diagonal = gram.tril(-1), gram.diagonal()
    nonzero = diagonal > 0
    scaling = torch.diag(torch.where(nonzero, diagonal / factor, 1))

    def sides(seen: Tensor) -> Tensor:
        return ((seen > upper).int() - (seen < lower).int()) * nonzero

    guess = sides(values)
    for _ in range(len(values) + 1):
        moves = guess != 0
        excess = torch.where(moves, values - torch.where(guess > 0, upper, lower), 0)
        steps = torch.linalg.solve_triangular(earlier * moves[:, None] + scaling, excess[:, None], upper=False)
        correction = sides(values - earlier @ steps[:, 0])
        if torch.equal(correction, guess):
            break
        guess = correction
    return steps[:, 0]
