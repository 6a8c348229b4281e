"""The derivative of one item's projection where there are operators besides dense rows, boxes and balls."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.tensors import flat_host, norm
from torchfp.layer.adjoint import Derivative
from torchfp.layer.conditions import FieldFunction, KktConditions, NoDerivative
from torchfp.layer.forward import ItemFailure, is_lone_set, operators_of, solve_item
from torchfp.layer.implicit import attach, refusing, unchanged
from torchfp.layer.prox import SetBlock
from torchfp.layer.refinement import NOT_CONVERGED
from torchfp.layer.terms import ConstraintTerms
from torchfp.operators import ConvexSet
from torchfp.operators.views import View
from torchfp.structure.batch import Batch
from torchfp.structure.reading import SHORTEST_LENGTH
from torchfp.structure.space import Space, runs_user_code


def attached(item: Batch, x: Tensor, multipliers: list[Any], tol: float) -> Tensor:
    """The flat projection x, with a graph to the point and to every tensor of the constraints."""
    if is_lone_set(item) and isinstance(only := item.others[0](int(item.numbers)), ConvexSet):
        return _on_one_set(item, only, x)
    for follows_sublevels in True, False:  # one may have a kink that cannot be read
        projection = _ItemProjection(item, x, multipliers, tol, follows_sublevels)
        try:
            return projection.attached()
        except NoDerivative as reason:
            message = str(reason)
    return refusing(x, projection.conditions.sources, message)


def _on_one_set(item: Batch, op: ConvexSet, x: Tensor) -> Tensor:
    point = item.argument(item.points)
    block = SetBlock(op, point.double(), space := Space(point))
    normal, project = block.derivative(*np.zeros((4, space.size))), partial(block.nearest, 0 * flat_host(x), 0.0)

    def adjoint(gradient: Tensor) -> list[Tensor]:
        return [gradient - space.flat(normal(flat_host(gradient)[None])), gradient]

    return attach(x, [item.points[0], project()], adjoint, [unchanged(op, project)] if runs_user_code(op) else [])


class _ItemProjection:
    """What the conditions cannot describe is a black box, whose normal they take as a constant."""

    def __init__(self, item: Batch, x: Tensor, multipliers: list[Any], tol: float, follows_sublevels: bool) -> None:
        self.item, self.x, self.tol, self.follows_sublevels = item, x, tol, follows_sublevels
        self.scale, point = max(norm(item.points), norm(x)) or 1.0, item.argument(item.points)
        size = max(x.abs().max().item(), SHORTEST_LENGTH * self.scale)  # an x of 0 comes with the point's rounding
        operators, view = operators_of(item, torch.float64), View.whole(item.argument(x), is_for_layer=True)
        terms = ConstraintTerms(Space(view.like), x, size, tol, follows_sublevels)
        for operator, multiplier in zip(operators, multipliers, strict=True):
            terms.add(view, operator, multiplier)
        self.has_black_box, self.normal = any(own.is_black_box for own in terms.unknown), 0 * x
        field, name = (
            FieldFunction(lambda x: item.weighted(x - item.points)[0] + self.normal),
            f"item {int(item.numbers)}",
        )
        # The multipliers of kinks could not be told from that of a black box.
        self.conditions = KktConditions(field, terms, tol * min(size, 1.0), name, reads_kinks=not self.has_black_box)
        if self.has_black_box:
            self.normal = -self.conditions.start.stationarity.detach()
            del self.conditions.start
            terms.checks += [unchanged(own, partial(own, point)) for own in filter(runs_user_code, operators)]

    def attached(self) -> Tensor:
        conditions = self.conditions
        if not conditions.is_learned:
            return self.x
        self.derivative = Derivative(conditions)
        if norm(self.derivative.x - self.x) > conditions.terms.reach:  # it may have crossed a row that was left out
            raise conditions.refusal(NOT_CONVERGED)
        x = self.derivative.attached(self.x, self._adjoint)
        for own in conditions.terms.unknown:
            if own.has_multiplier and own.tensors:
                x = x + refusing(0 * self.x, own.tensors, f"{conditions.name} {own.complaint}")
        return x

    def _adjoint(self, gradient: Tensor) -> list[Tensor]:
        """With a black box, two more solves tell how x and its normal change as the point moves along the gradient.

        The Jacobian of a projection is symmetric, so that is the product which backward needs.
        """
        if not (self.has_black_box and 0 < norm(gradient) < math.inf):
            return self.derivative.pull_back(gradient)
        item = self.item
        move = gradient if item.whitening is None else item.whitening[0] @ gradient @ item.whitening[0]
        step, ends = self.tol**0.5 * self.scale / norm(move), []
        for sign in (1, -1):
            solved = solve_item(moved := replace(item, points=item.points + sign * step * move), self.tol)
            if isinstance(solved, ItemFailure):
                reason = f"it needs the projection of a nearby point, which ended as {solved.status}. {solved.message}"
                raise self.conditions.refusal(reason)
            ends.append(
                torch.stack([solved.x, _ItemProjection(moved, *solved, self.tol, self.follows_sublevels).normal])
            )
        along, of_normal = (ends[0] - ends[1]) / (2 * step)
        return [-along, *self.derivative.pull_back(gradient - of_normal)[1:]]
