"""The KKT conditions at one point, with given multipliers: the dual residual and the gap, on the host."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
from numpy import ndarray
from torch import Tensor

from torchfp.evidence.active import ActiveConstraints, DualEstimates
from torchfp.evidence.tolerances import FAR, NOISE, ROOM
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import EPS, ROUNDING, TINY, active_bounds, admissible, inverse, norm_inf, stack
from torchfp.operators import Cuts
from torchfp.operators.cuts import row_norms
from torchfp.structure.curvature import Curvature
from torchfp.structure.reading import SHORTEST_LENGTH, Structure


class Kkt:
    """r = F(x) + Aᵀy + Σ normals, for rows A that contain the constraints and true normals of the sets.

    Only rows and bounds within `tolerance` of x may have a multiplier. A bound's is whatever it can take of r.

    Attributes:
        excess: What is left of each entry of r beyond the bounds' multipliers and its rounding, `noise`.
        terms: The size of what r is the sum of, for each entry.
        slopes: The rate at which each entry of r changes with x.
        blur: The rounding of x.
        turns: How far each entry can go until r turns against it, where that has been looked for.
    """

    excess: ndarray

    def __init__(
        self,
        structure: Structure,
        point: Tensor,
        dual_estimates: DualEstimates,
        tol: float,
        H: Curvature | None,
        eps: float,
    ) -> None:
        """`H` is the field's Jacobian, if that is finite, and `eps` that of a dtype to which x has been rounded."""
        self.structure, self.point, self.tol, self.x = structure, point, tol, (x := flat_host(point))
        value, self.objective = structure.field.evaluate(point)
        self.value, self.H = flat_host(value), H or Curvature(0 * x)
        widest = (
            norm_inf(flat_host(structure.bounds.ceiling - structure.bounds.floor))
            if norm_inf(x) < SHORTEST_LENGTH
            else 1.0
        )
        self.unit = min(max(norm_inf(x), min(SHORTEST_LENGTH, widest or 1.0)), 1.0)
        self.tolerance, self.x_rounding = tol * self.unit, np.minimum((ROUNDING + eps) * np.abs(x), math.sqrt(tol))
        self.active = ActiveConstraints(structure, point, self.tolerance, dual_estimates)
        self._read_rows()
        self.normals, self.set_gap, self.set_rounding = dict[int, ndarray](), 0.0, 0.0
        for source, claimed in self.active.normals.items():
            self._read_normal(source, flat_host(claimed))
        self.pushes: ndarray = sum(self.normals.values(), self.y @ self.A)
        self.residual = self.value + self.pushes
        self.room = self.room_along(-self.residual)
        self.is_held, self.turns = self.room <= self.tolerance, np.full(len(x), math.inf)
        self.hessians = self.active.hessians(self.y)
        pattern = structure.bounds.pattern()
        bends = (np.nan_to_num(np.abs(flat_host(each.product(pattern)))) for each in self.hessians)
        self._read_scales(sum(bends, self.H.sizes), 1.0)

    @property
    def dual_residual(self) -> float:
        return norm_inf(self.excess / np.maximum(self.terms + self.unit * self.slopes, TINY))

    def gap(self, solution: ndarray | None) -> float:
        """How much lower the objective can be at most: Σ|y||slack| + the sets' gaps + what r can gain.

        By convexity the last is at most r·(x - solution), for any point that is known to be a solution.
        """
        if solution is None:
            is_flat = (self.slopes == 0) & (not any(map(np.any, self.normals.values())))
            lengths = np.maximum(np.abs(self.x), self.unit) * np.where(is_flat, FAR, 1)
            room = np.minimum(self.room, np.where(self.slopes > 0, self.turns, math.inf))
            gain = self._gains(self.residual, self.noise, room, lengths).sum()
        else:
            gain = np.maximum(self.residual @ (self.x - solution) - ROOM * self.noise @ np.abs(self.x - solution), 0)
        return float(np.abs(self.y) @ np.abs(self.slacks) + self.set_gap + gain)

    @property
    def size(self) -> float:
        """What the gap is relative to: the objective, or what moving each entry by the unit changes if that is less.

        The latter has no constant in it, nor a multiple of an equation's normal. Rounding is the only floor.
        """
        own = np.abs(self.value + (self.y * self.is_equation) @ self.A if self.is_equation.any() else self.value)
        level, is_origin = abs(self.objective or 0.0), not (self.objective or self.x.any())
        change = self.unit * (own.sum() + self.unit * self.slopes.sum() * (self.objective is None or not is_origin))
        change += np.abs(self.y) @ (self.sizes @ self.x_rounding) / self.tol
        floor = (self.terms + self.unit * self.slopes) @ self.x_rounding + ROUNDING * level + self.set_rounding
        return float((change if self.objective is None or is_origin else min(level, change)) + ROOM * floor / self.tol)

    def bound(self, is_near: bool) -> float | None:
        """The least value of the Lagrangian's minorant, if that is finite. No multiplier is left out for this.

        Only if a solution `is_near` may the rounding of x excuse a residual: a flat valley can be very long.
        """
        if self.objective is None:
            return None
        y, noise, H = self.claimed, self.noise if is_near else self.cancellation, self.H
        r = self.residual + (y - self.y) @ self.A if (y != self.y).any() else self.residual
        room = np.minimum(self.room_along(-r), self.structure.diameter(self.x))
        room = np.minimum(room, self.turns) if H.is_diagonal and not self.hessians and r is self.residual else room
        gain = self._gains(r, noise, room, math.inf).sum()
        if self._is_quadratic and H.matrix is not None and "cholesky" in vars(H) and H.cholesky is not None:
            is_held, is_definite = room <= self.tolerance, (H.cholesky.diagonal() ** 2 > NOISE * H.sizes).all()
            whitened = scipy.linalg.solve_triangular(H.cholesky, r * ~is_held, lower=True)
            gain = min(gain, whitened @ whitened / 2 + np.abs(r[is_held]) @ room[is_held]) if is_definite else gain
        rounding = ROUNDING * (
            abs(self.objective) + self._is_quadratic * self.slopes @ self.x**2
        ) + self.cancellation @ np.abs(self.x)
        found = self.objective - y @ self.slacks - self.set_gap - gain - rounding
        return float(found) if math.isfinite(found) else None

    def find_turns(self) -> None:
        """For a separable objective, by one step as long as the gap allows. A turn within reach acts as a bound."""
        field, is_open = self.structure.field, self.room > self.tolerance * NOISE
        length = min(self.tol * self.size / max(2 * np.abs(self.residual) @ is_open, TINY), self.tolerance)
        z = field.bounds.short_of(self.point, field.space.flat(-length * np.sign(self.residual)))
        has_turned = (flat_host(field(z)) + self.pushes) * self.residual <= 0
        self.turns, self.excess = np.where(has_turned, length, math.inf), self.excess * ~has_turned

    def has_overstated_slopes(self) -> bool:
        """If so, they are those of secants from now on. Beside a pole or a kink, derivatives would excuse any r."""
        if self.structure.field.is_affine and not (self.hessians and self.structure.sublevels):
            return False
        move = math.sqrt(self.tol) * self.unit * self.structure.bounds.pattern()
        shares = np.fmin(ROOM * np.fmin(self._secant_share(move), self._secant_share(-move)), 1.0)
        if is_overstated := bool((shares < 1).any()):
            self._read_scales(shares * self.slopes, shares)
        return is_overstated

    def room_along(self, direction: ndarray) -> ndarray:
        """How far the bounds let each entry go that way."""
        bounds = self.structure.bounds
        return np.where(direction < 0, self.x - flat_host(bounds.floor), flat_host(bounds.ceiling) - self.x)

    @property
    def _is_quadratic(self) -> bool:
        return self.structure.field.is_affine and self.H.symmetric and not self.structure.field.shift

    def _secant_share(self, move: Tensor) -> ndarray:
        """How far the secant of r falls short of its tangent, in each entry."""
        structure, pattern = self.structure, self.structure.bounds.short_of(self.point, move) - self.point
        tangent = sum((flat_host(each.product(pattern)) for each in self.hessians), self.H @ flat_host(pattern))
        secant = flat_host(structure.field(self.point + pattern)) - self.value
        for source, cuts, y, is_foreign in self.active.with_multipliers(self.y):
            if (function := structure.sublevels.get(source)) and y.any() and not is_foreign:
                assert cuts.keys is not None
                function.values(self.point + pattern)
                there = function.tangents(self.point + pattern, cuts.keys)
                secant += math.nan if there is None else y @ there.A - y @ cuts.A
        return np.abs(secant / tangent)

    def _gains(self, r: ndarray, noise: ndarray, room: ndarray, lengths: ndarray | float) -> ndarray:
        """Of each entry, up to its bound or else over its length, against the curvature that is certainly there."""
        rest = self.H.without_factor()
        modulus = np.maximum(rest.diagonal, 0) if self._is_quadratic and rest.is_diagonal else 0 * r
        slope = np.maximum(np.abs(r) - ROOM * noise, 0)
        way = np.where(room < math.inf, room, lengths)
        way = np.where(slope > 0, np.minimum(way, np.divide(slope, modulus, out=r + math.inf, where=modulus > 0)), 0)
        return way * (slope - np.where(modulus > 0, modulus * way, 0) / 2)

    def _read_rows(self) -> None:
        every = [part.cuts for part in self.active.parts] or [Cuts.none(len(self.x))]
        lower, upper = np.concatenate([cuts.lower for cuts in every]), np.concatenate([cuts.upper for cuts in every])
        self.claimed = y = admissible(
            np.concatenate([lower[:0], *(part.y for part in self.active.parts)]), lower, upper
        )
        self.A, self.is_equation = stack([cuts.A for cuts in every]), lower == upper
        self.sizes, self.norms = abs(self.A), row_norms(self.A)
        self.slacks = np.where(self.is_equation, upper, active_bounds(y, lower, upper)) - self.A @ self.x
        self.apart = np.sign(self.slacks) * np.maximum(np.abs(self.slacks) - self.sizes @ self.x_rounding, 0)
        self.y = y * (np.abs(self.apart) <= self.tolerance * self.norms)

    def _read_normal(self, source: int, claimed: ndarray) -> None:
        """x + v - P(x + v) is a true normal of the set at P(x + v), whatever v is."""
        self.normals[source] = claimed
        if claimed.any():
            step = FAR * max(self.unit, norm_inf(self.x)) / norm_inf(claimed)
            outside = self.x + step * claimed
            nearest = flat_host(self.structure.project(source, self.structure.space.flat(outside)))
            self.normals[source] = normal = (outside - nearest) / step
            self.set_gap += abs(normal @ (nearest - self.x))
            self.set_rounding += EPS * np.abs(normal) @ np.abs(outside)

    def _read_scales(self, slopes: ndarray, shares: ndarray | float) -> None:
        structure, own, pattern = self.structure, np.abs(self.value), self.structure.bounds.pattern()
        self.slopes = slopes
        weights, scales = np.abs(self.y), own + self.unit * self.slopes
        terms, costs, lengths = own + weights @ self.sizes, scales[scales > 0], np.ones_like(own)
        if 0 < len(costs) < len(own):  # a solver leaves traces of multipliers on variables that have no cost
            typical = np.median(costs) * (weights > 0) * inverse(self.norms)
            terms += (scales == 0) * (typical @ self.sizes)
            columns = (weights > 0) @ self.sizes  # such a variable's unit shows only in its coefficients
            lengths = np.where(scales == 0, np.maximum(columns * inverse(columns[scales > 0].max()), 1), 1)
        # The direction of a normal that no formula gives is known only as a whole.
        terms += sum(map(norm_inf, self.normals.values())) + norm_inf(weights * self.norms * self.active.is_inexact)
        # Multipliers that cancel each other are no scale, and nor is a cost that only keeps an entry on its bound.
        most = max(norm_inf(scales[~self.is_held]), costs.min(initial=math.inf) if len(costs) else 0.0)
        self.terms, rounding = np.minimum(terms, np.maximum(own, most * lengths)), ROUNDING + structure.space.eps
        x_rounding = np.maximum(self.x_rounding, structure.space.eps * np.abs(self.x))
        self.cancellation = np.minimum(rounding * terms, self.tol * self.terms + rounding * own)
        self.noise = self.cancellation + self.slopes * x_rounding
        self.noise += 0 if self.H.is_diagonal else shares * np.abs(self.H @ (x_rounding * flat_host(pattern)))
        self.excess = np.maximum(np.abs(self.residual) - self.noise, 0) * ~self.is_held
