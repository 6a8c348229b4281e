"""One operator, free of composition, at its place in an x of known shape."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchfp.operators.base import Operator, Sweep
from torchfp.operators.compositions import Composition
from torchfp.operators.custom import Projector, Sublevel
from torchfp.operators.each import EachInTurn, EachSet, EachSublevel, require_fit, rows_of_each
from torchfp.operators.lowering import Lowered, lower
from torchfp.operators.parts import MappedSet, with_entries
from torchfp.operators.rows import RowBlock
from torchfp.operators.sets import Ball, Box, ConvexSet, Simplex
from torchfp.operators.views import View


class Piece(Composition):
    """An operator on a view of x. Applying it takes only products; its leaves may need the matrix, and are made on
    demand.
    """

    def __init__(self, view: View, op: Operator) -> None:
        super().__init__(op)
        self.view = view
        try:
            self.inner = _on_all_vectors(view, op)
        except ValueError as error:
            where = "each vector of Each" if view.vector_dims else "On's part"
            raise ValueError(f"{type(op).__name__} does not fit {where}, of shape {view.own_shape}: {error}") from None

    @cached_property
    def lowered(self) -> Lowered:
        return lower(self.view, next(self.parts[0].leaves()), self.inner)

    @property
    def is_projection(self) -> bool:
        return self.view.index is not None and isinstance(self.inner, ConvexSet)

    @property
    def is_rows_on_entries(self) -> bool:
        """Whether its one leaf is a row block whose sweep is this one's."""
        return self.view.index is not None and isinstance(next(self.inner.leaves()), RowBlock)

    def sweep(self, x: Tensor) -> Sweep:
        if self.view.index is None:
            return MappedSet(self.view, self.inner).sweep(x)
        point, squared_steps = self.inner.sweep(self.view(x))
        return Sweep(with_entries(x, self.view.index, point), squared_steps)

    def violation(self, x: Tensor) -> float:
        if self.view.index is None:
            return MappedSet(self.view, self.inner).violation(x)
        return self.inner.violation(self.view(x))

    def leaves(self) -> Iterator[Operator]:
        return iter(self.lowered.leaves)

    def refresh(self) -> None:
        """Check the user's operator. `inner` was made from its data for this call, and needs no refresh."""
        self.parts[0].refresh()

    def with_members(self, change: Callable[[Operator], Operator]) -> Operator:
        return self

    def on_device(self, device: torch.device) -> Self:
        """The piece itself, which was made for the device of its view."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.view.like.shape)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        Operator.check_shape(self, shape)


def units_of(operator: Operator) -> Iterator[Operator]:
    """The operators inside a composition as the user counts them: a piece is one, whatever its leaves."""
    if isinstance(operator, Composition) and not isinstance(operator, Piece):
        for part in operator.parts:
            yield from units_of(part)
    else:
        yield operator


def matrix_free_leaves(operator: Operator) -> Iterator[Operator]:
    """The operator's leaves, except that a constraint on an affine function of x stays one cutter, without a matrix."""
    for unit in units_of(operator):
        if isinstance(unit, Piece) and unit.view.index is None:
            yield MappedSet(unit.view, unit.inner)
        else:
            yield from unit.leaves()


def _on_all_vectors(view: View, op: Operator) -> Operator:
    """The operator on the view's whole value, checked against its shape."""
    leaf, dims = next(op.leaves()), view.vector_dims
    if dims == 0:
        if not (view.is_for_layer and type(op) in (Ball, Box)):  # there their data may differ by item
            op.check_shape(view.shape)
        return op
    if type(op) is Box:
        for bound in (op.lower, op.upper):
            require_fit(bound, view.shape, "Box's bound")
        return op
    if isinstance(op, ConvexSet):
        each = EachSet(op) if len(view.own_shape) == 1 else _OfAnyShape(op, view)
        each.check_shape(view.shape)
        return each
    op.check_shape(view.own_shape)
    if isinstance(leaf, RowBlock):
        rows = rows_of_each(leaf, view.counts)
        return (Composition.with_members(op, lambda _: rows) or rows) if isinstance(op, Composition) else rows
    return EachSublevel(op, dims) if isinstance(op, Sublevel) and op.gradient is None else EachInTurn(op, dims)


class _OfAnyShape(Projector):
    """The projection of each item of a view on a set, where an `On` inside `Each` has made the items numbers or
    matrices.
    """

    def __init__(self, op: ConvexSet, view: View) -> None:
        if type(op) is Simplex or (type(op) is Ball and op.center.ndim == 0):
            each = EachSet(op)
        else:
            op.check_shape(view.own_shape)
            each = EachSet(Projector(lambda vector: op(vector.reshape(view.own_shape)).flatten()))
        super().__init__(lambda y: each(y.reshape(*view.counts, -1)).reshape(y.shape))
        self.op = op
