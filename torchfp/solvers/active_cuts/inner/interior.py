"""Sparse or ill-conditioned working sets go to PIQP, an interior-point solver."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import piqp
import scipy.sparse as sp
from numpy import ndarray

from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem
from torchfp.structure.arrays import Matrix, dense, excess, peak, pressed_bounds, scale_rows, unit_rows

DENSE_INTERIOR_SIZE = 3000  # the most variables for which a factorisation may be dense
_DENSE_ROW_SHARE = 0.05  # of the variables: this many dense rows fill a sparse factorisation
_LOOSEST = 1e-7  # the last digits cost PIQP an iteration or two, and tell which constraints are tight
_AS_GIVEN = 1e-9  # absolute. Each further digit costs about one iteration, and a polish far more
_RELATIVE = 1e-3  # of the absolute tolerance, in the user's units: the verifier makes no allowance for large data
_FAILED, _UNPOLISHED = 1e3, 1e2  # times the accuracy
_TIGHTER = 0.1  # PIQP's norms differ from ours
_ITERATIONS, _WARM_ITERATIONS = 300, 80  # near the answer, PIQP often reaches its rounding and then goes on in vain
_INFINITE = 1e30  # PIQP takes such a bound for none, and prints a warning for a row without one
_FACE_TRIALS, _FACE_ITERATIONS = 4, 8  # with equations alone, PIQP only refines one linear solve
_FACE_ACCURACY = 1e-10
_FACE_PROGRESS = 0.3  # a corrected guess must shrink the error to this share
_FLAT = 1e-6  # curvature below this share of the gradient is no scale for the objective
_TIMED_SIZE, _TIMED_ITERATIONS = 1000, 2  # variables and rows, beyond which one call can outlast a time limit


class _Program(NamedTuple):
    P: Matrix
    q: ndarray
    A: Matrix
    lower: ndarray
    upper: ndarray
    floor: ndarray
    ceiling: ndarray


class InteriorPoint:
    name = "interior point (PIQP)"

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None:
        program = _program_of(sub)
        accuracy = min(sub.accuracy, _LOOSEST)
        is_warm = bool(guess.y.any() or guess.bound_y.any())
        if is_warm and (found := _on_face(sub, program, guess, accuracy)):
            return found
        solution = _piqp(program, accuracy, sub.request.deadline, _WARM_ITERATIONS if is_warm else _ITERATIONS)
        if (solution.is_ray or sub.error(solution) > max(_FAILED * sub.accuracy, _LOOSEST)) and not sub.expired():
            again = solve_as_given(sub)
            solution = min(solution, again, key=lambda each: np.inf if each.is_ray else sub.error(each))
        if solution.is_ray:
            return solution
        # An interior point is off by the square root of its gap where a constraint is tight but idle.
        error = sub.error(solution, sharp=True)
        if error > _UNPOLISHED * sub.accuracy:
            return _on_face(sub, program, solution, error) or solution
        return solution


def solve_as_given(sub: Subproblem) -> Solution:
    """In the user's own units, whose scaling may suit PIQP better than ours, and to all the digits that it gives."""
    program, center = _program_of(sub), sub.center
    values = program.A @ center
    rows = (scale_rows(program.A, sub.norms), (sub.lower + values) * sub.norms, (sub.upper + values) * sub.norms)
    original = _Program(program.P, sub.field(-center), *rows, sub.floor + center, sub.ceiling + center)
    solution = _piqp(original, min(sub.accuracy, _AS_GIVEN), sub.request.deadline, scale=1.0)
    return replace(solution, x=solution.x - center, y=solution.y * sub.norms)


def _program_of(sub: Subproblem) -> _Program:
    size, count = sub.size, len(sub.lower)
    is_dense = sub.H.matrix is not None and not sp.issparse(sub.H.matrix)
    if size <= DENSE_INTERIOR_SIZE and not sp.issparse(sub.A):
        is_dense |= count > _DENSE_ROW_SHARE * size
    P, A = (sub.H.to_dense(), dense(sub.A)) if is_dense else (sub.H.to_sparse(), sp.csr_array(sub.A))
    return _Program(P, sub.gradient, A, sub.lower, sub.upper, sub.floor, sub.ceiling)


def _on_face(sub: Subproblem, program: _Program, guess: Solution, better_than: float) -> Solution | None:
    """Guess which constraints are tight and solve with them as equations, correcting the guess a few times."""
    P, A, last_error = program.P, program.A, np.inf
    for _ in range(_FACE_TRIALS):
        if sub.expired():
            break
        x = guess.x
        give = sub.length(x) / peak(sub.force_units(x, sub.field(x)))
        sides = np.where(sub.lower == sub.upper, 1.0, excess(A @ x + give * guess.y, sub.lower, sub.upper))
        bound_sides = np.where(sub.floor == sub.ceiling, 1.0, excess(x + give * guess.bound_y, sub.floor, sub.ceiling))
        tight, free = np.flatnonzero(sides), np.flatnonzero(bound_sides == 0)
        x = np.where(bound_sides == 0, x, pressed_bounds(bound_sides, sub.floor, sub.ceiling))
        y = np.zeros(len(sides))
        if len(free):
            rows, far = A[tight], np.full(len(free), np.inf)
            b = pressed_bounds(sides, sub.lower, sub.upper)[tight] - rows @ x
            equations = _Program(P[free][:, free], sub.field(x)[free], rows[:, free], b, b, -far, far)
            face = _piqp(equations, min(sub.accuracy, _FACE_ACCURACY), math.inf, _FACE_ITERATIONS)
            x[free], y[tight] = x[free] + face.x, face.y
        guess = Solution(x, y, np.where(bound_sides != 0, -(sub.field(x) + A.T @ y), 0.0))
        error = sub.error(guess, sharp=True)
        if error <= better_than:
            return _without_wrong_signs(sub, guess, sides, bound_sides)
        if not error < _FACE_PROGRESS * last_error:
            break
        last_error = error
    return None


def _without_wrong_signs(sub: Subproblem, solution: Solution, sides: ndarray, bound_sides: ndarray) -> Solution:
    y = solution.y * ((solution.y * sides > 0) | (sub.lower == sub.upper))
    bound_y = solution.bound_y * ((solution.bound_y * bound_sides > 0) | (sub.floor == sub.ceiling))
    return Solution(solution.x, y, bound_y)


def _piqp(
    program: _Program, accuracy: float, deadline: float, iterations: int = _ITERATIONS, scale: float | None = None
) -> Solution:
    P, q, A, lower, upper, floor, ceiling = program
    if len(fixed := np.flatnonzero(floor == ceiling)):  # bounds that meet leave no interior, unlike an equation
        values, is_free, rows = floor[fixed], floor != ceiling, unit_rows(fixed, len(q))
        A = sp.vstack([A, rows], format="csr") if sp.issparse(A) else np.vstack([A, dense(rows)])
        sides = np.r_[lower, values], np.r_[upper, values], *np.where(is_free, [floor, ceiling], [[-np.inf], [np.inf]])
        found = _piqp(_Program(P, q, A, *sides), accuracy, deadline, iterations, scale)
        found.bound_y[fixed] = found.y[len(lower) :]
        return replace(found, y=found.y[: len(lower)])
    relative = _TIGHTER * accuracy * (1 if scale is None else _RELATIVE)
    if scale is None:
        typical = float(np.median(P.diagonal())) if P.diagonal().min() > _FLAT * peak(q) else peak(q)
        scale = max(typical, _FLAT * peak(P.diagonal())) or 1.0
    solver: Any = piqp.SparseSolver() if sp.issparse(P) else piqp.DenseSolver()
    columnwise = sp.csc_matrix if sp.issparse(P) else np.asfortranarray
    settings = solver.settings
    settings.eps_abs, settings.eps_duality_gap_abs = _TIGHTER * accuracy, accuracy
    settings.eps_rel = settings.eps_duality_gap_rel = relative
    equal = lower == upper
    ranged = ~equal & ((lower > -_INFINITE) | (upper < _INFINITE))
    parts = (columnwise(A[equal]), lower[equal], columnwise(A[ranged]), lower[ranged], upper[ranged])
    solver.setup(columnwise(P / scale), q / scale, *parts, floor, ceiling)
    status = _solve_by(solver, iterations, deadline if sum(A.shape) > _TIMED_SIZE else math.inf)
    result, y = solver.result, np.zeros(len(lower))
    y[equal], y[ranged] = result.y, result.z_u - result.z_l
    is_ray = status == piqp.PIQP_PRIMAL_INFEASIBLE
    return Solution(np.array(result.x), scale * y, scale * (result.z_bu - result.z_bl), is_ray=is_ray)


def _solve_by(solver: Any, iterations: int, deadline: float) -> Any:
    """PIQP has no clock and cannot be stopped, so a short trial tells how many iterations there is time for."""
    if deadline < math.inf:
        solver.settings.max_iter, began = _TIMED_ITERATIONS, time.perf_counter()
        status, now = solver.solve(), time.perf_counter()
        iterations = min(iterations, int((deadline - now) / (now - began) * (_TIMED_ITERATIONS + 1)) - 1)
        if iterations <= _TIMED_ITERATIONS:
            return status
    solver.settings.max_iter = iterations
    return solver.solve()
