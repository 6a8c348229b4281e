"""The derivative of the solution of the KKT conditions, by the implicit function theorem."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray
from numpy.linalg import norm
from torch import Tensor

from torchfp.evidence.projections import ROUNDING
from torchfp.layer.conditions import Conditions, Evaluation
from torchfp.layer.implicit import attach, seeded_change
from torchfp.layer.jacobian import signs
from torchfp.layer.kkt import RIDGE, Normals, Solved, System
from torchfp.layer.newton import MARGIN, STEPS, Iterate, Linearization
from torchfp.layer.prox import Projection
from torchfp.layer.refinement import NoDerivative, refine, require_smooth
from torchfp.solvers.threads import single_threaded_blas
from torchfp.structure.arrays import EPS, peak
from torchfp.tensors import flat_host

NOT_UNIQUE = (
    "the answer is not unique, or too nearly so, and the loss depends on which one is taken. "
    "Add a strictly convex term, or let the loss see only what all answers share"
)
ILL_CONDITIONED = "its linear system is too ill conditioned for products alone, and too dense to factor; or "
ENDLESS = "a family keeps yielding new members that x lies on"
TIED = "constraints or kinks coincide at x, and it cannot be told which of them x follows when they part"


class Derivative:
    """Everything that x lies on is active, with or without a multiplier. That is right wherever a derivative exists.

    Active constraints and kinks may depend on each other. If the problem's tensors can pull them apart, a tiny seeded
    change of those tensors tells which of them stay active, and these get the gradient.
    """

    def __init__(self, conditions: Conditions, found: Evaluation, wants_graph: bool = True) -> None:
        self.space, self.parted = conditions.terms.space, None
        with single_threaded_blas(), np.errstate(over="ignore", invalid="ignore"):
            self.conditions, self.linear = _with_members(conditions, found)
            if wants_graph:
                require_smooth(self.conditions, self.linear)
                self._identify()
                self._break_ties()
        self.x = self.space.flat(self.linear.found.point.x)

    def attached(self, x: Tensor, adjoint: Callable[[Tensor], Sequence[Tensor]]) -> Tensor:
        """x with a graph. `adjoint` maps its gradient to what `pull_back` gives."""
        found = self.linear.found
        sources = [found.stationarity, found.arguments, self.nearest, found.objective]  # the last gets a gradient of 0
        return attach(x, sources, lambda g: [*adjoint(g), g.new_zeros(())], self.conditions.terms.checks)

    def pull_back(self, gradient: Tensor) -> list[Tensor]:
        """The gradients in the stationarity, in the arguments, and in the bounds and projections that those meet."""
        linear, count, flat = self.linear, len(self.linear.of_y), flat_host(gradient)
        v, w = math.nan * linear.of_x, math.nan * linear.of_y
        if np.isfinite(flat).all():
            with single_threaded_blas():
                v, w = self._solve(linear.of_x * flat)
        s = w[:count] + linear.jacobian.B @ v
        return [self.space.flat(each) for each in (-linear.of_x * v, -linear.of_y * w[:count], linear.of_y * s)]

    def _solve(self, gradient: ndarray) -> tuple[ndarray, ndarray]:
        linear, terms, normals = self.linear, self.conditions.terms, self.normals
        jacobian, count = linear.jacobian.transposed, len(linear.of_y)
        accuracy, v, w = ROUNDING + self.space.data_eps + terms.noise, 0 * gradient, np.zeros(count)
        allowed = MARGIN * max(RIDGE, self.space.data_eps, self.conditions.terms.noise)
        a, b = gradient, w
        if self.parted:  # the second solve changes nothing, unless these alone leave x freer than it is
            v, w, left = (system := System(jacobian, self.parted)).solve(a, b, accuracy, is_thorough=True)
            if left > allowed and not system.is_factored:
                raise NoDerivative(ILL_CONDITIONED + TIED)
            a, b = a - jacobian.H @ v - jacobian.B.T @ w, self.parted(s := w + jacobian.K @ v) - normals(s)
            if (share := math.hypot(norm(a), norm(normals(b))) / (norm(gradient) or 1.0)) <= accuracy:
                return v, w
            accuracy, allowed = accuracy / share, allowed / share
        for _ in range(STEPS):
            system = System(jacobian, normals)
            found: Solved = system.solve(a, np.r_[b, np.zeros(normals.size - count)], accuracy, is_thorough=True)
            if not terms.families or norm(v + found.v) <= RIDGE * norm(gradient):
                break
            members = terms.members_across(linear.found.point.x, linear.of_x * (v + found.v), self.conditions.size)
            if not members.shape[0]:
                break
            members = members.multiply(linear.of_x / np.median(linear.of_x)).tocsr()
            jacobian, normals = jacobian.with_rows(members), normals.with_rows(members.shape[0])
        else:
            raise NoDerivative(ENDLESS)
        if not found.left <= allowed:
            reason = NOT_UNIQUE if system.is_factored else ILL_CONDITIONED + NOT_UNIQUE
            raise NoDerivative(f"{reason} (the linear system was solved only to {found.left:.0e})")
        return v + found.v, w + found.w[:count]

    def _identify(self) -> None:
        """The active set, and with a graph what each argument meets there."""
        linear, conditions, size = self.linear, self.conditions, len(self.linear.of_x)
        unmet = peak(np.maximum(np.abs(linear.residual(linear.start)) - linear.rounding, 0))
        self.error = MARGIN * linear.rounding[size:] + unmet
        self.normals = linear.normals(linear.start, error=self.error)
        (intervals, span), y = linear.blocks.parts[0], linear.found.y
        at_upper = torch.from_numpy(intervals.upper - linear.c[span] * y[span] < -intervals.lower).to(self.space.device)
        parts = [conditions.upper.where(at_upper, conditions.lower)]
        for own, span in linear.blocks.of_kind(Projection):
            parts.append(own.project(own.outside(0.0, y[span], linear.c[span])).flatten())
        nearest = torch.nn.functional.pad(torch.cat(parts), (0, len(y) - len(linear.found.point.y)))
        is_used = np.ones(len(y), dtype=bool)
        is_used[: intervals.size] = self.normals(np.ones(len(y)))[: intervals.size]
        self.nearest = nearest.where(torch.from_numpy(is_used).to(self.space.device), 0.0)

    def _break_ties(self) -> None:
        linear, found, size = self.linear, self.linear.found, len(self.linear.of_x)
        pull = seeded_change([found.arguments - self.nearest], found.leaf, self._is_dependent)
        if pull is None or self._can_follow(self.normals, offsets := self.normals(linear.of_y * flat_host(pull[0]))):
            return
        # x then moves by as little as the offsets, while y moves across its whole set. The scales follow that.
        length, force = MARGIN * peak(self.error * (offsets != 0)), peak(linear.start.y) or peak(linear.terms[:size])
        length, force = length or 1.0, force or 1.0
        root = math.sqrt(length / force)
        offsets = offsets / peak(offsets)
        tiny = Linearization(found, linear.unscaled, linear.of_x * root, linear.of_y / root, offsets * length / root)
        at, penalty = tiny.start, 1 / MARGIN
        while penalty > EPS**0.5:
            before, at = at, tiny.proximal_step(at, penalty)
            moved = Iterate(at.dx * root, at.y / root)
            met = (offsets * length - penalty * (at.y - before.y) * root) * 1.0
            parted = Linearization(found, linear.unscaled, linear.of_x, linear.of_y, met)
            self.parted = parted.normals(moved)
            is_stationary = penalty * peak(at.dx - before.dx) <= MARGIN * EPS**0.5 * force * root
            if is_stationary and self._can_follow(self.parted, offsets):
                self.linear = refine(
                    self.conditions, self.conditions.evaluate(parted.point(moved)._replace(x=found.point.x)), linear
                )
                self._identify()
                return
            if (
                peak(moved.y) > MARGIN**2 * force
            ):  # no x meets the changed constraints, so there is no derivative in them
                return
            penalty /= MARGIN**0.5
        raise NoDerivative(TIED)

    def _is_dependent(self) -> bool:
        return not self._can_follow(self.normals, signs(self.normals.size))

    def _can_follow(self, normals: Normals, offsets: ndarray) -> bool:
        """Whether x can keep these active under such a change of the arguments."""
        allowed, zeros = MARGIN * max(RIDGE, self.space.data_eps, self.conditions.terms.noise), 0 * self.linear.of_x
        if not self.normals.size:
            return True
        return System(self.linear.jacobian, normals).solve(zeros, offsets, allowed, is_thorough=True).left <= allowed


def _with_members(conditions: Conditions, found: Evaluation) -> tuple[Conditions, Linearization]:
    """Refined. A family's members that had no multiplier join the conditions once x violates them."""
    for _ in range(STEPS):
        linear = refine(conditions, found)
        if not conditions.terms.add_violated(linear.found.point.x):
            return conditions, linear
        old = conditions
        conditions = Conditions(old.field, old.terms, old.size, old.reach, old.reads_kinks)
        found = conditions.evaluate(conditions.start)
    raise NoDerivative(ENDLESS)
