"""The answers of a batch: found, polished to rounding, verified, and differentiated."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfp.evidence.batches import are_solved
from torchfp.layer.implicit import attach, seeded_change
from torchfp.layer.instances import Instances
from torchfp.layer.linearization import MARGIN, RIDGE, STEPS, TENTH, line_search
from torchfp.layer.matrices import signs
from torchfp.layer.stacked import PENALTY, BatchLinearization, projected
from torchfp.structure.batch import lengths, vecmat

_NEWTON_STEPS = 6


def approximated(items: Instances, uses_kernel: bool) -> BatchLinearization:
    """The conditions near each item's solution, if it has one, by sequential quadratic programming.

    The kernel solves each subproblem, or else one step of the method of multipliers stands for that.
    """
    linear = items.linearized(items.start)
    for turn in range(STEPS):
        penalty = max(TENTH ** (turn + 1), PENALTY)
        noise = linear.x.abs() if items.form.cones else 0.0  # a cone's prox adds du to u
        step, y = linear.pivoted() if uses_kernel else linear.proximal_step(linear.start, penalty, noise)
        if not items.form.is_quadratic:
            slopes = -(linear.jacobian.H @ step) - penalty * step / linear.of_x**2
            far = step * (linear.excess > MARGIN**2)[:, None]  # for the others, a line search would see only rounding
            step = step - far + line_search(lambda z: items.evaluate(z, y).gradient, linear.x, far, slopes)  # noqa: B023
        linear = items.linearized(items.moved(linear.x + step, y))
        if (uses_kernel and items.form.is_quadratic) or not (linear.excess > MARGIN**2).any():
            break
    return linear


class Polished:
    """Newton's method on the KKT conditions, whose last system also gives the error estimate and the derivative.

    Everything that x lies on is active, with or without a multiplier. That is right wherever a derivative exists.
    An item `is_good` if it `is_verified`, its x is unique, and no learned tensor can part dependent active rows.
    """

    @torch.no_grad()
    def __init__(self, items: Instances, uses_kernel: bool, tol: float, eps: float) -> None:
        form, linear = items.form, approximated(items, uses_kernel)
        for _ in range(_NEWTON_STEPS):
            if not (linear.excess > 1).any():
                break
            v, w = linear.polishing_step()
            linear = items.linearized(items.moved(linear.x + v, linear.y + w))
        self.items, self.linear, (H, _, K), change = items, linear, linear.jacobian, linear.change
        residual, misses = linear.gradient + K.T @ change, linear.c * change
        is_unique: Any = True
        # The rows of a strictly convex quadratic program need no system: Newton's step has a bound.
        self.whitening = W = H.whitening if uses_kernel and form.is_quadratic else None
        if W is None:  # x is unique if the system can be solved for any right side in x
            a = pad(signs(linear.x[:, : form.entries]), (0, form.size - form.entries)) / linear.of_x
            step, is_unique = linear.polishing_step()[0], linear.system.solve(a, 0 * change)[2]
        else:
            step = lengths(vecmat(residual, W.mT))[:, None] * lengths(W.mT)
        # With 0 for the objective, only rounding may be left of the gap.
        evidence = linear.x, residual, linear.y + change, misses, linear.c * linear.error, step, step.new_zeros(())
        self.is_verified = are_solved(H.entries, K.entries, *evidence, tol, eps) & self._is_convex()
        self.is_good = self.is_verified & is_unique
        if items.with_graph:
            with torch.enable_grad():
                self.graph = graph = items.with_graph_at(linear.x, linear.y)
                self.offsets = [] if form.has_fixed_offsets else [items.offsets(linear, graph.u)]
                pull = seeded_change(self.offsets, graph.z)
            if pull is not None:
                self.is_good &= linear.system.solve(0 * step, linear.system.N @ (pull[0] / linear.system.c))[2]

    def attached(self) -> Tensor:
        """x, with a graph to the parameters."""
        items = self.items
        x = self.linear.x[:, : items.form.entries]
        if not items.with_graph:
            return x
        idle = [each for each in items.parameters if each.requires_grad]
        sources = [self.graph.gradient, self.graph.weights, *self.offsets, *idle]
        return attach(x, sources, partial(self._adjoint, idle))

    def _adjoint(self, idle: list[Tensor], gradient: Tensor) -> list[Tensor | None]:
        form, rows = self.items.form, self.linear.blocks[0]
        v, w = self._solve(pad(gradient, (0, form.size - form.entries)))
        of_weights = None
        if self.graph.weights.requires_grad:  # beyond its kink, a row's multiplier is its weight with a sign
            sides = (rows.lower.sign() + rows.upper.sign()) / 2
            of_weights = sides[:, : form.kinks] * (self.linear.jacobian.K @ v)[:, : form.kinks]
        return [-v, of_weights, *(-w for _ in self.offsets), *map(torch.zeros_like, idle)]

    def _solve(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """v and w of the adjoint system. With a whitening, that is a projection on the active rows."""
        linear = self.linear
        if self.whitening is not None:
            N = linear.blocks[0].derivative(0.0, linear.y, linear.c, linear.error)
            room = 1 / N(1.0) - 1  # 0 on the active rows, and infinite on the others
            v, w = projected(a, linear.jacobian.K.entries, -room, room, room[:, :0], self.whitening)
            if not v.isnan().any():
                return v, w
        v, w, is_solved = linear.system.solve(a, 0 * linear.y, adjoint=True)
        if (is_lost := ~is_solved & a.isfinite().all(1)).any():
            raise refusal(self.items.numbers[is_lost], "its active constraints are too nearly dependent")
        return v, w

    def _is_convex(self) -> Tensor:
        """Whether the Lagrangian is convex: by its Hessian at x, and unless that is constant by a few secants."""
        linear, items, x = self.linear, self.items, self.linear.x
        is_convex = linear.jacobian.H.is_semidefinite & (items.caps >= 0).all(1)
        if not items.form.is_quadratic:
            size, squares = x.abs().amax(1, True).clamp(min=1), linear.terms[:, : x.shape[1]].square()
            moves = (sign * size * TENTH ** (k - 1) * signs(x, k) for k in (0, 1, 2) for sign in (1, -1))
            for z in items.start.z, 0 * x, *(x + move for move in moves):
                there = items.evaluate(z.clamp(items.floor, items.ceiling), linear.y)
                terms = (there.gradient - linear.gradient) * (there.z - x)
                is_convex &= ~(terms.sum(1) < -MARGIN * RIDGE * (terms.abs() + squares).sum(1))
        return is_convex


def refusal(numbers: Tensor, reason: str) -> RuntimeError:
    return RuntimeError(f"item {int(numbers[0])} has no reliable derivative: {reason}")
