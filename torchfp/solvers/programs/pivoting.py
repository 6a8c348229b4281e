"""Block pivoting, the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), for a `PiecewiseProgram`.

A face tells for each piece whether its multiplier is at a limit. That makes the KKT conditions linear, and their
solution shows which guesses were wrong. It polishes an interior point, and from a warm start it needs few steps. From
afar it may cycle.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchfp.evidence.newton import newton_decrement
from torchfp.evidence.tolerances import ROOM
from torchfp.linalg.arrays import ROUNDING, TINY, norm_inf
from torchfp.solvers.programs.program import PiecewiseProgram

_REFINEMENTS = 8  # the first solves the system, and the others take the ridge out again
_SETTLED = 1e-9  # of the solution: what a further refinement would add is then lost in rounding
_PATIENCE = 2  # pivots in a row after which no fewer guesses are wrong


class Pivot(NamedTuple):
    """The solution on one face, with y within its limits, and the number of pieces that were guessed wrongly."""

    x: ndarray
    y: ndarray
    wrong: int


def face_at(program: PiecewiseProgram, x: ndarray, y: ndarray, inverse_curvature: float | None = None) -> ndarray:
    """For each piece, 1 if a proximal step on y ends at `high`, -1 at `low`, and 0 between.

    The step's length is about 1 / `inverse_curvature`, or by default that of the row's scaling.
    """
    inverse_step = (inverse_curvature or program.row_scaling) + program.pieces.inverse_curvature
    trial = y + program.primal_residual(x, y) / inverse_step
    return 1.0 * (trial >= program.pieces.high) - (trial <= program.pieces.low)


def pivots(program: PiecewiseProgram, x: ndarray, y: ndarray, face: ndarray) -> Iterator[Pivot]:
    """The solutions on one face after another, until no guess is wrong or the guesses no longer improve."""
    pieces, fewest, idle = program.pieces, math.inf, 0
    while fewest > 0 and idle <= _PATIENCE:
        x, y = _on_face(program, x, y, face)
        if not np.isfinite(x).all():
            return
        roots, kept = np.sqrt(program.row_scaling), np.clip(y, pieces.low, pieces.high)
        rounding = ROOM * ROUNDING * _size(program, x, y)
        apart, beyond = program.primal_residual(x, y) / roots, (y - kept) * roots
        # A piece leaves a limit for the interior, and never for the other limit at once.
        following = np.where(
            face == 0, np.sign(beyond) * (np.abs(beyond) > rounding), face * (face * apart >= -rounding)
        )
        wrong = int(np.count_nonzero(following != face))
        yield Pivot(x, kept, wrong)
        idle = 0 if wrong < fewest else idle + 1
        fewest, face, y = min(wrong, fewest), following, kept


def decrement(program: PiecewiseProgram, x: ndarray, y: ndarray, face: ndarray) -> float:
    """What one more Newton step on this face would gain."""
    weights, is_hard, _, columns = _equations(program, face)
    newton, zeros = program.newton(weights, is_hard, _mask(columns, len(x))), 0 * y

    def curvature(v: ndarray) -> float:
        return v @ (program.H @ v) + weights @ program.matvec(v) ** 2

    return newton_decrement(
        program.dual_residual(x, y), lambda r: -newton(r, zeros)[0], curvature, program.diagonal_scaling
    )


def _on_face(program: PiecewiseProgram, x: ndarray, y: ndarray, face: ndarray) -> tuple[ndarray, ndarray]:
    """The solution on a face that is nearest to (x, y), which keeps the signs of dependent rows' multipliers."""
    pieces, x, (weights, is_hard, holding, columns) = program.pieces, x.copy(), _equations(program, face)
    y = np.where(face == 0, y, np.where(face > 0, pieces.high, pieces.low))
    x[columns] = pieces.center[holding] + 0.0
    newton, last = program.newton(weights, is_hard, _mask(columns, len(x))), math.inf
    for _ in range(_REFINEMENTS):
        dx, dy = newton(program.dual_residual(x, y), program.primal_residual(x, y))
        x, y, last, before = x + dx, y + dy, _size(program, dx, dy), last
        if not _SETTLED * _size(program, x, y) < last < before:
            break
    y[holding] -= program.dual_residual(x, y)[columns]
    return x, y


def _equations(program: PiecewiseProgram, face: ndarray) -> tuple[ndarray, ...]:
    """The face's Newton weights, a mask of its hard equations, the pieces that fix a variable, and those variables."""
    pieces = program.pieces
    is_hard = (face == 0) & (pieces.inverse_curvature == 0)
    is_holding = is_hard & (pieces.rows >= program.count)
    holding = np.flatnonzero(is_holding)
    columns, first = np.unique(pieces.rows[holding] - program.count, return_index=True)
    weights = ((face == 0) & ~is_holding) / (pieces.inverse_curvature + program.dual_ridge * is_hard + TINY)
    return weights, is_hard, holding[first], columns


def _size(program: PiecewiseProgram, x: ndarray, y: ndarray) -> float:
    """The ∞-norm of (x, y) under the diagonal scaling, in which variables and multipliers can be compared."""
    return math.sqrt(max(norm_inf(x * x * program.diagonal_scaling), norm_inf(y * y * program.row_scaling)))


def _mask(columns: ndarray, size: int) -> ndarray:
    return np.bincount(columns, minlength=size) > 0
