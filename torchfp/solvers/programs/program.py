"""The form that `mehrotra` and `pivoting` solve: 0 = q + Hx + Kᵀy, with a multiplier y for each piece.

K is a matrix A, followed by rows that each pick one entry of x. A piece belongs to a row with the value u, and asks

    y = clip(slope + (u - center) / inverse_curvature, low, high).

With some of those numbers 0 or infinite, that is an inequality, an equation, an absolute value, a hinge, a square or
Huber's loss. So an epigraph needs no variables.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchfp.linalg.arrays import EPS
from torchfp.linalg.kkt import InverseBlock, KktSystem

# Primal and dual regularisation relative to the scalings, by the KKT system's route. Iterative refinement takes them
# out again. Where the order of elimination is free, their product must stand clear of rounding.
_RIDGES = {"primal": (EPS, 1e-10), "dual": (1e-10, 1e-10), "sparse": (1e-7, 1e-7)}


class Pieces(NamedTuple):
    """The pieces of a program, with an entry for each in every array. `rows` are their rows of K."""

    rows: ndarray
    center: ndarray
    low: ndarray
    high: ndarray
    slope: ndarray
    inverse_curvature: ndarray

    @classmethod
    def of_bounds(cls, lower: ndarray, upper: ndarray) -> Pieces:
        """The pieces of lower <= u <= upper: one for an equation, and else one for each finite side."""
        is_equation = lower == upper
        above, below = np.flatnonzero(upper < math.inf), np.flatnonzero((lower > -math.inf) & ~is_equation)
        low = np.concatenate([np.where(is_equation[above], -math.inf, 0.0), np.full(len(below), -math.inf)])
        high, zeros = np.repeat([math.inf, 0.0], [len(above), len(below)]), np.zeros(len(low))
        return cls(
            np.concatenate([above, below]), np.concatenate([upper[above], lower[below]]), low, high, zeros, zeros
        )

    @classmethod
    def joined(cls, parts: Sequence[Pieces], counts: Sequence[int]) -> Pieces:
        """The pieces of blocks that are stacked in K, where `counts` are the blocks' numbers of rows."""
        firsts = itertools.accumulate(counts, initial=0)
        moved = (part._replace(rows=part.rows + first) for part, first in zip(parts, firsts, strict=False))
        return cls(*map(np.concatenate, zip(*moved, strict=True)))


class PiecewiseProgram:
    """The program 0 = q + Hx + Kᵀy, with H and A from a `KktSystem`.

    Attributes:
        columns, factors: The rows of K after A's, each of which is `factor * x[column]`.
        diagonal_scaling: A typical curvature for each variable, positive also where H has none.
        row_scaling: For each piece, its row's diagonal entry of K diag(diagonal_scaling)⁻¹ Kᵀ.
    """

    def __init__(
        self, system: KktSystem, q: ndarray, picks: Sequence[ndarray], pieces: Pieces, diagonal_scaling: ndarray
    ) -> None:
        self.system, self.H, self.A, self.q, self.pieces = system, system.H, system.A, q, pieces
        (self.columns, self.factors), self.diagonal_scaling, self.count = picks, diagonal_scaling, system.count
        of_rows = np.concatenate(
            [system.squares @ (1 / diagonal_scaling), self.factors**2 / diagonal_scaling[self.columns]]
        )
        self.row_scaling = np.where(of_rows > 0, of_rows, 1.0)[pieces.rows]
        primal, dual = _RIDGES[system.route]
        self.ridge, self.dual_ridge = primal * diagonal_scaling, dual * self.row_scaling
        self.is_equation = np.isinf(pieces.low) & np.isinf(pieces.high) & (pieces.inverse_curvature == 0)

    def matvec(self, x: ndarray) -> ndarray:
        """Kx, for each piece."""
        return np.concatenate([self.A @ x, self.factors * x[self.columns]])[self.pieces.rows]

    def by_row(self, values: ndarray) -> ndarray:
        """The sums over each row's pieces."""
        return np.bincount(self.pieces.rows, values, self.count + len(self.columns)).astype(float, copy=False)

    def rmatvec(self, y: ndarray) -> ndarray:
        of_rows = self.by_row(y)
        return self.system.transposed @ of_rows[: self.count] + self._by_column(self.factors * of_rows[self.count :])

    def dual_residual(self, x: ndarray, y: ndarray) -> ndarray:
        return self.q + self.H @ x + self.rmatvec(y)

    def primal_residual(self, x: ndarray, y: ndarray) -> ndarray:
        """0 for a piece whose y lies strictly between its limits, and positive only where y is `high`."""
        return self.matvec(x) - self.pieces.center - self.pieces.inverse_curvature * (y - self.pieces.slope)

    def newton(
        self, weights: ndarray, is_hard: ndarray, is_fixed: ndarray | None = None, blocks: Sequence[InverseBlock] = ()
    ) -> Callable[[ndarray, ndarray], tuple[ndarray, ndarray]]:
        """Factor the equations `H Δx + KᵀΔy = -residual` and `Δy = weights * (K Δx + offsets)`.

        Returns the function from the residual and the offsets to Δx and Δy. `is_hard` marks the pieces that are
        equations. Variables that are `is_fixed` stay, unless they are in one of the `blocks`.
        """
        count, size, totals = self.count, len(self.q), self.by_row(weights)
        shift = self.ridge + self._by_column(self.factors**2 * totals[count:])
        if is_fixed is not None:
            shift = np.where(is_fixed, math.inf, shift)
        solve = self.system.factor(shift, 1 / totals[:count], self.by_row(is_hard)[:count] > 0, blocks)
        rows = self.pieces.rows
        shares = weights / np.where(totals > 0, totals, 1.0)[rows]  # exactly 1 for a row's only piece

        def step(residual: ndarray, offsets: ndarray) -> tuple[ndarray, ndarray]:
            means = self.by_row(shares * offsets)
            top = -residual - self._by_column(self.factors * totals[count:] * means[count:])
            found = solve(np.concatenate([top, -means[:count]]))
            of_picks = totals[count:] * (self.factors * found[self.columns] + means[count:])
            # The system's own y has more digits than an equation's huge weight times its move.
            of_rows = np.concatenate([found[size:], of_picks])
            return found[:size], shares * of_rows[rows] + weights * (offsets - means[rows])

        return step

    def _by_column(self, values: ndarray) -> ndarray:
        return np.bincount(self.columns, values, len(self.q))
