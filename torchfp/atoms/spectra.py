"""Second-order expansions of sums of singular values or eigenvalues, along the matrices that keep their kinks."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.atoms.base import Held

Expansion = Callable[[Tensor], tuple[Tensor, Tensor]]

_LEAST_GAP = 1e-30  # keeps a quotient finite where its weight is 0, and changes no other


class HeldSpectrum(Held):
    """A nuclear norm keeps its rank, and a sum of the largest values keeps its ties.

    Each call expands them to second order, which is exact for the two derivatives that are taken.
    """

    def __init__(self, u: Tensor, rates: Tensor, width: Tensor, expand: Callable[[Tensor, float], Expansion]) -> None:
        reaches = (width * torch.linalg.matrix_norm(rates, 2).amax(0)).flatten()
        self.expansions = list(map(expand, u.reshape(-1, *u.shape[-2:]), reaches.tolist()))
        counts = [len(equations) for _, equations in self._of_each(u)]
        self.count, self.is_on_kink = sum(counts), torch.tensor(counts, device=u.device).reshape(u.shape[:-2]) > 0

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        values, equations = zip(*self._of_each(u), strict=True)
        return torch.stack(values).reshape(u.shape[:-2]), torch.cat(equations)

    def _of_each(self, u: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [expand(M) for expand, M in zip(self.expansions, u.reshape(-1, *u.shape[-2:]), strict=True)]


def of_singular_values(matrix: Tensor, reach: float, count: int) -> Expansion:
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

    if count == len(values) or rank == 0:
        return nuclear
    largest = of_eigenvalues(dilated(matrix), reach, count)
    return lambda M: largest(dilated(M))


def dilated(M: Tensor) -> Tensor:
    """A symmetric matrix whose positive eigenvalues are M's singular values."""
    S = torch.nn.functional.pad(M, (M.shape[0], 0, 0, M.shape[1]))
    return S + S.T


def of_eigenvalues(matrix: Tensor, reach: float, count: int) -> Expansion:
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
