"""Sparse or ill-conditioned working sets go to PIQP, an interior-point solver."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp
from numpy import ndarray

from torchfp.solvers.active_cuts.arrays import Matrix, dense, excess, peak, pressed_bounds, scale_rows
from torchfp.solvers.active_cuts.subproblem import Solution, Subproblem, length_of

DENSE_INTERIOR_SIZE = 3000  # the most variables for which sparse data may be factored as dense
_FACE_TRIALS = 4


class InteriorPoint:
    name = "interior point (PIQP)"

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None:
        has_many_dense_rows = not sp.issparse(sub.A) and 20 * len(sub.lower) > sub.size
        is_dense = sub.size <= DENSE_INTERIOR_SIZE and (has_many_dense_rows or sub.fills_in)
        is_dense |= sub.H.matrix is not None and not sp.issparse(sub.H.matrix)
        P, A = (sub.H.to_dense(), dense(sub.A)) if is_dense else (sub.H.to_sparse(), sp.csr_array(sub.A))
        if guess.y.any() or guess.bound_y.any():
            found = _on_face(sub, P, A, guess, min(sub.accuracy, 1e-7))
            if found is not None:
                return found
        solution = _in_our_units(sub, P, A)
        if solution.is_ray or sub.error(solution) > max(1e3 * sub.accuracy, 1e-7):
            # PIQP's own scaling may suit a hard problem better than ours.
            again = solution if sub.expired() else _in_the_users_units(sub, P, A)
            solution = min(solution, again, key=lambda each: np.inf if each.is_ray else sub.error(each))
        if solution.is_ray:
            return solution
        # An interior point is off by the square root of its gap where a constraint is tight but idle.
        error = sub.error(solution, sharp=True)
        if error > 100 * sub.accuracy and not sub.expired():
            return _on_face(sub, P, A, solution, error) or solution
        return solution


def _in_our_units(sub: Subproblem, P: Matrix, A: Matrix) -> Solution:
    """PIQP's tolerances are relative, so it solves for the move from the center, which may be far from 0."""
    values, center = A @ sub.center, sub.center
    room = (sub.lower - values, sub.upper - values, sub.floor - center, sub.ceiling - center)
    solution = _piqp(P, sub.gradient, A, *room, min(sub.accuracy, 1e-7))
    return replace(solution, x=center + solution.x)


def _in_the_users_units(sub: Subproblem, P: Matrix, A: Matrix) -> Solution:
    rows = (scale_rows(A, sub.norms), sub.lower * sub.norms, sub.upper * sub.norms)
    q = sub.field(np.zeros(sub.size))
    solution = _piqp(P, q, *rows, sub.floor, sub.ceiling, min(sub.accuracy, 1e-8), scale=1.0)
    return replace(solution, y=solution.y * sub.norms)


def _on_face(sub: Subproblem, P: Matrix, A: Matrix, guess: Solution, better_than: float) -> Solution | None:
    """Guess which constraints are tight and solve with them as equations, correcting the guess a few times."""
    last_error = np.inf
    for _ in range(_FACE_TRIALS):
        x = guess.x
        give = length_of(x) / peak(sub.force_units(x, sub.field(x)))
        sides = np.where(sub.lower == sub.upper, 1.0, excess(A @ x + give * guess.y, sub.lower, sub.upper))
        bound_sides = np.where(sub.floor == sub.ceiling, 1.0, excess(x + give * guess.bound_y, sub.floor, sub.ceiling))
        tight, free = np.flatnonzero(sides), np.flatnonzero(bound_sides == 0)
        x, y = (
            np.where(bound_sides == 0, x, pressed_bounds(bound_sides, sub.floor, sub.ceiling)),
            np.zeros(len(sides)),
        )
        if len(free):
            rows, far = A[tight], np.full(len(free), np.inf)
            b, accuracy = (pressed_bounds(sides, sub.lower, sub.upper)[tight] - rows @ x, min(sub.accuracy, 1e-10))
            face = _piqp(P[free][:, free], sub.field(x)[free], rows[:, free], b, b, -far, far, accuracy, max_iter=8)
            x[free], y[tight] = x[free] + face.x, face.y
        guess = Solution(x, y, np.where(bound_sides != 0, -(sub.field(x) + A.T @ y), 0.0))
        error = sub.error(guess, sharp=True)
        if error <= better_than:
            return _without_wrong_signs(sub, guess, sides, bound_sides)
        if not error < 0.3 * last_error:
            break
        last_error = error
    return None


def _without_wrong_signs(sub: Subproblem, solution: Solution, sides: ndarray, bound_sides: ndarray) -> Solution:
    y = solution.y * ((solution.y * sides > 0) | (sub.lower == sub.upper))
    bound_y = solution.bound_y * ((solution.bound_y * bound_sides > 0) | (sub.floor == sub.ceiling))
    return Solution(solution.x, y, bound_y)


def _piqp(
    P: Matrix,
    q: ndarray,
    A: Matrix,
    lower: ndarray,
    upper: ndarray,
    floor: ndarray,
    ceiling: ndarray,
    accuracy: float,
    max_iter: int = 300,
    scale: float | None = None,
) -> Solution:
    if scale is None:
        typical = float(np.median(P.diagonal())) if P.diagonal().min() > 1e-6 * peak(q) else peak(q)
        scale = max(typical, 1e-6 * peak(P.diagonal())) or 1.0
    solver: Any = piqp.SparseSolver() if sp.issparse(P) else piqp.DenseSolver()
    columnwise = sp.csc_matrix if sp.issparse(P) else np.asfortranarray
    settings = solver.settings
    settings.max_iter = max_iter
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_rel = 0.1 * accuracy
    settings.eps_duality_gap_abs = accuracy
    equal = lower == upper
    ranged = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    rows = (columnwise(A[equal]), lower[equal], columnwise(A[ranged]), lower[ranged], upper[ranged])
    solver.setup(columnwise(P / scale), q / scale, *rows, floor, ceiling)
    status, result = solver.solve(), solver.result
    y = np.zeros(len(lower))
    y[equal], y[ranged] = result.y, result.z_u - result.z_l
    is_ray = status == piqp.PIQP_PRIMAL_INFEASIBLE
    return Solution(np.array(result.x), scale * y, scale * (result.z_bu - result.z_bl), is_ray=is_ray)
