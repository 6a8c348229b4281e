"""Functions of a matrix's singular values or eigenvalues, held on their kinks."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.structure.kinks.spellings import EIGEN, NUCLEAR

Expansion = Callable[[Tensor], tuple[Tensor, Tensor]]

_LEAST_GAP = 1e-30  # keeps a quotient finite where its weight is 0, and changes no other


class Spectra:
    """A nuclear norm keeps its rank. A spectral norm, or a sum of the `largest` eigenvalues, keeps its ties.

    Each call expands them to second order, which is exact for the two derivatives that are taken.
    """

    def __init__(self, u: Tensor, rates: Tensor, width: Tensor, kind: str, largest: int) -> None:
        reaches = (width * torch.linalg.matrix_norm(rates, 2).amax(0)).flatten()
        pairs = zip(u.reshape(-1, *u.shape[-2:]), reaches.tolist(), strict=True)
        self.expansions = [
            _of_eigenvalues(matrix, reach, largest) if kind == EIGEN else _of_norm(matrix, reach, kind == NUCLEAR)
            for matrix, reach in pairs
        ]
        counts = [len(equations) for _, equations in self._of_each(u)]
        self.count, self.is_on_kink = sum(counts), torch.tensor(counts, device=u.device).reshape(u.shape[:-2]) > 0

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        values, equations = zip(*self._of_each(u), strict=True)
        return torch.stack(values).reshape(u.shape[:-2]), torch.cat(equations)

    def _of_each(self, u: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [expand(M) for expand, M in zip(self.expansions, u.reshape(-1, *u.shape[-2:]), strict=True)]


def _of_norm(matrix: Tensor, reach: float, is_nuclear: bool) -> Expansion:
    """The equations are turned to this matrix's bases, so that their multipliers keep their meaning as it moves."""
    left, values, right = torch.linalg.svd(matrix)
    rank = int((values >= reach).sum())

    def nuclear(M: Tensor) -> tuple[Tensor, Tensor]:
        U, s, Vh = torch.linalg.svd(M.detach())
        E, s = U.T @ M @ Vh.T, s[:rank].clamp(min=_LEAST_GAP)
        A, B, C, D = E[:rank, :rank], E[:rank, rank:], E[rank:, :rank], E[rank:, rank:]
        bends = ((A - A.T).square() / (s + s[:, None])).sum(1) / 4 + (B.square().sum(1) + C.square().sum(0)) / (2 * s)
        rest = left[:, rank:].T @ U[:, rank:] @ (D - C / s @ B) @ Vh[rank:] @ right[rank:].T
        return (A.diagonal() + bends).sum(), rest.flatten()

    if is_nuclear or rank == 0:
        return nuclear
    largest = _of_eigenvalues(_dilated(matrix), reach, 1)
    return lambda M: largest(_dilated(M))


def _dilated(M: Tensor) -> Tensor:
    """A symmetric matrix whose positive eigenvalues are M's singular values."""
    S = torch.nn.functional.pad(M, (M.shape[0], 0, 0, M.shape[1]))
    return S + S.T


def _of_eigenvalues(matrix: Tensor, reach: float, count: int) -> Expansion:
    """The sum of the largest. Those that tie for the last place share it and stay equal."""
    depths, bases = torch.linalg.eigh(-matrix)  # so that the largest come first
    end = max(count, int((depths < depths[count - 1] + reach).sum()))
    tied = slice(int((depths <= depths[count - 1] - reach).sum()) if end > count else count - 1, end)
    shares, is_tied = torch.zeros_like(depths), torch.zeros_like(depths, dtype=torch.bool)
    shares[: tied.start], shares[tied], is_tied[tied] = 1.0, (count - tied.start) / (end - tied.start), True
    i, j = torch.triu_indices(end - tied.start, end - tied.start, device=matrix.device)[:, :-1]

    def expand(M: Tensor) -> tuple[Tensor, Tensor]:
        depths, Q = torch.linalg.eigh(-M.detach())
        E = Q[:, :end].T @ M @ Q
        bends = (shares[:end, None] - shares).clamp(min=0) / (depths - depths[:end, None]).clamp(min=_LEAST_GAP)
        gaps = depths - depths[tied].mean()
        block = E[tied, tied] + E[tied] / gaps.where(~is_tied & (gaps != 0), math.inf) @ E[tied].T
        turn = bases[:, tied].T @ Q[:, tied]
        unequal = turn @ (block - torch.diag(block.diagonal().mean().expand(len(block)))) @ turn.T
        return shares[:end] @ E.diagonal() + (bends * E.square()).sum(), unequal[i, j]

    return expand
