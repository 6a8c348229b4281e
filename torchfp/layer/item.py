"""The derivative of one item's projection where there are operators besides dense rows, boxes and balls."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfp.layer.adjoint import Derivative
from torchfp.layer.conditions import Conditions, Field
from torchfp.layer.forward import Failure, Solved, is_lone_set, solve_item
from torchfp.layer.implicit import attach, leaves_of, refusing, unchanged
from torchfp.layer.prox import Projection
from torchfp.layer.refinement import NOT_CONVERGED, NoDerivative
from torchfp.layer.terms import Limits, Terms
from torchfp.operators import ConvexSet, Sublevel
from torchfp.operators.views import View
from torchfp.structure.batch import Batch
from torchfp.structure.reading import SHORTEST_LENGTH
from torchfp.structure.space import Space, runs_user_code
from torchfp.tensors import flat_host, norm


def attached(item: Batch, solved: Solved, tol: float) -> Tensor:
    """The projection, with a graph to the point and to every tensor of the constraints."""
    first = item.others[0](int(item.numbers)) if item.others else None
    if is_lone_set(item) and isinstance(first, ConvexSet):
        return _on_one_set(item, first, solved.answer.x)
    for follows_sublevels in True, False:  # one may have a kink that cannot be read
        projection = _Projection(item, solved, tol, follows_sublevels)
        try:
            return projection.attached()
        except NoDerivative as reason:
            message = f"item {projection.number} has no reliable derivative: {reason}"
    return refusing(solved.answer.x, projection.sources, message)


def _on_one_set(item: Batch, op: ConvexSet, x: Tensor) -> Tensor:
    point = item.argument(item.points)
    block = Projection(op, point.double(), space := Space(point))
    zeros = np.zeros(space.size)
    normal, project = block.derivative(zeros, zeros, zeros, zeros), partial(block.project, block.u)

    def adjoint(gradient: Tensor) -> list[Tensor]:
        return [gradient - space.flat(normal(flat_host(gradient)[None])), gradient]

    checks = [unchanged(op, project)] if runs_user_code(op) else []
    return attach(x, [item.points, project().reshape(1, -1)], adjoint, checks)


class _Projection:
    """What the conditions cannot describe is a black box, whose force they take as a constant."""

    def __init__(self, item: Batch, solved: Solved, tol: float, follows_sublevels: bool) -> None:
        self.item, self.x, self.tol, self.number = item, solved.answer.x, tol, int(item.numbers)
        self.follows_sublevels, self.scale = follows_sublevels, max(norm(item.points), norm(self.x)) or 1.0
        self.conditions = self._conditions(item, solved)
        self.has_black_box = any(own.is_black_box for own in self.conditions.terms.unknown)
        if self.has_black_box:
            field, rest = self.conditions.field.function, _unbalanced(self.conditions)
            self.conditions.field = Field(lambda x: field(x) - rest)
            point = item.argument(item.points).detach()
            for leaf in filter(runs_user_code, (other(self.number) for other in item.others)):  # backward solves again
                self.conditions.terms.checks.append(unchanged(leaf, partial(leaf, point)))

    def attached(self) -> Tensor:
        x, conditions = self.x[0], self.conditions
        self.sources = conditions.sources(start := conditions.evaluate(conditions.start))
        if not self.item.points.requires_grad and all(leaf is start.leaf for leaf in leaves_of(self.sources)):
            return self.x
        self.derivative = Derivative(conditions, start)
        if norm(self.derivative.x - x) > conditions.terms.reach:  # it may have crossed a row that was left out
            raise NoDerivative(NOT_CONVERGED)
        x = self.derivative.attached(x, self._adjoint)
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
            of_stationarity, *others = self.derivative.pull_back(gradient)
        except NoDerivative as reason:
            raise RuntimeError(f"item {self.number} has no reliable derivative: {reason}") from None
        return [of_stationarity if along is None else -along, *others]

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
            ends.append(torch.stack([solved.answer.x[0], -_unbalanced(self._conditions(moved, solved))]))
        along, of_black_boxes = (ends[0] - ends[1]) / (2 * step)
        return along, of_black_boxes

    def _conditions(self, item: Batch, solved: Solved) -> Conditions:
        answer, like = solved.answer, item.argument(solved.answer.x)
        x, view = answer.x[0], View.whole(like, is_for_layer=True)
        size = max(x.abs().max().item(), SHORTEST_LENGTH * self.scale)  # an x of 0 comes with the point's rounding
        terms = Terms(Space(like), x, self.tol**0.5 * size)
        terms.add_bounds(item.floor[0], item.ceiling[0], answer.bounds[0])
        for block, y in zip(item.blocks, answer.rows[0].split(item.row_counts), strict=True):
            (A,), (lower,), (upper,) = block
            near = terms.within_reach(A.detach() @ x, lower, upper, y, 1.0)
            terms.limits.append(Limits(A[near].mv, lower[near], upper[near], y[near]))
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
        return Conditions(field, terms, size, self.tol * min(size, 1.0), reads_kinks)


def _unbalanced(conditions: Conditions) -> Tensor:
    """What the solver's multipliers leave of the field."""
    return conditions.evaluate(conditions.start).stationarity.detach()
