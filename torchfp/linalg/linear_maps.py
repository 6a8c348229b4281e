"""The matrix of a linear map that is known only by its products, in few of them where it is sparse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.inputs.tensors import to_host
from torchfp.trace import autodiff

Products = Callable[[ndarray], ndarray]  # of each row of a float64 matrix

_SAMPLED_ROWS = 12  # they tell how many entries a row has
_PRODUCTS_AN_ENTRY = 12  # about what decoding takes for each entry of a row
_ALWAYS_DENSE = 64  # products; so few are not worth saving
_WHOLE = 1e-6  # how near to a whole number a decoded column must be
_ROUNDS = 30
_PERIODS = 3  # times the fewest buckets: with more, dealing at random is as quick
_CHUNK_ENTRIES = 2**22  # bounds the memory of the products that are held at once


@dataclass(frozen=True)
class LinearMap:
    """A matrix known by its products with rows: `forward` by itself, `backward` by its transpose.

    `noise` is a product's relative error.
    """

    forward: Products
    backward: Products
    shape: tuple[int, int]
    noise: float

    @classmethod
    def of_graph(cls, output: Tensor, leaf: Tensor, transpose: tuple[Tensor, Tensor] | None = None) -> LinearMap:
        """Autograd's Jacobian of an output in a leaf. `transpose` is the result of
        `autodiff.transposed`, if at hand.
        """
        transposed = cache(lambda: transpose or autodiff.transposed(output, leaf))

        def products(source: Tensor, argument: Tensor, vectors: ndarray) -> ndarray:
            return to_host(autodiff.pull_back(source, argument, torch.from_numpy(vectors)).cpu().double())

        noise = autodiff.ERROR_GROWTH * torch.finfo(leaf.dtype).eps
        shape = (output.numel(), leaf.numel())
        return cls(lambda vectors: products(*transposed(), vectors), partial(products, output, leaf), shape, noise)

    def without(self, is_dropped: ndarray) -> LinearMap:
        """A square map with those rows and columns made 0, even where they were not finite."""

        def masked(products: Products) -> Products:
            return lambda vectors: np.where(is_dropped, 0.0, products(vectors * ~is_dropped))

        return LinearMap(masked(self.forward), masked(self.backward), self.shape, self.noise)

    def matrix(self) -> Any:
        """The matrix: a CSR array if that takes fewer products to find, and else a dense one."""
        try:
            found = self.sparse(budget=min(self.shape))
            if found is None and self.shape[1] < self.shape[0]:
                columns = _in_chunks(self.forward, np.arange(self.shape[1]), *self.shape[::-1])
                found = sp.csr_array(columns.T) if sp.issparse(columns) else np.ascontiguousarray(columns.T)
                # At a kink a second pass of autograd may give NaN where the first gives a subgradient.
                found = found if np.isfinite(found.sum()) else None
        except RuntimeError:  # autograd cannot follow every function twice
            found = None
        return self.rows(np.arange(self.shape[0])) if found is None else found

    def rows(self, index: ndarray) -> Any:
        return _in_chunks(self.backward, index, *self.shape)

    def sparse(self, budget: int) -> Any:
        """As a CSR array, or None if that would take more than about `budget` products, or is not finite.

        Columns are dealt into buckets at random. Where a row has a single unknown entry in a bucket, the products with
        a vector on that bucket, and with the same vector times each column's number, tell its value and its column.
        """
        (count, size), random = self.shape, np.random.default_rng(0)
        if budget <= _ALWAYS_DENSE:
            return None
        sampled = sp.csr_array(self.rows(random.integers(count, size=_SAMPLED_ROWS)))
        buckets = int(np.median(np.diff(sampled.indptr))) + 1
        if _PRODUCTS_AN_ENTRY * buckets > budget:
            return None
        period = _period(sampled, range(buckets, _PERIODS * buckets))
        probes = random.uniform(1, 2, (2, size)) * random.choice([-1.0, 1.0], (2, size))
        images, known = self.forward(probes), sp.csr_array((count, size))
        if not np.isfinite(images).all():
            return None
        for _ in range(_ROUNDS):
            scales = np.maximum(np.abs(images).max(axis=0), abs(known) @ np.ones(size))
            left = np.flatnonzero((np.abs(images - (known @ probes.T).T) > self.noise * scales).any(axis=0))
            if len(left) <= 2 * buckets:  # the last rows, and dense ones, are cheaper one by one
                return _with_rows(known, left, sp.csr_array(self.rows(left)))
            if (budget := budget - 2 * (period or buckets)) < 0:
                break
            bucket_of = np.arange(size) % period if period else random.permutation(size) % buckets
            period = None
            found = self._decode(known, left, bucket_of, self.noise * scales[left], random)
            known, buckets = known + found, buckets * (2 if found.nnz < len(left) / 2 else 1)
            known.data[np.abs(known.data) <= np.repeat(self.noise * scales, np.diff(known.indptr))] = 0
            known.eliminate_zeros()
        return None

    def _decode(
        self, known: Any, rows: ndarray, bucket_of: ndarray, noise: ndarray, random: np.random.Generator
    ) -> Any:
        """The entries of these rows that `known` lacks. A later round takes a rare wrong one out again."""
        size, known = self.shape[1], known[rows]
        buckets = bucket_of.max() + 1
        weights = random.uniform(1, 2, size)
        numbers = np.arange(size)
        entries, step = [], max(1, _CHUNK_ENTRIES // (2 * max(self.shape)))
        for first in range(0, buckets, step):
            own = np.arange(first, min(first + step, buckets))
            plain = (bucket_of == own[:, None]) * weights
            vectors = np.concatenate([plain, plain * numbers])
            sums, moments = np.split(self.forward(vectors)[:, rows] - (known @ vectors.T).T, 2)
            bucket, row = np.nonzero(np.abs(sums) > noise)
            ratios = moments[bucket, row] / sums[bucket, row]
            column = np.clip(np.round(ratios), 0, size - 1).astype(np.int64)
            is_single = (np.abs(ratios - column) <= _WHOLE) & (bucket_of[column] == own[bucket])
            entries.append([part[is_single] for part in (sums[bucket, row] / weights[column], rows[row], column)])
        values, *position = map(np.concatenate, zip(*entries, strict=True))
        return sp.csr_array((values, position), shape=self.shape)


def sparse_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Any:
    """The Jacobian of the flattened value in the flattened x, as a CSR array on the host."""
    with autodiff.recording(x) as leaf:
        output = autodiff.call(function, leaf.clone())
    if not output.requires_grad:
        return sp.csr_array((output.numel(), x.numel()))
    return sp.csr_array(LinearMap.of_graph(output, leaf).matrix())


def _period(rows: Any, candidates: range) -> int | None:
    """The first candidate p for which no row has two columns that are equal modulo p. On a grid, a sample tells for
    all.
    """
    lines = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    return next((each for each in candidates if len(np.unique(lines * each + rows.indices % each)) == rows.nnz), None)


def _in_chunks(products: Products, index: ndarray, size: int, width: int) -> Any:
    """The products with those unit vectors of this size. Many are kept sparse, so that they fit in memory."""
    pieces, step = [], max(1, _CHUNK_ENTRIES // max(size, width))
    for first in range(0, len(index), step):
        own = index[first : first + step]
        units = np.zeros((len(own), size))
        units[np.arange(len(own)), own] = 1
        piece = products(units)
        pieces.append(
            sp.csr_array(piece) if len(own) < len(index) and 2 * np.count_nonzero(piece) < piece.size else piece
        )
    if any(map(sp.issparse, pieces)):
        return sp.vstack(list(map(sp.csr_array, pieces)), format="csr")
    return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty((0, width)), *pieces])


def _with_rows(matrix: Any, index: ndarray, rows: Any) -> Any:
    kept = np.ones(matrix.shape[0])
    kept[index] = 0
    placed = sp.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape=(len(kept), len(index)))
    return sp.csr_array(sp.diags_array(kept) @ matrix + placed @ rows)
