"""Points that overrule the local tests: one that is better than x, or two that show a function not to be convex."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfp.autodiff import ERROR_GROWTH
from torchfp.evidence import convexity
from torchfp.evidence.balance import Balance, Forces
from torchfp.evidence.feasibility import violation_of
from torchfp.evidence.ruler import ROUNDING, peak, shrunk
from torchfp.structure.bounds import Bounds
from torchfp.structure.field import MISMATCH, QuadraticField
from torchfp.structure.reading import Structure
from torchfp.structure.space import runs_user_code
from torchfp.trace.poles import PoleWatch

_PROBE_LENGTHS = (1e-2, 1.0, 3.0, 1e2)  # of x's own length: beside x, about as far as x is large, and at far bounds
_SHARES = (1e-3, 0.1, 0.5)  # of the way to a witness; these points are feasible if it is
_BEYOND = (1e3, 1e6)  # times the reach, along the local model's move, which a weak slope may go on rewarding
_BESIDE = 100  # times the reach: near enough that no pole lies between, and far enough to see over a clamp
_HAIR, _HAIRS = 1e-8, (0.3, 2.3, 6.1)  # of x's length, and multiples of that: too short for curvature to show
_AGAINST = 1e-2  # of the terms of a slope's change, which a convex function never makes negative
_STEADY = 1e-2  # slopes over those lengths that agree this well are no rounding
_HALVINGS, _UNDERFLOWING = 30, 1e-200  # no power of a distance gets so small within so many halvings
_STAIR, _FADED = 4, 1e-2  # so many equal values, after a fall to that share, are the last step of rounding
_EXCLUDED = 10  # times tol: a point so far beyond a half-space cannot be within tol of the set inside it


def probes(bounds: Bounds, x: Tensor) -> list[Tensor]:
    """A few cheap points around x, within the bounds."""
    length = max(peak(x), 1.0)
    steps = [share * length * bounds.pattern(turn % 2) for turn, share in enumerate(_PROBE_LENGTHS)]
    return [bounds.clip(x + sign * step) for step in steps for sign in (1, -1)]


def is_member(structure: Structure, source: int, z: Tensor, inside: Tensor) -> bool:
    """Whether z satisfies a leaf. Beyond a pole, as seen from the point `inside`, a low value does not count."""
    function = structure.sublevels.get(source)
    if function is None:
        leaf = structure.leaves[source]
        return structure.space.ask(leaf, leaf.violation, z) == 0
    values = function.values(z)
    return bool((values <= 0).all()) and not function.leaves_domain(inside, function.values(inside), z, values)


class Hearing:
    """The case against a point that has passed the local tests."""

    def __init__(self, balance: Balance, forces: Forces, objective: float | None) -> None:
        self.balance, self.forces, self.x, self.tol = balance, forces, balance.x, balance.ruler.tol
        self.objective = objective
        self.structure, self.field = balance.structure, balance.structure.field
        self.parts = [part for part in balance.rows.with_multipliers(forces.y) if part.y.any()]
        self.normals = {source: normal for source, normal in forces.normals.items() if normal.any()}

    def objection(self, witnesses: Sequence[Tensor], move: Tensor | None) -> str:
        """Why x is no solution after all, or nothing. `move` is the local model's."""
        structure, x, points = self.structure, self.x, list(witnesses)
        pressing = sorted({*self.normals, *(part.source for part in self.parts)})
        unknown = [source for source in pressing if runs_user_code(structure.leaves[source])]
        if unknown or not self._is_convex_quadratic:
            points += [x.lerp(witness, share) for witness in witnesses[:1] for share in _SHARES] + probes(
                structure.bounds, x
            )
        if move is not None and move.any():
            points += [structure.bounds.clip(x + far * self.balance.ruler.reach / peak(move) * move) for far in _BEYOND]
        for source in unknown:
            if self._shows_no_convex_set(source, points):
                return convexity.not_convex(structure, source)
        if witnesses and not self.field.is_affine and self._has_underflowed(witnesses[0]):
            return "The field is 0 at x only by rounding or underflow, so there may be no solution. Is a bound missing?"
        return next(self._against_field(points), "")

    @cached_property
    def _bends_down(self) -> bool:
        field = self.field
        return not field.is_convex if isinstance(field, QuadraticField) else convexity.level_bends_down(self.balance)

    @property
    def _is_convex_quadratic(self) -> bool:
        """Then no probe can tell more than the local tests have. A Krylov space may miss negative curvature, though."""
        field, is_small = self.field, len(self.x) <= convexity.EXACT_SIZE
        is_certain = isinstance(field, QuadraticField) or field.diagonal is not None or is_small
        return field.is_affine and field.is_gradient and is_certain and not self._bends_down

    def _shows_no_convex_set(self, source: int, points: Sequence[Tensor]) -> bool:
        structure, x, tol = self.structure, self.x, self.tol
        for z in points:
            is_excluded = self._excess(z, source) > _EXCLUDED * tol * max(1.0, (z - x).norm().item())
            if is_excluded and is_member(structure, source, z, x) and violation_of(structure, z, tol) <= tol:
                return True
        own = [part for part in self.parts if part.source == source and source in structure.sublevels]
        return any(convexity.boundary_bends_in(structure, part, x) for part in own if not part.is_foreign)

    def _against_field(self, points: Sequence[Tensor]) -> Iterator[str]:
        x, field, balance = self.x, self.field, self.balance
        level = field.level(x, x) if self.objective is None else self.objective
        if level is None:
            return
        name, goal = ("f", "minimum") if field.is_gradient else ("f(x, ·)", "equilibrium")
        if isinstance(field, QuadraticField):
            if self._bends_down:
                yield "P is not semidefinite, so a stationary point may be no optimum."
        else:
            if self._bends_down or (not field.is_affine and self._drops_beside_x(level)):
                yield f"x is a stationary point, but may be no {goal}: {name} is not convex there."
            if not field.matches_values(x, max(peak(x), balance.ruler.unit)) or (
                field.is_gradient and not field.is_smooth and self._misses_a_slope()
            ):
                yield f"The gradient vanishes at x, but {MISMATCH}."
        for z in points:
            if self._excess(z) > self.tol or (gain := level - self._level(z)) <= self._allowed_gain(level):
                continue
            violation = violation_of(self.structure, z, self.tol)
            price = self.forces.y.abs().sum().item() + sum(normal.norm().item() for normal in self.normals.values())
            is_bought = gain <= self._allowed_gain(level) + price * violation
            if (
                violation <= self.tol
                and not is_bought
                and not field.leaves_domain(x, z)
                and not self._level_has_pole(z)
            ):
                cause = "" if gain <= -2 * (balance.value @ (z - x)).item() else f", so {name} is not convex"
                yield f"x is no {goal}: at another feasible point {name} is lower by {gain:.3g}{cause}."

    def _level_has_pole(self, z: Tensor) -> bool:
        """f(x, ·) may have one on the way to z although the field, which sees only f(z, ·) at z, has none."""

        def level(point: Tensor) -> Tensor:
            return point.new_tensor([self._level(point)])

        watch = PoleWatch(level)
        return not self.field.is_gradient and watch.lies_between(self.x, z)

    def _drops_beside_x(self, level: float) -> bool:
        """Whether the value or the slope falls away just beside x, as it does on the flat part of a clamped pole."""
        x, field, balance = self.x, self.field, self.balance
        move = field.bounds.clip(x + field.bounds.inward(x, _BESIDE * balance.ruler.reach * field.bounds.pattern())) - x
        if level + (balance.value @ move).item() - self._level(x + move) > _BESIDE * self._allowed_gain(level):
            return True
        if not field.is_gradient:
            return False
        change = shrunk(field(x + move) - balance.value, balance.sensitivity.noise + ROUNDING * balance.value.abs())
        if not (change @ move).item() < -(change.abs() @ move.abs()).item() * _AGAINST:
            return False
        # Terms that cancel inside the field leave rounding that x does not show. A longer move dwarfs it.
        farther = field(field.bounds.short_of(x, move / peak(move))) - balance.value
        return not peak(change) <= self.tol * peak(farther)

    def _misses_a_slope(self) -> bool:
        """Whether f's values have a steady slope beside x that is not the gradient's. Rounding gives no steady one."""
        x, field, balance = self.x, self.field, self.balance
        direction = field.bounds.inward(x, _BESIDE * balance.ruler.reach * field.bounds.pattern())
        move = field.bounds.clip(x + _HAIR * max(peak(x), balance.ruler.unit) / peak(direction) * direction) - x
        claimed = (field(x + move) @ move).item()
        allowed = abs(claimed) / 2 + (balance.sensitivity.slopes * balance.ruler.reach @ move.abs()).item()
        rises = (self._level(field.bounds.clip(x + share * move)) - self._level(x + move) for share in _HAIRS)
        first = None
        for share, rise in zip(_HAIRS, rises, strict=True):
            slope = rise / (share - 1)
            first = slope if first is None else first
            if not (abs(slope - claimed) > allowed and abs(slope - first) < _STEADY * abs(first)):
                return False
        return True

    def _has_underflowed(self, start: Tensor) -> bool:
        """Whether entries of the field that are 0 around x have merely faded, as exp(-x) and 1 - tanh(x) do."""
        is_flat = self.balance.value.abs().maximum(self.balance.sensitivity.slopes) <= _UNDERFLOWING
        if not is_flat.any() or not (first := peak(self.field(start) * is_flat)) > 0:
            return False
        flat, sizes = self.x, [first]
        for _ in range(_HALVINGS):
            middle = (start + flat) / 2
            size = peak(self.field(middle) * is_flat)
            start, flat, sizes = (middle, flat, [*sizes, size]) if size > 0 else (start, middle, sizes)
        return sizes[-1] < _UNDERFLOWING or (sizes[-1] < _FADED * first and sizes.count(sizes[-1]) >= _STAIR)

    def _allowed_gain(self, level: float) -> float:
        """What a move within reach may gain, with the rounding of the two values."""
        balance = self.balance
        reach, (slopes, noise, _) = balance.ruler.reach + balance.ruler.blur, balance.sensitivity
        rounding = self.structure.space.eps * abs(level) + (noise @ (self.x.abs() + reach)).item()
        return ((balance.value.abs() + slopes * reach) @ reach).item() + ERROR_GROWTH * rounding

    def _level(self, z: Tensor) -> float:
        level = self.field.level(self.x, z)
        return math.inf if level is None or not math.isfinite(level) else level

    def _excess(self, z: Tensor, source: int | None = None) -> float:
        """How far z is outside the half-spaces that press on x: those of one leaf, or all."""
        rows, move = self.balance.rows, z - self.x
        excess = rows.excess(move) * (self.forces.y != 0)
        if source is not None and rows.parts:
            own = [part.source == source for part in rows.parts]
            excess = excess[torch.from_numpy(np.repeat(own, rows.counts)).to(z.device)]
        normals = (normal for own, normal in self.normals.items() if source in (None, own))
        return max([peak(excess), *((normal @ move / normal.norm()).item() for normal in normals)])
