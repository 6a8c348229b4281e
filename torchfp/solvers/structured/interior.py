"""Mehrotra's interior-point method for many kinks and rows in few variables, with the epigraphs eliminated.

Each entry u of an image has a multiplier y in [low, high], and u - center = (y - slope)/bend + p - q with p ⊥ high - y
and q ⊥ y - low. That is a hinge, an absolute value, a square, Huber's loss or a row, as some of these are infinite.
Newton's equations give Δy = d·Δu + …, so each step factors only Σ Kᵀ diag(d) K (Ferris and Munson, 2002).
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms import Max, Sorted
from torchfp.solvers.base import Request
from torchfp.splitting.composite import Composite
from torchfp.splitting.curved import Curved
from torchfp.splitting.terms import Entrywise, Grouped, Term
from torchfp.structure.arrays import EPS, ROUNDING, Matrix, inverse, peak, unit_rows
from torchfp.structure.gram import gram
from torchfp.tensors import flat_host

_TO_BOUNDARY = 0.995
_EQUATIONS = 1e-9  # times the length over the multiplier: the 1/bend that lets an equation be eliminated
_AHEAD = 1e-2  # of tol: a gap at which the active bounds show


def takes(term: Term) -> bool:
    if isinstance(term, Grouped):
        is_one_sum = type(term.atom) is Max or (type(term.atom) is Sorted and len(term.atom.counts or ()) == 1)
        return is_one_sum and term.size == term.width and bool(term.offset.isfinite().all())
    return isinstance(term, Entrywise) and not isinstance(term, Curved)


class InteriorPoint:
    """The variables are x, and then a level s for each sum of the k largest entries: k·s + Σ max(uᵢ - s, 0)."""

    name = "InteriorPoint"
    duals: ndarray
    slacks: ndarray  # p and q
    softness: ndarray
    first_gap: float

    def __init__(self, composite: Composite, x: Tensor, request: Request) -> None:
        self.composite, self.request, self.size, region = composite, request, len(x), composite.region
        self.blocks: list[tuple[Matrix, int | None]] = []  # each K, with the position of its level
        self.linear, self.bend, tables = flat_host(region.linear), flat_host(region.bend), []
        for term in composite.terms:
            self.blocks.append((term.K.matrix_on_host(), len(self.linear) if isinstance(term, Grouped) else None))
            tables.append(self._table_of(term))
        for part in region.parts:
            sums = sp.kron(sp.eye_array(len(part.index)), np.ones((1, part.index.shape[1])))
            self.blocks.append((sp.csr_array(sums @ unit_rows(part.index.numpy().ravel(), len(x))), None))
            tables.append(_of_rows(*[flat_host(part.totals)] * 2))  # type: ignore[arg-type]
        self.floor, self.ceiling = flat_host(region.floor), flat_host(region.ceiling)
        self.blocks.append((unit_rows(np.arange(len(x)), len(x)), None))
        tables.append(_of_rows(self.floor, self.ceiling))
        self.ends = np.cumsum([0, *(K.shape[0] for K, _ in self.blocks)])
        table = np.hstack([own + np.eye(len(own), 1) * first for own, first in zip(tables, self.ends, strict=False)])
        self.owners, (self.center, low, high, self.slope, self.give) = table[0].astype(int), table[1:]
        self.limits, self.sides = np.array([high, low]), np.array([[1.0], [-1.0]])
        self.is_side, self.is_equation = np.isfinite(self.limits), np.isinf(self.limits).all(0) & (self.give == 0)
        self.z = np.r_[flat_host(x), np.zeros(len(self.linear) - len(x))]
        self._start()
        self.is_stuck, self.is_near, self.x = False, False, flat_host(x)

    @property
    def y(self) -> Tensor:
        """Near the end, a row that x does not touch has none."""
        is_idle = (
            self.is_near
            & (self.is_side.sum(0) == 1)
            & (np.abs(self.duals) * self.softness < _EQUATIONS * self.request.tol * self.slacks.sum(0))
        )
        return torch.from_numpy(self._by_row(self.duals * ~is_idle)[: self.composite.dual_size])

    def decrement(self) -> float:
        """What one more Newton step would gain: no more than the gap, since every step factors all variables."""
        return 0.0

    def step(self) -> None:
        y, slacks, count = self.duals, self.slacks, max(self.is_side.sum(), 1)
        rooms = np.where(self.is_side, np.maximum(self.sides * (self.limits - y), EPS * np.abs(y)), 1.0)
        apart = self._times(self.z) - self.center
        primal = apart - self.give * (y - self.slope) - slacks[0] + slacks[1]
        dual, gap = self.linear + self.bend * self.z + self._combine(y), (slacks * rooms).sum()
        d = 1 / (self.give + (slacks / rooms).sum(0) + self.is_equation * self.softness)
        M = self._normal_matrix(self._by_row(d))
        factor, failed = scipy.linalg.lapack.dpotrf(M + np.diag(ROUNDING * M.diagonal() + (M.diagonal() == 0)))
        if failed or not np.isfinite(factor).all():
            self.is_stuck = True
            return

        def direction(products: ndarray, passes: int) -> tuple[ndarray, ndarray, ndarray, float]:
            """Toward these products of slacks and rooms, and the longest share of it."""
            wanted = self.is_side * products / rooms - slacks
            dy, dz = d * (primal - wanted[0] + wanted[1]), np.zeros(len(self.z))
            for _ in range(passes):  # a second one refines, since d spans many orders
                more = scipy.linalg.lapack.dpotrs(factor, -dual - self.bend * dz - self._combine(dy))[0]
                dy, dz = dy + d * self._times(more), dz + more
            ds = wanted + slacks / rooms * self.sides * dy
            rates = -ds * inverse(slacks), self.is_side * self.sides * dy / rooms
            return dz, dy, ds, 1 / max(*(each.max(initial=0.0) for each in rates), EPS)

        _, dy, ds, longest = direction(0 * slacks, 1)
        t = min(longest, 1.0)
        share = ((slacks + t * ds) * (rooms - t * self.sides * dy)).sum() / gap if gap else 0.0
        dz, dy, ds, longest = direction(share**3 * gap / count + ds * self.sides * dy, 2)
        t = min(_TO_BOUNDARY * longest, 1.0)
        self.z, self.duals, self.slacks = self.z + t * dz, y + t * dy, slacks + t * ds
        level = abs(self.linear @ self.z) + abs(self.bend @ self.z**2) / 2 + np.abs(y) @ np.abs(apart)
        self.is_near = gap <= _AHEAD * self.request.tol * level or gap <= self.request.tol**2 * self.first_gap
        self.is_stuck = gap <= EPS * min(level, self.first_gap) or t < self.request.tol
        self._land(d)

    def _land(self, d: ndarray) -> None:
        """An entry whose bound or kink is stiffer than all else on it lies exactly there."""
        self.x = np.clip(self.z[: self.size], self.floor, self.ceiling)
        for first, picks in self._picks if self.is_near else ():
            own = np.flatnonzero((self.owners >= first) & (self.owners < first + len(picks[0])))
            rows = self.owners[own] - first
            columns, places = picks[0][rows], self.center[own] / picks[1][rows]
            is_on = ((d * self.softness)[own] > _EQUATIONS) & (
                np.abs(self.x[columns] - places) <= self.request.tol * self.length
            )
            self.x[columns[is_on]] = places[is_on]

    def _start(self) -> None:
        """Multipliers of one size, in the middle of their ranges, and slacks as long as the images."""
        apart, is_kink = self._times(self.z) - self.center, self.is_side.all(0)
        widths = np.where(is_kink, self.limits[0] - self.limits[1], 0.0)
        sizes = np.abs(self.slope) + np.where(self.is_side.any(0), 0.0, np.abs(apart) * inverse(self.give))
        pull = peak(self.linear + self.bend * self.z) + peak(
            self._combine((widths + sizes) * np.sign(apart + 0.5 * (apart == 0)))
        )
        norms = np.concatenate([np.asarray(abs(K).sum(axis=1)) for K, _ in self.blocks])[self.owners]
        norms = np.where(norms > 0, norms, 1.0)
        self.length = max(peak(self.z), float(np.mean(np.abs(apart) / norms)) if len(apart) else 0.0) or 1.0
        force = (pull or 1.0) / norms
        middle = np.where(self.is_side, self.limits - self.sides * np.where(is_kink, widths / 2, force), 0.0)
        self.duals = np.where(self.is_side.any(0), middle.sum(0) / np.maximum(self.is_side.sum(0), 1), self.slope)
        self.slacks = self.is_side * (np.maximum(self.sides * apart, 0) + self.length * norms)
        self.softness = _EQUATIONS * self.length * norms / force
        self.first_gap = (self.slacks * np.where(is_kink, widths / 2, force)).sum()
        picks = [
            (term.K.picks() if isinstance(term, Entrywise) and term.bend is None else None)
            for term in self.composite.terms
        ]
        self._picks = [(self.ends[n], own) for n, own in enumerate(picks) if own is not None]
        self._picks.append((self.ends[-2], (np.arange(self.size), np.ones(self.size))))

    def _table_of(self, term: Term) -> ndarray:
        """For each multiplier: its row, center, low, high, slope and 1/bend."""
        rows, zeros = np.arange(term.size), np.zeros(term.size)
        if isinstance(term, Grouped):
            weight, count = term.weights.item(), getattr(term.atom, "counts", (1,))[0]
            self.linear, self.bend = np.r_[self.linear, weight * count], np.r_[self.bend, 0.0]
            return np.array([rows, -flat_host(term.offset), zeros, zeros + weight, zeros, zeros])
        assert isinstance(term, Entrywise)
        if term.is_constraint:
            return _of_rows(flat_host(term.lower), flat_host(term.upper))
        low, high = (zeros - math.inf, zeros + math.inf) if term.most is None else map(flat_host, term.sides)
        slope = zeros if term.slope is None else flat_host(term.slope)
        give = zeros if term.bend is None else 1 / flat_host(term.bend)
        is_linear = (low == high) | (give == math.inf)  # its multiplier is fixed, as by a vast 1/bend
        free = np.where(is_linear, [[-math.inf], [math.inf]], [low, high])
        return np.array([rows, flat_host(term.lower), *free, slope, np.where(is_linear, EPS**-2, give)])

    def _by_row(self, values: ndarray) -> ndarray:
        return np.bincount(self.owners, values, self.ends[-1])

    def _times(self, z: ndarray) -> ndarray:
        images = [K @ z[: self.size] - (0 if level is None else z[level]) for K, level in self.blocks]
        return np.concatenate(images)[self.owners]

    def _combine(self, y: ndarray) -> ndarray:
        total = np.zeros(len(self.z))
        for (K, level), own in zip(self.blocks, np.split(self._by_row(y), self.ends[1:-1]), strict=True):
            total[: self.size] += own @ K
            total[level or 0] -= 0 if level is None else own.sum()
        return total

    def _normal_matrix(self, d: ndarray) -> ndarray:
        M, size = np.diag(self.bend), self.size
        for (K, level), own in zip(self.blocks, np.split(d, self.ends[1:-1]), strict=True):
            M[:size, :size] += gram(K, own)
            if level is not None:
                M[level, :size] = M[:size, level] = -(own @ K)
                M[level, level] = own.sum()
        return M


def _of_rows(lower: ndarray, upper: ndarray) -> ndarray:
    """An equation has one multiplier, and any other row one for each finite side."""
    is_equation, far = lower == upper, math.inf
    kinds = (is_equation, upper, -far, far), (upper < far, upper, 0.0, far), (lower > -far, lower, -far, 0.0)
    parts = []
    for number, (is_own, center, low, high) in enumerate(kinds):
        rows = np.flatnonzero(is_own & (is_equation != bool(number)))
        parts.append(np.array([rows, center[rows], *np.outer([low, high, 0, 0], np.ones(len(rows)))]))
    return np.hstack(parts)
