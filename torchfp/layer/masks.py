"""Points with huge or infinite entries, as masked scores have, replaced by moderate ones with the same projection."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfp.structure.batch import Batch

_FAR = 1e3  # times the size of the rest: far enough beyond a bound to stay on it, and near enough to cost few digits


def without_infinities(batch: Batch) -> Batch:
    """In a metric an infinite entry would make all others infinite, so it is fixed at its bound instead."""
    points, floor, ceiling = batch.points, batch.floor, batch.ceiling
    is_masked = (points == -math.inf) & (floor > -math.inf)
    if not is_masked.any():
        return batch
    return replace(
        batch, points=floor.where(is_masked, points), ceiling=floor.where(is_masked & (floor <= ceiling), ceiling)
    )


class Masks:
    """An entry that ends on a bound may lie any distance beyond it. `corrected` tells whether it did."""

    def __init__(self, batch: Batch, total: Tensor | None) -> None:
        """`total` is that of a Simplex among the constraints."""
        self.original, points, floor = batch, batch.points.detach(), batch.floor.detach()
        self.is_masked = torch.zeros_like(points, dtype=torch.bool)
        self.moderate = batch
        if batch.metric is not None or (total is None and len(batch.bounded) == 0):
            return
        bounds = [bound.detach().nan_to_num(0, 0, 0) for block in batch.blocks for bound in block[1:]]
        size = max(
            (bound.abs().max().item() for bound in [*bounds, total] if bound is not None and bound.numel()), default=0.0
        )
        shift = points.new_zeros(())
        if total is not None:  # a constant in all scores changes nothing
            top, floor = points.amax(dim=1, keepdim=True), floor.clamp(min=0)
            shift = top.where(top.isfinite() & (top.abs() > _FAR * size), 0.0)
        self.nearest = (points - shift).clamp(floor, batch.ceiling.detach())
        beyond = points - shift - self.nearest
        rest = self.nearest.abs().amax(dim=1, keepdim=True).maximum(beyond.abs().amin(dim=1, keepdim=True))
        limit = _FAR * rest.clamp(min=size)
        self.is_masked = (beyond.abs() > limit.where(limit > 0, math.inf)) & (points < math.inf)  # +inf is no mask
        if self.is_masked.any() or shift.any():
            moderate = (self.nearest + beyond.sign() * limit).where(self.is_masked, batch.points - shift)
            self.moderate = replace(batch, points=moderate)

    def corrected(self, x: Tensor, tol: float) -> Batch | None:
        """The batch with the given points for the items in which a masked entry left its bound. None if none did."""
        if not self.is_masked.any():
            return None
        is_wrong = (self.is_masked & ((x - self.nearest).abs() > tol * x.abs().amax(1, True))).any(1, True)
        points = self.original.points.where(is_wrong, self.moderate.points)
        return replace(self.moderate, points=points) if is_wrong.any() else None
