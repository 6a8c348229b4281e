"""Loops over the triangle inequalities d[i, j] <= d[i, k] + d[k, j] of a symmetric matrix."""

from __future__ import annotations

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.kernels.jit import kernel, over_range, parallel_kernel, prange
from torchfp.utils.devices import widest_dtype

_CHUNK_ENTRIES = 2**24


def worst_detours(distances: Tensor) -> tuple[Tensor, Tensor]:
    """For i < j, the largest d[i, j] - d[i, k] - d[k, j] over k, if positive, and that k. Zero elsewhere."""
    if not distances.is_cpu:
        return tensor_detours(distances)
    n = len(distances)
    excess, via = np.zeros((n, n)), np.zeros((n, n), dtype=np.int64)
    matrix = _without_diagonal(distances).numpy()
    over_range(_detours, _parallel_detours, n, n**3 // 2, matrix, excess, via)
    return torch.from_numpy(excess), torch.from_numpy(via)


def tensor_detours(distances: Tensor) -> tuple[Tensor, Tensor]:
    matrix, n = _without_diagonal(distances), len(distances)
    best = [(rows[:, None] + matrix).min(dim=2) for rows in matrix.split(max(1, _CHUNK_ENTRIES // n**2))]
    excess = (distances - torch.cat([part.values for part in best])).triu(1).clamp(min=0)
    return excess, torch.cat([part.indices for part in best]) * (excess > 0)


def _without_diagonal(distances: Tensor) -> Tensor:
    """An infinite diagonal keeps k from being i or j, without a test in the inner loop."""
    return distances.to(widest_dtype(distances.device), copy=True).contiguous().fill_diagonal_(np.inf)


@kernel
def _detours(start: int, stop: int, matrix: ndarray, excess: ndarray, via: ndarray) -> None:
    n = len(matrix)
    shortest = np.empty(n)
    for turn in range(start, stop):
        i = turn // 2 if turn % 2 == 0 else n - 1 - turn // 2  # long and short rows alternate, to share the work
        count, best = n - i - 1, via[i, i + 1 :]
        shortest[:count] = matrix[i, i + 1 :]
        for k in range(n):
            first, second = matrix[i, k], matrix[k, i + 1 :]
            for j in range(count):
                detour = first + second[j]
                better = detour < shortest[j]
                best[j] = k if better else best[j]
                shortest[j] = detour if better else shortest[j]
        for j in range(count):
            excess[i, i + 1 + j] = matrix[i, i + 1 + j] - shortest[j]


@parallel_kernel
def _parallel_detours(parts: int, count: int, matrix: ndarray, excess: ndarray, via: ndarray) -> None:
    for part in prange(parts):
        _detours(part * count // parts, (part + 1) * count // parts, matrix, excess, via)


@kernel
def sweep(d: ndarray) -> float:
    """Project in place on every inequality, by i < j and then by k. Returns the sum of squared steps."""
    n, squared = len(d), 0.0
    for i in range(n):
        for j in range(i + 1, n):
            violated = 0
            for k in range(n):  # this count vectorises, and is mostly zero
                violated += d[i, j] > d[i, k] + d[j, k]
            for k in range(n if violated else 0):
                shift = (d[i, j] - d[i, k] - d[j, k]) / 3
                if shift > 0 and k != i and k != j:
                    d[i, j] = d[j, i] = d[i, j] - shift
                    d[i, k] = d[k, i] = d[i, k] + shift
                    d[j, k] = d[k, j] = d[j, k] + shift
                    squared += 6 * shift * shift
    return squared
