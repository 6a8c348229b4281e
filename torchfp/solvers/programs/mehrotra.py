"""Mehrotra's predictor-corrector method (1992) for a `PiecewiseProgram`, whose H need only be monotone.

Each finite limit of a multiplier y is a side. It has a room, which is the distance of y from that limit, and a slack.
On the central path all products room·slack are equal. Newton's equations give Δy = weight·Δu + …, so a step factors
only H + Kᵀ diag(weights) K (Ferris and Munson, 2002).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from torchfp.linalg.arrays import EPS, TINY, inverse, least, norm_inf
from torchfp.solvers.programs.program import PiecewiseProgram
from torchfp.solvers.programs.semidefinite import SemidefiniteBlock

_TO_BOUNDARY, _CAUTION = 0.995, 0.1  # of the step that would end on it, and what a short one leaves out beside cones
_SPREAD = 1e-6  # of the first gap: the weights then span so many orders that a direction needs a refinement
_CENTERING = 3  # Mehrotra's exponent
_FEW_CHANGES, _CLOSED = 3, 1e-11  # of the face in one step, and of the first gap


class Mehrotra:
    """An iterate (x, y) of the method.

    Attributes:
        gap: The sum of the products of slacks and rooms, and `first_gap` that at the start.
        length: The share of Newton's step that the last step took. It is 0 if the system was singular.
    """

    def __init__(
        self, program: PiecewiseProgram, x: ndarray, cones: Sequence[SemidefiniteBlock] = (), size: float = 0.0
    ) -> None:
        """Start with slacks and rooms that are equally large under the diagonal scaling.

        `size` is their size, for an x that is known to be near the solution. By default the residuals decide.
        """
        self.program, self.cones, self.x, pieces = program, cones, x.copy(), program.pieces
        above, below = np.flatnonzero(pieces.high < math.inf), np.flatnonzero(pieces.low > -math.inf)
        self._sides, self._signs = np.concatenate([above, below]), np.repeat([1.0, -1.0], [len(above), len(below)])
        roots, apart = np.sqrt(program.row_scaling), program.matvec(x) - pieces.center
        widths, is_kink = pieces.high - pieces.low, np.isfinite(pieces.high - pieces.low)
        first_y = np.clip(np.where(apart < 0, -math.inf, math.inf), pieces.low, pieces.high)
        is_violated = np.isinf(first_y) & (pieces.inverse_curvature == 0)
        first_y = np.where(
            np.isinf(first_y), (pieces.slope + apart * inverse(pieces.inverse_curvature)) * ~is_violated, first_y
        )
        residual = program.dual_residual(x, first_y)
        parts = (
            residual / np.sqrt(program.diagonal_scaling),
            apart / roots * is_violated,
            np.where(is_kink, widths, 0) * roots,
        )
        size = size or max(map(norm_inf, parts)) or 1.0
        self.slacks = np.maximum(self._signs * apart[self._sides], 0) + size * roots[self._sides]
        far = np.maximum(-self._signs * apart[self._sides] * ~is_kink[self._sides], self.slacks)
        self.slacks, self.rooms = far, np.where(is_kink[self._sides], widths[self._sides] / 2, size**2 / far)
        self.y = pieces.slope.copy()
        self.y[self._sides] = np.concatenate([pieces.high[above], pieces.low[below]]) - self._signs * self.rooms
        self._softness = pieces.inverse_curvature + program.dual_ridge * program.is_equation
        self._is_fixed = np.zeros(len(x), dtype=bool) if cones else None
        for cone in cones:
            self.x[cone.index] = cone.start(size, program.diagonal_scaling)
            self._is_fixed[cone.index] = True  # type: ignore[index]
        self._degree = max(len(self._sides) + sum(cone.order for cone in cones), 1)
        self.first_gap, self.length = self.gap, 1.0
        self._is_limit, self._changes = np.ones(len(far), dtype=bool), len(far)

    @property
    def gap(self) -> float:
        return float(self.slacks @ self.rooms) + sum(cone.gap() for cone in self.cones)

    @property
    def face(self) -> ndarray:
        """For each piece 1 if its y seems to end at `high`, -1 at `low`, and 0 between."""
        return np.sign(self._by_piece(self._signs * self._is_limit))

    @property
    def is_settled(self) -> bool:
        """Whether the active set has stopped changing. A cone shows none, so with cones the gap must be all but 0."""
        return (self._changes <= _FEW_CHANGES and not self.cones) or self.gap <= _CLOSED * self.first_gap

    def step(self) -> None:
        program, slacks, rooms, gap = self.program, self.slacks, self.rooms, self.gap
        primal = program.primal_residual(self.x, self.y) - self._by_piece(self._signs * slacks)
        dual, ratios, self.length = program.dual_residual(self.x, self.y), slacks / rooms, 0.0
        weights = 1 / (self._softness + self._by_piece(ratios))
        for cone in self.cones:
            if not cone.scale():
                return
            dual[cone.index] -= cone.Z.ravel()
        newton = program.newton(weights, program.is_equation, self._is_fixed, self.cones)

        def direction(level: float, second_order: ndarray | float, is_final: bool) -> tuple[ndarray, ...]:
            """The Newton direction toward products that all equal `level`, and the longest primal and dual steps."""
            wanted, own = (level - second_order) / rooms - slacks, np.zeros(len(dual))
            offsets = primal - self._by_piece(self._signs * wanted)
            for cone in self.cones:
                own[cone.index] = cone.target(level, is_final)
            offsets = offsets + program.matvec(own) if self.cones else offsets
            dx, dy = newton(dual, offsets)
            if is_final and gap < _SPREAD * self.first_gap:
                left = dual + program.H @ dx + program.rmatvec(dy) + program.ridge * dx
                missed = offsets + program.matvec(dx) - dy / weights
                more = newton(left if self._is_fixed is None else left * ~self._is_fixed, missed)
                dx, dy = dx + more[0], dy + more[1]
            d_rooms = -self._signs * dy.take(self._sides)
            d_slacks = wanted - ratios * d_rooms
            rates = np.array([-least(d_slacks / slacks), -least(d_rooms / rooms)])
            if self.cones and np.isfinite(dx).all():
                left = dual + program.rmatvec(dy)
                rates = np.max(
                    [rates, *(cone.follow((dx + own)[cone.index], left[cone.index]) for cone in self.cones)], 0
                )
            # In a minimisation x and y may take steps of different lengths.
            return (
                dx + own,
                dy,
                d_slacks,
                d_rooms,
                1 / np.maximum(rates, EPS if program.H.symmetric else max(*rates, EPS)),
            )

        dx, _, d_slacks, d_rooms, longest = direction(0.0, 0.0, False)
        if not np.isfinite(dx).all():
            return
        t, s = np.minimum(longest, 1.0)
        reached = (slacks + t * d_slacks) @ (rooms + s * d_rooms) + sum(cone.gap(t, s) for cone in self.cones)
        level = gap / self._degree * min(1.0, reached / max(gap, TINY)) ** _CENTERING
        short = min(t, s, 0.5)  # after a short predictor its second-order term is damped, or it would take over
        dx, dy, d_slacks, d_rooms, longest = direction(level, short / (1 - short) * d_slacks * d_rooms, True)
        if np.isfinite(dx).all():
            # A cone that comes too near its boundary takes many steps to leave it.
            caution = _CAUTION * (1 - min(*longest, 1.0)) if self.cones else 0.0
            t, s = np.minimum((_TO_BOUNDARY - caution) * longest, 1.0)
            self.x, self.y, self.length = self.x + t * dx, self.y + s * dy, max(t, s)
            self.slacks, self.rooms = slacks + t * d_slacks, rooms + s * d_rooms
            is_limit = d_slacks > ratios * d_rooms  # Tapia's indicator: which of the two shrinks faster
            self._is_limit, self._changes = is_limit, int(np.count_nonzero(is_limit != self._is_limit))
            for cone in self.cones:
                cone.move(t, s)

    def _by_piece(self, of_sides: ndarray) -> ndarray:
        return np.bincount(self._sides, of_sides, len(self.y))
