"""The derivative of the solution of the KKT conditions, by the implicit function theorem."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfp.evidence.tolerances import norm_inf
from torchfp.inputs.tensors import norm, to_host
from torchfp.layer.conditions import Evaluation, KktConditions
from torchfp.layer.implicit import attach, seeded_change
from torchfp.layer.kinks import AtomBlock
from torchfp.layer.kkt import SemismoothSystem
from torchfp.layer.linearization import MARGIN, RIDGE, STEPS
from torchfp.layer.matrices import KktJacobian, signs
from torchfp.layer.newton import LEAST_PENALTY
from torchfp.layer.prox import ProxDerivative
from torchfp.layer.refinement import point_at, refine, require_smooth
from torchfp.layer.sets import SetBlock
from torchfp.linalg.arrays import EPS, ROUNDING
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
        self.conditions, terms = conditions, conditions.terms
        self.parted: ProxDerivative | None = None
        self.allowed = MARGIN * max(RIDGE, conditions.space.data_eps, terms.noise)  # of a linear system's residual
        with single_threaded_blas(), np.errstate(all="ignore"):
            self._identify(conditions.start)
            for _ in range(STEPS):
                # A family's members without a multiplier show when x moves at random along the others.
                if not terms.families or not (members := terms.members(to_host(self.x), to_host(self._tangent()))):
                    break
                self._identify(conditions.evaluate(conditions.with_ranges(members, self.found.point)))
            else:
                raise conditions.refusal("a family keeps yielding new members that x lies on")
            if wants_graph and not conditions.is_read:
                require_smooth(conditions, self.linear, self.found.point)
            if wants_graph:
                self._break_ties()

    def attached(self, x: Tensor, adjoint: Callable[[Tensor], list[Tensor]]) -> Tensor:
        """x with a graph to the tensors of the problem. `adjoint` maps its gradient to what `pull_back` gives."""
        idle = self.conditions.idle
        sources = [self.found.stationarity, self.found.arguments, self.nearest, *idle]
        return attach(x, sources, lambda g: [*adjoint(g), *map(torch.zeros_like, idle)], self.conditions.terms.checks)

    def pull_back(self, gradient: Tensor) -> list[Tensor]:
        """The gradients in the stationarity, in the arguments, and in the bounds and projections that those meet."""
        linear = self.linear
        with single_threaded_blas():
            v, w = self._solve(gradient) if gradient.isfinite().all() else (math.nan * linear.x, math.nan * linear.y)
        return [-v, -w, w + linear.jacobian.B @ v / linear.c]

    def _solve(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """v and w of the adjoint system, accurately enough for the least entry of a, which may matter as much."""
        linear, (H, B, K), sizes = self.linear, self.linear.jacobian, (self.linear.of_x * a).abs()
        length, v, w = norm(sizes), 0 * a, 0 * linear.y
        goal, b = self.allowed / MARGIN * sizes.where(sizes > 0, length).min().item(), w
        # After a tie, the second solve changes nothing unless those that stay active leave x freer than it is.
        for N in filter(None, (self.parted, self.active)):
            if not (size := norm(linear.scaled(a, N @ b))) > goal:
                break
            system = SemismoothSystem(linear, N, adjoint=True)
            dv, dw, left = system.solve(a, b, min(goal / size, ROUNDING if system.factors else 1))
            if not left * size <= self.allowed * length and (N is self.active or not system.factors):
                reason = ILL_CONDITIONED * (not system.factors) + (NOT_UNIQUE if N is self.active else TIED)
                raise self.conditions.refusal(f"{reason} (the linear system was solved only to {left:.0e})")
            v, w, s = v + dv, w + dw, linear.c * dw + B @ dv
            a, b = a - H.T @ dv - K.T @ dw, N @ s - self.active @ s
        return v, w

    def _identify(self, start: Evaluation, jacobian: KktJacobian | None = None) -> None:
        """The solution near the start, its active set, and with a graph what each argument meets there."""
        conditions = self.conditions
        self.found, self.linear = _, linear = refine(conditions, start, jacobian)
        linear.error += linear.of_y * (linear.residual(linear.start) - linear.rounding).relu().max()
        self.x, self.active = linear.x, linear.active(linear.start, error=linear.error)
        (intervals, y, c, _), *others = linear.blocks.parts(linear.y, linear.c, linear.error)
        bounds = conditions.upper.where(intervals.at_upper(y, c), conditions.lower).nan_to_num(0, 0, 0)
        of_sets = (
            own.nearest(c * own.centered(y, c, error)) if isinstance(own, SetBlock) else 0 * y
            for own, y, c, error in others
        )
        self.nearest = torch.cat([self.active.maps[0](bounds), *of_sets])

    def _tangent(self) -> Tensor:
        linear = self.linear
        move = SemismoothSystem(linear, self.active).solve(signs(self.x) / linear.of_x, 0 * linear.y, RIDGE)[0]
        return move * (norm_inf(move / linear.of_x) > self.allowed)

    def _break_ties(self) -> None:
        linear, found, of_y, (H, B, K) = self.linear, self.found, self.linear.of_y, self.linear.jacobian
        pull = seeded_change(
            [found.arguments - self.nearest], found.leaf, lambda: not self._can_follow(self.active, signs(of_y) / of_y)
        )
        if pull is None or self._can_follow(self.active, offsets := self.active @ pull[0]):
            return
        # x then moves by as little as the offsets, while y moves across its whole set. The scales follow that.
        parts = linear.blocks.parts(linear.y)
        totals = torch.cat([own.totals if isinstance(own, AtomBlock) else y for own, y in parts])
        is_moved, least = offsets != 0, EPS * self.conditions.size / norm_inf(linear.of_x)
        length = MARGIN * norm_inf(linear.error / of_y * is_moved) + least
        magnitude = max(norm_inf(totals.where(is_moved, linear.y) / of_y), length)
        tiny = replace(linear, ratio=length / magnitude, offsets=offsets * length / norm_inf(of_y * offsets))
        # In `plain`, the offsets are as small as they can be without vanishing beside y.
        at, plain = tiny.start, replace(linear, ratio=min(1.0, tiny.ratio / RIDGE))
        # A projection adds the offsets to its argument, which costs them digits.
        accuracy = MARGIN * EPS**0.5 * (MARGIN if self.conditions.terms.sets else 1)
        for penalty in np.geomspace(1, LEAST_PENALTY, STEPS // 2).tolist():
            # Each step starts from dx = 0, or the rounding of dx over the penalty would swamp y.
            before, (dx, y) = at, tiny.proximal_step(at, penalty)
            at, tiny.field, tiny.offsets = at._replace(y=y), tiny.field + H @ dx, tiny.offsets + K @ dx
            if norm_inf(y / of_y) > MARGIN**2 * magnitude:
                self.parted = None  # no x meets the changed constraints, so there is no derivative
                return
            allowed = accuracy * B.T.row_norms(y) + length / linear.of_x
            if (tiny.stationarity(*at).abs() <= allowed).all():
                plain.offsets = tiny.offsets - penalty * tiny.c * (y - before.y)  # those that this iterate meets
                self.parted = plain.active(at)
                if self._can_follow(self.parted, offsets):
                    start = self.conditions.evaluate(point_at(plain, at)._replace(x=self.x))
                    return self._identify(start, linear.jacobian)
        raise self.conditions.refusal(TIED)

    def _can_follow(self, N: ProxDerivative, offsets: Tensor) -> bool:
        """Whether x can keep these active under such a change of the arguments."""
        return SemismoothSystem(self.linear, N).solve(0 * self.x, offsets, self.allowed)[2] <= self.allowed
