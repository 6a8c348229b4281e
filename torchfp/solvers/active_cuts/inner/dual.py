"""Dual methods for a strictly convex subproblem, whitened to min ½‖u - target‖² with lower <= Nu <= upper.

Both keep u = target - Nᵀy. Coordinate ascent (Hildreth, 1957) maximises the dual function in one yᵢ at a time. The dual
active-set method (Goldfarb and Idnani, 1983) adds a violated row in each pivot, and updates a Cholesky factor.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from torchfp.kernels import dual as kernels
from torchfp.kernels.storage import kernel_rows
from torchfp.linalg.arrays import TINY, dense, excess
from torchfp.linalg.gram import cholesky_work
from torchfp.solvers.active_cuts.inner.subproblem import SLACK_ROUNDING, Solution, Subproblem
from torchfp.solvers.active_cuts.inner.whitened import WhitenedProblem, Whitening
from torchfp.splitting.costs import OF_A_PRODUCT

_PIVOTING_ALONE = 250  # up to this many active rows, a rough pass first does not pay
_ROUGH = 3e-4  # the accuracy beyond which pivoting is faster than more passes
_PASSES_A_CHECK = 4
_ROUND_ENTRIES = 2e9  # the most matrix entries that one round reads
_PATIENCE = 3000  # passes; a rate that needs more than these calls for a factorisation
_FEWEST_PASSES, _MOST_PASSES, _ROUGH_PASSES = 50, 600, 200
_SLOWEST_RATE = 1e-2  # of one pass, for the estimate of all later steps
_SLOW_ROUNDS, _SLOW_LARGE_ROUNDS, _LARGE_ENTRIES = 2, 20, 1e6  # on large rows the other methods are costly too
_PIVOTS_A_ROW, _SPARE_PIVOTS = 10, 100  # beyond these the method is cycling
_ENTRIES_A_CHECK = 2e8  # that pivoting reads between two looks at the clock
_REUSED_SIZE = 30  # variables; a smaller factor is made faster than it is found again
_DEPENDENT = 1e-5  # a unit row this near to the span of the others is left out of a first guess
_GRAM_COLUMNS = 256


class _DualMethod:
    def __init__(self) -> None:
        self._whitening: Whitening | None = None
        self._entries_read = 0.0

    def whitening(self, sub: Subproblem) -> Whitening:
        if self._whitening is None or self._whitening.H is not sub.H:
            self._whitening = Whitening(sub.H)
            self._entries_read += 0 if sub.H.is_diagonal else cholesky_work(sub.size)
        return self._whitening

    def ascend(self, view: WhitenedProblem, distance: float, most_passes: int, cautious: bool) -> tuple[ndarray, float]:
        """Coordinate ascent until steps are shorter than `distance`. Returns u and an estimate of the passes left.

        With `cautious` the sum of all later steps, at the rate seen so far, must be that short.
        """
        u, goal = view.target - view.N.T @ view.y, distance / view.norms.max(initial=TINY)
        state = (np.array([0.0, 0.0, 1.0]), view.y, u, view.y.copy(), u.copy())
        steps, needed = [], math.inf
        for check in range(max(1, most_passes // _PASSES_A_CHECK)):
            passes = _PASSES_A_CHECK if check else 1
            steps.append(kernels.ascend(kernel_rows(view.N), view.lower, view.upper, passes, *state))
            self._entries_read += passes * view.N.size
            step, half = steps[-1], (check + 1) // 2
            rate = math.log(steps[check - half] / step) / (half * _PASSES_A_CHECK) if half and step else 0.0
            error = step / min(1.0, max(rate, _SLOWEST_RATE)) if cautious else step
            if error <= goal or step <= SLACK_ROUNDING * np.abs(u).max():
                return u, 0.0
            needed = math.log(error / goal) / rate if rate > 0 else math.inf
            if view.sub.expired():
                break
        return u, needed


class CoordinateAscent(_DualMethod):
    """Hildreth's method: the fastest on very many sparse, well-conditioned rows. It gives up if it converges slowly."""

    name = "dual coordinate ascent"

    def __init__(self) -> None:
        super().__init__()
        self._slow_rounds = 0

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None:
        whitening = self.whitening(sub)
        if not whitening.exists:
            return None
        view = WhitenedProblem.of(sub, whitening, sub.bounded, guess)
        entries = view.N.nnz if sp.issparse(view.N) else view.N.size
        passes = int(min(_MOST_PASSES, max(_FEWEST_PASSES, _ROUND_ENTRIES / max(entries, 1))))
        u, needed = self.ascend(view, sub.accuracy * sub.distance_unit(guess.x), passes, sub.inner_tolerance.is_final)
        self._slow_rounds = self._slow_rounds + 1 if needed > _PATIENCE else 0
        gives_up = self._slow_rounds >= (_SLOW_ROUNDS if entries < _LARGE_ENTRIES else _SLOW_LARGE_ROUNDS)
        return None if gives_up else view.solution(u, is_partial=needed > 0)


class DualActiveSet(_DualMethod):
    """Goldfarb and Idnani's method: exact and warm started, for dense rows of which up to a few thousand are active."""

    name = "dual active set"

    def __init__(self) -> None:
        super().__init__()
        self._factored: tuple[Whitening, ndarray, ndarray] | None = None  # the names of the active rows, and R

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None:
        self._entries_read = 0.0
        whitening = self.whitening(sub)
        if not whitening.exists:
            return None
        columns = np.flatnonzero(guess.bound_y)
        while True:  # bounds join as rows only once they are violated
            solution = self._solve(WhitenedProblem.of(sub, whitening, columns, guess), guess)
            if solution is None or solution.is_ray:
                return solution
            outside = np.abs(excess(solution.x, sub.floor, sub.ceiling)) > 2 * SLACK_ROUNDING * sub.length(solution.x)
            joined = np.union1d(columns, np.flatnonzero(outside))
            if len(joined) == len(columns) or sub.expired():
                return replace(solution, work=OF_A_PRODUCT * self._entries_read)
            columns, guess = joined, solution

    def _solve(self, view: WhitenedProblem, guess: Solution) -> Solution | None:
        sub, N = view.sub, np.ascontiguousarray(dense(view.N))
        view.N, inverse = N, view.whitening.inverse
        factored = self._last_factor(view)
        if factored is None and inverse is None and min(N.shape) > _PIVOTING_ALONE:
            distance = max(sub.accuracy, _ROUGH) * sub.length(guess.x)
            u, needed = self.ascend(view, distance, _ROUGH_PASSES, cautious=False)
            if needed < _ROUGH_PASSES and sub.accuracy >= _ROUGH:
                return view.solution(u, is_partial=needed > 0)
        Z = None if inverse is None else N @ inverse.T
        chosen, R = factored or _factor_guess(N, Z, view.y)
        self._entries_read += N.size + (0 if factored else cholesky_work(len(chosen)))
        active = np.concatenate([chosen, np.zeros(len(R) - len(chosen), dtype=np.int64)])
        of_rows, of_bounds = sub.roundings(guess.x)
        rows = (N, view.lower, view.upper, np.concatenate([of_rows, of_bounds[view.columns]]) / view.norms)
        u, count, self._factored = np.empty(sub.size), len(chosen), None
        most, share = _PIVOTS_A_ROW * sum(N.shape) + _SPARE_PIVOTS, int(_ENTRIES_A_CHECK / (N.size + 1)) + _SPARE_PIVOTS
        for done in range(0, most, share):
            outcome, count = kernels.pivot(
                *rows, view.target, active, count, R, min(done + share, most), view.y, u, Z, done
            )
            if outcome != kernels.UNFINISHED:
                break
            self._entries_read += share * N.size
            if sub.expired() or (done + share) * N.size > _ROUND_ENTRIES:
                return view.solution(u, is_partial=True)
        if outcome == kernels.OPTIMAL and count:
            self._factored = (view.whitening, view.names[active[:count]], R)
        return None if outcome == kernels.UNFINISHED else view.solution(u, is_ray=outcome == kernels.INFEASIBLE)

    def _last_factor(self, view: WhitenedProblem) -> tuple[ndarray, ndarray] | None:
        """The last round's active rows and factor, if they are still the ones with a multiplier."""
        if self._factored is None or self._factored[0] is not view.whitening or view.sub.size < _REUSED_SIZE:
            return None
        _, names, R = self._factored
        holding = np.flatnonzero(view.y)
        order, held = np.argsort(view.names[holding]), np.sort(view.names[holding])
        if not np.array_equal(held, np.sort(names)):
            return None
        return holding[order[np.searchsorted(held, names)]], _with_room(R[: len(names), : len(names)], view.N, R)


def _factor_guess(N: ndarray, Z: ndarray | None, y: ndarray) -> tuple[ndarray, ndarray]:
    """Independent rows among those with a multiplier, and the factor of their Gram matrix."""
    chosen = np.flatnonzero(y)
    chosen = chosen[np.argsort(-np.abs(y[chosen]))][: N.shape[1]]  # the doubtful ones last, where removal is cheap
    if len(chosen) == 0:
        return chosen, _with_room(np.empty((0, 0)), N)
    factor, failed = scipy.linalg.lapack.dpotrf(_gram(N, chosen), lower=True, overwrite_a=True, clean=False)
    if failed or factor.diagonal().min() < _DEPENDENT:
        gram = _gram(N, chosen)
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=_DEPENDENT**2, lower=True, overwrite_a=True)
        chosen, factor = chosen[order[:rank] - 1], factor[:rank, :rank]
    return chosen, _with_room(factor.T if Z is None else np.linalg.inv(N[chosen] @ Z[chosen].T), N)


def _gram(N: ndarray, chosen: ndarray) -> ndarray:
    """The lower triangle of the chosen rows' Gram matrix, summed by blocks of columns so that N is not copied whole."""
    gram = np.zeros((len(chosen),) * 2, order="F")
    for start in range(0, N.shape[1], _GRAM_COLUMNS):
        columns = N[chosen, start : start + _GRAM_COLUMNS].T
        gram = scipy.linalg.blas.dsyrk(1.0, columns, 1.0, gram, trans=True, lower=True, overwrite_c=True)
    return gram


def _with_room(factor: ndarray, N: ndarray, around: ndarray | None = None) -> ndarray:
    """The factor in the corner of an array that can hold that of any independent rows of N."""
    if around is not None and len(around) >= min(N.shape):
        return around
    R = np.empty((min(2 * len(N), N.shape[1]),) * 2)
    R[: len(factor), : len(factor)] = factor
    return R
