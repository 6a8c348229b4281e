"""Subproblems with cones and balls, solved by Clarabel's interior-point method (Goulart and Chen, 2024).

It takes min ½dᵀHd + gᵀd with b - Ad in a cone. The augmented Lagrangian is slow where a set meets many tight rows, and
on semidefinite programs, but converges quickly from this method's answer and adds the last digits.
"""

from __future__ import annotations

import math
import time
from collections.abc import Generator
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.atoms.epigraphs import Image
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import Matrix, diagonal_matrix, entries_of, inverse, norm_inf, scale_rows, stack, unit_rows
from torchfp.operators import Ball, L1Ball, PSDCone, SecondOrderCone
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem

_LARGEST_ORDER = 70  # of a semidefinite matrix; each iteration costs the sixth power
_MOST_ENTRIES = 10**6  # of the Hessian and the rows; Clarabel's factorisation is sparse, and slow on dense ones
_STEP_SHARE = 0.9  # of the way to the boundary. Off the central path, x is only as good as the root of the gap
_CAREFUL_SHARE, _CAREFUL_RIDGE = 0.8, 1e-17  # of the largest pivot; for a second run, if the first broke off early
_FINEST = 1e-13  # x is then right to about 1e-7
_CLOSED, _DRIFTED = 1e-11, 100  # a relative gap that counts as closed, and a primal residual in multiples of the gap


class _ConeRows(NamedTuple):
    """`b - A d - B e` lies in the cones, for the move d and variables e of the block's own."""

    A: Matrix
    b: ndarray
    cones: list[Any]
    B: Matrix | None = None


def fits_conic(sub: Subproblem) -> bool:
    """Whether Clarabel can take the subproblem at a bearable cost."""
    matrices = [matrix for matrix in (sub.H.matrix, sub.H.factor, sub.A) if matrix is not None]
    entries = sum(matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix)) for matrix in matrices)
    is_plain = sub.H.symmetric and not sub.H.without_factor().products and entries <= _MOST_ENTRIES
    return is_plain and all(_is_conic(*member.parts) for member in sub.sets)


class ConicInteriorPoint:
    name = "conic interior point (Clarabel)"
    descent: ndarray | None = None  # a direction along which Clarabel has found the objective unbounded

    def solve(self, sub: Subproblem, guess: Solution, is_careful: bool = False) -> Solution | None:
        weights = _row_weights(sub.A)
        every = stack([scale_rows(sub.A, weights), unit_rows(sub.bounded, sub.size)])
        lower = np.concatenate([sub.lower * weights, sub.floor[sub.bounded]])
        upper = np.concatenate([sub.upper * weights, sub.ceiling[sub.bounded]])
        equal = lower == upper
        above, below = (lower < upper) & (upper < math.inf), (lower < upper) & (lower > -math.inf)
        blocks = [
            _ConeRows(every[equal], upper[equal], [clarabel.ZeroConeT(int(equal.sum()))]),
            _ConeRows(every[above], upper[above], [clarabel.NonnegativeConeT(int(above.sum()))]),
            _ConeRows(-every[below], -lower[below], [clarabel.NonnegativeConeT(int(below.sum()))]),
            *(_block_of(*member.parts, sub.center) for member in sub.sets),
        ]
        found = _clarabel(sub, blocks, is_careful)
        if found is None:
            return None
        move, duals, status = found
        if "DualInfeasible" in status:
            self.descent = move
            return None
        is_ray = "PrimalInfeasible" in status
        y, bound_y = np.zeros(len(lower)), np.zeros(sub.size)
        for chosen, sign, dual in zip((equal, above, below), (1, 1, -1), duals, strict=False):
            y[chosen] += sign * dual
        bound_y[sub.bounded] = y[len(sub.lower) :]
        of_sets = list(zip(blocks, duals, strict=True))[len(blocks) - len(sub.sets) :]
        normals = tuple(block.A.T @ dual for block, dual in of_sets)
        return Solution(move * (not is_ray), y[: len(sub.lower)] * weights, bound_y, normals, is_ray)


def _row_weights(A: Matrix) -> ndarray:
    """One over the geometric mean of each row's nonzeros. A row's norm would be that of its largest column alone."""
    rows, _, values = entries_of(A)
    logs, counts = (
        np.bincount(rows, each, A.shape[0]) for each in (np.log(np.abs(values) + (values == 0)), values != 0)
    )
    return np.exp(-logs / np.maximum(counts, 1))


def _clarabel(sub: Subproblem, blocks: list[_ConeRows], is_careful: bool) -> tuple[ndarray, list[ndarray], str] | None:
    """The move, each block's multipliers, and Clarabel's status."""
    count, squares = len(blocks), 0 if sub.H.factor is None else sub.H.factor.shape[0]
    if sub.H.factor is not None:  # ‖Fd‖² is ‖e‖² with e = Fd, and these variables come last
        minus_one = diagonal_matrix(-np.ones(squares))
        blocks = [*blocks, _ConeRows(sub.H.factor, np.zeros(squares), [clarabel.ZeroConeT(squares)], minus_one)]
    extras = np.cumsum([sub.size, *(0 if block.B is None else block.B.shape[1] for block in blocks)])
    entries, first = [], 0
    for block, start in zip(blocks, extras, strict=False):
        for matrix, shift in ((block.A, 0), (block.B, start)):
            if matrix is not None:
                rows, columns, values = entries_of(matrix)
                entries.append((rows + first, columns + shift, values))
        first += len(block.b)
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    # Columns are scaled first, or the steepest would set the objective's scale and hide all others from the gap.
    size, peaks = extras[-1], np.pad(np.sqrt(sub.H.sizes), (0, extras[-1] - sub.size))
    np.maximum.at(peaks, columns, np.abs(values))
    values, own = values * (units := inverse(peaks))[columns], inverse(peaks[: sub.size])
    scale = max(norm_inf(sub.gradient * own), norm_inf(sub.H.sizes * own**2)) or 1.0
    A = sp.csc_array((values, (rows, columns)), shape=(first, size))
    rows, columns, values = entries_of(sub.H.to_dense() if isinstance(sub.H.matrix, ndarray) else sub.H.to_sparse())
    last = np.arange(size - squares, size)
    rows, columns, values = np.r_[rows, last], np.r_[columns, last], np.r_[values, np.ones(squares)]
    is_upper, values = rows <= columns, values * units[rows] * units[columns]
    P = sp.csc_array((values[is_upper] / scale, (rows[is_upper], columns[is_upper])), shape=(size, size))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    accuracy = _FINEST if sub.inner_tolerance.is_final else max(sub.accuracy**2, _FINEST)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    # Near the end a semidefinite cone has tiny pivots that are right, and replacing them ends the run digits short.
    settings.dynamic_regularization_enable, settings.max_step_fraction = False, _STEP_SHARE
    if is_careful:
        settings.max_step_fraction, settings.static_regularization_proportional = _CAREFUL_SHARE, _CAREFUL_RIDGE
    settings.time_limit = max(sub.request.deadline - time.perf_counter(), 0.0)
    q, b = np.pad(sub.gradient * own / scale, (0, size - sub.size)), np.concatenate([block.b for block in blocks])
    cones = [cone for block in blocks if len(block.b) for cone in block.cones]
    solver = clarabel.DefaultSolver(P, q, A, b, cones, settings)
    raised: list[BaseException] = []
    stopping = _stopping(sub, raised)
    next(stopping)
    solver.set_termination_callback(stopping.send)
    try:
        found = solver.solve()
    except BaseException as error:  # Rust's panics are no `Exception`, and their class cannot be imported
        if type(error).__name__ != "PanicException":
            raise
        return None
    if raised:
        raise raised[0]
    move, duals, status = own * found.x[: sub.size], scale * np.array(found.z), str(found.status)
    if not (np.isfinite(move).all() and np.isfinite(duals).all()):
        return None
    return move, np.split(duals, np.cumsum([len(block.b) for block in blocks]))[:count], status


def _stopping(sub: Subproblem, raised: list[BaseException]) -> Generator[bool, Any, None]:
    """Clarabel's termination callback. It keeps any exception in `raised`, since Clarabel would discard it.

    It is a generator because a pending signal's handler runs as soon as Python does: in a function before its `try`,
    but here inside it.
    """
    try:
        info, before = (yield False), math.inf
        while True:
            is_drifting, before = before < info.res_primal and _has_closed(info), info.res_primal
            info = yield sub.expired() or is_drifting
    except GeneratorExit:
        raise
    except BaseException as error:
        raised.append(error)
    yield True


def _has_closed(info: Any) -> bool:
    """Whether the gap has closed, far below the primal residual. If that then rises, it is by rounding."""
    return bool(info.gap_rel < _CLOSED and info.res_primal > _DRIFTED * max(info.gap_rel, _FINEST))


def _is_conic(op: Any, index: ndarray) -> bool:
    if type(op) is PSDCone:
        return index.shape[1] <= _LARGEST_ORDER**2
    is_ball = type(op) is L1Ball or (type(op) is Ball and op.center.numel() in (1, index.shape[1]))
    return type(op) is SecondOrderCone or (is_ball and op.radius.numel() == 1 and op.radius.item() < math.inf)


def _block_of(op: Any, index: ndarray, center: ndarray) -> _ConeRows:
    (count, width), entries = index.shape, unit_rows(index.ravel(), len(center))
    if type(op) is SecondOrderCone:
        return _ConeRows(-entries, entries @ center, [clarabel.SecondOrderConeT(width)] * count)
    if type(op) is Ball:
        after_radius = sp.kron(sp.eye_array(count), sp.eye_array(width + 1, width, k=-1), format="csr") @ entries
        constants = np.tile(np.r_[op.radius.item(), -flat_host(op.center) * np.ones(width)], count)
        return _ConeRows(
            -after_radius, after_radius @ center + constants, [clarabel.SecondOrderConeT(width + 1)] * count
        )
    if type(op) is L1Ball:
        A = stack([entries, -entries, sp.csr_array((count, len(center)))])
        sizes = -diagonal_matrix(np.ones(index.size))
        B = stack([sizes, sizes, Image.sums(np.arange(index.size).reshape(index.shape)).A])
        b = np.r_[np.zeros(2 * index.size), np.full(count, op.radius.item())] - A @ center
        return _ConeRows(A, b, [clarabel.NonnegativeConeT(len(b))], B)
    order = math.isqrt(width)
    j, i = np.tril_indices(order)  # Clarabel takes the upper triangle by columns, and √2 times each pair's mean
    upper, lower = (unit_rows(index[:, a * order + b].ravel(), len(center)) for a, b in ((i, j), (j, i)))
    means = sp.diags_array(np.tile(np.where(i == j, 0.5, 0.5**0.5), count)) @ (upper + lower)
    A = sp.vstack([(upper - lower)[np.tile(i != j, count)], -means], format="csr")
    cones = [clarabel.ZeroConeT(count * (width - order) // 2), *[clarabel.PSDTriangleConeT(order)] * count]
    return _ConeRows(A, -A @ center, cones)
