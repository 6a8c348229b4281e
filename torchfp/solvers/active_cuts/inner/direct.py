"""The inner methods that treat a subproblem as a `PiecewiseProgram`: block pivoting and Mehrotra's method."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy import ndarray

from torchfp.linalg.arrays import EPS, norm_inf, stack, unit_rows
from torchfp.linalg.kkt import KktSystem
from torchfp.operators.cones import PSDCone
from torchfp.solvers.active_cuts.inner.conic import fits_conic
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem
from torchfp.solvers.programs.mehrotra import Mehrotra
from torchfp.solvers.programs.pivoting import Pivot, face_at, pivots
from torchfp.solvers.programs.program import Pieces, PiecewiseProgram
from torchfp.solvers.programs.semidefinite import SemidefiniteBlock

_MOST_STEPS = 60  # of either method
_SHORT_STEP, _SHORT_STEPS = 1e-2, 4  # so many such steps in a row mean that there is no path to follow
_FACE_SHOWS, _FACE_AGAIN = 1e-5, 1e-2  # the fall in the gap after which the active set is tried, first and again
FEW_PIVOTS = 3  # from a point that is near the solution
_MOST_CONES, _MOST_CONE_ROWS = 8, 2000  # beyond those, Clarabel's sparse factorisation or no factorisation is better


class BlockPivoting:
    """The primal-dual active-set method.

    It is exact, and takes one factorisation if the last active set still holds.
    """

    name = "block pivoting"

    def __init__(self, is_brief: bool = False) -> None:
        self.most_pivots = FEW_PIVOTS if is_brief else _MOST_STEPS

    def solve(self, sub: Subproblem, guess: Solution) -> Solution:
        return on_face(sub, guess, self.most_pivots)


class CentralPath:
    """Mehrotra's interior-point method, polished by a few block pivots."""

    name = "interior point"

    def solve(self, sub: Subproblem, guess: Solution) -> Solution:
        best = replace(guess, is_partial=False, error=math.inf)
        for found in self.candidates(sub):
            best = min(best, found, key=_error)
            if _error(best) <= sub.accuracy:
                break
        return best

    def candidates(self, sub: Subproblem) -> Iterator[Solution]:
        """Ever more accurate solutions along the central path, each with its error."""
        program, cones = _with_cones(sub) if sub.sets else (_program_of(sub), [])
        path, short_steps = Mehrotra(program, np.zeros(sub.size), cones), 0
        due = _FACE_SHOWS * path.gap
        for step in range(_MOST_STEPS):
            path.step()
            short_steps = 0 if path.length > _SHORT_STEP else short_steps + 1
            is_over = short_steps == _SHORT_STEPS or not path.length or step == _MOST_STEPS - 1 or sub.expired()
            if (path.gap <= due and path.is_settled) or is_over:
                found, due = _solution(sub, program, path.x, path.y), _FACE_AGAIN * path.gap
                found = replace(found, error=sub.error(found, sharp=True))
                tried = () if cones else islice(pivots(program, path.x, path.y, path.face), FEW_PIVOTS)
                yield min(found, _best_of(sub, program, tried, found), key=_error)
            if is_over or path.gap <= EPS**2 * path.first_gap:
                return


def on_face(sub: Subproblem, guess: Solution, most_pivots: int) -> Solution:
    """The best solution that at most so many block pivots find from the guess, with its error."""
    program = _program_of(sub)
    bound_y = guess.bound_y if guess.bound_y.any() else -(sub.field(guess.x) + guess.y @ sub.A)
    y = np.clip(np.concatenate([guess.y, bound_y])[program.pieces.rows], program.pieces.low, program.pieces.high)
    face = face_at(program, guess.x, y, sub.length(guess.x) / norm_inf(sub.residual_units(guess.x, sub.field(guess.x))))
    return _best_of(sub, program, islice(pivots(program, guess.x, y, face), most_pivots), guess)


def can_factor(sub: Subproblem) -> bool:
    """Whether block pivoting or Mehrotra's method can take the subproblem at a bearable cost."""
    if sub.H.products and sub.H.low_rank is None:
        return False
    if not sub.sets:
        return sub.system.work < math.inf
    parts = [member.parts for member in sub.sets]
    if sub.H.matrix is not None or sub.H.products or not all(type(op) is PSDCone for op, _ in parts):
        return False
    index = np.concatenate([index.ravel() for _, index in parts])
    rows = len(sub.lower) + np.isin(sub.bounded, index).sum()
    most = min(len(index) / 2 if fits_conic(sub) else math.inf, _MOST_CONE_ROWS)  # Clarabel factors the triangles
    is_few = sum(len(index) for _, index in parts) <= _MOST_CONES and rows <= most
    return is_few and np.bincount(index).max() == 1 and not sub.H.diagonal[index].any()


def _pieces_of(sub: Subproblem) -> Pieces:
    return Pieces.of_bounds(np.concatenate([sub.lower, sub.floor]), np.concatenate([sub.upper, sub.ceiling]))


def _program_of(sub: Subproblem) -> PiecewiseProgram:
    return PiecewiseProgram(sub.system, sub.gradient, _pieces_of(sub), sub.diagonal_scaling)


def _with_cones(sub: Subproblem) -> tuple[PiecewiseProgram, list[SemidefiniteBlock]]:
    """The program and its semidefinite blocks. Bounds on a block's entries become rows of the matrix."""
    matrices = [index for member in sub.sets for index in member.parts[1]]
    columns = np.intersect1d(sub.bounded, np.concatenate(matrices))
    A, count = stack([sub.A, unit_rows(columns, sub.size)]), len(sub.lower)
    rows = np.arange(count + sub.size) + np.repeat([0, len(columns)], [count, sub.size])
    rows[count + columns] = count + np.arange(len(columns))
    pieces = (pieces := _pieces_of(sub))._replace(rows=rows[pieces.rows])
    program = PiecewiseProgram(KktSystem(sub.H, A, has_blocks=True), sub.gradient, pieces, sub.diagonal_scaling)
    return program, [SemidefiniteBlock(index, sub.center[index], A) for index in matrices]


def _best_of(sub: Subproblem, program: PiecewiseProgram, tried: Iterable[Pivot], guess: Solution) -> Solution:
    """The pivot with the fewest wrongly guessed pieces, which spares measuring each; or the guess if there is none."""
    best = None
    for pivot in tried:
        best = pivot if best is None or pivot.wrong <= best.wrong else best
        if sub.expired():
            break
    if best is None:
        return replace(guess, is_partial=False, error=math.inf)
    found = _solution(sub, program, best.x, best.y)
    return replace(found, error=sub.error(found, sharp=True))


def _solution(sub: Subproblem, program: PiecewiseProgram, x: ndarray, y: ndarray) -> Solution:
    of_rows, count = np.bincount(_pieces_of(sub).rows, y, len(sub.lower) + sub.size).astype(float), len(sub.lower)
    # A normal of the semidefinite cone may have any antisymmetric part.
    normals = (-program.dual_residual(x, y) * np.isin(np.arange(sub.size), own.parts[1]) for own in sub.sets)
    return Solution(x, of_rows[:count], of_rows[count:], tuple(normals))


def _error(solution: Solution) -> float:
    return math.inf if solution.error is None else solution.error
