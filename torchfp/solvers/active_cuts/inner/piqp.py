"""Sparse or ill-conditioned quadratic programs, solved by PIQP's interior-point method (Schwan et al., 2023)."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import piqp
import scipy.sparse as sp
from numpy import ndarray

from torchfp.linalg.arrays import (
    TINY,
    Matrix,
    active_bounds,
    dense,
    inverse,
    norm_inf,
    padded,
    scale_rows,
    sparse_stack,
    unit_rows,
)
from torchfp.operators.cuts import row_norms
from torchfp.solvers.active_cuts.inner.direct import FEW_PIVOTS, on_face
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem

DENSE_INTERIOR_SIZE = 3000  # the most variables for which a factorisation may be dense
_DENSE_ROW_SHARE = 0.05  # of the variables: this many dense rows fill a sparse factorisation
_LOOSEST = 1e-7  # the last digits cost PIQP an iteration or two, and tell which constraints are tight
_AS_GIVEN = 1e-9  # absolute. Each further digit costs about one iteration, and a polish far more
_FAILED, _UNPOLISHED = 1e3, 1e2  # times the accuracy
# PIQP's tolerances as shares of the accuracy, since its norms differ from ours. In the user's units, the verifier makes
# no allowance for large data. A tight gap tells which constraints hold x; tighter residuals are often out of reach.
_SHARES = {"eps_abs": 0.1, "eps_rel": 0.1, "eps_duality_gap_abs": 1.0, "eps_duality_gap_rel": 0.1}
_SHARES_AS_GIVEN = {"eps_abs": 1.0, "eps_rel": 1e-2, "eps_duality_gap_abs": 0.1, "eps_duality_gap_rel": 1e-3}
_ITERATIONS, _WARM_ITERATIONS = 300, 80  # near the answer, PIQP often reaches its rounding and then goes on in vain
_INFINITE = 1e30  # PIQP takes such a bound for none, and prints a warning for a row without one
_FLAT = 1e-6  # curvature below this share of the gradient is no scale for the objective
_TIMED_SIZE, _TIMED_ITERATIONS = 1000, 2  # variables and rows, beyond which one call can outlast a time limit


class _PiqpData(NamedTuple):
    P: Matrix
    q: ndarray
    A: Matrix
    lower: ndarray
    upper: ndarray
    floor: ndarray
    ceiling: ndarray
    F: Matrix | None = None  # the Hessian is P + FᵀF
    is_feasible: bool = False  # whether it is known to be feasible


class Piqp:
    name = "interior point (PIQP)"

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None:
        program = program_of(sub)
        accuracy = min(sub.accuracy, _LOOSEST)
        is_warm = bool(guess.y.any() or guess.bound_y.any())
        if is_warm and (found := polished(sub, guess, accuracy)):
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
            return polished(sub, solution, error) or solution
        return solution


def solve_as_given(sub: Subproblem) -> Solution:
    """PIQP's answer to high accuracy in the user's own units, whose scaling may suit it better than unit rows do."""
    program, center = program_of(sub), sub.center
    values = program.A @ center
    rows = (scale_rows(program.A, sub.norms), (sub.lower + values) * sub.norms, (sub.upper + values) * sub.norms)
    original = _PiqpData(program.P, sub.field(-center), *rows, sub.floor + center, sub.ceiling + center, program.F)
    solution = solve_unscaled(sub, original)
    return replace(solution, x=solution.x - center, y=solution.y * sub.norms)


def solve_unscaled(sub: Subproblem, program: _PiqpData, iterations: int = _ITERATIONS) -> Solution:
    return _piqp(program, min(sub.accuracy, _AS_GIVEN), sub.request.deadline, iterations, scale=1.0)


def has_stray_multipliers(sub: Subproblem, solution: Solution) -> bool:
    """Whether an interior point's multipliers on inactive constraints are large enough to move x beyond tol."""
    values, x, tolerance = sub.A @ solution.x, solution.x, sub.inner_tolerance.tol * sub.distance_unit(solution.x)
    y = solution.y * (np.abs(active_bounds(solution.y, sub.lower, sub.upper) - values) > tolerance)
    bound_y = solution.bound_y * (np.abs(active_bounds(solution.bound_y, sub.floor, sub.ceiling) - x) > tolerance)
    scales = sub.H.sizes
    if not scales.all():  # a linear variable goes by its cost, or by that of the others
        costs = np.abs(sub.field(x))
        typical = np.median(costs[costs > 0]) if costs.any() else 1.0
        scales = np.where(scales > 0, scales, np.where(costs > 0, costs, typical))
    return norm_inf((y @ sub.A + bound_y) / scales) > tolerance


def polished(sub: Subproblem, solution: Solution, error: float | None = None) -> Solution | None:
    """The exact solution on the active set near a point, or None unless its error is at most `error` or the point's."""
    found = on_face(sub, solution, FEW_PIVOTS + 1) if not sub.expired() else None
    most = max(sub.error(solution, sharp=True) if error is None else error, sub.accuracy)
    return found if found and found.error is not None and found.error <= most else None


def program_of(sub: Subproblem) -> _PiqpData:
    size, count = sub.size, len(sub.lower)
    is_dense = sub.H.matrix is not None and not sp.issparse(sub.H.matrix)
    if size <= DENSE_INTERIOR_SIZE and not sp.issparse(sub.A):
        is_dense |= count > _DENSE_ROW_SHARE * size
    P, A = (sub.H.to_dense(), dense(sub.A)) if is_dense else (sub.H.to_sparse(), sp.csr_array(sub.A))
    F = sub.H.factor
    if is_dense and F is not None:
        P, F = P + dense(F.T @ F), None
    return _PiqpData(P, sub.gradient, A, sub.lower, sub.upper, sub.floor, sub.ceiling, F)


def _piqp(
    program: _PiqpData, accuracy: float, deadline: float, iterations: int = _ITERATIONS, scale: float | None = None
) -> Solution:
    P, q, A, lower, upper, floor, ceiling, F, is_feasible = program
    if F is not None:
        found = _piqp(_with_variables_for_factor(program), accuracy, deadline, iterations, scale)
        return replace(found, x=found.x[: len(q)], y=found.y[: len(lower)], bound_y=found.bound_y[: len(q)])
    if len(fixed := np.flatnonzero(floor == ceiling)):  # bounds that meet leave no interior, unlike an equation
        values, is_free, rows = floor[fixed], floor != ceiling, unit_rows(fixed, len(q))
        A = sp.vstack([A, rows], format="csr") if sp.issparse(A) else np.vstack([A, dense(rows)])
        sides = np.r_[lower, values], np.r_[upper, values], *np.where(is_free, [floor, ceiling], [[-np.inf], [np.inf]])
        with_equations = _PiqpData(P, q, A, *sides)._replace(is_feasible=is_feasible)
        found = _piqp(with_equations, accuracy, deadline, iterations, scale)
        found.bound_y[fixed] = found.y[len(lower) :]
        return replace(found, y=found.y[: len(lower)])
    shares = _SHARES if scale is None else _SHARES_AS_GIVEN
    if scale is None:
        typical = float(np.median(P.diagonal())) if P.diagonal().min() > _FLAT * norm_inf(q) else norm_inf(q)
        scale = max(typical, _FLAT * norm_inf(P.diagonal())) or 1.0
    solver: Any = piqp.SparseSolver() if sp.issparse(P) else piqp.DenseSolver()
    columnwise = sp.csc_matrix if sp.issparse(P) else np.asfortranarray
    settings = solver.settings
    for name, share in shares.items():
        setattr(settings, name, share * accuracy)
    if is_feasible and hasattr(settings, "eps_primal_inf"):  # from 0.7 on, rows that depend on each other can trip it
        settings.eps_primal_inf = TINY
    equal = lower == upper
    ranged = ~equal & ((lower > -_INFINITE) | (upper < _INFINITE))

    def chosen(rows: ndarray, *sides: ndarray) -> tuple[Any, ...]:
        if not rows.any():
            return (None,) * (1 + len(sides))
        return columnwise(A if rows.all() else A[rows]), *(side[rows] for side in sides)

    P = columnwise(P if scale == 1 else P / scale)
    solver.setup(P, q / scale, *chosen(equal, lower), *chosen(ranged, lower, upper), floor, ceiling)
    status = _solve_by(solver, iterations, deadline if sum(A.shape) > _TIMED_SIZE else math.inf)
    result, y = solver.result, np.zeros(len(lower))
    y[equal], y[ranged] = result.y, result.z_u - result.z_l
    is_ray = status == piqp.PIQP_PRIMAL_INFEASIBLE
    return Solution(np.array(result.x), scale * y, scale * (result.z_bu - result.z_bl), is_ray=is_ray)


def _with_variables_for_factor(program: _PiqpData) -> _PiqpData:
    """The program without F, but with a new variable for each entry of Fx, scaled by the norm of its row."""
    P, q, A, lower, upper, floor, ceiling, F, is_feasible = program
    norms = row_norms(F)
    zeros, far = np.zeros(len(norms)), np.full(len(norms), np.inf)
    ties = sp.hstack([sp.csr_array(scale_rows(F, inverse(norms))), -sp.eye_array(len(norms), format="csr")])
    P, A = sp.block_diag([P, sp.diags_array(norms**2)], format="csr"), sparse_stack([padded(A, ties.shape[1]), ties])
    sides = np.r_[lower, zeros], np.r_[upper, zeros], np.r_[floor, -far], np.r_[ceiling, far]
    return _PiqpData(P, np.r_[q, zeros], A, *sides, None, is_feasible)


def _solve_by(solver: Any, iterations: int, deadline: float) -> Any:
    """Run PIQP and return its status.

    It cannot be stopped, so a short trial tells how many iterations there is time for.
    """
    if deadline < math.inf:
        solver.settings.max_iter, began = _TIMED_ITERATIONS, time.perf_counter()
        status, now = solver.solve(), time.perf_counter()
        iterations = min(iterations, int((deadline - now) / (now - began) * (_TIMED_ITERATIONS + 1)) - 1)
        if iterations <= _TIMED_ITERATIONS:
            return status
    solver.settings.max_iter = iterations
    return solver.solve()
