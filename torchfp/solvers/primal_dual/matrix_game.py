"""Newton steps for a dense matrix game, on the strategies that the iteration has found to matter.

About half of all strategies are played, and the iteration takes thousands of steps to settle the last few.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms import Max
from torchfp.solvers.base import Request
from torchfp.splitting.composite import Composite
from torchfp.splitting.maps import Stored
from torchfp.splitting.region import Opponent, Region
from torchfp.splitting.terms import Grouped
from torchfp.tensors import to_host

_SPARE = 1.2  # times the strategies that are played: the next best ones join them
_ROUNDS, _STEPS = 4, 40  # of adding strategies that were missed, and of one interior solve
_NEAR, _EXACT = 1e-5, 1e-10  # gaps, in typical losses: from the first on, the strategies that are played may be known
_TO_THE_EDGE, _CENTRING = 0.995, 3  # a step's share of its room, and Mehrotra's exponent


class MatrixGame:
    """x minimises, and y maximises, `y·(Kx + offset) + linear·x`. Each lies in one simplex."""

    def __init__(self, composite: Composite, K: Stored, offset: Tensor) -> None:
        self.K, self.offset, self.linear = K, offset, composite.region.linear

    @classmethod
    def of(cls, composite: Composite) -> MatrixGame | None:
        if composite.force or len(composite.terms) != 1 or not _is_one_simplex(composite.region):
            return None
        (term,) = composite.terms
        is_player = (isinstance(term, Grouped) and isinstance(term.atom, Max) and term.width == term.size) or (
            isinstance(term, Opponent) and _is_one_simplex(term.region)
        )
        is_dense = isinstance(term.K, Stored) and not term.K.matrix.is_sparse
        return cls(composite, term.K, term.offset) if is_player and is_dense else None  # type: ignore[arg-type, attr-defined]

    def improved(self, x: Tensor, y: Tensor, request: Request) -> tuple[Tensor, Tensor]:
        """Or else these themselves."""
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
        """Of each strategy against the player's best one."""
        costs = self.K.combine(y) + self.linear, -self.K.times(x) - self.offset
        return [own - own.min() for own in costs]


def _is_one_simplex(region: Region) -> bool:
    is_simplex = len(region.parts) == 1 and region.parts[0].totals is not None
    return is_simplex and region.parts[0].index.shape == (1, len(region.floor)) and not region.bend.any()


def _gap(point: tuple[Tensor, Tensor], losses: list[Tensor]) -> float:
    return sum((own @ loss).item() for own, loss in zip(point, losses, strict=True))


def _likely(shares: Tensor, losses: Tensor) -> Tensor:
    count = min(len(shares), int(_SPARE * (shares > 0).sum().item()) + 1)
    ranks = losses.where(shares == 0, -1.0)
    return ranks <= ranks.kthvalue(count).values


def _solve(B: ndarray, x: ndarray, y: ndarray, request: Request) -> tuple[ndarray, ndarray]:
    """Mehrotra's interior method on `Bx + s = value`, `Bᵀy − z = value`, with x·z = y·s = 0."""
    if B.shape[1] > B.shape[0]:  # the system is as large as x
        return _solve(-B.T, y, x, request)[::-1]
    B = B - y @ B @ x
    B *= np.sqrt(len(x)) / (B.std() or 1.0)  # losses are then about 1, and so are x and y times their lengths
    costs, gains = y @ B, B @ x
    nudge = np.sqrt(max(gains.max() - costs.min(), _EXACT))
    z, s = costs - costs.min() + nudge, gains.max() - gains + nudge
    x, y = (x + nudge / len(x)) / (1 + nudge), (y + nudge / len(y)) / (1 + nudge)
    best = x, y
    for _ in range(_STEPS):
        gap, played = x @ z + y @ s, (x * len(x) > z, y * len(y) > s)
        tried = [(x, y), *([_on_face(B, *played)] if gap < _NEAR and 0 < played[0].sum() == played[1].sum() else [])]
        best = min(best, *tried, key=lambda pair: np.nan_to_num((B @ pair[0]).max() - (pair[1] @ B).min(), nan=np.inf))
        if not min(gap, (B @ best[0]).max() - (best[1] @ B).min()) > _EXACT or request.expired():
            break
        try:
            direction = _newton(B, x, y, z, s)
        except ValueError:  # the system is singular to rounding, so this is as far as it goes
            break
        dx, dy, dz, ds = direction(-x * z, -y * s)
        share = _room((x, y, z, s), (dx, dy, dz, ds))
        left = ((x + share * dx) @ (z + share * dz) + (y + share * dy) @ (s + share * ds)) / gap
        aim = left**_CENTRING * gap / (len(x) + len(y))
        dx, dy, dz, ds = direction(aim - x * z - dx * dz, aim - y * s - dy * ds)
        own, others = _TO_THE_EDGE * _room((x, s), (dx, ds)), _TO_THE_EDGE * _room((y, z), (dy, dz))
        x, y, z, s = x + own * dx, y + others * dy, z + others * dz, s + own * ds
    return best


def _on_face(B: ndarray, columns: ndarray, rows: ndarray) -> tuple[ndarray, ndarray]:
    """The mixtures of as many columns as rows that leave the other player indifferent."""
    x, y, ones = np.zeros(len(columns)), np.zeros(len(rows)), np.ones(rows.sum())
    lu, pivots, _ = scipy.linalg.lapack.dgetrf(B[rows][:, columns] + 1)
    x[columns], y[rows] = (scipy.linalg.lapack.dgetrs(lu, pivots, ones, trans=turned)[0].clip(0) for turned in (0, 1))
    return x / x.sum(), y / y.sum()


def _newton(B: ndarray, x: ndarray, y: ndarray, z: ndarray, s: ndarray) -> Callable[..., tuple[ndarray, ...]]:
    """The moves of x, y, z and s for given changes of the products. The game's value drops out by centring."""
    weights = y / s
    mean = weights @ B / weights.sum()
    scaled = (B - mean) * np.sqrt(weights)[:, None]
    system = scipy.linalg.blas.dsyrk(1.0, scaled.T)
    # Near the answer it is singular along x. The sum of x's move is given, so adding a constant changes nothing.
    system += np.median(system.diagonal()) / len(x)
    system[np.diag_indices_from(system)] += z / x
    factor = scipy.linalg.cho_factor(system, overwrite_a=True, check_finite=False)
    level = scipy.linalg.cho_solve(factor, np.ones(len(x)), check_finite=False)
    of_rows, of_columns = B @ x + s, y @ B - z  # each is constant where the equations hold

    def direction(of_x: ndarray, of_y: ndarray) -> tuple[ndarray, ...]:
        def dual(image: ndarray) -> ndarray:
            move = weights * (image + of_rows) + of_y / s
            return move - weights * (move.sum() - (1 - y.sum())) / weights.sum()

        dx = scipy.linalg.cho_solve(factor, of_x / x - of_columns - dual(0 * y) @ B, check_finite=False)
        dx -= level * (dx.sum() - (1 - x.sum())) / level.sum()
        dy = dual(B @ dx)
        return dx, dy, (of_x - z * dx) / x, (of_y - s * dy) / y

    return direction


def _room(values: tuple[ndarray, ...], moves: tuple[ndarray, ...]) -> float:
    """The largest share of the moves, up to 1, that keeps all values positive."""
    return 1 / max(1.0, *((-move / value).max() for value, move in zip(values, moves, strict=True)))
