"""The triangle inequalities of a matrix of distances."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.inputs.tensors import as_tensor, flat_host, norm, require_count, to_host
from torchfp.kernels import triangles
from torchfp.operators.base import Sweep, worst
from torchfp.operators.cuts import Cuts, largest
from torchfp.operators.family import Family
from torchfp.utils.devices import widened

_TRIANGLE = np.array([0.5, 0.5, -0.5, -0.5, -0.5, -0.5])  # each distance is the mean of its two entries
_TRIANGLE_NORM = math.sqrt(1.5)


class TriangleInequalities(Family):
    """Symmetric n × n matrices with `x[i, j] <= x[i, k] + x[k, j]` for all distinct i, j, k.

    The diagonal is free. The key of an inequality is `(i·n + j)·n + k` with i < j, and k = i stands for the
    equation `x[i, j] == x[j, i]`.

    Args:
        n: The number of points.
    """

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = require_count(n, "n", least=1)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    def find(self, x: Tensor, limit: int) -> Cuts:
        return self.cuts(x, limit)

    def cuts(self, x: Tensor, limit: int, threshold: float = 0.0) -> Cuts:
        """The worst triangle of each pair, and the pairs that are not symmetric."""
        to_triangle, via, to_symmetry = self._distances(x)
        pairs = largest(to_triangle, limit, threshold)
        uneven = largest(to_symmetry, limit, threshold)
        return self.members(np.concatenate([pairs * self.n + via[pairs], uneven * self.n + uneven // self.n]))

    def violation(self, x: Tensor) -> float:
        to_triangle, _, to_symmetry = self._distances(x)
        return worst([to_triangle.max(), to_symmetry.max()])

    def members(self, keys: np.ndarray) -> Cuts:
        n = self.n
        index_type = np.int32 if max(n * n, 6 * len(keys)) < 2**31 else np.int64
        i, j, k = (part.astype(index_type) for part in (keys // n**2, keys // n % n, keys % n))
        columns = np.stack([i * n + j, j * n + i, i * n + k, k * n + i, j * n + k, k * n + j], axis=1)
        values, symmetry = np.tile(_TRIANGLE, (len(keys), 1)), k == i
        values[symmetry] = (1, -1, 0, 0, 0, 0)
        indptr = np.arange(0, 6 * len(keys) + 1, 6, dtype=index_type)
        A = sp.csr_array((values.ravel(), columns.ravel(), indptr), shape=(len(keys), n * n))
        A.eliminate_zeros()
        return Cuts(A, np.where(symmetry, 0.0, -np.inf), np.zeros(len(keys)), keys)

    def sweep(self, x: Tensor) -> Sweep:
        """Project on the symmetric matrices, then on every inequality in turn. This runs on the CPU."""
        x = as_tensor(x, "x")
        matrix = self._matrix(x.cpu())
        symmetric = (matrix + matrix.T) / 2
        squared_steps = norm(matrix - symmetric) ** 2
        distances = np.ascontiguousarray(to_host(symmetric))
        squared_steps += triangles.sweep(distances)
        return Sweep(torch.from_numpy(distances).reshape(x.shape).to(x), squared_steps)

    def extra_repr(self) -> str:
        return f"n={self.n}"

    def _matrix(self, x: Tensor) -> Tensor:
        self.check_shape(tuple(x.shape))
        return widened(x.detach().reshape(self.n, self.n))

    def _distances(self, x: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        matrix = self._matrix(as_tensor(x, "x"))
        excess, via = triangles.worst_detours((matrix + matrix.T) / 2)
        to_symmetry = (matrix - matrix.T).abs_().triu_(1).div_(math.sqrt(2))
        return flat_host(excess.div_(_TRIANGLE_NORM)), to_host(via).ravel(), flat_host(to_symmetry)
