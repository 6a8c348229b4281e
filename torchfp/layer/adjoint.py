"""The derivative of the solution of the KKT conditions, by the implicit function theorem."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from numpy.linalg import norm
from torch import Tensor

from torchfp.inputs.tensors import flat_host
from torchfp.layer.conditions import KktConditions
from torchfp.layer.implicit import attach, seeded_change
from torchfp.layer.kkt import MARGIN, RIDGE, STEPS, SemismoothSystem
from torchfp.layer.matrices import KktJacobian, row_norms, signs
from torchfp.layer.newton import LEAST_PENALTY, Linearization, NewtonIterate
from torchfp.layer.prox import IntervalBlock, SetBlock
from torchfp.layer.refinement import refine, require_smooth
from torchfp.linalg.arrays import EPS, ROUNDING, Matrix, norm_inf
from torchfp.solvers.threads import single_threaded_blas

NOT_UNIQUE = (
    "the answer is not unique, or too nearly so, and the loss depends on which one is taken. "
    "Add a strictly convex term, or let the loss see only what all answers share"
)
ILL_CONDITIONED = "its linear system is too ill conditioned for products alone, and too dense to factor; or "
TIED = "constraints or kinks coincide at x, and it cannot be told which of them x follows when they part"


class Derivative:
    """Everything that x lies on is active, with or without a multiplier. That is right wherever a derivative exists.

    Active constraints and kinks may depend on each other. If the problem's tensors can pull them apart, a tiny seeded
    change of those tensors tells which of them stay active, and these get the gradient.
    """

    def __init__(self, conditions: KktConditions, wants_graph: bool = True) -> None:
        self.conditions, self.space, terms = conditions, conditions.space, conditions.terms
        self.parted: Matrix = None
        self.allowed = MARGIN * max(RIDGE, self.space.data_eps, terms.noise)  # of a linear system's residual
        with single_threaded_blas(), np.errstate(all="ignore"):
            self._identify(refine(conditions, conditions.start))
            for _ in range(STEPS):
                # A family's members without a multiplier show when x moves at random along the others.
                linear, point = self.linear, self.linear.found.point
                if not terms.families or not (members := terms.members(point.x, self._tangent())):
                    break
                self._identify(refine(conditions, conditions.evaluate(conditions.with_ranges(members, point))))
            else:
                raise conditions.refusal("a family keeps yielding new members that x lies on")
            if wants_graph and not conditions.is_read:
                require_smooth(conditions, linear)
            if wants_graph:
                self._break_ties()
        self.x = self.space.flat(self.linear.found.point.x)

    def attached(self, x: Tensor, adjoint: Callable[[Tensor], list[Tensor]]) -> Tensor:
        """x with a graph to the tensors of the problem. `adjoint` maps its gradient to what `pull_back` gives."""
        found, idle = self.linear.found, self.conditions.idle
        sources = [found.stationarity, found.arguments, self.nearest, *idle]
        return attach(x, sources, lambda g: [*adjoint(g), *map(torch.zeros_like, idle)], self.conditions.terms.checks)

    def pull_back(self, gradient: Tensor) -> list[Tensor]:
        """The gradients in the stationarity, in the arguments, and in the bounds and projections that those meet."""
        linear, flat = self.linear, flat_host(gradient)
        v, w = math.nan * linear.of_x, math.nan * linear.of_y
        if np.isfinite(flat).all():
            with single_threaded_blas():
                v, w = self._solve(linear.of_x * flat)
        s = w + linear.jacobian.B @ v
        return [self.space.flat(each) for each in (-linear.of_x * v, -linear.of_y * w, linear.of_y * s)]

    def _solve(self, a: ndarray) -> tuple[ndarray, ndarray]:
        """v and w of the adjoint system, accurately enough for the least entry of a, which may matter as much."""
        H, B, K = self.linear.jacobian
        length, transposed, v, w = norm(a), KktJacobian(H.T, K, B), 0 * a, 0 * self.linear.of_y
        goal, b = self.allowed / MARGIN * abs(a[a != 0]).min(initial=length), w
        # After a tie, the second solve changes nothing unless those that stay active leave x freer than it is.
        for N in (self.active,) if self.parted is None else (self.parted, self.active):
            if not (size := math.hypot(norm(a), norm(N @ b))) > goal:
                break
            system = SemismoothSystem(transposed, N)
            dv, dw, left = system.solve(a, b, min(goal / size, ROUNDING if system.factors else 1))
            if not left * size <= self.allowed * length and (N is self.active or not system.factors):
                reason = ILL_CONDITIONED * (not system.factors) + (NOT_UNIQUE if N is self.active else TIED)
                raise self.conditions.refusal(f"{reason} (the linear system was solved only to {left:.0e})")
            v, w, s = v + dv, w + dw, dw + B @ dv
            a, b = a - H.T @ dv - K.T @ dw, N @ s - self.active @ s
        return v, w

    def _identify(self, linear: Linearization) -> None:
        """The active set, and with a graph what each argument meets there."""
        self.linear, conditions, y = linear, self.conditions, linear.found.y
        unmet = norm_inf(np.maximum(linear.residual(linear.start) - linear.rounding, 0))
        self.error = MARGIN * linear.rounding[self.space.size :] + unmet
        self.active = linear.active(linear.start, error=self.error)
        [(intervals, span)] = linear.blocks.of_kind(IntervalBlock)
        at_upper = self.space.flat(intervals.upper - (linear.c * y)[span] < -intervals.lower).bool()
        parts = [conditions.upper.where(at_upper, conditions.lower).nan_to_num(0, 0, 0)]
        parts[0] = parts[0] * self.space.flat((self.active @ np.ones(len(y)))[span])
        for own, span in linear.blocks.of_kind(SetBlock):
            parts.append(own.nearest(own.centered(y[span], c := linear.c[span], (linear.of_y * self.error)[span]), c))
        self.nearest = torch.cat([*parts, parts[0].new_zeros(len(y) - len(linear.found.point.y))])

    def _tangent(self) -> ndarray:
        linear = self.linear
        move = SemismoothSystem(linear.jacobian, self.active).solve(signs(self.space.size), 0 * linear.of_y, RIDGE)[0]
        return linear.of_x * move * (norm_inf(move) > self.allowed)

    def _break_ties(self) -> None:
        linear, found = self.linear, self.linear.found
        pull = seeded_change(
            [found.arguments - self.nearest], found.leaf, lambda: not self._can_follow(self.active, signs(len(found.y)))
        )
        if pull is None or self._can_follow(self.active, offsets := self.active @ (linear.of_y * flat_host(pull[0]))):
            return
        # x then moves by as little as the offsets, while y moves across its whole set. The scales follow that.
        is_moved, least = offsets != 0, EPS * self.conditions.size / norm_inf(linear.of_x)
        length = MARGIN * norm_inf(self.error[is_moved]) + least
        magnitude = max(norm_inf(linear.start.y), norm_inf((linear.blocks.totals / linear.of_y)[is_moved]), length)
        tiny, root = linear.rescaled(length / magnitude), (length / magnitude) ** 0.5
        at, tiny.offsets = tiny.start, offsets * length / norm_inf(offsets) / root
        # In `plain`, the offsets are as small as they can be without vanishing beside y.
        plain = linear.rescaled(ratio := min(1.0, length / magnitude / RIDGE))
        step = root / ratio**0.5
        # A projection adds the offsets to its argument, which costs them digits.
        accuracy = MARGIN * EPS**0.5 * (MARGIN if self.conditions.terms.sets else 1)
        for penalty in np.geomspace(1, LEAST_PENALTY, STEPS // 2):
            before, at = at, tiny.proximal_step(at, penalty)
            if (
                norm_inf(at.y) > MARGIN**2 * magnitude * root
            ):  # no x meets the changed constraints: there is no derivative
                self.parted = None
                return
            allowed = accuracy * row_norms(tiny.jacobian.B.T, at.y) + length * root
            if (abs(tiny.stationarity(*at)) <= allowed).all():
                plain.offsets = (tiny.offsets - penalty * (at.y - before.y)) * step  # those that this iterate meets
                self.parted = plain.active(moved := NewtonIterate(at.dx * step, at.y / step))
                if self._can_follow(self.parted, offsets):
                    found = self.conditions.evaluate(plain.point(moved)._replace(x=found.point.x))
                    return self._identify(refine(self.conditions, found, linear.unscaled))
        raise self.conditions.refusal(TIED)

    def _can_follow(self, N: Matrix, offsets: ndarray) -> bool:
        """Whether x can keep these active under such a change of the arguments."""
        return (
            SemismoothSystem(self.linear.jacobian, N).solve(0 * self.linear.of_x, offsets, self.allowed)[2]
            <= self.allowed
        )
