"""Finding the projections: the batched kernel where it fits, and the default solver for every other item."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp.evidence.projections import ROUNDING, are_verified, contradiction, is_own_projection
from torchfp.inputs.tensors import entry_name, to_host
from torchfp.kernels.batched import project_batch
from torchfp.linalg.arrays import EPS
from torchfp.operators import Ball, Box, ConvexSet, Operator, Slabs
from torchfp.problems import NearestPoint, Problem, QuadraticProgram
from torchfp.solvers import Status, solve
from torchfp.solvers.active_cuts.inner_tolerance import MARGIN
from torchfp.structure.batch import Batch, Projections, lengths, side_by_side, vecmat

_KERNEL_WORK = 1e8  # rows × size × pivots; beyond it the default solver's working set pays
_CHUNK_ENTRIES = 2**23  # bounds the copy of matrices that differ by item

_ON_IT = 4  # eps: how far from a constraint the rounding of x can leave a point that lies on it


class ItemFailure(NamedTuple):
    status: Status
    message: str


class ItemAnswer(NamedTuple):
    x: Tensor  # flat
    multipliers: list[Any]  # of `operators_of`, as the default solver gives them


@torch.no_grad()
def find(batch: Batch, tol: float) -> tuple[Projections, dict[int, list[Any]], dict[int, ItemFailure]]:
    """The answers; by item, the multipliers that the default solver found; and the items that have no answer."""
    answer, multipliers, failures = None, {}, {}
    pending, verified = batch.numbers, torch.zeros_like(batch.numbers, dtype=torch.bool)
    # Rows that repeat others up to float32's rounding must count as repeats, or they cut the set anywhere. Far
    # from the set that leniency is too much for tol, and those items are done again without it.
    for eps in sorted({batch.eps, EPS}, reverse=True) if _suits_kernel(batch) else ():
        for items in pending.split(chunk_size(batch)) if len(pending) else ():
            part = batch if len(items) == len(batch) else batch[items]
            found = by_kernel(part, eps)
            if part is batch:
                answer, verified = found, are_verified(part, found, tol)
            else:
                (answer := answer or Projections.blank(batch)).put(items, found)
                verified[items] = are_verified(part, found, tol)
        pending = (~verified).nonzero()[:, 0]
    answer = answer or Projections.blank(batch)
    for item in pending.tolist():
        outcome = solve_item(batch[item : item + 1], tol)
        if isinstance(outcome, ItemFailure):
            failures[item] = outcome
        else:
            answer.x[item], multipliers[item] = outcome
            answer.precision[item] = max(MARGIN * tol, _ON_IT * torch.finfo(batch.dtype).eps) * outcome.x.abs().max()
    return answer, multipliers, failures


@torch.no_grad()
def solve_item(item: Batch, tol: float) -> ItemAnswer | ItemFailure:
    """Project a batch of one with the default solver, whose `solved` is the verification."""
    point = item.argument(item.points)
    if not point.isfinite().all():
        entry, index = entry_name("point", ~point.isfinite())
        return ItemFailure(Status.DIVERGED, f"Its {entry} is {point[index].item()}, but must be finite.")
    if reason := contradiction(item):
        return ItemFailure(Status.INFEASIBLE, reason)
    if is_lone_set(item) and isinstance(only := item.others[0](int(item.numbers)), ConvexSet):
        return _on_one_set(point, only, tol)
    problem: Problem = NearestPoint(point, operators_of(item, item.dtype))
    if item.metric is not None:
        problem = QuadraticProgram(
            item.metric[0].to(item.dtype), -item.argument(item.weighted(item.points)), problem.constraints
        )
    result = solve(problem, point, tol=tol)
    if result.status == Status.INFEASIBLE:
        return ItemFailure(result.status, "Its constraints do not meet.")
    if result.status != Status.SOLVED or result.multipliers is None:
        # The solver counts the constraints as they were regrouped here, which is not the user's order.
        return ItemFailure(result.status, re.sub(r"Constraint \d+", "One of its constraints", result.message))
    return ItemAnswer(result.x.double().flatten(), result.multipliers)


def operators_of(item: Batch, dtype: torch.dtype) -> list[Operator]:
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


def is_lone_set(batch: Batch) -> bool:
    is_alone = len(batch.others) == 1 and not (batch.blocks or batch.radii.shape[1] or len(batch.bounded))
    return is_alone and batch.metric is None


def _on_one_set(point: Tensor, convex_set: ConvexSet, tol: float) -> ItemAnswer | ItemFailure:
    x, name = convex_set(point), type(convex_set).__name__
    if not x.isfinite().all():
        return ItemFailure(Status.DIVERGED, f"The {name} returned non-finite values.")
    if not is_own_projection(convex_set, point, x, tol):
        return ItemFailure(Status.STALLED, f"The {name} moves its own value, so it is not an exact projection.")
    return ItemAnswer(x.double().flatten(), [])


def _suits_kernel(batch: Batch) -> bool:
    """In a metric, a ball's curvature is no multiple of the Hessian, as the kernel needs it to be."""
    if batch.others or (batch.metric is not None and batch.radii.shape[1]):
        return False
    rows = sum(batch.row_counts) + batch.radii.shape[1]
    rows += len(batch.bounded) if rows or batch.metric is not None else 0
    return rows * batch.size * min(rows, batch.size) <= _KERNEL_WORK


def chunk_size(batch: Batch) -> int:
    if all(len(block.A) == 1 for block in batch.blocks):
        return len(batch)
    return max(1, _CHUNK_ENTRIES // ((sum(batch.row_counts) + len(batch.bounded)) * batch.size))


def by_kernel(batch: Batch, eps: float) -> Projections:
    points, bounded, W = batch.points, batch.bounded, batch.whitening
    if not (batch.blocks or batch.radii.shape[1]) and (W is None or not len(bounded)):
        x = points.clamp(batch.floor, batch.ceiling)
        return Projections.blank(batch)._replace(x=x, bounds=points - x)
    blocks: list[tuple[Tensor, ...]] = [*batch.blocks]
    if len(bounded) or not blocks:
        axes = points.new_zeros(1, len(bounded), batch.size).scatter_(2, bounded[None, :, None], 1.0)
        blocks.append((axes, batch.floor[:, bounded], batch.ceiling[:, bounded]))
    A, lower, upper = (side_by_side(parts) for parts in zip(*blocks, strict=True))
    targets = points
    if W is not None:  # in whitened coordinates the norm is the plain one
        targets = vecmat(batch.weighted(points), W.mT)
        targets += vecmat(batch.weighted(points - vecmat(targets, W)), W.mT)  # W inverts a factor only to rounding
    parts = (targets, A, lower, upper, A[:0] if W is None else W, batch.centers, batch.radii)
    x, y = (torch.from_numpy(array).to(points.device) for array in project_batch(list(map(to_host, parts)), eps))
    x = x if W is None else points + vecmat(x - targets, W)
    of_rows, of_bounded, of_balls = y.split([sum(batch.row_counts), len(bounded), batch.radii.shape[1]], dim=1)
    of_bounds = torch.zeros_like(x)
    precision = ((ROUNDING + eps) * lengths(x) + ROUNDING * lengths(targets))[:, None]
    if len(bounded):
        of_bounds[:, bounded], x = of_bounded, x.clamp(batch.floor, batch.ceiling)
    return Projections(x, of_rows, of_bounds, of_balls, precision)
