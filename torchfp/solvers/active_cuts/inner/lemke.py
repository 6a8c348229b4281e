"""Complementary pivoting (Lemke, 1965) for a small affine field that need not be monotone.

The subproblem becomes the linear complementarity problem 0 <= z ⊥ Mz + q >= 0. The method follows the solutions of 0 <=
z ⊥ Mz + q + t·cover >= 0 from a large t to t = 0.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy import ndarray

from torchfp.linalg.arrays import dense, norm_inf, unit_rows
from torchfp.solvers.active_cuts.inner.direct import FEW_PIVOTS, on_face
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem

PIVOTING_SIZE = 1000  # variables and rows; a pivot rewrites a dense tableau of about that order
_PERTURBATION = 1e-10  # of q, so that no two ratios tie. The face that is found is solved again without it
_LEAST_PIVOT = 1e-11  # of its column
_PIVOTS_A_ROW, _PIVOTS_A_CHECK = 10, 200
_FEW_PIVOTS_A_ROW = 1 / 4  # so many cost about one factorisation
_ROUNDS = 7  # each has another covering vector and twice the pivots: some paths are far longer than others
_ROWS_COVER = 1e-4  # the covering vector's entry for rows: so small that no path can leave a bounded set
_SEARCHED_SIZE, _SEARCHED_NODES = 100, 20_000  # of the search through all faces
_FINITE = 1e-9  # a smaller weight of q in that search stands for a solution at infinity


class Lemke:
    """Lemke's method. It solves a feasible problem with a copositive-plus field, and any field over a bounded set.

    `is_brief` stops it early. It then finds only answers in which few variables leave their bounds, but those fastest.
    """

    name = "Lemke's pivoting"

    def __init__(self, is_brief: bool = False) -> None:
        self.pivots_a_row = _FEW_PIVOTS_A_ROW if is_brief else _PIVOTS_A_ROW

    def solve(self, sub: Subproblem, guess: Solution) -> Solution:
        return next(_ends(_Lcp(sub), 1, self.pivots_a_row), replace(guess, is_partial=False, error=math.inf))


def by_pivoting(sub: Subproblem) -> Iterator[Solution]:
    """Candidates from several of Lemke's paths, and for a small problem then from an integer program."""
    form = _Lcp(sub)
    yield from _of_bimatrix(form)
    yield from _ends(form, _ROUNDS, _PIVOTS_A_ROW)
    if len(form.q) <= _SEARCHED_SIZE and (found := _search(form.M, form.q, sub.request.deadline)) is not None:
        yield form.solution(found)


def _ends(form: _Lcp, rounds: int, pivots_a_row: float) -> Iterator[Solution]:
    return map(form.solution, _paths(form.M, form.q, len(form.axes), rounds, pivots_a_row, form.sub))


def _paths(M: ndarray, q: ndarray, axes: int, rounds: int, pivots_a_row: float, sub: Subproblem) -> Iterator[ndarray]:
    """The ends of those of `rounds` paths that arrive.

    The first `axes` entries of z are variables, the rest multipliers.
    """
    size, random = len(q), np.random.default_rng(0)
    for turn in range(rounds):
        cover = np.where(np.arange(size) < axes, 1.0, _ROWS_COVER if turn % 3 < 2 else 1.0)
        cover *= random.lognormal(0, 1, size) if turn else 1.0
        perturbed = q + _PERTURBATION * norm_inf(q) * random.uniform(0.5, 1, size)
        found = _path(M, perturbed, cover, int(pivots_a_row * size * 2**turn), sub)
        if found is not None:
            yield found


def _of_bimatrix(form: _Lcp) -> Iterator[Solution]:
    """Candidates for a bimatrix game with positive costs, or none for any other problem.

    In the textbook form all of Lemke's paths end on rays, so it is restated over two simplices.
    """
    M, q = form.M, form.q
    is_first = M[0] == 0
    if not ((q < 0).all() and np.array_equal(np.sign(M), is_first[:, None] != is_first)):
        return
    sums, costs = np.array([is_first, ~is_first], dtype=float), M / -q[:, None]
    unit = norm_inf(costs)
    game = np.block([[costs / unit, -sums.T], [sums, np.zeros((2, 2))]])
    for found in _paths(game, np.r_[0 * q, -1.0, -1.0], len(q), _ROUNDS, _PIVOTS_A_ROW, form.sub):
        yield form.solution(found[:-2] / (unit * np.where(is_first, found[-1], found[-2])))


class _Lcp:
    """A subproblem as 0 <= z ⊥ Mz + q >= 0.

    z has distances from the bounds along some `axes`, then rows' multipliers.
    """

    def __init__(self, sub: Subproblem) -> None:
        has_floor, has_ceiling, moves = np.isfinite(sub.floor), np.isfinite(sub.ceiling), sub.floor < sub.ceiling
        self.sub, self.origin = sub, np.where(has_floor, sub.floor, np.where(has_ceiling, sub.ceiling, 0.0))
        rises, falls = np.flatnonzero(moves & (has_floor | ~has_ceiling)), np.flatnonzero(~has_floor)
        self.axes, self.signs = np.r_[rises, falls], np.r_[np.ones(len(rises)), -np.ones(len(falls))]
        A, boxed = dense(sub.A), np.flatnonzero(moves & has_floor & has_ceiling)
        self.below, self.above = np.isfinite(sub.lower), np.isfinite(sub.upper)
        G = np.r_[A[self.below], -A[self.above], -dense(unit_rows(boxed, sub.size))]
        levels = np.r_[sub.lower[self.below], -sub.upper[self.above], -sub.ceiling[boxed]]
        H = sum((dense(product(np.eye(sub.size))) for product in sub.H.products), sub.H.to_dense())
        self.unit, rows = max(H.max(), -H.min()) or 1.0, G[:, self.axes] * self.signs
        if not np.array_equal(self.axes, np.arange(sub.size)) or len(falls):
            H = H[np.ix_(self.axes, self.axes)] * self.signs * self.signs[:, None]
        H /= self.unit
        self.M = np.block([[H, -rows.T], [rows, np.zeros((len(G), len(G)))]]) if len(G) else H
        self.q = np.r_[self.signs * sub.field(self.origin)[self.axes] / self.unit, G @ self.origin - levels]

    def solution(self, z: ndarray) -> Solution:
        """The subproblem's solution, polished on the active set that z shows."""
        distances, of_below, of_above, _ = np.split(z, np.cumsum([len(self.axes), self.below.sum(), self.above.sum()]))
        x, y = self.origin + np.bincount(self.axes, self.signs * distances, self.sub.size), np.zeros(len(self.below))
        y[self.below] -= self.unit * of_below
        y[self.above] += self.unit * of_above
        return on_face(self.sub, Solution(x, y, np.zeros_like(x)), FEW_PIVOTS)


def _path(M: ndarray, q: ndarray, cover: ndarray, most_pivots: int, sub: Subproblem) -> ndarray | None:
    """Lemke's method on w = Mz + t·cover + q. None if it ends on a ray, or not in time.

    zᵢ has the number i, wᵢ has size + i, and t has 2·size. The tableau gives the `basic` variables: its first column
    has their values, and the others how they change with each w that is not basic. A z's column follows from those.
    """
    size = len(q)
    if (q >= 0).all():
        return np.zeros(size)
    tableau, held, count = np.empty((size, size + 2), order="F"), np.empty(size + 2, dtype=np.int64), 1
    tableau[:, 0], basic = q, size + np.arange(size)
    entering, column, row = 2 * size, cover, int(np.argmin(q / cover))
    for pivots in range(most_pivots):
        leaving, line = int(basic[row]), -tableau[row, :count] / column[row]
        scipy.linalg.blas.dger(1.0, column, line, a=tableau[:, :count], overwrite_a=True)
        tableau[row, :count], basic[row] = line, entering
        if leaving == 2 * size:
            return np.bincount(basic, tableau[:, 0], 2 * size)[:size]
        if leaving >= size:
            tableau[:, count], held[count] = column / column[row], leaving - size
            tableau[row, count], count, entering = 1 / column[row], count + 1, leaving - size
            own = M[:, entering].copy()
            column = own[basic % size] * (basic // size == 1) - tableau[:, 1:count] @ own[held[1:count]]
        else:
            place, count, entering = 1 + int(np.argmax(held[1:count] == leaving)), count - 1, leaving + size
            column = tableau[:, place].copy()
            tableau[:, place], held[place] = tableau[:, count], held[count]
        blocking = np.flatnonzero(column < -_LEAST_PIVOT * norm_inf(column))
        if len(blocking) == 0 or (pivots % _PIVOTS_A_CHECK == 0 and sub.expired()):
            break
        row = int(blocking[np.argmin(np.maximum(tableau[blocking, 0], 0) / -column[blocking])])
    return None


def _search(M: ndarray, q: ndarray, deadline: float) -> ndarray | None:
    """A solution z = u/a or None, by the integer program of Pardalos and Rosen (1988).

    It maximises a subject to 0 <= Mu + aq <= 1 - b and 0 <= u <= b, for binary b.
    """
    size, unit = len(q), norm_inf(q) or 1.0
    identity, zeros = np.eye(size), np.zeros((size, 1))
    values = np.c_[M, q / unit]
    rows = np.block([[-values, 0 * identity], [values, identity], [identity, zeros, -identity]])
    found = scipy.optimize.milp(
        -np.eye(2 * size + 1)[size],
        integrality=np.arange(2 * size + 1) > size,
        bounds=(0, 1),
        constraints=(rows, -np.inf, np.repeat([0, 1, 0], size)),
        # Any a above 0 will do, so a finite gap ends the search.
        options={
            "node_limit": _SEARCHED_NODES,
            "mip_rel_gap": 1 / _FINITE**0.5,
            "time_limit": max(deadline - time.perf_counter(), 0.0),
        },
    )
    return None if found.x is None or found.x[size] < _FINITE else unit * found.x[:size] / found.x[size]
