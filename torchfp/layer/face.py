"""The rows, bounds and balls on which a batch of the kernel's projections lie, and the derivative along them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.evidence.projections import ROUNDING, are_verified, dual_residuals
from torchfp.inputs.tensors import to_host
from torchfp.kernels.faces import split_batch
from torchfp.layer.forward import by_kernel, chunk_size
from torchfp.layer.implicit import attach, seeded_change
from torchfp.linalg.arrays import EPS
from torchfp.structure.batch import Batch, Projections, UnitRows, lengths, side_by_side, vecmat
from torchfp.trace import autodiff


class _Ranges(NamedTuple):
    values: Tensor
    lower: Tensor
    upper: Tensor


class _Active(NamedTuple):
    """The active set: a mask by item and entry for each block of rows, for the balls and for the bounds."""

    at_upper: list[Tensor | None]  # None if there is no lower bound
    marks: list[Tensor]
    degenerate: Tensor | None  # the items in which an active constraint has no multiplier, if there are any


class ActiveFaces:
    """A constraint is active if it has a multiplier, or holds as an equation to the rounding of its own terms.

    The kernel gives multipliers only to independent constraints. If there are more, and tensors that can pull them
    apart, a tiny seeded change of those tensors tells which of them get the gradient.
    """

    def __init__(self, batch: Batch, answer: Projections, tol: float) -> None:
        self.batch, self.answer, x = batch, answer, answer.x
        self.ranges = [_Ranges(block.values(x), block.lower, block.upper) for block in batch.blocks]
        self.normals, self.distances = x.new_zeros(len(x), 0, batch.size), None
        if batch.radii.shape[1]:
            distances = lengths(offsets := x[:, None] - batch.centers)
            self.ranges.append(_Ranges(distances, x.new_tensor(-math.inf), batch.radii))
            self.distances = distances.detach().clamp(min=torch.finfo(x.dtype).tiny)
            self.normals = offsets.detach() / self.distances[..., None]
        self.has_bounds = len(batch.bounded) > 0 or batch.floor.requires_grad or batch.ceiling.requires_grad
        self.ranges += [_Ranges(x, batch.floor, batch.ceiling)] * self.has_bounds
        self.parts = [part for own in self.ranges for part in own]
        may_tie = any(part.requires_grad for part in self.parts) and self._active.degenerate is not None
        changes = seeded_change(self.parts) if may_tie else None
        self.is_parted = changes is not None
        if changes is not None:
            self._break_ties(changes, tol)

    def attached(self) -> Tensor:
        """The projections, with a graph to the points and to the data."""
        parts = (part.expand_as(own.values) for own in self.ranges for part in own)
        return attach(self.answer.x, [dual_residuals(self.batch, self.answer), *parts], self._adjoint)

    @property
    def _multipliers(self) -> list[Tensor]:
        answer = self.answer
        rows = answer.rows.split(self.batch.row_counts, dim=1)
        return [*rows, *[answer.balls] * (self.distances is not None), *[answer.bounds] * self.has_bounds]

    def _adjoint(self, gradient: Tensor) -> list[Tensor | None]:
        along, *weights = self._split(gradient, [y != 0 for y in self._multipliers] if self.is_parted else None)
        if self.is_parted:  # this changes nothing, unless those with a multiplier leave x freer than it is
            along, *more = self._split(self.batch.weighted(along), None)
            weights = list(map(torch.add, weights, more))
        if self.distances is not None:
            along = along / (1 + (self.answer.balls / self.distances).sum(dim=1, keepdim=True))
        found: list[Tensor | None] = [along]
        for own, at_upper, w in zip(self.ranges, self._active.at_upper, weights, strict=False):
            found.append(-w if own.values.requires_grad else None)
            of_upper = w if at_upper is None else w.where(at_upper, 0.0)
            found.append(w - of_upper if own.lower.requires_grad else None)
            found.append(of_upper if own.upper.requires_grad else None)
        return found

    @cached_property
    @torch.no_grad()
    def _active(self) -> _Active:
        ys, sides, slacks = self._multipliers, list[Tensor | None](), []
        marks, degenerate = [y != 0 for y in ys], None
        for own, y, mark in zip(self.ranges, ys, marks, strict=True):
            above, below = own.upper - own.values, own.values - own.lower if (own.lower > -math.inf).any() else None
            sides.append(None if below is None else above - below <= y)
            slacks.append((above if below is None else above.minimum(below)).masked_fill_(mark, math.inf))
        if any((slack.amin(1, keepdim=True) <= self.answer.precision).any() for slack in slacks):  # it is cheaper
            near = list(map(torch.le, slacks, self._errors()))
            marks, items = list(map(torch.logical_or, marks, near)), torch.cat(near, 1).any(1).nonzero()[:, 0]
            degenerate = items if len(items) else None
        return _Active(sides, marks, degenerate)

    def _errors(self) -> list[Tensor]:
        """The rounding of each value: that of the entries of x in it, and of what the active rows mix into those."""
        batch, x = self.batch, self.answer.x
        blocks = [block._replace(A=block.A.abs()) for block in batch.blocks]
        errors = own = ROUNDING * (x.abs() + batch.points.abs().where(self.answer.bounds == 0, 0.0))
        for block, y in zip(blocks, self._multipliers, strict=False):
            errors = errors + block.rmatvec(block.values(own) * (y != 0) + ROUNDING * y.abs())
        if batch.metric is not None and batch.whitening is not None:
            sizes, W = ROUNDING * (x.abs() + batch.points.abs()), batch.whitening.abs()
            errors = errors + vecmat(vecmat(sizes, batch.metric.abs()), W.mT @ W).minimum(sizes.amax(1, keepdim=True))
        return [
            *(block.values(errors) for block in blocks),
            *[lengths(errors)[:, None]] * (self.distances is not None),
            errors,
        ]

    @torch.no_grad()
    def _break_ties(self, changes: list[Tensor], tol: float) -> None:
        batch, x = self.batch, self.answer.x
        moves = [
            [(bound - values) * mark for bound in (lower, upper)]
            for mark, values, lower, upper in zip(self._active.marks, *(changes[k::3] for k in range(3)), strict=True)
        ]
        largest = torch.cat([move for pair in moves for move in pair], 1).abs().amax(1, keepdim=True)
        length = autodiff.ERROR_GROWTH * ROUNDING * (lengths(x) + lengths(batch.points))[:, None]
        step = (length / largest).nan_to_num(0, 0, 0)
        sides = [
            (own.lower + step * low, own.upper + step * up) for own, (low, up) in zip(self.ranges, moves, strict=True)
        ]
        blocks = tuple(UnitRows(block.A, *own) for block, own in zip(batch.blocks, sides, strict=False))
        floor, ceiling = sides[-1] if self.has_bounds else (batch.floor, batch.ceiling)
        radii = batch.radii if self.distances is None else sides[len(blocks)][1]
        moved = replace(batch, blocks=blocks, floor=floor, ceiling=ceiling, radii=radii)
        self.answer = Projections(x, *(each.clone() for each in self.answer[1:]))
        assert self._active.degenerate is not None
        for items in self._active.degenerate.split(chunk_size(batch)):
            found = by_kernel(part := moved[items], EPS)
            meets = are_verified(part, found, tol)  # or else there is no derivative in those tensors
            for own, new in zip(self.answer[1:4], found[1:4], strict=True):
                own[items[meets]] = new[meets]
        del self._active

    def _split(self, gradient: Tensor, marks: list[Tensor] | None) -> list[Tensor]:
        """The gradient's part along the face, and its weight on each constraint. By default all active ones count."""
        batch, marks = self.batch, list(self._active.marks if marks is None else marks)
        is_pinned = marks.pop() if self.has_bounds else torch.zeros_like(gradient, dtype=torch.bool)
        is_active = marks[0] if len(marks) == 1 else torch.cat([is_pinned[:, :0], *marks], dim=1)
        dependent = max(1e-10, 8 * batch.eps)  # distances between normals below this are rounding
        pieces, step = [], chunk_size(batch)
        for items in (slice(start, start + step) for start in range(0, len(batch), step)):
            part = batch if step >= len(batch) else batch[items]
            rows = side_by_side([block.A for block in part.blocks] or [self.normals[:1, :0]])
            whitening = self.normals[:0] if part.whitening is None else part.whitening
            numbers = [to_host(each) for each in (gradient[items], rows, self.normals[items], whitening)]
            found = split_batch(numbers, to_host(is_active[items]), to_host(is_pinned[items]), dependent)
            pieces.append([torch.from_numpy(array).to(gradient.device) for array in found])
        along, of_normals, of_bounds = pieces[0] if len(pieces) == 1 else map(torch.cat, zip(*pieces, strict=True))
        return [along, *of_normals.split([mark.shape[1] for mark in marks], dim=1), of_bounds]
