"""From the user's points and operators to a Batch: which dimensions count items, and which data differ by item."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfp.inputs.tensors import is_transformed, require_count
from torchfp.operators import (
    Ball,
    Box,
    HalfSpaces,
    Hyperplanes,
    L1Ball,
    Operator,
    PSDCone,
    RowBlock,
    SecondOrderCone,
    Simplex,
    Slabs,
    TriangleInequalities,
)
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet, MappedSet
from torchfp.operators.placement import Placing
from torchfp.structure.batch import Batch, UnitRows, side_by_side

_DENSIFIED_ENTRIES = 2**20  # a sparse block up to this size is faster as a dense one
PIVOTED_SIZE = 64  # beyond this, the closed form of a lone set beats pivoting on its rows
_ROWS = (HalfSpaces, Hyperplanes, Slabs)
_ANY_DTYPE = (RowBlock, L1Ball, Simplex, PSDCone, SecondOrderCone, TriangleInequalities)


def count_batch_dims(points: Tensor, leaves: Sequence[Operator], batch_dims: int | None) -> int:
    """One, unless the points are a vector or the constraints show that they are meant otherwise."""
    if batch_dims is not None:
        if require_count(batch_dims, "batch_dims") > points.ndim:
            raise ValueError(f"batch_dims is {batch_dims}, but points has shape {tuple(points.shape)}")
        return int(batch_dims)
    usual = int(points.ndim > 1)
    for leaf in leaves:
        if isinstance(leaf, RowBlock | TriangleInequalities):
            candidates = (usual, *range(points.ndim + 1))
            return next((k for k in candidates if points.shape[k:].numel() == math.prod(leaf.shape)), usual)
    least = max((leaf.least_dims for leaf in leaves if isinstance(leaf, Placing)), default=0)
    usual = min(usual, max(0, points.ndim - least))
    is_square = points.ndim > 1 and points.shape[-1] == points.shape[-2]
    return points.ndim - 2 if is_square and any(isinstance(leaf, PSDCone) for leaf in leaves) else usual


class BatchReader:
    """Collects the constraints, one leaf at a time. `batch_shape` grows if one point meets a batch of them."""

    def __init__(self, points: Tensor, batch_dims: int) -> None:
        self.batch_shape, self.shape = tuple(points.shape[:batch_dims]), tuple(points.shape[batch_dims:])
        self.size = math.prod(self.shape)
        if self.size == 0:
            raise ValueError(f"a point has no entries: points has shape {tuple(points.shape)}")
        self.dtype = points.dtype
        self.points = points.double().reshape(-1, self.size)
        self.blocks: list[UnitRows] = []
        self.floor = self.points.new_full((1, self.size), -math.inf)
        self.ceiling = -self.floor
        self.centers, self.radii = [self.points.new_zeros(1, 0, self.size)], [self.points.new_zeros(1, 0)]
        self.others: list[Callable[[int], Operator]] = []

    def read(self, leaves: Sequence[Operator], metric: Tensor | None) -> Batch:
        metric = None if metric is None else self._metric(metric)
        for leaf in leaves:
            if not (is_plain(leaf) and isinstance(leaf, RowBlock) and leaf.is_checked):  # its tensors are read anew
                leaf.check_data()
            if type(leaf) is Box:
                self._bound(self._entries(leaf.lower, "the Box's lower"), self._entries(leaf.upper, "the Box's upper"))
            elif type(leaf) is Ball:
                self._ball(leaf)
            elif type(leaf) is Simplex and (len(leaves) > 1 or self.size <= PIVOTED_SIZE or metric is not None):
                total = self._numbers(leaf.total, "the Simplex's total")
                self.blocks.append(UnitRows.scaled(total.new_ones(1, 1, self.size), total, total))
                self._bound(total.new_zeros(1, 1), total.new_full((1, 1), math.inf))
            else:
                leaf.check_shape(self.shape)
                if type(leaf) not in _ROWS:
                    self.others.append(self._other(leaf, self.shape))
                elif leaf.count:
                    self._rows(leaf)
        count = math.prod(self.batch_shape)
        return Batch(
            points=self.points.expand(count, -1),
            blocks=tuple(self.blocks),
            floor=self.floor,
            ceiling=self.ceiling,
            centers=side_by_side(self.centers),
            radii=side_by_side(self.radii),
            others=tuple(self.others),
            numbers=torch.arange(count, device=self.points.device),
            shape=self.shape,
            dtype=torch.float64 if all(map(_takes_any_dtype, leaves)) else self.dtype,
            eps=torch.finfo(self.dtype).eps,
            metric=metric,
        )

    def _metric(self, metric: Tensor) -> Tensor:
        if metric.shape[-2:] != (self.size, self.size):
            raise ValueError(
                f"metric must have shape ({self.size}, {self.size}), or one such matrix for each point, "
                f"but has shape {tuple(metric.shape)}"
            )
        if metric.shape[:-2].numel() > 1 and _broadcasts(tuple(metric.shape[:-2]), self.batch_shape):
            metric = metric.expand(*self.batch_shape, -1, -1)
        return self._by_item(metric.reshape(-1, self.size, self.size), "metric")

    def _other(self, op: Any, shape: tuple[int, ...]) -> Callable[[int], Operator]:
        """The operator for an item's number, on a part of this shape."""
        kind = type(op)
        if kind in (IndexedSet, MappedSet) and type(op.op) in (Ball, L1Ball):
            part = op.index if kind is IndexedSet else op.part
            inner = self._other(op.op, part.shape)
            return lambda item: kind(part, inner(item))
        if kind not in (Ball, L1Ball, Simplex):
            return lambda item: op
        name = "total" if kind is Simplex else "radius"
        data = [self._numbers(getattr(op, name), f"the {kind.__name__}'s {name}")[:, 0]]
        if kind is Ball:  # float64 would promote the points that the user's functions get
            centers = op.center.reshape((-1, *op.center.shape[max(0, op.center.ndim - len(shape)) :]))
            data.insert(0, self._by_item(centers, "the Ball's center").to(centers.dtype))
        return lambda item: kind(*(own[item % len(own)] for own in data))

    def _rows(self, block: Any) -> None:
        name = type(block).__name__
        lower, upper = (
            self._by_item(bound.expand(*bound.shape[:-1], block.count).reshape(-1, block.count), f"the bound of {name}")
            for bound in block.bounds()
        )
        if block.is_sparse and block.count * self.size > _DENSIFIED_ENTRIES:
            self.others.append(lambda item: Slabs(block.A, lower[item % len(lower)], upper[item % len(upper)]))
        else:
            A = block.A.to_dense() if block.is_sparse else block.A
            A = self._by_item(A.reshape(-1, block.count, self.size), f"the matrix of {name}")
            self.blocks.append(UnitRows.scaled(A, lower, upper))

    def _ball(self, ball: Ball) -> None:
        center = self._entries(ball.center, "the Ball's center")
        radius = self._numbers(ball.radius, "the Ball's radius")
        is_point = radius == 0
        if is_transformed() or is_point.any():  # it has no normal, but bounds describe it
            self._bound(center.where(is_point, -math.inf), center.where(is_point, math.inf))
        self.centers.append(center[:, None])
        self.radii.append(radius.where(~is_point, math.inf))

    def _bound(self, lower: Tensor, upper: Tensor) -> None:
        self.floor, self.ceiling = torch.maximum(self.floor, lower), torch.minimum(self.ceiling, upper)

    def _entries(self, data: Tensor, name: str) -> Tensor:
        """Data with a value for each entry of a point. They broadcast against the points, or are flat."""
        own, full = tuple(data.shape), (*self.batch_shape, *self.shape)
        if _broadcasts(own, self.shape):
            data = data.expand(self.shape)
        elif _broadcasts(own, full):
            data = data.expand(full)
        elif len(own) == len(self.shape) + 1 and _broadcasts(own[1:], self.shape):
            data = data.expand(len(data), *self.shape)
        elif own[-1:] != (self.size,) and (len(self.shape) > 1 or data.numel() != self.size):
            raise ValueError(f"{name} has shape {own}, which does not broadcast against points of shape {full}")
        return self._by_item(data.reshape(-1, self.size), name)

    def _numbers(self, data: Tensor, name: str) -> Tensor:
        """Data with one value for an item."""
        if data.numel() > 1 and self.batch_shape and _broadcasts(tuple(data.shape), self.batch_shape):
            data = data.expand(self.batch_shape)
        return self._by_item(data.reshape(-1, 1), name)

    def _by_item(self, data: Tensor, name: str) -> Tensor:
        count = math.prod(self.batch_shape)
        if len(data) not in (1, count):
            if count != 1:
                raise ValueError(f"{name} is given for {len(data)} items, but the batch has {count}")
            self.batch_shape = (len(data),)
        return data.to(self.points)


def is_plain(leaf: Operator) -> bool:
    """Whether the operator is read by torch operations alone, which transforms can follow."""
    return type(leaf) in (Box, Ball, Simplex) or (type(leaf) in _ROWS and not leaf.is_sparse)


def _takes_any_dtype(leaf: Operator) -> bool:
    if isinstance(leaf, EachSet | IndexedSet):
        return _takes_any_dtype(leaf.op)
    return type(leaf) in (Ball, Box) or isinstance(leaf, _ANY_DTYPE)


def _broadcasts(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
