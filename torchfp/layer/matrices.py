"""The derivatives in the KKT conditions: dense or sparse matrices where those are cheap, and otherwise operators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torchfp.inputs.tensors import to_host
from torchfp.linalg.arrays import Matrix, best_format
from torchfp.linalg.linear_maps import LinearMap, Products
from torchfp.structure.batch import vecmat

DENSE = 1500  # rows or columns, up to which a matrix is worth a product for each
MOST_ENTRIES = 2**24  # of the dense matrices that are held at once
_SPARSE_PRODUCTS = 500  # that the search for a sparse matrix may take
_PROBES = 8  # products that estimate the norms of all rows


class Jacobian:
    """Multiplies tensors. Its `entries` are a host matrix or operator, or a tensor with a matrix for each item."""

    def __init__(self, entries: Matrix) -> None:
        self.entries = entries

    @cached_property
    def T(self) -> Jacobian:
        return Jacobian(self.entries.mT if isinstance(self.entries, Tensor) else self.entries.T)

    def __matmul__(self, vectors: Tensor) -> Tensor:
        if not isinstance(M := self.entries, Tensor):
            return torch.from_numpy(M @ to_host(vectors)).to(vectors.device)
        return vectors.mm(self._shared) if M.shape[0] == 1 else vecmat(vectors, M.mT)

    def row_norms(self, scales: Tensor) -> Tensor:
        """The norms of the rows of M·diag(scales), which are estimated if M has only products."""
        if isinstance(self.entries, LinearOperator):
            return torch.stack([self @ (signs(scales, k) * scales) for k in range(_PROBES)]).square().mean(0).sqrt()
        return (self._squares @ scales.square()).sqrt_()

    @cached_property
    def curvatures(self) -> Tensor:
        """The d for which the rows of a square M, scaled by 1/√d on both sides, have about unit length."""
        M = self.entries
        ones = M.new_ones(1, M.shape[1]) if isinstance(M, Tensor) else torch.from_numpy(np.ones(M.shape[1]))
        roots = self.row_norms(ones).sqrt()
        return self.row_norms(roots.sign() * inverse(roots)) * roots

    @cached_property
    def _shared(self) -> Tensor:
        return self.entries[0].T

    @cached_property
    def _squares(self) -> Jacobian:
        return Jacobian(self.entries * self.entries)


class KktJacobian(NamedTuple):
    """H is that of F(x) + Bᵀy, and K that of the arguments."""

    H: Jacobian
    B: Jacobian
    K: Jacobian


def jacobian_of(output: Tensor, leaf: Tensor) -> Jacobian:
    """The Jacobian of the output in the leaf, with 0 for the entries that are not finite."""

    def finite(own: Products) -> Products:
        return lambda vectors: np.nan_to_num(own(np.atleast_2d(vectors)), False, 0, 0, 0)

    given = LinearMap.of_graph(output, leaf)
    products = LinearMap(finite(given.forward), finite(given.backward), given.shape, given.noise)
    fits = len(output) * len(leaf) <= MOST_ENTRIES
    if not (fits and min(given.shape) <= DENSE) and (found := products.sparse(_SPARSE_PRODUCTS)) is not None:
        return Jacobian(found)
    if fits and min(given.shape) <= 2 * DENSE:
        return Jacobian(best_format(products.matrix()))
    return Jacobian(LinearOperator(given.shape, products.forward, products.backward, dtype=float))


def run_kernel(kernel: Callable[..., Sequence[object]], tensors: Sequence[Tensor], eps: float) -> list[Tensor]:
    """The kernel's values for copies of the tensors on the host, on the device of the first."""
    return [torch.from_numpy(array).to(tensors[0].device) for array in kernel(list(map(to_host, tensors)), eps)]


def signs(like: Tensor, seed: int = 0) -> Tensor:
    """A vector as long as the last dimension. Its entries have either sign and about the size 1, and no pattern."""
    numbers = np.random.default_rng(seed).uniform(-1, 1, like.shape[-1])
    return torch.from_numpy(numbers + np.copysign(0.5, numbers)).to(like)


def inverse(values: Tensor) -> Tensor:
    """1 / values, and 1 where a value is 0."""
    return values.where(values != 0, 1.0).reciprocal_()
