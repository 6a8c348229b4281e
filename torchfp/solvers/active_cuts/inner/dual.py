"""Inner methods that work on the multipliers: coordinate ascent, and the active-set method that finishes it."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from torchfp.kernels import dual as kernels
from torchfp.kernels.storage import kernel_rows
from torchfp.solvers.active_cuts.arrays import EPS, dense, excess
from torchfp.solvers.active_cuts.inner.whitened import Projection, Whitening
from torchfp.solvers.active_cuts.subproblem import Solution, Subproblem, length_of

_PIVOTING_ALONE = 250  # up to this many active rows, a rough pass first does not pay
_PASSES_A_CHECK = 10
_ROUND_ENTRIES = 2e9  # the most matrix entries that one round reads
_PATIENCE = 3000  # passes; a rate that needs more than these calls for a factorisation


class _DualMethod:
    def __init__(self) -> None:
        self._whitening: Whitening | None = None
        self._rng = np.random.default_rng(0)

    def whitening(self, sub: Subproblem) -> Whitening:
        if self._whitening is None or self._whitening.H is not sub.H:
            self._whitening = Whitening(sub.H)
        return self._whitening

    def ascend(
        self, view: Projection, distance: float, most_passes: int, cautious: bool
    ) -> tuple[ndarray, float]:
        """Coordinate ascent until steps are shorter than `distance`. Returns u and the passes still needed.

        With `cautious` the sum of all later steps, at the rate seen so far, must be that short.
        """
        rows, y, everything = kernel_rows(view.N), view.y, np.arange(len(view.y))
        u, goal = view.target - view.N.T @ y, distance / view.norms.max(initial=1e-300)
        shuffles, steps, needed = len(y) < 50_000, [], math.inf  # a large set is read in order, for the cache
        for check in range(max(1, most_passes // _PASSES_A_CHECK)):
            order = everything
            for turn in range(_PASSES_A_CHECK):
                if turn == 1:
                    order = np.flatnonzero(y)
                if shuffles:
                    self._rng.shuffle(order)
                step = kernels.ascend(rows, view.lower, view.upper, order, 1.0, y, u)
                if turn == 0:
                    steps.append(step)
                if step <= (0 if cautious else goal):
                    break
            step, half = steps[-1], (check + 1) // 2
            rate = math.log(steps[check - half] / step) / (half * _PASSES_A_CHECK) if half and step else 0.0
            error = step / min(1.0, max(rate, 1e-3)) if cautious else step
            if error <= goal or step <= 4 * EPS * np.abs(u).max():
                return u, 0.0
            needed = math.log(error / goal) / rate if rate > 0 else math.inf
            if view.sub.expired():
                break
        return u, needed


class CoordinateAscent(_DualMethod):
    """Hildreth's method: the fastest on very many sparse, well-conditioned rows. It gives up if it crawls."""

    name = "dual coordinate ascent"

    def __init__(self) -> None:
        super().__init__()
        self._slow_rounds = 0

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None:
        whitening = self.whitening(sub)
        if not whitening.exists:
            return None
        view = Projection.of(sub, whitening, sub.bounded, guess)
        entries = view.N.nnz if sp.issparse(view.N) else view.N.size
        passes = int(min(600, max(50, _ROUND_ENTRIES / max(entries, 1))))
        u, needed = self.ascend(view, sub.accuracy * sub.distance_unit(guess.x), passes, sub.is_final)
        self._slow_rounds = self._slow_rounds + 1 if needed > _PATIENCE else 0
        gives_up = self._slow_rounds >= (2 if entries < 1e6 else 20)
        return None if gives_up else view.solution(u, is_partial=needed > 0)


class DualActiveSet(_DualMethod):
    """Exact, and warm started by the last active set. For dense rows and up to a few thousand active ones."""

    name = "dual active set"

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None:
        whitening = self.whitening(sub)
        if not whitening.exists:
            return None
        columns = np.flatnonzero(guess.bound_y)
        while True:  # bounds join as rows only once they are violated
            solution = self._solve(Projection.of(sub, whitening, columns, guess), guess)
            if solution is None or solution.is_ray:
                return solution
            outside = np.abs(excess(solution.x, sub.floor, sub.ceiling)) > 8 * EPS * length_of(solution.x)
            joined = np.union1d(columns, np.flatnonzero(outside))
            if len(joined) == len(columns):
                return solution
            columns, guess = joined, solution

    def _solve(self, view: Projection, guess: Solution) -> Solution | None:
        sub, N = view.sub, np.ascontiguousarray(dense(view.N))
        view.N, capacity = N, min(N.shape)
        if capacity > _PIVOTING_ALONE and not sub.is_final:
            u, needed = self.ascend(view, sub.accuracy * sub.distance_unit(guess.x), 200, cautious=False)
            if needed < 200:
                return view.solution(u, is_partial=needed > 0)
        R, active = np.zeros((capacity, capacity)), np.zeros(capacity, dtype=np.int64)
        count = _factor_guess(N, view.y, R, active)
        rounding = 4 * EPS * max(np.linalg.norm(guess.x), np.linalg.norm(sub.center), 1e-8)
        u, steps = np.empty(sub.size), 10 * sum(N.shape) + 100
        outcome, _ = kernels.pivot(
            N, view.lower, view.upper, rounding / view.norms, view.target, active, count, R, steps, view.y, u
        )
        return (
            None if outcome == kernels.UNFINISHED else view.solution(u, is_ray=outcome == kernels.INFEASIBLE)
        )


def _factor_guess(N: ndarray, y: ndarray, R: ndarray, active: ndarray) -> int:
    """Start from independent rows among those with a multiplier. Fills R and `active`, and returns their number."""
    chosen = np.flatnonzero(y)
    chosen = chosen[np.argsort(-np.abs(y[chosen]))][
        : len(R)
    ]  # the doubtful ones last, where removal is cheap
    if len(chosen) == 0:
        return 0
    rows = N[chosen]
    gram = rows @ rows.T
    factor, failed = scipy.linalg.lapack.dpotrf(gram.T, lower=True)
    count = len(chosen)
    if failed or factor.diagonal().min() < 1e-5:
        factor, order, count, _ = scipy.linalg.lapack.dpstrf(gram.T, tol=1e-10, lower=True)
        chosen = chosen[order[:count] - 1]
    R[:count, :count], active[:count] = factor[:count, :count].T, chosen
    return count
