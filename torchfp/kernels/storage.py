"""A matrix of constraint rows as it is stored: dense or CSR, perhaps with a border that is never built."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.inputs.tensors import csr_parts, flat_host, to_host
from torchfp.kernels.rows import Rows


@dataclass(frozen=True)
class Storage:
    """The matrix `[matrix, bias·1, diag(own)]`; a zero `bias` or a missing `own` adds no column."""

    matrix: Tensor
    bias: float = 0.0
    own: Tensor | None = None

    @property
    def sparse(self) -> bool:
        return self.matrix.layout != torch.strided

    @property
    def first_own(self) -> int:
        return self.matrix.shape[1] + (self.bias != 0)

    @property
    def columns(self) -> int:
        return self.first_own + (0 if self.own is None else len(self.own))

    @property
    def entries(self) -> int:
        return (self.matrix.values() if self.sparse else self.matrix).numel()

    def kernel_rows(self) -> Rows:
        """Views of the data in the form that the CPU kernels read."""
        rows = kernel_rows(to_host(self.matrix))
        if self.own is None:
            return rows
        return (*(rows if self.sparse else (rows,)), self.first_own, self.bias, to_host(self.own.double()))

    def gather(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The chosen rows as a dense block over the columns that they touch, and those columns."""
        if self.sparse:
            row, column, values = self.entries_of(index)
            columns, position = torch.unique(column, return_inverse=True)
            block = values.new_zeros(len(index), len(columns)).index_put_((row, position), values)
        else:
            block, columns = self.matrix[index], torch.arange(self.matrix.shape[1], device=index.device)
        if self.bias:
            block = torch.cat([block, block.new_full((len(index), 1), self.bias)], dim=1)
            columns = torch.cat([columns, columns.new_tensor([self.first_own - 1])])
        if self.own is not None:
            distinct, position = torch.unique(index, return_inverse=True)
            border = torch.nn.functional.one_hot(position, len(distinct)) * self.own[index, None]
            block, columns = (torch.cat([block, border], dim=1), torch.cat([columns, self.first_own + distinct]))
        return block, columns

    def take(self, index: np.ndarray, copies: bool = True) -> Any:
        """The chosen rows on the host in float64, as a NumPy or SciPy CSR array.

        Unless it `copies`, a whole dense matrix may be the user's own.
        """
        if self.matrix.is_cpu:
            is_whole = len(index) == len(self.matrix) and np.array_equal(index, np.arange(len(index)))
            whole = self.matrix.clone() if is_whole and (copies or self.sparse) else self.matrix
            rows = to_host(whole) if is_whole else to_host(whole)[index]
        elif self.sparse:
            row, column, values = map(to_host, self.entries_of(torch.from_numpy(index).to(self.matrix.device)))
            rows = sp.csr_array((values, (row, column)), shape=(len(index), self.matrix.shape[1]))
        else:
            rows = to_host(self.matrix[torch.from_numpy(index)])
        rows = rows.astype(np.float64, copy=False)
        if self.own is None:
            return rows
        bias = np.full((len(index), int(self.bias != 0)), self.bias)
        own = sp.diags_array(flat_host(self.own), format="csr")[index]
        return sp.hstack([sp.csr_array(rows), sp.csr_array(bias), own], format="csr")

    def entries_of(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The position among the chosen sparse rows, the column and the value of each of their entries."""
        indptr, indices, values = csr_parts(self.matrix)
        starts = indptr[index].long()
        lengths = indptr[index + 1].long() - starts
        row = torch.repeat_interleave(lengths)
        entry = torch.arange(len(row), device=row.device) + (starts - lengths.cumsum(0) + lengths)[row]
        return row, indices[entry].long(), values[entry]


def kernel_rows(matrix: Any) -> Rows:
    """A NumPy or SciPy CSR array in the form that the CPU kernels read."""
    return (matrix.indptr, matrix.indices, matrix.data) if sp.issparse(matrix) else matrix
