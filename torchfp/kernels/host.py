"""A block of rows on the CPU: the Numba kernels, and the screening that lets them skip most rows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.inputs.tensors import flat_host
from torchfp.kernels import rows as loops
from torchfp.kernels.jit import over_range
from torchfp.kernels.storage import Storage

_SCREENED_ENTRIES = 50_000  # smaller blocks sit in cache, where bookkeeping costs more than reading
_SCREENED_ROW_LENGTH = 8
_RENEW_AFTER = 0.5  # full passes; a renewal uses every core, a sweep only one
_LONGEST_WAIT = 32.0


class Reference(NamedTuple):
    """A point, each row's value there, and how far the point may move before it violates that row."""

    point: ndarray
    values: ndarray
    margins: ndarray

    def distance(self, x: ndarray) -> float:
        move = x - self.point
        return math.sqrt(np.einsum("i,i", move, move)) * (1 + 1e-9)  # not BLAS, whose threads would wake


class HostRows:
    def __init__(self, storage: Storage, lower: Tensor, upper: Tensor, screening: bool) -> None:
        self.rows = storage.kernel_rows()
        self.lower, self.upper = flat_host(lower), flat_host(upper)
        self.count, self.columns, self.entries = len(self.lower), storage.columns, storage.entries
        squares = np.empty(self.count)
        over_range(loops.squares, loops.parallel_squares, self.count, self.entries, self.rows, squares)
        self.norms = torch.from_numpy(np.sqrt(squares))
        self.inverse = np.divide(1, self.norms.numpy(), out=np.zeros(self.count), where=squares > 0)
        self.screening = screening and self.entries >= max(_SCREENED_ENTRIES, _SCREENED_ROW_LENGTH * self.count)
        self.reference: Reference | None = None
        self.rows_read = 0  # in all, renewals included
        self._read_at_renewal = 0
        self._wait = _RENEW_AFTER

    def sweep(self, x: Tensor, order: Tensor | None, factor: float) -> tuple[Tensor, float]:
        point = x.numpy(force=True).astype(np.float64, order="C")
        squared = self.sweep_in_place(point.reshape(-1), None if order is None else order.numpy(), factor)
        result = torch.from_numpy(point)
        return (result if x.dtype == torch.float64 else result.to(x.dtype)), squared

    def sweep_in_place(self, x: ndarray, order: ndarray | None, factor: float) -> float:
        if order is not None or not self.screening:
            return loops.sweep(self.rows, self.lower, self.upper, self.inverse, factor, order, x)
        renewed = self.rows_read - self._read_at_renewal >= self._wait * self.count
        reference = self._renew(x) if renewed else self.reference
        if reference is None:
            self.rows_read += self.count
            return loops.sweep(self.rows, self.lower, self.upper, self.inverse, factor, None, x)
        bounds = (self.lower, self.upper, self.inverse)
        squared, read = loops.screened_sweep(
            self.rows, *bounds, factor, reference.margins, reference.values, reference.distance(x), x
        )
        self.rows_read += read
        if renewed:  # where even a fresh reference saves little, renew ever more rarely
            self._wait = min(4 * self._wait, _LONGEST_WAIT) if 2 * read > self.count else _RENEW_AFTER
        return squared

    def values(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self._products(flat_host(x), None))

    def violated(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rows that x violates, and its signed distance to each: negative below the lower bound."""
        point, reference = flat_host(x), self.reference
        near = None if reference is None else np.flatnonzero(~(reference.margins > reference.distance(point)))
        if near is not None and 4 * len(near) < self.count:
            values, lower, upper = self._products(point, near), self.lower[near], self.upper[near]
            self.rows_read += len(near)
        else:
            values = self._renew(point).values if self.screening else self._products(point, None)
            near, lower, upper = None, self.lower, self.upper
        outside = np.flatnonzero(~((lower <= values) & (values <= upper)))
        excess = values[outside] - np.clip(values[outside], lower[outside], upper[outside])
        index = outside if near is None else near[outside]
        with np.errstate(divide="ignore"):  # a zero row that excludes 0 is infinitely far away
            return torch.from_numpy(index), torch.from_numpy(excess / self.norms.numpy()[index])

    def margins(self, x: Tensor, radius: float) -> tuple[Tensor, Tensor]:
        """The rows whose boundary x is within `radius` of, or beyond, and how far inside it x is."""
        point, reference = flat_host(x), self.reference or self._renew(flat_host(x))
        distance = reference.distance(point)
        near = np.flatnonzero(reference.margins <= radius + distance)
        values = self._products(point, near) if distance else reference.values[near]
        margins = np.minimum(self.upper[near] - values, values - self.lower[near]) * self.inverse[near]
        return torch.from_numpy(near[margins <= radius]), torch.from_numpy(margins[margins <= radius])

    def rmatvec(self, weights: Tensor) -> Tensor:
        total = np.zeros(self.columns)
        loops.rmatvec(self.rows, flat_host(weights), total)
        return torch.from_numpy(total)

    def _products(self, x: ndarray, chosen: ndarray | None) -> ndarray:
        count = self.count if chosen is None else len(chosen)
        out, work = np.empty(count), self.entries * count // max(self.count, 1)
        over_range(loops.products, loops.parallel_products, count, work, self.rows, chosen, x, out)
        return out

    def _renew(self, x: ndarray) -> Reference:
        values = self._products(x, None)
        with np.errstate(invalid="ignore"):  # a NaN margin, from a zero row or a lost x, screens nothing
            margins = np.minimum(self.upper - values, values - self.lower) * self.inverse
            margins -= 1e-12 * math.sqrt(np.einsum("i,i", x, x))  # allows for rounding in the products
        self.reference = reference = Reference(x.copy(), values, margins)
        self.rows_read = self._read_at_renewal = self.rows_read + self.count
        return reference
