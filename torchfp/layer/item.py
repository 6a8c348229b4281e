"""The derivative of one item's projection where there are operators besides dense rows, boxes and balls."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfp.layer.conditions import Conditions, Field, Stratum
from torchfp.layer.forward import Failure, Solved, is_lone_set, solve_item
from torchfp.layer.implicit import attach, leaves_of, refusing, unchanged
from torchfp.layer.settling import Linearization, NoDerivative, settle
from torchfp.layer.terms import Limits, Terms
from torchfp.operators import ConvexSet, Sublevel
from torchfp.operators.views import View
from torchfp.structure.batch import Batch
from torchfp.structure.reading import SHORTEST_LENGTH
from torchfp.structure.space import Space, runs_user_code
from torchfp.tensors import norm


def attached(item: Batch, solved: Solved, tol: float) -> Tensor:
    """The projection, with a graph to the point and to every tensor of the constraints."""
    first = item.others[0](int(item.numbers)) if item.others else None
    if is_lone_set(item) and isinstance(first, ConvexSet):
        point = item.argument(item.points)
        with torch.no_grad():
            derivative = first.linearize(point)[1]
        residuals = [item.points, first(point).reshape(1, -1).double()]
        checks = [unchanged(first, lambda: first(point))] if runs_user_code(first) else []
        return attach(solved.answer.x, residuals, lambda g: [derivative(g.to(item.dtype)).double(), g], checks)
    try:
        return _Projection(item, solved, tol, follows_sublevels=True).attached()
    except NoDerivative:  # as at a kink that cannot be read
        return _Projection(item, solved, tol, follows_sublevels=False).attached()


class _Projection:
    """What the conditions cannot describe is a black box, whose force they take as a constant."""

    def __init__(self, item: Batch, solved: Solved, tol: float, follows_sublevels: bool) -> None:
        self.item, self.x, self.tol, self.number = item, solved.answer.x, tol, int(item.numbers)
        self.follows_sublevels, self.scale = follows_sublevels, max(norm(item.points), norm(self.x)) or 1.0
        self.conditions = self._conditions(item, solved)
        self.has_black_box = any(own.is_black_box for own in self.conditions.terms.unknown)
        if self.has_black_box:
            field, rest = self.conditions.field.function, self.conditions.unbalanced()
            self.conditions.field = Field(lambda x: field(x) - rest)
            point = item.argument(item.points).detach()
            for leaf in filter(runs_user_code, (other(self.number) for other in item.others)):  # backward solves again
                self.conditions.terms.checks.append(unchanged(leaf, partial(leaf, point)))

    def attached(self) -> Tensor:
        x, conditions = self.x[0], self.conditions
        if not self.item.points.requires_grad:
            ours, *sources = conditions.sources()
            if all(leaf is ours for leaf in leaves_of(sources)):
                return self.x
        if any(conditions.formulas):  # they may have kinks, whose forces no solver tells
            self.linearization = settle(conditions, self.tol, goal=self.tol)
        else:
            stratum = Stratum(conditions, x, conditions.reach)
            self.linearization = Linearization(stratum, x, stratum.y)
        x = self.linearization.attached(x, self._adjoint)
        for own in self.conditions.terms.unknown:
            if own.is_pressed and own.tensors:
                x = x + refusing(0 * self.x[0], own.tensors, f"item {self.number} {own.complaint}")
        return x[None]

    def _adjoint(self, gradient: Tensor) -> list[Tensor]:
        along = None
        if self.has_black_box and 0 < norm(gradient) < math.inf:
            along, of_black_boxes = self._differences(gradient)
            gradient = gradient - of_black_boxes
        try:
            of_residual, of_bounds = self.linearization.solve_adjoint(gradient)
        except (NoDerivative, FloatingPointError) as reason:
            raise RuntimeError(f"item {self.number} has no reliable derivative: {reason}") from None
        if along is not None:
            of_residual[: len(along)] = -along
        return [of_residual, of_bounds]

    def _differences(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """How x and the black boxes' force change as the gradient pulls at it.

        The derivative of x in such a pull is symmetric, so these two solves give the product that backward needs.
        """
        item = self.item
        move = gradient if item.whitening is None else item.whitening[0] @ gradient @ item.whitening[0]
        step, ends = self.tol**0.5 * self.scale / norm(move), []
        for sign in (1, -1):
            moved = replace(item, points=item.points + sign * step * move)
            solved = solve_item(moved, self.tol)
            if isinstance(solved, Failure):
                raise RuntimeError(
                    f"item {self.number} has no derivative: it needs the projection of a nearby point, "
                    f"which ended as {solved.status}. {solved.message}"
                )
            ends.append(torch.stack([solved.answer.x[0], -self._conditions(moved, solved).unbalanced()]))
        along, of_black_boxes = (ends[0] - ends[1]) / (2 * step)
        return along, of_black_boxes

    def _conditions(self, item: Batch, solved: Solved) -> Conditions:
        answer, like = solved.answer, item.argument(solved.answer.x)
        x, view = answer.x[0], View.whole(like, is_for_layer=True)
        size = max(x.abs().max().item(), SHORTEST_LENGTH * self.scale)  # an x of 0 comes with the point's rounding
        terms = Terms(Space(like), x, self.tol**0.5 * size)
        terms.add_bounds(item.floor[0], item.ceiling[0], answer.bounds[0])
        for block, y in zip(item.blocks, answer.rows[0].split(item.row_counts), strict=True):
            terms.limits.append(Limits(block.A[0].mv, block.lower[0], block.upper[0], y))
        if (is_ball := item.radii[0] < math.inf).any():  # squared, since a norm has no derivative at the center
            centers, radii = item.centers[0, is_ball], item.radii[0, is_ball]
            y = answer.balls[0, is_ball] / (2 * radii.detach())
            terms.limits.append(Limits(lambda x: (x - centers).square().sum(dim=1), y - math.inf, radii**2, y))
        for other, multiplier in zip(item.others, solved.multipliers, strict=True):
            leaf = other(self.number)
            if isinstance(leaf, Sublevel) and not self.follows_sublevels:
                terms.add_unknown(leaf, multiplier, "Sublevel")
            else:
                terms.add(view, leaf, multiplier)
        field = Field(lambda x: item.weighted(x - item.points)[0])
        reads_kinks = not any(own.is_black_box for own in terms.unknown)  # their forces could not be told apart
        return Conditions(field, terms, size, max(answer.precision.item(), self.tol * min(size, 1.0)), reads_kinks)
