"""A few rows that a sweep takes at once, with the result of projecting on each in turn."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.kernels.storage import Storage
from torchfp.utils.devices import to_sparse

_DENSE_SHARE = 1 / 6  # of the entries; an emptier block is smaller as two CSR matrices
_ROUNDS_A_CHECK = 2  # on a device. A check waits for it, which costs about as much as a needless round


class UnitBounds(NamedTuple):
    """The factor that scales each row to norm 1, and its bounds after that. A zero row gets no bounds."""

    scale: Tensor
    lower: Tensor
    upper: Tensor


class Steps(NamedTuple):
    """How far x moved against each unit row, and that row's value just before."""

    lengths: Tensor
    seen: Tensor


class Block:
    """The rows in `index`, which a `span` may name too. It computes in the dtype of the bounds."""

    def __init__(self, storage: Storage, bounds: UnitBounds, index: Tensor, span: slice | None = None) -> None:
        self.scale, self.lower, self.upper = (vector[span or index] for vector in bounds)
        self.bias, self.bias_column = storage.bias, storage.matrix.shape[1]
        self.own = None if storage.own is None else storage.own[span or index].to(self.scale.dtype)
        self.own_columns = None if storage.own is None else storage.first_own + index
        self.columns: Tensor | None = None  # for sparse rows, those that they touch
        if storage.sparse:
            matrix, self.columns = Storage(storage.matrix).gather(index)
            self.matrix = matrix.to(self.scale.dtype)
        else:
            self.matrix = storage.matrix[span or index]
        self._transposed: Tensor | None = None
        self._overlaps: Tensor | None = None

    def keep(self, with_overlaps: bool) -> None:
        """Prepare for many sweeps: store a sparse block as such, and its Gram matrix if `with_overlaps`."""
        if with_overlaps:
            self._overlaps = self._find_overlaps()
        if self.columns is not None and self.matrix.count_nonzero() < _DENSE_SHARE * self.matrix.numel():
            self.matrix, self._transposed = to_sparse(self.matrix), to_sparse(self.matrix.T)

    def sweep(self, x: Tensor, factor: float) -> tuple[Tensor, Steps]:
        """Move the flat x `factor` times the way to each row in turn."""
        matrix, overlaps = self.matrix.to(x.dtype), self._overlaps
        values = self._values(matrix, x)
        if (overlaps is None or x.is_cpu) and not ((values < self.lower) | (values > self.upper)).any():
            return x, Steps(torch.zeros_like(values), values)
        overlaps = self._find_overlaps() if overlaps is None else overlaps
        steps = _steps(overlaps if factor == 1 else factor * overlaps, values, self.lower, self.upper)
        if factor != 1:
            steps = Steps(factor * steps.lengths, steps.seen)
        return self._moved(matrix, x, steps.lengths * self.scale), steps

    def _values(self, matrix: Tensor, x: Tensor) -> Tensor:
        values = matrix @ (x[self.columns] if self.columns is not None else x[: matrix.shape[1]])
        if self.bias:
            values = values.add(x[self.bias_column], alpha=self.bias)
        if self.own is not None:
            values = values.addcmul(self.own, x[self.own_columns])
        return values * self.scale

    def _moved(self, matrix: Tensor, x: Tensor, weights: Tensor) -> Tensor:
        move = weights @ matrix if self._transposed is None else self._transposed @ weights
        if self.columns is not None:
            x = x.index_add(0, self.columns, move, alpha=-1)
        else:
            x = x - (move if len(move) == len(x) else torch.nn.functional.pad(move, (0, len(x) - len(move))))
        if self.bias:
            x[self.bias_column].sub_(weights.sum(), alpha=self.bias)
        if self.own is not None and self.own_columns is not None:
            x.index_add_(0, self.own_columns, self.own * weights, alpha=-1)
        return x

    def _find_overlaps(self) -> Tensor:
        """The inner product of each unit row with every earlier one."""
        rows = self.matrix.to_dense() * self.scale[:, None]
        gram = rows @ rows.T
        if self.bias:
            gram.addr_(self.bias * self.scale, self.bias * self.scale)
        if self.own is not None and self.own_columns is not None:  # an order may list a row twice
            gram.addcmul_(self.own_columns[:, None] == self.own_columns, (self.own * self.scale).square())
        return gram.tril_(-1)


def _steps(overlaps: Tensor, values: Tensor, lower: Tensor, upper: Tensor) -> Steps:
    """The t of a row-by-row sweep, in which row i meets the value `values[i] - Σ_{j<i} overlaps[i, j] t[j]`.

    Guess which bound each row meets, solve the triangular system, and correct the guess. The first wrong
    guess comes later in every round, so this ends; three to six rounds are usual.
    """
    given = values.detach()  # only the last solve belongs in a graph
    nearest = given.clamp(lower, upper)
    sides, between_checks = (given - nearest).sign(), 1 if values.is_cpu else _ROUNDS_A_CHECK
    for rounds in range(1, len(values) + 2):
        guess, moves = sides, sides.abs()[:, None]
        excess = (values - nearest)[:, None] * moves
        lengths = torch.linalg.solve_triangular(overlaps * moves, excess, upper=False, unitriangular=True)[:, 0]
        seen = torch.addmv(given, overlaps, lengths.detach(), alpha=-1)
        nearest = seen.clamp(lower, upper)
        sides = (seen - nearest).sign()
        if rounds % between_checks == 0 and torch.equal(sides, guess):
            break
    return Steps(lengths, seen)
