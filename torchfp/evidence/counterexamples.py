"""The search for points that overrule the KKT conditions: one better than x, or some that refute convexity."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from torchfp.canon.convexity import obstacle_to_convexity
from torchfp.evidence import convexity
from torchfp.evidence.active import DualEstimates
from torchfp.evidence.feasibility import violation_of
from torchfp.evidence.kkt import Kkt
from torchfp.evidence.tolerances import FAR, NEAR, NOISE, ROOM, ROUNDING, STEPS, norm_inf, soft_threshold
from torchfp.inputs.tensors import flat_host
from torchfp.structure.bounds import Bounds
from torchfp.structure.field import MISMATCH, Field, QuadraticField
from torchfp.structure.quadratic import not_semidefinite
from torchfp.structure.reading import Structure
from torchfp.structure.space import runs_user_code
from torchfp.trace.autodiff import ERROR_GROWTH
from torchfp.trace.poles import PoleWatch

_PROBE_LENGTHS = (NEAR, 1.0, 3.0, 1 / NEAR)  # times the size of x: beside it, at its own scale, and at far bounds
_TINY_MOVES = (0.3, 2.3, 6.1)  # multiples of a move too short for curvature to show, chosen to lie on no common grid
_UNDERFLOWING = 1e-200  # a field this small has decayed exponentially: no power gets there in a bisection


def probes(bounds: Bounds, x: Tensor) -> list[Tensor]:
    """Eight fixed points around x, at growing distances and within the bounds."""
    length = max(norm_inf(x), 1.0)
    steps = [share * length * bounds.pattern(turn % 2) for turn, share in enumerate(_PROBE_LENGTHS)]
    return [bounds.clip(x + sign * step) for step in steps for sign in (1, -1)]


def is_member(structure: Structure, source: int, z: Tensor, inside: Tensor) -> bool:
    """Whether z satisfies a leaf. A point that a pole separates from the point `inside` does not."""
    function = structure.sublevels.get(source)
    if function is None:
        leaf = structure.leaves[source]
        return structure.space.ask(leaf, leaf.violation, z) == 0
    values = function.values(z)
    return bool((values <= 0).all()) and not function.leaves_domain(inside, function.values(inside), z, values)


def is_proved_convex(field: Field, x: Tensor) -> bool:
    """Whether the composition rules, or a factorisation of P, prove the objective convex."""
    if isinstance(field, QuadraticField):
        return field.is_proved
    return field.is_gradient and field.formula is not None and not obstacle_to_convexity(field.formula, x)


def _may_fade(field: Field) -> bool:
    """Whether the field may tend to 0 at infinity, which it cannot if it is made of atoms and powers above 1."""
    if field.is_affine or not (field.formula and field.formula.is_exact):
        return not field.is_affine
    nonlinear = (node for node in field.formula.composition.nodes if node.operands and not node.is_linear)
    return not all(
        node.name == "atom" or (node.name == "pow" and isinstance(node.args[1], int | float) and node.args[1] > 1)
        for node in nonlinear
    )


class Counterexamples:
    """The counterexample search around a KKT point, for the functions whose convexity is not proved."""

    def __init__(self, kkt: Kkt) -> None:
        self.kkt, self.x, self.tol = kkt, kkt.point, kkt.tol
        self.structure, self.field = kkt.structure, kkt.structure.field
        self.value, self.slopes, self.noise = map(self.structure.space.flat, (kkt.value, kkt.slopes, kkt.noise))
        self.parts = [part for part in kkt.active.with_multipliers(kkt.y) if part.y.any()]
        self.normals = {source: normal for source, normal in kkt.normals.items() if normal.any()}

    def objection(self, others: Sequence[Tensor]) -> str:
        """A sentence on why x is no solution after all, or "". `others` are points of the run, the start first."""
        structure, x, given = self.structure, self.x, self.structure.given
        if others and _may_fade(self.field) and self._has_underflowed(others[0]):
            return "The field is 0 at x only by rounding or underflow, so there may be no solution. Is a bound missing?"
        active = sorted({*self.normals, *(part.source for part in self.parts)})
        unknown = [source for source in active if not self._is_convex_set(source)]
        is_convex = is_proved_convex(given.field, x[: given.space.size])
        if is_convex and not unknown:
            return ""
        points = [*others, *(x.lerp(other, share) for other in others[:1] for share in (1 / FAR, 1 / ROOM, 0.5))]
        points += probes(structure.bounds, x)
        for source in unknown:
            if self._shows_no_convex_set(source, points):
                return convexity.not_convex(structure, source)
        return "" if is_convex else next(self._against_field(points), "")

    def against_projections(self, dual_estimates: DualEstimates) -> str:
        """A sentence if a user's projection is not that of a convex set, or "".

        No point of a convex set lies beyond the supporting half-space that a projection on it gives.
        """
        structure, x = self.structure, self.x
        for source in (own for own in self.kkt.normals if own in dual_estimates and not self._is_convex_set(own)):
            if isinstance(dual_estimate := dual_estimates[source], Tensor) and dual_estimate.any():
                step = dual_estimate * (max(norm_inf(x), 1.0) / norm_inf(dual_estimate))
                near, far = (structure.project(source, x + share * step) for share in (NEAR, 1 / NEAR))
                normal = x + NEAR * step - near
                if (
                    normal @ (far - near)
                    > math.sqrt(structure.space.eps) * step.norm() * (far - near).norm() + self.tol
                ):
                    return convexity.not_convex(structure, source)
        return ""

    def _is_convex_set(self, source: int) -> bool:
        function = self.structure.sublevels.get(source)
        if function and function.formula:
            return not obstacle_to_convexity(function.formula, self.x)
        return not runs_user_code(self.structure.leaves[source])

    def _shows_no_convex_set(self, source: int, points: Sequence[Tensor]) -> bool:
        structure, x, tol = self.structure, self.x, self.tol
        for z in points:
            is_excluded = self._excess(z, source) > ROOM * tol * max(1.0, (z - x).norm().item())
            if is_excluded and is_member(structure, source, z, x) and violation_of(structure, z, tol) <= tol:
                return True
        own = [part for part in self.parts if part.source == source and source in structure.sublevels]
        return any(convexity.boundary_is_not_convex(structure, part, x) for part in own if not part.is_stale)

    def _against_field(self, points: Sequence[Tensor]) -> Iterator[str]:
        """Objections to the objective: negative curvature, a gradient that its values contradict, or a lower point."""
        x, field, kkt = self.x, self.field, self.kkt
        level = field.level(x, x) if kkt.objective is None else kkt.objective
        if level is None:
            return
        name, goal = ("f", "minimum") if field.is_gradient else ("f(x, ·)", "equilibrium")
        if isinstance(field, QuadraticField):
            if not field.is_convex or (field.shift and not self._is_global_despite_indefiniteness()):
                yield f"{not_semidefinite(field.H, getattr(field.problem, 'sign', 1))}."
        else:
            is_not_convex = convexity.objective_is_not_convex(field, x, kkt.H, kkt.A[kkt.is_equation])
            if is_not_convex or (not field.is_affine and self._drops_beside_x(level)):
                yield f"x is a stationary point, but may be no {goal}: {name} is not convex there."
            if not field.matches_values(x, max(norm_inf(x), kkt.unit)) or (
                field.is_gradient and not field.is_smooth and self._misses_a_slope()
            ):
                yield f"The gradient vanishes at x, but {MISMATCH}."
        for z in points:
            if self._excess(z) > self.tol or (gain := level - self._level(z)) <= self._allowed_gain(level):
                continue
            violation = violation_of(self.structure, z, self.tol)
            price = np.abs(kkt.y) @ kkt.norms + sum(map(np.linalg.norm, self.normals.values()))
            is_from_violation = gain <= self._allowed_gain(level) + price * violation
            if (
                violation <= self.tol
                and not is_from_violation
                and not field.leaves_domain(x, z)
                and not self._level_has_pole(z)
            ):
                cause = "" if gain <= -2 * (self.value @ (z - x)).item() else f", so {name} is not convex"
                yield f"x is no {goal}: at another feasible point {name} is lower by {gain:.3g}{cause}."

    def _is_global_despite_indefiniteness(self) -> bool:
        """Whether x is a global minimum to `tol` although P is not quite semidefinite.

        For an entry on one of two bounds, the bound's multiplier is worth a curvature of 2·|multiplier|/width.
        """
        kkt, widths = self.kkt, flat_host(self.field.bounds.ceiling - self.field.bounds.floor)
        widths = np.maximum(np.minimum(widths, self.structure.diameter(kkt.x)), kkt.tolerance)
        lengths = np.where(widths < math.inf, widths, np.maximum(np.abs(kkt.x), kkt.unit))
        allowed = 2 * self.tol * kkt.size / min(lengths @ lengths, 2 * self.structure.diameter(kkt.x) ** 2)
        H = kkt.H.shifted(2 * np.abs(kkt.residual) * kkt.is_at_bound / widths + allowed)
        return allowed >= self.field.shift or (H.least_curvatures is not None and bool((H.least_curvatures > 0).all()))

    def _level_has_pole(self, z: Tensor) -> bool:
        """Whether f(x, ·) has a pole between x and z. The field, which sees only f(z, ·) at z, may have none."""

        def level(point: Tensor) -> Tensor:
            return point.new_tensor([self._level(point)])

        return not self.field.is_gradient and PoleWatch(level).lies_between(self.x, z)

    def _drops_beside_x(self, level: float) -> bool:
        """Whether the value or the slope falls away just beside x, as it does on the flat part of a clamped pole."""
        x, field, kkt = self.x, self.field, self.kkt
        move = field.bounds.clip(x + field.bounds.inward(x, kkt.tolerance / NEAR * field.bounds.pattern())) - x
        if level + (self.value @ move).item() - self._level(x + move) > self._allowed_gain(level) / NEAR:
            return True
        if not field.is_gradient:
            return False
        change = soft_threshold(field(x + move) - self.value, self.noise + ROUNDING * self.value.abs())
        if not (change @ move).item() < -(change.abs() @ move.abs()).item() * NEAR:
            return False
        # Terms that cancel inside the field leave rounding that x does not show. A longer move dwarfs it.
        farther = field(field.bounds.short_of(x, move / norm_inf(move))) - self.value
        return not norm_inf(change) <= self.tol * norm_inf(farther)

    def _misses_a_slope(self) -> bool:
        """Whether differences of f beside x agree with each other but not with the gradient, as rounding would not."""
        x, field, kkt = self.x, self.field, self.kkt
        direction = field.bounds.inward(x, kkt.tolerance / NEAR * field.bounds.pattern())
        move = field.bounds.clip(x + NOISE / ROOM * max(norm_inf(x), kkt.unit) / norm_inf(direction) * direction) - x
        predicted = (field(x + move) @ move).item()
        allowed = abs(predicted) / 2 + (self.slopes * kkt.tolerance @ move.abs()).item()
        rises = (self._level(field.bounds.clip(x + share * move)) - self._level(x + move) for share in _TINY_MOVES)
        first = None
        for share, rise in zip(_TINY_MOVES, rises, strict=True):
            slope = rise / (share - 1)
            first = slope if first is None else first
            if not (abs(slope - predicted) > allowed and abs(slope - first) < NEAR * abs(first)):
                return False
        return True

    def _has_underflowed(self, start: Tensor) -> bool:
        """Whether entries of the field are 0 around x only by underflow or rounding, as with exp(-x) or 1 - tanh(x)."""
        bounds, is_flat = self.field.bounds, self.value.abs() <= _UNDERFLOWING
        if is_flat.any():
            beside = bounds.clip(self.x + bounds.inward(self.x, self.kkt.tolerance * bounds.pattern()))
            is_flat &= self.field(beside).abs() <= _UNDERFLOWING
        if not is_flat.any() or not (first := norm_inf(self.field(start) * is_flat)) > 0:
            return False
        flat, sizes = self.x, [first]
        for _ in range(STEPS // 2):
            middle = (start + flat) / 2
            size = norm_inf(self.field(middle) * is_flat)
            if size > 0:
                start = middle
                sizes.append(size)
            else:
                flat = middle
        return sizes[-1] < _UNDERFLOWING or (sizes[-1] < NEAR * first and sizes.count(sizes[-1]) > 2)

    def _allowed_gain(self, level: float) -> float:
        """How much lower f may be within the tolerance of x, including the rounding error of both values."""
        kkt = self.kkt
        tolerance = kkt.tolerance + kkt.x_rounding
        rounding = self.structure.space.eps * abs(level) + kkt.noise @ (np.abs(kkt.x) + tolerance)
        return float((np.abs(kkt.value) + kkt.slopes * tolerance) @ tolerance + ERROR_GROWTH * rounding)

    def _level(self, z: Tensor) -> float:
        level = self.field.level(self.x, z)
        return math.inf if level is None or not math.isfinite(level) else level

    def _excess(self, z: Tensor, source: int | None = None) -> float:
        """How far z is outside the half-spaces that are active at x: those of one leaf, or all."""
        point = flat_host(z)
        rows = (part.cuts.distances(point)[part.y != 0].max() for part in self.parts if source in (None, part.source))
        normals = (normal for own, normal in self.normals.items() if source in (None, own))
        return max([0.0, *rows, *(normal @ (point - self.kkt.x) / np.linalg.norm(normal) for normal in normals)])
