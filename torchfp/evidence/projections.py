"""The evidence for a batch of projections on rows, bounds and balls, all at once.

The modulus of a projection is 1, so the residual is a true bound on the error of x.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchfp.operators import ConvexSet
from torchfp.structure.batch import Answer, Batch, lengths
from torchfp.structure.reading import SHORTEST_LENGTH
from torchfp.tensors import entry_name

ROUNDING = 64 * torch.finfo(torch.float64).eps  # of a sum over the active rows, relative to its terms
_DATA_ROUNDING = 8  # eps of the user's dtype: rows that differ by less repeat each other


def are_verified(batch: Batch, answer: Answer, tol: float) -> Tensor:
    """Whether each item meets the optimality conditions. Nothing is taken on trust from the method."""
    x, sizes, reach = answer.x, answer.x.abs(), _reach(batch.points, answer.x, tol)
    blur = sizes * (ROUNDING + _DATA_ROUNDING * batch.eps)
    distances = lengths(x[:, None] - batch.centers)
    parts = [
        (x, batch.floor, batch.ceiling, answer.bounds, blur),
        (distances, x.new_tensor(-math.inf), batch.radii, answer.balls, lengths(blur)[:, None] + ROUNDING * distances),
    ]
    terms = batch.points.abs() + sizes + answer.balls.sum(dim=1, keepdim=True)
    for block, y in zip(batch.blocks, answer.rows.split(batch.row_counts, dim=1), strict=True):
        absolute = block._replace(A=block.A.abs())
        parts.append((block.values(x), block.lower, block.upper, y, absolute.values(blur)))
        terms = terms + absolute.combine(y.abs())
    left = (unbalanced(batch, answer) - answer.bounds).abs() - _forgiven(ROUNDING * terms, x, tol)
    verified = lengths(left.clamp(min=0)) <= reach[:, 0]
    for values, lower, upper, y, rounding in parts:
        # A constraint with a multiplier must hold as an equation, on the side that the sign names.
        least, most = upper.where(y > 0, lower).maximum(lower), lower.where(y < 0, upper).minimum(upper)
        verified &= ((values >= least - reach - rounding) & (values <= most + reach + rounding)).all(dim=1)
    return verified & (x.isfinite() & batch.points.isfinite() & (batch.floor <= batch.ceiling)).all(dim=1)


def unbalanced(batch: Batch, answer: Answer) -> Tensor:
    """What the rows and balls leave of `point - x`, with the graph of the data."""
    offsets = answer.x[:, None] - batch.centers
    pulls = torch.where(answer.balls != 0, answer.balls / lengths(offsets.detach()), 0.0)
    force = batch.points - answer.x - (pulls[..., None] * offsets).sum(dim=1)
    for block, y in zip(batch.blocks, answer.rows.split(batch.row_counts, dim=1), strict=True):
        force = force - block.combine(y)
    return force


def is_own_projection(convex_set: ConvexSet, point: Tensor, x: Tensor, tol: float) -> bool:
    """Whether the set's projection x of the point lies in it."""
    point, flat = point.reshape(1, -1), x.reshape(1, -1)
    rounding = ROUNDING / torch.finfo(torch.float64).eps * torch.finfo(x.dtype).eps
    allowed = _reach(point, flat, tol) + rounding * lengths(flat) + _forgiven(rounding * lengths(point), flat, tol)
    return convex_set.violation(x) <= allowed.item()


def contradiction(item: Batch) -> str:
    """Why one item's bounds leave no point, if they do."""
    if (item.floor > item.ceiling).any():
        entry, _ = entry_name("x", (item.floor > item.ceiling).reshape(item.shape))
        return f"The bounds on {entry} do not meet."
    if any((block.lower == math.inf).any() or (block.upper == -math.inf).any() for block in item.blocks):
        return "The bound of a row is out of every point's reach."
    return ""


def _reach(points: Tensor, x: Tensor, tol: float) -> Tensor:
    """tol, or less for an x that is smaller than 1."""
    return tol * _peaks(x).maximum(SHORTEST_LENGTH * _peaks(points)).clamp(max=1)


def _forgiven(rounding: Tensor, x: Tensor, tol: float) -> Tensor:
    """A point may be so large that its rounding hides the answer, which is then no excuse."""
    return rounding.minimum(tol**0.5 * _peaks(x).clamp(min=1))


def _peaks(vectors: Tensor) -> Tensor:
    return vectors.abs().amax(dim=1, keepdim=True)
