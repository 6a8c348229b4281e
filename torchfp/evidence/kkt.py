"""The KKT conditions at one point with given multipliers: the dual residual and the gap (rules 2 and 3), in NumPy."""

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
    """The dual residual r = F(x) + Aᵀy + Σ normals, for rows A that contain the constraints and normals of the sets.

    Only rows and bounds within `tolerance` of x may have a multiplier. A bound's multiplier cancels what it can of r.

    Attributes:
        y: The rows' multipliers; `given` also has those of the rows that are too far from x.
        net_slacks: The rows' `slacks` less their rounding error.
        room: How far each entry can move against r before it meets a bound.
        excess: What is left of each |rⱼ| beyond the bounds' multipliers and its rounding error, `noise`.
        terms: The magnitude of the terms that each rⱼ sums.
        slopes: The rate at which each rⱼ changes with x.
        turns: How far each entry can move until rⱼ changes its sign, where that has been looked for.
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
        """`H` is the field's Jacobian, if finite, and `eps` the epsilon of a dtype to which x has been rounded."""
        x = flat_host(point)
        self.structure, self.point, self.tol, self.x = structure, point, tol, x
        value, self.objective = structure.field.evaluate(point)
        self.value, self.H = flat_host(value), H or Curvature(0 * x)
        bounds = structure.bounds
        widest = norm_inf(flat_host(bounds.ceiling - bounds.floor)) if norm_inf(x) < SHORTEST_LENGTH else 1.0
        self.unit = min(max(norm_inf(x), min(SHORTEST_LENGTH, widest or 1.0)), 1.0)
        self.tolerance, self.x_rounding = tol * self.unit, np.minimum((ROUNDING + eps) * np.abs(x), math.sqrt(tol))
        self.active = ActiveConstraints(structure, point, self.tolerance, dual_estimates)
        self._read_rows()
        self.normals, self.set_gap, self.set_rounding = dict[int, ndarray](), 0.0, 0.0
        for source, given in self.active.normals.items():
            self._read_normal(source, flat_host(given))
        self.dual_term: ndarray = sum(self.normals.values(), self.y @ self.A)
        self.residual = self.value + self.dual_term
        self.room = self.room_along(-self.residual)
        self.is_at_bound, self.turns = self.room <= self.tolerance, np.full(len(x), math.inf)
        self.hessians = self.active.hessians(self.y)
        pattern = bounds.pattern()
        curvatures = (np.nan_to_num(np.abs(flat_host(each.product(pattern)))) for each in self.hessians)
        self._read_scales(sum(curvatures, self.H.sizes), 1.0)

    @property
    def dual_residual(self) -> float:
        return norm_inf(self.excess / np.maximum(self.terms + self.unit * self.slopes, TINY))

    def gap(self, solution: ndarray | None) -> float:
        """How much lower the objective can be: Σ|y||slack| + the sets' gaps + what r can gain.

        By convexity the last is at most rᵀ(x - solution), if a solution is known.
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
        """The scale of the gap: |f(x)|, or the change of f when each entry moves by the unit if that is less.

        The latter contains no constant, nor a multiple of an equation's normal. The only floor is the rounding error.
        """
        own = np.abs(self.value + (self.y * self.is_equation) @ self.A if self.is_equation.any() else self.value)
        level, is_origin = abs(self.objective or 0.0), not (self.objective or self.x.any())
        change = self.unit * (own.sum() + self.unit * self.slopes.sum() * (self.objective is None or not is_origin))
        change += np.abs(self.y) @ (self.sizes @ self.x_rounding) / self.tol
        floor = (self.terms + self.unit * self.slopes) @ self.x_rounding + ROUNDING * level + self.set_rounding
        return float((change if self.objective is None or is_origin else min(level, change)) + ROOM * floor / self.tol)

    def bound(self, is_near: bool) -> float | None:
        """A lower bound on the optimal value from the Lagrangian with all given multipliers, or None if it is -∞.

        r is taken as the effect of rounding x only if a solution `is_near`, since a flat valley can be very long.
        """
        if self.objective is None:
            return None
        y, noise, H = self.given, self.noise if is_near else self.cancellation, self.H
        r = self.residual + (y - self.y) @ self.A if (y != self.y).any() else self.residual
        room = np.minimum(self.room_along(-r), self.structure.diameter(self.x))
        room = np.minimum(room, self.turns) if H.is_diagonal and not self.hessians and r is self.residual else room
        gain = self._gains(r, noise, room, math.inf).sum()
        if self._is_quadratic and H.matrix is not None and "cholesky" in vars(H) and H.cholesky is not None:
            is_at_bound, is_definite = room <= self.tolerance, (H.cholesky.diagonal() ** 2 > NOISE * H.sizes).all()
            whitened = scipy.linalg.solve_triangular(H.cholesky, r * ~is_at_bound, lower=True)
            gain = (
                min(gain, whitened @ whitened / 2 + np.abs(r[is_at_bound]) @ room[is_at_bound]) if is_definite else gain
            )
        magnitude = abs(self.objective) + self._is_quadratic * self.slopes @ self.x**2
        rounding = ROUNDING * magnitude + self.cancellation @ np.abs(self.x)
        found = self.objective - y @ self.slacks - self.set_gap - gain - rounding
        return float(found) if math.isfinite(found) else None

    def find_turns(self) -> None:
        """Set `turns` for a separable objective, from one step as long as the gap allows. A turn acts like a bound."""
        field, is_open = self.structure.field, self.room > self.tolerance * NOISE
        length = min(self.tol * self.size / max(2 * np.abs(self.residual) @ is_open, TINY), self.tolerance)
        z = field.bounds.short_of(self.point, field.space.flat(-length * np.sign(self.residual)))
        has_turned = (flat_host(field(z)) + self.dual_term) * self.residual <= 0
        self.turns, self.excess = np.where(has_turned, length, math.inf), self.excess * ~has_turned

    def has_overstated_slopes(self) -> bool:
        """Whether secants of r are far flatter than its derivatives. If so, they replace `slopes`.

        Beside a pole or a kink, the derivatives are so large that any r would pass.
        """
        if self.structure.field.is_affine and not (self.hessians and self.structure.sublevels):
            return False
        move = math.sqrt(self.tol) * self.unit * self.structure.bounds.pattern()
        shares = np.fmin(ROOM * np.fmin(self._secant_share(move), self._secant_share(-move)), 1.0)
        if is_overstated := bool((shares < 1).any()):
            self._read_scales(shares * self.slopes, shares)
        return is_overstated

    def room_along(self, direction: ndarray) -> ndarray:
        """How far the bounds let each entry move in the sign of `direction`."""
        bounds = self.structure.bounds
        return np.where(direction < 0, self.x - flat_host(bounds.floor), flat_host(bounds.ceiling) - self.x)

    @property
    def _is_quadratic(self) -> bool:
        return self.structure.field.is_affine and self.H.symmetric and not self.structure.field.shift

    def _secant_share(self, move: Tensor) -> ndarray:
        """For each entry of r, the ratio of its change over the move to the change that its derivative predicts."""
        structure, pattern = self.structure, self.structure.bounds.short_of(self.point, move) - self.point
        tangent = sum((flat_host(each.product(pattern)) for each in self.hessians), self.H @ flat_host(pattern))
        secant = flat_host(structure.field(self.point + pattern)) - self.value
        for source, cuts, y, is_stale in self.active.with_multipliers(self.y):
            if (function := structure.sublevels.get(source)) and y.any() and not is_stale:
                assert cuts.keys is not None
                function.values(self.point + pattern)
                there = function.tangents(self.point + pattern, cuts.keys)
                secant += math.nan if there is None else y @ there.A - y @ cuts.A
        return np.abs(secant / tangent)

    def _gains(self, r: ndarray, noise: ndarray, room: ndarray, lengths: ndarray | float) -> ndarray:
        """What each entry gains by moving against r to its bound, or else by its length, less any proved curvature."""
        rest = self.H.without_factor()
        modulus = np.maximum(rest.diagonal, 0) if self._is_quadratic and rest.is_diagonal else 0 * r
        slope = np.maximum(np.abs(r) - ROOM * noise, 0)
        way = np.where(room < math.inf, room, lengths)
        way = np.where(slope > 0, np.minimum(way, np.divide(slope, modulus, out=r + math.inf, where=modulus > 0)), 0)
        return way * (slope - np.where(modulus > 0, modulus * way, 0) / 2)

    def _read_rows(self) -> None:
        every = [part.cuts for part in self.active.parts] or [Cuts.none(len(self.x))]
        lower, upper = np.concatenate([cuts.lower for cuts in every]), np.concatenate([cuts.upper for cuts in every])
        y = np.concatenate([lower[:0], *(part.y for part in self.active.parts)])
        self.given = y = admissible(y, lower, upper)
        self.A, self.is_equation = stack([cuts.A for cuts in every]), lower == upper
        self.sizes, self.norms = abs(self.A), row_norms(self.A)
        self.slacks = np.where(self.is_equation, upper, active_bounds(y, lower, upper)) - self.A @ self.x
        self.net_slacks = np.sign(self.slacks) * np.maximum(np.abs(self.slacks) - self.sizes @ self.x_rounding, 0)
        self.y = y * (np.abs(self.net_slacks) <= self.tolerance * self.norms)

    def _read_normal(self, source: int, given: ndarray) -> None:
        """Replace a given normal v by a true one: x + tv - P(x + tv) is normal to the set at P(x + tv) for any v."""
        self.normals[source] = given
        if given.any():
            step = FAR * max(self.unit, norm_inf(self.x)) / norm_inf(given)
            outside = self.x + step * given
            nearest = flat_host(self.structure.project(source, self.structure.space.flat(outside)))
            self.normals[source] = normal = (outside - nearest) / step
            self.set_gap += abs(normal @ (nearest - self.x))
            self.set_rounding += EPS * np.abs(normal) @ np.abs(outside)

    def _read_scales(self, slopes: ndarray, shares: ndarray | float) -> None:
        """Set the scales of rule 2, and `excess`. `shares` are the factors by which secants have lowered the slopes."""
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
        # Multipliers that cancel must not inflate the scale, nor must a cost that only keeps an entry on its bound.
        most = max(norm_inf(scales[~self.is_at_bound]), costs.min(initial=math.inf) if len(costs) else 0.0)
        self.terms, rounding = np.minimum(terms, np.maximum(own, most * lengths)), ROUNDING + structure.space.eps
        x_rounding = np.maximum(self.x_rounding, structure.space.eps * np.abs(self.x))
        self.cancellation = np.minimum(rounding * terms, self.tol * self.terms + rounding * own)
        self.noise = self.cancellation + self.slopes * x_rounding
        if not self.H.is_diagonal:
            self.noise += shares * np.abs(self.H @ (x_rounding * flat_host(pattern)))
        self.excess = np.maximum(np.abs(self.residual) - self.noise, 0) * ~self.is_at_bound
