"""The evidence for a batch of projections on rows, bounds and balls, all at once.

The objective is 1-strongly convex, also in a scaled metric, so the dual residual bounds the error of x.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchfp.evidence.tolerances import ROOM
from torchfp.inputs.tensors import entry_name
from torchfp.operators import ConvexSet
from torchfp.structure.batch import Batch, Projections, lengths, vecmat
from torchfp.structure.reading import SHORTEST_LENGTH

ROUNDING = 64 * torch.finfo(torch.float64).eps  # of a sum over the active rows, relative to its terms


def are_verified(batch: Batch, answer: Projections, tol: float) -> Tensor:
    """For each item, whether the answer meets the KKT conditions to `tol`, recomputed from the data."""
    x, norms = answer.x, (_norms_inf(batch.points), _norms_inf(answer.x))
    tolerance = _tolerance(*norms, tol)
    ys = answer.rows.split(batch.row_counts, dim=1)
    gaps = [_gaps(block.values(x), block.lower, block.upper, y) for block, y in zip(batch.blocks, ys, strict=True)]
    distances = lengths(x[:, None] - batch.centers) if batch.radii.shape[1] else answer.balls
    gaps += [_gaps(distances, x.new_tensor(-math.inf), batch.radii, answer.balls)]
    left = dual_residuals(batch, answer)
    if len(batch.bounded):
        gaps, left = [*gaps, _gaps(x, batch.floor, batch.ceiling, answer.bounds)], left - answer.bounds
    error = lengths(left if batch.whitening is None else vecmat(left, batch.whitening.mT))
    is_sound = (torch.add(*norms) < math.inf)[:, 0] & (batch.floor <= batch.ceiling).all(dim=1)

    def holds(error: Tensor, gaps: list[Tensor]) -> Tensor:
        worst = torch.stack([error, *(gap.amax(dim=1) for gap in gaps if gap.shape[1])]).amax(dim=0)
        return is_sound & (worst <= tolerance[:, 0])

    if (verified := holds(error, gaps)).all():  # mostly it passes without an allowance for rounding
        return verified
    x_rounding, sizes = x.abs() * (ROUNDING + ROOM * batch.eps), batch.points.abs() + x.abs()
    terms = (sizes if batch.metric is None else vecmat(sizes, batch.metric.abs())) + answer.balls.sum(1, keepdim=True)
    absolute = [block._replace(A=block.A.abs()) for block in batch.blocks]
    terms = sum((block.rmatvec(y.abs()) for block, y in zip(absolute, ys, strict=True)), terms)
    roundings = [
        *(block.values(x_rounding) for block in absolute),
        lengths(x_rounding)[:, None] + ROUNDING * distances,
        x_rounding,
    ]
    error = error.minimum(lengths((left.abs() - _capped(ROUNDING * terms, x, tol)).clamp(min=0)))
    return holds(error, [gap - rounding for gap, rounding in zip(gaps, roundings, strict=False)])


def dual_residuals(batch: Batch, answer: Projections) -> Tensor:
    """P(point - x) less the terms of the rows' and balls' multipliers. It is differentiable in the data."""
    residual = batch.weighted(batch.points - answer.x)
    if batch.radii.shape[1]:
        offsets = answer.x[:, None] - batch.centers
        scales = torch.where(answer.balls != 0, answer.balls / lengths(offsets.detach()), 0.0)
        residual = residual - (scales[..., None] * offsets).sum(dim=1)
    for block, y in zip(batch.blocks, answer.rows.split(batch.row_counts, dim=1), strict=True):
        residual = residual.addmm(y, block.A[0], alpha=-1) if len(block.A) == 1 else residual - block.rmatvec(y)
    return residual


def _gaps(values: Tensor, lower: Tensor, upper: Tensor, y: Tensor) -> Tensor:
    """Each constraint's violation, or where y is not 0 its distance from the bound that the sign of y names."""
    far = y.sign().mul_(torch.finfo(y.dtype).max).add_(values)
    return far.clamp_(min=lower, max=upper).sub_(values).abs_()


def is_own_projection(convex_set: ConvexSet, point: Tensor, x: Tensor, tol: float) -> bool:
    """Whether x, the set's projection of the point, lies in the set to `tol` and rounding."""
    point, flat = point.reshape(1, -1), x.reshape(1, -1)
    rounding = ROUNDING / torch.finfo(torch.float64).eps * torch.finfo(x.dtype).eps
    allowed = (
        _tolerance(_norms_inf(point), _norms_inf(flat), tol)
        + rounding * lengths(flat)
        + _capped(rounding * lengths(point), flat, tol)
    )
    return convex_set.violation(x) <= allowed.item()


def contradiction(item: Batch) -> str:
    """A sentence on why one item's bounds leave no point, or ""."""
    if (item.floor > item.ceiling).any():
        entry, _ = entry_name("x", (item.floor > item.ceiling).reshape(item.shape))
        return f"The bounds on {entry} do not meet."
    if any((block.lower == math.inf).any() or (block.upper == -math.inf).any() for block in item.blocks):
        return "A row has an infinite bound that no point can meet."
    return ""


def _tolerance(norm_of_points: Tensor, norm_of_x: Tensor, tol: float) -> Tensor:
    """The absolute tolerance: tol, or less for an x that is smaller than 1."""
    return tol * norm_of_x.maximum(SHORTEST_LENGTH * norm_of_points).clamp(max=1)


def _capped(rounding: Tensor, x: Tensor, tol: float) -> Tensor:
    """The rounding error, capped at √tol·max(‖x‖∞, 1): a point may be so large that its rounding hides the answer."""
    return rounding.minimum(tol**0.5 * _norms_inf(x).clamp(min=1))


def _norms_inf(vectors: Tensor) -> Tensor:
    return vectors.abs().amax(dim=1, keepdim=True)
