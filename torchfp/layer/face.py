"""The rows, bounds and balls on which the projections lie, and the derivative along them, for a whole batch."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.evidence.projections import unbalanced
from torchfp.kernels.faces import split_batch
from torchfp.layer.implicit import attach
from torchfp.structure.batch import Answer, Batch, lengths, side_by_side
from torchfp.tensors import to_host

_CHUNK_ENTRIES = 2**23  # bounds the copy of matrices that differ by item


class _Limits(NamedTuple):
    values: Tensor
    lower: Tensor
    upper: Tensor
    y: Tensor


class Face:
    """A constraint is active if x lies on it, with or without a multiplier.

    Wherever a projection on a polyhedron is differentiable, its derivative keeps to all such constraints, and
    redundant ones may leave some of them without a multiplier.
    """

    def __init__(self, batch: Batch, answer: Answer) -> None:
        self.batch, self.answer, x = batch, answer, answer.x
        pairs = zip(batch.blocks, answer.rows.split(batch.row_counts, dim=1), strict=True)
        self.limits = [_Limits(block.values(x), block.lower, block.upper, y) for block, y in pairs]
        self.normals = x.new_zeros(len(x), 0, batch.size)
        self.stiffness: Tensor | None = None
        if batch.radii.shape[1]:
            distances = lengths(offsets := x[:, None] - batch.centers)
            self.limits.append(_Limits(distances, x.new_tensor(-math.inf), batch.radii, answer.balls))
            safe_distances = distances.detach().clamp(min=1e-300)
            self.normals = offsets.detach() / safe_distances[..., None]
            self.stiffness = 1 + (answer.balls / safe_distances).sum(dim=1, keepdim=True)
        self.has_bounds = len(batch.bounded) > 0 or batch.floor.requires_grad or batch.ceiling.requires_grad
        self.limits += [_Limits(x, batch.floor, batch.ceiling, answer.bounds)] * self.has_bounds

    def attached(self) -> Tensor:
        """The projections, with a graph to the points and to the data."""
        parts = (part.expand_as(own.y) for own in self.limits for part in own[:3])
        return attach(self.answer.x, [unbalanced(self.batch, self.answer), *parts], self._adjoint)

    def _adjoint(self, gradient: Tensor) -> list[Tensor | None]:
        along, of_normals, of_bounds = self._split(gradient)
        counts = [own.y.shape[1] for own in self.limits[: len(self.limits) - self.has_bounds]]
        found: list[Tensor | None] = [along if self.stiffness is None else along / self.stiffness]
        for own, (at_upper, _), w in zip(
            self.limits, self._sides, [*of_normals.split(counts, dim=1), of_bounds], strict=False
        ):
            found.append(-w if own.values.requires_grad else None)
            of_upper = w if at_upper is None else w.where(at_upper, 0.0)
            found.append(w - of_upper if own.lower.requires_grad else None)
            found.append(of_upper if own.upper.requires_grad else None)
        return found

    @cached_property
    def _sides(self) -> list[tuple[Tensor | None, Tensor]]:
        return [_side_of(own, self.answer.precision) for own in self.limits]

    def _split(self, gradient: Tensor) -> list[Tensor]:
        batch, marks = self.batch, [is_active for _, is_active in self._sides]
        is_pinned = marks.pop() if self.has_bounds else torch.zeros_like(gradient, dtype=torch.bool)
        is_active = marks[0] if len(marks) == 1 else torch.cat([is_pinned[:, :0], *marks], dim=1)
        dependent = max(1e-10, 8 * batch.eps)  # distances between normals below this are rounding
        is_copied = any(len(block.A) > 1 for block in batch.blocks)
        step = max(1, _CHUNK_ENTRIES // (sum(batch.row_counts) * batch.size)) if is_copied else len(batch)
        pieces = []
        for items in (slice(start, start + step) for start in range(0, len(batch), step)):
            part = batch if step >= len(batch) else batch[items]
            rows = side_by_side([block.A for block in part.blocks] or [self.normals[:1, :0]])
            whitening = self.normals[:0] if part.whitening is None else part.whitening
            numbers = [to_host(each) for each in (gradient[items], rows, self.normals[items], whitening)]
            found = split_batch(numbers, to_host(is_active[items]), to_host(is_pinned[items]), dependent)
            pieces.append([torch.from_numpy(array).to(gradient.device) for array in found])
        return pieces[0] if len(pieces) == 1 else [torch.cat(parts) for parts in zip(*pieces, strict=True)]


def _side_of(own: _Limits, precision: Tensor) -> tuple[Tensor | None, Tensor]:
    """Whether each constraint is at its upper bound, or None if none has a lower one; and whether it is active."""
    if not (own.lower > -math.inf).any():
        return None, (own.upper - own.values).sub_(own.y) <= precision
    at_upper, slack = nearer_side(*own)
    return at_upper, slack.sub_(own.y.abs()) <= precision


def nearer_side(values: Tensor, lower: Tensor, upper: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the upper bound is the nearer one, or of two equal ones presses; and the slack."""
    above, below = upper - values, values - lower
    return above - below <= y, torch.minimum(above, below)
