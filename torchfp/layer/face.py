"""The derivative of a batch of the kernel's projections, along the rows, balls and bounds that they lie on.

A constraint is active if it has a multiplier, or holds as an equation to the rounding of its own terms. The kernel
gives multipliers only to independent constraints. If more are active, and tensors can pull them apart, a tiny seeded
change of those tensors tells which of them get the gradient.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfp.evidence.projections import ROUNDING, dual_residuals
from torchfp.kernels.faces import split_batch
from torchfp.layer.implicit import attach, seeded_change
from torchfp.layer.linearization import RIDGE
from torchfp.layer.matrices import run_kernel
from torchfp.layer.pivoting import by_kernel, in_chunks
from torchfp.linalg.arrays import EPS, TINY
from torchfp.structure.batch import Batch, Projections, UnitRows, lengths, side_by_side, vecmat
from torchfp.trace.autodiff import ERROR_GROWTH


def along_faces(batch: Batch, answer: Projections, tol: float) -> Tensor:
    """The projections, with a graph to the points and to the data."""
    x = answer.x
    if not torch.is_grad_enabled():
        return x
    distances = lengths(offsets := x[:, None] - batch.centers)
    ranges = [
        *((block.values(x), block.lower, block.upper) for block in batch.blocks),
        (distances, x.new_tensor(-math.inf), batch.radii),
        (x, batch.floor, batch.ceiling),
    ]
    ys = [*answer.rows.split(batch.row_counts, 1), answer.balls, answer.bounds]
    gaps, slacks, is_held = (torch.cat(own, 1) for own in zip(*map(_gaps, ranges, ys), strict=True))
    is_near = _near(batch, answer, slacks.masked_fill_(is_held, math.inf))
    is_active = is_held | is_near
    if changes := seeded_change([gaps]) if is_near.any() else None:
        answer = _parted(batch, answer, changes[0] * is_active, is_near.any(1), tol)
        is_held = torch.cat(answer[1:], 1).bool()
    distances = distances.detach().clamp(min=TINY)
    normals = offsets.detach() / distances[..., None]

    def adjoint(gradient: Tensor) -> list[Tensor]:
        along, weights = in_chunks(_split, batch, gradient, normals, is_held if changes else is_active)
        if changes:  # this changes nothing, unless those with a multiplier leave x freer than it is
            along, more = in_chunks(_split, batch, batch.weighted(along), normals, is_held | is_active)
            weights += more
        return [along / (1 + (answer.balls / distances).sum(1, keepdim=True)), weights]

    return attach(x, [dual_residuals(batch, answer), gaps], adjoint)


def _gaps(constraint: tuple[Tensor, Tensor, Tensor], y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The nearer bounds less the values, the slacks, and where y is not 0. Of equal bounds, y's sign names one."""
    values, lower, upper = constraint
    above = upper - values
    if not (lower > -math.inf).any():
        return above, above.detach(), y.bool()
    below = values - lower
    return above.where(above - below <= y, -below), above.minimum(below).detach(), y.bool()


@torch.no_grad()
def _near(batch: Batch, answer: Projections, slacks: Tensor) -> Tensor:
    """Whether each slack is within the rounding of its value: that of x in it, and what active rows mix into x."""
    x = answer.x
    sizes = x.abs() + batch.points.abs()
    is_near = slacks.amin(1, keepdim=True) <= ERROR_GROWTH * ROUNDING * lengths(sizes)[:, None]
    if is_near.any():  # this first test is cheaper
        blocks = [block._replace(A=block.A.abs()) for block in batch.blocks]
        errors = own = sizes.where(answer.bounds == 0, x.abs())
        for block, of_rows in zip(blocks, answer.rows.split(batch.row_counts, 1), strict=True):
            errors = errors + block.rmatvec(block.values(own) * (of_rows != 0) + of_rows.abs())
        if batch.metric is not None and batch.whitening is not None:
            W = batch.whitening.abs()
            errors = errors + vecmat(vecmat(vecmat(sizes, batch.metric.abs()), W.mT), W).minimum(sizes.amax(1, True))
        of_balls = lengths(errors)[:, None].expand_as(answer.balls)
        is_near = slacks <= ROUNDING * torch.cat([*(block.values(errors) for block in blocks), of_balls, errors], 1)
    return is_near


@torch.no_grad()
def _parted(batch: Batch, answer: Projections, change: Tensor, is_degenerate: Tensor, tol: float) -> Projections:
    """The answer with the multipliers that it has after a tiny multiple of this change of the bounds."""
    widths = [*batch.row_counts, answer.balls.shape[1], batch.size]
    length = ERROR_GROWTH * ROUNDING * (lengths(answer.x) + lengths(batch.points))[:, None]
    *of_rows, of_balls, of_bounds = (length * change / change.abs().amax(1, True)).nan_to_num(0, 0, 0).split(widths, 1)
    moved = replace(
        batch,
        blocks=tuple(
            UnitRows(A, lower + own, upper + own) for (A, lower, upper), own in zip(batch.blocks, of_rows, strict=True)
        ),
        radii=batch.radii + of_balls,
        floor=batch.floor + of_bounds,
        ceiling=batch.ceiling + of_bounds,
    )
    found, meets = by_kernel(moved[is_degenerate], EPS, tol)  # if they do not meet, there is no derivative
    items = is_degenerate.masked_scatter(is_degenerate, meets)[:, None]
    multipliers = (old.masked_scatter(items, new[meets]) for old, new in zip(answer[1:], found[1:], strict=True))
    return Projections(answer.x, *multipliers)


def _split(batch: Batch, gradient: Tensor, normals: Tensor, is_active: Tensor) -> list[Tensor]:
    """The gradient's part along the face, and its weight on each constraint."""
    rows = side_by_side([block.A for block in batch.blocks] or [normals[:1, :0]])
    whitening = rows[:0] if batch.whitening is None else batch.whitening
    dependent = max(RIDGE, 8 * batch.eps)  # distances between normals below this are rounding
    return run_kernel(split_batch, [gradient, rows, normals, whitening, is_active], dependent)
