"""Products and weighted sums over chosen rows of a data matrix, in float64 whatever the data are."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.kernels import hinge, overlap
from torchfp.kernels import rows as loops
from torchfp.kernels.jit import Kernel, over_range
from torchfp.kernels.storage import Storage

Map = Callable[[Tensor], Tensor]

_BLOCK_ENTRIES = 2**19  # rows are gathered in pieces of this size
_LEAST_BLOCK_ROWS = 256
_SKIPPING_WIDTH, _SKIPPING_DENSITY = 200, 0.3  # narrower or fuller rows are faster through BLAS
_PACKED_ENTRIES = 500_000  # more would not stay in cache, and are better read in place by all threads
_THREADED_GRAM_WORK = 5e7  # multiplications


class TensorFeatures:
    """Sums over rows a of a matrix on any device. `chosen` lists rows, and `weights` has an entry for each of those."""

    def __init__(self, matrix: Tensor) -> None:
        self.storage = Storage(matrix)
        self.count, self.width = matrix.shape

    def matvec(self, vector: Tensor, chosen: Tensor | None = None) -> Tensor:
        chosen = torch.arange(self.count, device=vector.device) if chosen is None else chosen
        if self.storage.sparse:
            row, column, values = self.storage.entries_of(chosen)
            return vector.new_zeros(len(chosen)).index_add_(0, row, values * vector[column])
        return torch.cat([self.storage.matrix[part].double() @ vector for part in self._pieces(chosen)])

    def rmatvec(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """Σ weight·a."""
        return self._sum_of_powers(chosen, weights, 1)

    def diagonal(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """The diagonal of Σ weight·aaᵀ."""
        return self._sum_of_powers(chosen, weights, 2)

    def gram(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """Σ weight·aaᵀ, for weights of either sign. Only the lower triangle is sure to be filled."""
        total = weights.new_zeros(self.width, self.width)
        for part, share in zip(self._pieces(chosen), self._pieces(weights), strict=True):
            block, columns = self.storage.gather(part)
            block = block.double()
            total[columns[:, None], columns] += (block.T * share) @ block
        return total

    def overlaps(self, chosen: Tensor, signs: Tensor, total: Map) -> Map:
        """The product with BBᵀ, where B holds the chosen rows times their signs. Sums over rows pass `total`."""
        return lambda vector: self.matvec(total(self.rmatvec(chosen, signs * vector)), chosen).mul_(signs)

    def line_sums(self, costs: Tensor, shortfalls: Tensor, gains: Tensor, length: float) -> Tensor:
        """Σ cost·s·gain and Σ cost·gain² over the rows with s = shortfall - length·gain > 0."""
        left = shortfalls - length * gains
        weights = costs * gains * (left > 0)
        return torch.stack([weights @ left, weights @ gains])

    def falling_short(self, costs: Tensor, squares: Tensor, shortfalls: Tensor) -> tuple[Tensor, ...]:
        """The rows that fall short, their α = cost·shortfall, and the pair Σ α·shortfall, Σ α²·square."""
        active = self.where(shortfalls > 0)
        multipliers = costs[active] * shortfalls[active]
        sums = [multipliers @ shortfalls[active], multipliers.square() @ squares[active]]
        return active, multipliers, torch.stack(sums)

    def where(self, mask: Tensor) -> Tensor:
        return mask.nonzero().flatten()

    def _sum_of_powers(self, chosen: Tensor, weights: Tensor, power: int) -> Tensor:
        total = weights.new_zeros(self.width)
        if self.storage.sparse:
            row, column, values = self.storage.entries_of(chosen)
            return total.index_add_(0, column, weights[row] * values.double() ** power)
        for part, share in zip(self._pieces(chosen), self._pieces(weights), strict=True):
            total += share @ self.storage.matrix[part].double() ** power
        return total

    def _pieces(self, by_row: Tensor) -> tuple[Tensor, ...]:
        return by_row.split(max(1, 8 * _BLOCK_ENTRIES // max(1, self.width)))


class HostFeatures(TensorFeatures):
    """`TensorFeatures` on the CPU, by compiled loops that read the rows where they are."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix)
        self.rows = self.storage.kernel_rows()
        self.sparse, self.row_length = self.storage.sparse, self.storage.entries // max(self.count, 1)

    def matvec(self, vector: Tensor, chosen: Tensor | None = None) -> Tensor:
        index = None if chosen is None else chosen.numpy()
        out = np.empty(self.count if index is None else len(index))
        work = len(out) * self.row_length
        over_range(loops.products, loops.parallel_products, len(out), work, self.rows, index, vector.numpy(), out)
        return torch.from_numpy(out)

    def rmatvec(self, chosen: Tensor, weights: Tensor) -> Tensor:
        return self._sum(hinge.rmatvec, hinge.parallel_rmatvec, chosen, weights, order=1)

    def diagonal(self, chosen: Tensor, weights: Tensor) -> Tensor:
        total = np.zeros(self.width)
        loop = hinge.sparse_diagonal if self.sparse else hinge.dense_diagonal
        loop(self.rows, chosen.numpy(), weights.numpy(), total)
        return torch.from_numpy(total)

    def gram(self, chosen: Tensor, weights: Tensor) -> Tensor:
        if self.sparse:
            return self._sum(hinge.sparse_gram, hinge.parallel_sparse_gram, chosen, weights, order=2)
        if self._mostly_zeros:
            return self._sum(hinge.skipping_gram, hinge.parallel_skipping_gram, chosen, weights, order=2)
        parts = self._parts(len(chosen), order=2) if len(chosen) * self.width**2 > _THREADED_GRAM_WORK else 1
        shares = [np.array_split(by_row.numpy(), parts) for by_row in (chosen, weights)]
        if parts == 1:
            return torch.from_numpy(self._dense_gram(chosen.numpy(), weights.numpy()))
        # The caller keeps BLAS to one thread: its own would spin long after a call, whereas these just end.
        with ThreadPoolExecutor(parts) as pool:
            return torch.from_numpy(functools.reduce(np.add, pool.map(self._dense_gram, *shares)))

    def overlaps(self, chosen: Tensor, signs: Tensor, total: Map) -> Map:
        if not self.sparse:
            return super().overlaps(chosen, signs, total)
        counts = total(torch.from_numpy(overlap.column_counts(self.rows, chosen.numpy(), self.width)))
        if counts.sum() > _PACKED_ENTRIES:
            return super().overlaps(chosen, signs, total)
        packed, width, alone = overlap.pack(self.rows, chosen.numpy(), signs.numpy(), counts.numpy())

        def product(vector: Tensor) -> Tensor:
            entries = vector.numpy()
            sums = total(torch.from_numpy(overlap.spread(packed, width, entries)))
            return torch.from_numpy(overlap.collect(packed, sums.numpy(), alone, entries))

        return product

    def line_sums(self, costs: Tensor, shortfalls: Tensor, gains: Tensor, length: float) -> Tensor:
        return torch.from_numpy(hinge.line_sums(costs.numpy(), shortfalls.numpy(), gains.numpy(), length))

    def falling_short(self, costs: Tensor, squares: Tensor, shortfalls: Tensor) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, hinge.falling_short(costs.numpy(), squares.numpy(), shortfalls.numpy())))

    def where(self, mask: Tensor) -> Tensor:
        return torch.from_numpy(np.flatnonzero(mask.numpy()))

    @functools.cached_property
    def _mostly_zeros(self) -> bool:
        sample = self.rows[:: max(1, self.count // 100)]
        return self.width >= _SKIPPING_WIDTH and np.count_nonzero(sample) < _SKIPPING_DENSITY * sample.size

    def _parts(self, count: int, order: int) -> int:
        """How many threads share a sum. Each has a total of its own, which must be worth its time and memory."""
        size = max(1, self.width**order)
        room = max(4 * _BLOCK_ENTRIES, self.count * self.row_length // 8)
        return max(1, min(torch.get_num_threads(), count * self.row_length**order // (4 * size), room // size))

    def _sum(self, serial: Kernel, parallel: Kernel, chosen: Tensor, weights: Tensor, order: int) -> Tensor:
        parts = self._parts(len(chosen), order)
        out = np.zeros((parts, *[self.width] * order))
        over_range(
            serial,
            lambda threads, *arguments: parallel(min(threads, parts), *arguments),
            len(chosen),
            len(chosen) * self.row_length**order if parts > 1 else 0,
            *(self.rows, chosen.numpy(), weights.numpy(), out),
        )
        return torch.from_numpy(functools.reduce(np.add, out))

    def _dense_gram(self, chosen: ndarray, weights: ndarray) -> ndarray:
        size = max(_LEAST_BLOCK_ROWS, _BLOCK_ENTRIES // max(1, self.width))
        total, product = np.zeros((self.width, self.width)), np.empty((self.width, self.width))
        buffer = np.empty((min(size, len(chosen)), self.width))
        for side, accumulate in ((weights > 0, np.add), (weights < 0, np.subtract)):
            index, scales = chosen[side], np.sqrt(np.abs(weights[side]))
            for start in range(0, len(index), size):
                block = buffer[: len(index) - start]
                hinge.scaled_rows(self.rows, index[start : start + size], scales[start : start + size], block)
                accumulate(total, np.matmul(block.T, block, out=product), out=total)
        return total
