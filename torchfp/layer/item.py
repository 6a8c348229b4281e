"""The projection of one item that the kernel leaves: by a set's closed form, or else as a problem for `solve`."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfp.evidence.projections import contradiction, is_own_projection
from torchfp.inputs.tensors import entry_name, norm
from torchfp.layer.adjoint import Derivative
from torchfp.layer.conditions import FieldFunction, KktConditions, NoDerivative
from torchfp.layer.implicit import attach, refusing, unchanged
from torchfp.layer.refinement import NOT_CONVERGED
from torchfp.layer.sets import SetBlock
from torchfp.layer.terms import ConstraintTerms
from torchfp.operators import Ball, Box, ConvexSet, Operator, Slabs
from torchfp.operators.views import View
from torchfp.problems import NearestPoint, Problem, QuadraticProgram
from torchfp.solvers import Status, solve
from torchfp.structure.batch import Batch
from torchfp.structure.reading import SHORTEST_LENGTH
from torchfp.structure.space import Space, runs_user_code


class ItemFailure(Exception):
    """An item has no verified projection. The arguments are its status and the reason."""


def projected_alone(item: Batch, tol: float) -> Tensor:
    """The flat projection of a batch of one, with a graph."""
    point = item.argument(item.points)
    if not point.isfinite().all():
        entry, index = entry_name("point", ~point.isfinite())
        raise ItemFailure(Status.DIVERGED, f"Its {entry} is {point[index].item()}, but must be finite.")
    if reason := contradiction(item):
        raise ItemFailure(Status.INFEASIBLE, reason)
    is_lone = len(item.others) == 1 and not (item.blocks or item.radii.numel() or len(item.bounded))
    if is_lone and item.metric is None and isinstance(only := item.others[0](int(item.numbers)), ConvexSet):
        return _on_one_set(item, only, tol)
    x, multipliers = _solved(item, tol)
    if not torch.is_grad_enabled():
        return x
    for follows_sublevels in True, False:  # one may have a kink that cannot be read
        projection = _ItemProjection(item, x, multipliers, tol, follows_sublevels)
        try:
            return projection.attached()
        except NoDerivative as reason:
            message = str(reason)
    return refusing(x, projection.conditions.sources, message)


def _on_one_set(item: Batch, op: ConvexSet, tol: float) -> Tensor:
    point, name = item.argument(item.points), type(op).__name__
    block, zeros = SetBlock(op, point.double(), Space(point)), item.points.new_zeros(item.size)
    project = partial(block.nearest, zeros)
    x = (nearest := project()).detach()
    if not x.isfinite().all():
        raise ItemFailure(Status.DIVERGED, f"The {name} returned non-finite values.")
    if not is_own_projection(op, point, item.argument(x), tol):
        raise ItemFailure(Status.STALLED, f"The {name} moves its own value, so it is not an exact projection.")
    if not torch.is_grad_enabled():
        return x
    normal = block.derivative(*[zeros] * 4)

    def adjoint(gradient: Tensor) -> list[Tensor]:
        return [gradient - normal(gradient[None])[0], gradient]

    return attach(x, [item.points[0], nearest], adjoint, [unchanged(op, project)] if runs_user_code(op) else [])


@torch.no_grad()
def _solved(item: Batch, tol: float) -> tuple[Tensor, list[Any]]:
    """The flat x and the multipliers of `_operators` from the default solver, whose `solved` is the verification."""
    problem: Problem = NearestPoint(point := item.argument(item.points), _operators(item, item.dtype))
    if item.metric is not None:
        linear = -item.argument(item.weighted(item.points))
        problem = QuadraticProgram(item.metric[0].to(item.dtype), linear, problem.constraints)
    result = solve(problem, point, tol=tol)
    if result.status == Status.INFEASIBLE:
        raise ItemFailure(result.status, "Its constraints do not meet.")
    if result.status != Status.SOLVED or result.multipliers is None:
        # The solver counts the constraints as they were regrouped here, which is not the user's order.
        raise ItemFailure(result.status, re.sub(r"Constraint \d+", "One of its constraints", result.message))
    return result.x.double().flatten(), result.multipliers


def _operators(item: Batch, dtype: torch.dtype) -> list[Operator]:
    """The constraints of a batch of one, with their graph."""
    floor, ceiling, *centers = (
        own.reshape(item.shape).to(dtype) for own in (item.floor, item.ceiling, *item.centers[0])
    )
    return [
        Box(floor, ceiling),
        *(Slabs(*(part[0].to(dtype) for part in block)) for block in item.blocks),
        *(Ball(*own) for own in zip(centers, item.radii[0], strict=True) if own[1] < math.inf),
        *(other(int(item.numbers)) for other in item.others),
    ]


class _ItemProjection:
    """The KKT conditions of a projection. They take the `normal` of all black boxes together as a constant."""

    def __init__(self, item: Batch, x: Tensor, multipliers: list[Any], tol: float, follows_sublevels: bool) -> None:
        self.item, self.x, self.tol = item, x, tol
        self.scale, point = max(norm(item.points), norm(x)) or 1.0, item.argument(item.points)
        size = max(x.abs().max().item(), SHORTEST_LENGTH * self.scale)  # an x of 0 comes with the point's rounding
        operators, view = _operators(item, torch.float64), View.whole(item.argument(x), is_for_layer=True)
        terms = ConstraintTerms(view, x, size, tol, operators, multipliers, follows_sublevels)
        self.normal = 0 * x
        field = FieldFunction(lambda x: item.weighted(x - item.points)[0] + self.normal)
        # The multipliers of kinks could not be told from that of a black box.
        name, reads_kinks = f"item {int(item.numbers)}", not terms.has_black_box
        self.conditions = KktConditions(field, terms, tol * min(size, 1.0), name, reads_kinks)
        if terms.has_black_box:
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
        terms = self.conditions.terms
        if not (terms.has_black_box and 0 < norm(gradient) < math.inf):
            return self.derivative.pull_back(gradient)
        item = self.item
        move = gradient if item.whitening is None else item.whitening[0] @ gradient @ item.whitening[0]
        step = self.tol**0.5 * self.scale / norm(move)
        moved = (replace(item, points=item.points + own * move) for own in (step, -step))
        try:
            ahead, behind = (
                _ItemProjection(own, *_solved(own, self.tol), self.tol, terms.follows_sublevels) for own in moved
            )
        except ItemFailure as failure:
            reason = "it needs the projection of a nearby point, which ended as {}. {}".format(*failure.args)
            raise self.conditions.refusal(reason) from None
        of_normal = (ahead.normal - behind.normal) / (2 * step)
        return [(behind.x - ahead.x) / (2 * step), *self.derivative.pull_back(gradient - of_normal)[1:]]
