"""Linear constraints that an operator hands to the default solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.inputs.tensors import (
    Data,
    as_matrix,
    as_tensor,
    flat_host,
    require_bounds,
    require_finite,
    to_host,
    with_values,
)
from torchfp.labels.alignment import match_rows


@dataclass(frozen=True)
class Cuts:
    """Linear constraints, on the host in float64.

    Args:
        A, lower, upper: The constraints `lower <= A @ x.flatten() <= upper`.
        keys: An integer for each row, which names the member of the operator that it stands for; or None.
    """

    A: Any  # a NumPy array or a SciPy CSR array
    lower: ndarray
    upper: ndarray
    keys: ndarray | None = None

    @classmethod
    def halfspaces(cls, A: Data, b: Data, keys: Data = None) -> Cuts:
        """The constraints `A @ x.flatten() <= b`.

        Args:
            A: A matrix from torch, NumPy or SciPy, dense or sparse. Dense rows may have x's shape.
            b: A bound for each row.
            keys: An integer for each row that always names the same constraint, or None.
        """
        bound = as_tensor(match_rows("A", A, b=b)["b"], "b").reshape(-1)
        require_bounds(bound.new_tensor(-np.inf), bound, ("lower", "b"))
        matrix = require_finite(as_matrix(A, "A"), "A")
        if matrix.ndim > 2:
            matrix = matrix.flatten(1)
        if matrix.ndim != 2 or matrix.shape[0] != len(bound):
            raise ValueError(
                f"A must have a row for each of the {len(bound)} entries of b, but has shape {tuple(matrix.shape)}"
            )
        if keys is not None:
            keys = np.asarray(keys.cpu() if hasattr(keys, "cpu") else keys)
            if keys.shape != (len(bound),) or (keys.size and keys.dtype.kind not in "iu"):
                raise ValueError(f"keys must be {len(bound)} integers, but is {keys.dtype} of shape {keys.shape}")
            keys = keys.astype(np.int64)
        return cls(to_host(matrix).astype(np.float64), np.full(len(bound), -np.inf), flat_host(bound), keys)

    @classmethod
    def none(cls, size: int) -> Cuts:
        return cls(np.empty((0, size)), np.empty(0), np.empty(0), np.empty(0, dtype=np.int64))

    def __len__(self) -> int:
        return len(self.upper)

    def __getitem__(self, index: ndarray) -> Cuts:
        keys = None if self.keys is None else self.keys[index]
        return Cuts(self.A[index], self.lower[index], self.upper[index], keys)

    def norms(self) -> ndarray:
        return row_norms(self.A)

    def distances(self, x: ndarray) -> ndarray:
        """How far the flat point x is from each row; infinite for a zero row that excludes 0."""
        values = self.A @ x
        excess = np.abs(values - np.clip(values, self.lower, self.upper))
        with np.errstate(divide="ignore"):
            return np.divide(excess, self.norms(), out=np.zeros(len(self)), where=excess != 0)


def row_norms(matrix: Any) -> ndarray:
    with np.errstate(over="ignore"):
        if sp.issparse(matrix):
            norms = np.sqrt(with_values(matrix, matrix.data**2) @ np.ones(matrix.shape[1]))
        else:
            norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    extreme = np.flatnonzero((norms == np.inf) | (norms < 1e-150))  # their squares overflow or vanish
    if len(extreme):
        entries = sp.coo_array(matrix[extreme])
        norms[extreme] = 0
        np.hypot.at(norms, extreme[entries.row], entries.data)
    return norms


def largest(scores: ndarray, limit: int, threshold: float) -> ndarray:
    """The positions, in order, of the `limit` largest scores above the threshold."""
    index = np.flatnonzero(scores > threshold)
    if len(index) > limit:
        index = np.sort(index[np.argpartition(scores[index], -limit)[-limit:]])
    return index
