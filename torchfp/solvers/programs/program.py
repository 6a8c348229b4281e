"""The form that `mehrotra` and `pivoting` solve: 0 = q + Hx + Kᵀy, with a multiplier y for each piece.

K is a matrix A, followed by the identity. A piece belongs to a row with the value u, and asks

    y = clip(slope + (u - center) / inverse_curvature, low, high).

With some of those numbers 0 or infinite, that is an inequality, an equation, an absolute value, a hinge, a square or
Huber's loss. So an epigraph needs no variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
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
    def joined(cls, parts: Iterable[Pieces]) -> Pieces:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def moved(self, rows: ndarray, factors: ndarray) -> Pieces:
        """The same function of `factors * u[rows]`, as pieces of u. Its multipliers are `factors` times as large."""
        own = factors[self.rows]
        low, high = np.sort([own * self.low, own * self.high], 0)
        return Pieces(rows[self.rows], self.center / own, low, high, own * self.slope, self.inverse_curvature / own**2)


class PiecewiseProgram:
    """The program 0 = q + Hx + Kᵀy, with H and A from a `KktSystem`.

    Attributes:
        diagonal_scaling: A typical curvature for each variable, positive also where H has none.
        row_scaling: For each piece, its row's diagonal entry of K diag(diagonal_scaling)⁻¹ Kᵀ.
    """

    def __init__(self, system: KktSystem, q: ndarray, pieces: Pieces, diagonal_scaling: ndarray) -> None:
        self.system, self.H, self.A, self.q, self.pieces = system, system.H, system.A, q, pieces
        self.diagonal_scaling, self.count = diagonal_scaling, system.count
        of_rows = np.concatenate([system.squares @ (1 / diagonal_scaling), 1 / diagonal_scaling])
        self.row_scaling = np.where(of_rows > 0, of_rows, 1.0)[pieces.rows]
        primal, dual = _RIDGES[system.route]
        self.ridge, self.dual_ridge = primal * diagonal_scaling, dual * self.row_scaling
        self.is_equation = np.isinf(pieces.low) & np.isinf(pieces.high) & (pieces.inverse_curvature == 0)

    def matvec(self, x: ndarray) -> ndarray:
        """Kx, for each piece."""
        return np.concatenate([self.A @ x, x]).take(self.pieces.rows)

    def by_row(self, values: ndarray) -> ndarray:
        """The sums over each row's pieces."""
        return np.bincount(self.pieces.rows, values, self.count + len(self.q)).astype(float, copy=False)

    def rmatvec(self, y: ndarray) -> ndarray:
        of_rows = self.by_row(y)
        return self.system.transposed @ of_rows[: self.count] + of_rows[self.count :]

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
        count, rows, totals = self.count, self.pieces.rows, self.by_row(weights)
        own, is_kept = totals[count:], np.bincount(rows[is_hard], minlength=count)[:count] > 0
        shift = self.ridge + own if is_fixed is None else np.where(is_fixed, math.inf, self.ridge + own)
        solve = self.system.factor(shift, 1 / totals[:count], is_kept, blocks)
        shares = weights / np.where(totals > 0, totals, 1.0).take(rows)  # exactly 1 for a row's only piece

        def step(residual: ndarray, offsets: ndarray) -> tuple[ndarray, ndarray]:
            means = self.by_row(shares * offsets)
            dx, dy = solve(-residual - own * means[count:], -means[:count])
            # The system's own y has more digits than an equation's huge weight times its move.
            of_rows = np.concatenate([dy, own * (dx + means[count:])])
            return dx, shares * of_rows.take(rows) + weights * (offsets - means.take(rows))

        return step
