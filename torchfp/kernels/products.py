"""Products with a user's matrix and its transpose, as fast as its device allows and with at most one copy."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from numba import uintp
from numpy import ndarray
from torch import Tensor

from torchfp.inputs.tensors import csr_parts, csr_tensor, to_host
from torchfp.kernels import rows as loops
from torchfp.kernels.jit import kernel, over_range, parallel_kernel, prange
from torchfp.kernels.rows import Rows, row_add
from torchfp.kernels.storage import kernel_rows

_LIGHT = 24  # entries for each row and column. With more, the passes over the vectors cost little beside a product
_SHORT = 8  # entries in a row, on average: a vectorised loop takes longer to begin than these take to add
_ENTRIES_A_SHARE = 8  # for each column; with fewer, adding up the threads' shares costs more than they save


class Matrix:
    """A dense or CSR matrix. A product has the dtype of its vector. It `is_light` if it has few entries
    for its size.
    """

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.shape, self.is_sparse = tensor, tuple(tensor.shape), tensor.layout != torch.strided
        self.entries = (tensor.values() if self.is_sparse else tensor).numel()
        self.is_light = self.entries <= _LIGHT * sum(self.shape)
        self._converted: dict[tuple[torch.dtype, bool], Tensor] = {}

    def product(self, vector: Tensor, transposed: bool = False) -> Tensor:
        """The product with a vector or with columns; that of the transpose if `transposed`."""
        if not self.entries:
            return vector.new_zeros(self.shape[transposed], *vector.shape[1:])
        if self.tensor.is_cpu and self.is_sparse and vector.ndim > 1:
            return torch.from_numpy((self._host.T if transposed else self._host) @ vector.numpy()).to(vector.dtype)
        if self.tensor.is_cpu and vector.ndim > 1:  # NumPy's BLAS is up to five times as fast with few columns
            return torch.from_numpy(self._as(vector.dtype, transposed).numpy() @ vector.numpy())
        is_wider = (
            vector.dtype == torch.float64 != self.tensor.dtype and not self.is_sparse and self.tensor.is_contiguous()
        )
        if self.tensor.is_cpu and vector.ndim == 1 and (self.is_sparse or is_wider):
            return self._by_loops(vector.double().contiguous().numpy(), transposed).to(vector.dtype)
        return self._as(vector.dtype, transposed) @ vector

    def magnitudes(self) -> Matrix:
        if not self.is_sparse:
            return Matrix(self.tensor.abs())
        indptr, indices, values = csr_parts(self.tensor)
        return Matrix(csr_tensor(indptr, indices, values.abs(), self.shape))

    def blank_shares(self) -> ndarray:
        """Zeros with a row for each thread's share of a product with the transpose."""
        size = self.shape[1]
        return np.zeros((min(torch.get_num_threads(), 1 + self.entries // (_ENTRIES_A_SHARE * size)), size))

    def _by_loops(self, vector: ndarray, transposed: bool) -> Tensor:
        count = self.shape[0]
        if not transposed:
            out = np.empty(count)
            if self.is_sparse and self.entries <= _SHORT * count:
                over_range(_short_products, _parallel_short_products, count, self.entries, self.rows, vector, out)
            else:
                over_range(loops.products, loops.parallel_products, count, self.entries, self.rows, None, vector, out)
            return torch.from_numpy(out)
        shares = self.blank_shares()
        over_range(_rmatvec, _parallel_rmatvec, len(shares), self.entries, self.rows, vector, shares)
        return torch.from_numpy(shares.sum(axis=0) if len(shares) > 1 else shares[0])

    def _as(self, dtype: torch.dtype, transposed: bool) -> Tensor:
        key = dtype, transposed and self.is_sparse
        if key not in self._converted:
            self._converted[key] = (_transposed(self.tensor) if key[1] else self.tensor).to(dtype)
        return self._converted[key].T if transposed and not self.is_sparse else self._converted[key]

    @cached_property
    def _host(self) -> ndarray:
        return to_host(self.tensor)

    @cached_property
    def rows(self) -> Rows:
        return kernel_rows(self._host)


def _transposed(A: Tensor) -> Tensor:
    """The transpose of a sparse matrix in the same layout, computed on its device."""
    starts, columns, values = csr_parts(A)
    ordered, order = columns.sort(stable=True)
    rows = torch.repeat_interleave(starts.diff(), output_size=len(columns)).to(columns.dtype)
    edges = torch.arange(A.shape[1] + 1, dtype=columns.dtype, device=A.device)
    return csr_tensor(torch.searchsorted(ordered, edges).to(columns.dtype), rows[order], values[order], A.shape[::-1])


@kernel
def _short_products(start: int, stop: int, rows: Rows, x: ndarray, out: ndarray) -> None:
    indptr, indices, values = rows
    k = uintp(indptr[start])
    for i in range(uintp(start), uintp(stop)):
        total, end = 0.0, uintp(indptr[i + uintp(1)])
        while k < end:
            total += values[k] * x[uintp(indices[k])]
            k += uintp(1)
        out[i] = total


@parallel_kernel
def _parallel_short_products(parts: int, count: int, rows: Rows, x: ndarray, out: ndarray) -> None:
    for part in prange(parts):
        _short_products(part * count // parts, (part + 1) * count // parts, rows, x, out)


@kernel
def _rmatvec(start: int, stop: int, rows: Rows, weights: ndarray, shares: ndarray) -> None:
    for share in range(start, stop):
        total = shares[share]
        for i in range(share * len(weights) // len(shares), (share + 1) * len(weights) // len(shares)):
            if weights[i] != 0:
                row_add(rows, i, weights[i], total)


@parallel_kernel
def _parallel_rmatvec(parts: int, count: int, rows: Rows, weights: ndarray, shares: ndarray) -> None:
    for part in prange(parts):
        _rmatvec(part * count // parts, (part + 1) * count // parts, rows, weights, shares)
