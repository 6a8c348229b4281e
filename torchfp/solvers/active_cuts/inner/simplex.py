"""Linear programs, solved by HiGHS's dual simplex method (Huangfu and Hall, 2018), which gives a vertex or a ray."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.linalg.arrays import scale_rows
from torchfp.solvers.active_cuts.inner.choice import SMALL_SIZE
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem

NAME = "simplex (HiGHS)"
_Status = highspy.HighsModelStatus
_CUT_SHORT = _Status.kInterrupt, _Status.kTimeLimit
_TOLERANCES = (1e-7, 1e-10)  # HiGHS's default and its finest; the second run starts from the first one's basis
_EVERY_ENTRY = {"infinite_cost": math.inf, "infinite_bound": math.inf, "large_matrix_value": math.inf}
_LEAST_ENTRY = 1e-12  # HiGHS drops smaller ones


def has_dense_basis(sub: Subproblem) -> bool:
    """Whether a few columns, such as the weights of a fit, are in most of many rows. Each pivot then reads them all."""
    if not sp.issparse(sub.A) or sub.A.shape[0] <= SMALL_SIZE:
        return False
    counts = np.bincount(sub.A.indices)
    return bool(2 * counts[2 * counts > sub.A.shape[0]].sum() > sub.A.nnz)


def vertices(sub: Subproblem) -> Iterator[Solution]:
    """Ever more accurate vertices, or rays, of a subproblem without curvature, solved in the user's own units."""
    highs, A, values = highspy.Highs(), sp.csr_array(scale_rows(sub.A, sub.norms)), sub.A @ sub.center
    for name, value in {"output_flag": False, "small_matrix_value": _LEAST_ENTRY, **_EVERY_ENTRY}.items():
        highs.setOptionValue(name, value)
    highs.setOptionValue("time_limit", max(sub.request.deadline - time.perf_counter(), 0.0))  # over all its runs
    costs = np.abs(sub.gradient[sub.gradient != 0])
    unit = 2.0 ** min(np.round(np.log2(np.median(costs))), 0) if len(costs) else 1.0  # its tolerances are absolute
    rows = (sub.lower + values) * sub.norms, (sub.upper + values) * sub.norms, A.indptr[:-1], A.indices, A.data
    kinds = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
    columns = sub.gradient / unit, sub.floor + sub.center, sub.ceiling + sub.center
    highs.passModel(*A.shape[::-1], A.nnz, *kinds, *columns, *rows, np.zeros(sub.size, dtype=np.int32))

    def interrupt(kind: int, message: str, out: Any, given: Any, data: Any) -> None:
        given.user_interrupt = sub.expired()

    highs.setCallback(interrupt, None)
    highs.startCallback(highspy.cb.HighsCallbackType.kCallbackSimplexInterrupt)
    for tolerance in _TOLERANCES:
        highs.setOptionValue("primal_feasibility_tolerance", tolerance)
        highs.setOptionValue("dual_feasibility_tolerance", tolerance)
        if _run(highs) not in (_Status.kOptimal, _Status.kUnbounded, *_CUT_SHORT) and tolerance == _TOLERANCES[0]:
            yield from _least_violation(highs, sub, columns[0])
        if highs.getSolution().value_valid and highs.getModelStatus() in (_Status.kOptimal, *_CUT_SHORT):
            yield _solution(highs, sub, unit)
        if highs.getModelStatus() != _Status.kOptimal:
            return


def _least_violation(highs: Any, sub: Subproblem, costs: ndarray) -> Iterator[Solution]:
    """Candidate rays: HiGHS's own, then the multipliers of the least total violation.

    If the caller goes on, the rows are relaxed by that violation and the program is solved with its costs again.
    """
    if highs.getModelStatus() == _Status.kInfeasible and (ray := highs.getDualRay())[1]:  # it is cheaper, but rougher
        y = -ray[2] * sub.norms
        yield Solution(0 * sub.center, y, -y @ sub.A, is_ray=True)
    count, own = 2 * len(sub.lower), np.arange(sub.size)
    signs, slacks = np.repeat([1.0, -1.0], len(sub.lower)), sub.size + np.arange(count)
    highs.changeColsCost(sub.size, own, 0 * costs)
    highs.setOptionValue("dual_feasibility_tolerance", _TOLERANCES[-1])
    starts, zeros = np.arange(count), np.zeros(count)
    highs.addCols(count, zeros + 1, zeros, zeros + math.inf, count, starts, starts % len(sub.lower), signs)
    if _run(highs) == _Status.kOptimal:
        yield replace(_solution(highs, sub, 1.0), is_ray=True)
        misses = np.array(highs.getSolution().col_value[sub.size :])
        highs.changeColsBounds(count, slacks, misses, misses)
        highs.changeColsCost(sub.size, own, costs)
        _run(highs)


def _run(highs: Any) -> Any:
    highs.run()
    return highs.getModelStatus()


def _solution(highs: Any, sub: Subproblem, unit: float) -> Solution:
    found = highs.getSolution()
    x, y, bound_y = np.array(found.col_value), -unit * np.array(found.row_dual), -unit * np.array(found.col_dual)
    return Solution(x[: sub.size] - sub.center, y * sub.norms, bound_y[: sub.size])
