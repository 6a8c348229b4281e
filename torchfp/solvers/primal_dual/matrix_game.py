"""Polishing for a dense matrix game: an interior-point method on the strategies that PDHG has found to matter.

About half of all strategies are played, and PDHG takes thousands of steps to identify the last few.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms import Max
from torchfp.inputs.tensors import to_host
from torchfp.linalg.kkt import KktSystem
from torchfp.solvers.base import Request
from torchfp.solvers.programs.mehrotra import Mehrotra
from torchfp.solvers.programs.pivoting import pivots
from torchfp.solvers.programs.program import Pieces, PiecewiseProgram
from torchfp.splitting.composite import Composite
from torchfp.splitting.maps import Stored
from torchfp.splitting.region import Opponent, Region
from torchfp.splitting.terms import Grouped
from torchfp.structure.curvature import Curvature

_SPARE = 1.2  # times the strategies that are played: the next best ones join them
_ROUNDS, _STEPS = 4, 40  # of adding strategies that were missed, and of one interior solve
_WARM = 0.1  # the root of the first gap, from strategies that the iteration has found
_NEAR, _EXACT = 1e-5, 1e-10  # gaps, in typical losses: from the first on, the strategies that are played may be known


class MatrixGame:
    """The game in which x minimises and y maximises `y·(Kx + offset) + linear·x`, each over one simplex."""

    def __init__(self, composite: Composite, K: Stored, offset: Tensor) -> None:
        self.K, self.offset, self.linear = K, offset, composite.region.linear

    @classmethod
    def of(cls, composite: Composite) -> MatrixGame | None:
        if composite.smooth or len(composite.terms) != 1 or not _is_one_simplex(composite.region):
            return None
        (term,) = composite.terms
        is_player = (isinstance(term, Grouped) and isinstance(term.atom, Max) and term.width == term.size) or (
            isinstance(term, Opponent) and _is_one_simplex(term.region)
        )
        is_dense = isinstance(term.K, Stored) and not term.K.matrix.is_sparse
        return cls(composite, term.K, term.offset) if is_player and is_dense else None  # type: ignore[arg-type, attr-defined]

    def improved(self, x: Tensor, y: Tensor, request: Request) -> tuple[Tensor, Tensor]:
        """Strategies with a smaller gap than x and y have, or else x and y."""
        losses, best = self._losses(x, y), (x, y)
        least = _gap(best, losses)
        kept = [_likely(own, loss) for own, loss in zip(best, losses, strict=True)]
        for _ in range(_ROUNDS):
            columns, rows = (each.nonzero()[:, 0] for each in kept)
            payoffs = self.K.block(rows, columns) + self.offset[rows, None] / x.sum() + self.linear[columns] / y.sum()
            first, second = (to_host(own / own.sum()) for own in (x[columns], y[rows]))
            own, others = map(torch.from_numpy, _solve(to_host(payoffs), first, second, request))
            found = (0 * x).index_copy(0, columns, x.sum() * own), (0 * y).index_copy(0, rows, y.sum() * others)
            losses = self._losses(*found)
            if (gap := _gap(found, losses)) < least:
                best, least = found, gap
            missed = [~known & (loss < loss[known].min()) for known, loss in zip(kept, losses, strict=True)]
            if not any(each.any() for each in missed) or request.expired():
                break
            kept = [
                known | new | _likely(own, loss)
                for known, new, own, loss in zip(kept, missed, found, losses, strict=True)
            ]
        return best

    def _losses(self, x: Tensor, y: Tensor) -> list[Tensor]:
        """For each player, how much worse each pure strategy is than their best response."""
        costs = self.K.rmatvec(y) + self.linear, -self.K.matvec(x) - self.offset
        return [own - own.min() for own in costs]


def _is_one_simplex(region: Region) -> bool:
    is_simplex = len(region.parts) == 1 and region.parts[0].totals is not None
    return is_simplex and region.parts[0].index.shape == (1, len(region.floor)) and not region.curvature.any()


def _gap(point: tuple[Tensor, Tensor], losses: list[Tensor]) -> float:
    return sum((own @ loss).item() for own, loss in zip(point, losses, strict=True))


def _likely(shares: Tensor, losses: Tensor) -> Tensor:
    """A mask of the strategies that are played, and of a few more with the least losses."""
    count = min(len(shares), int(_SPARE * (shares > 0).sum().item()) + 1)
    ranks = losses.where(shares == 0, -1.0)
    return ranks <= ranks.kthvalue(count).values


def _solve(B: ndarray, x: ndarray, y: ndarray, request: Request) -> tuple[ndarray, ndarray]:
    """Both players' strategies, from the linear program min v with Bx <= v and x in the simplex."""
    (count, size), scaled = B.shape, (B - B.mean()) * (math.sqrt(B.shape[1]) / (B.std() or 1.0))
    if size > count:  # the system is as large as x
        return _solve(-B.T, y, x, request)[::-1]
    A, zeros = np.block([[scaled, -np.ones((count, 1))], [np.ones(size), 0.0]]), np.zeros(size + 1)
    lower = np.concatenate([np.full(count, -math.inf), [1.0], zeros[1:]])
    pieces = Pieces.of_bounds(lower, np.concatenate([np.zeros(count), [1.0], zeros[1:] + math.inf]))
    cost, diagonal_scaling = np.append(zeros[1:], 1.0), np.append(zeros[1:] + size, 1.0)
    program = PiecewiseProgram(KktSystem(Curvature(zeros), A, 1), cost, pieces, diagonal_scaling)
    path = Mehrotra(program, np.append(x, (scaled @ x).max()), size=_WARM / size**0.5)
    x, y = path.x, path.y
    for _ in range(_STEPS):
        path.step()
        x, y = path.x, path.y
        if path.gap < _NEAR and path.is_settled and (exact := next(pivots(program, x, y, path.face), None)):
            x, y = (x, y) if exact.wrong else exact[:2]
        if x is not path.x or not (path.gap > _EXACT and path.length) or request.expired():
            break
    x, y = x[:size].clip(0), program.by_row(y)[:count].clip(0)
    return x / x.sum(), y / y.sum()
