"""A float64 matrix of the host, for a few products with tensors on any device."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.inputs.tensors import with_values


class HeldMatrix:
    """A dense or CSR matrix. Nothing is copied to transpose it or compiled, so the first product is as quick as the
    rest.
    """

    def __init__(self, matrix: Any, device: torch.device) -> None:
        self.matrix, self.device, self.is_sparse = matrix, device, sp.issparse(matrix)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> HeldMatrix:
        """The matrix with a function applied to each entry. It must map 0 to 0."""
        A = self.matrix
        return HeldMatrix(with_values(A, function(A.data)) if self.is_sparse else function(A), self.device)

    def matvec(self, vector: Tensor) -> Tensor:
        if not self.is_sparse:
            return self._entries @ vector
        return torch.from_numpy(self.matrix @ vector.numpy()) if vector.is_cpu else self._scattered(vector, 0)

    def rmatvec(self, weights: Tensor) -> Tensor:
        """The weighted sum of the rows."""
        if not self.is_sparse:
            return weights @ self._entries
        return torch.from_numpy(self._transposed @ weights.numpy()) if weights.is_cpu else self._scattered(weights, 1)

    def _scattered(self, vector: Tensor, axis: int) -> Tensor:
        terms = vector.index_select(0, self._positions[1 - axis]).mul_(self._entries)
        return vector.new_zeros(self.matrix.shape[axis]).index_add_(0, self._positions[axis], terms)

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def _entries(self) -> Tensor:
        return torch.from_numpy(self.matrix.data if self.is_sparse else self.matrix).to(self.device)

    @cached_property
    def _positions(self) -> Tensor:
        A = self.matrix
        rows = np.repeat(np.arange(A.shape[0], dtype=A.indices.dtype), np.diff(A.indptr))
        return torch.from_numpy(np.stack([rows, A.indices])).to(self.device)
