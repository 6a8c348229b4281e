"""`On` and `Each`, and what they become once the shape of x is known."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.tensors import as_tensor
from torchfp.inputs.variables import Variables
from torchfp.operators.base import Operator, Sweep, SweptOperator, as_operators
from torchfp.operators.compositions import Cyclic
from torchfp.operators.custom import Cutter, Projector, Sublevel
from torchfp.operators.pieces import Piece
from torchfp.operators.sets import Ball
from torchfp.operators.views import OF_COMPLEX, View
from torchfp.trace.autodiff import Function
from torchfp.utils.devices import promoted

_INDICES = (numbers.Integral, slice, range, list, np.ndarray, Tensor, type(...), type(None))


class Placing(SweptOperator):
    """An operator that says where another one acts. It learns x's shape from each call, and keeps nothing of it."""

    needs_shape = True

    def __init__(self, op: Operator | Iterable[Operator]) -> None:
        super().__init__()
        listed = as_operators(op, "op")
        self.op: Operator = listed[0] if len(listed) == 1 else Cyclic(listed)

    def inside(self, view: View) -> View:
        raise NotImplementedError

    @property
    def least_dims(self) -> int:
        """The least number of dimensions that it implies for x."""
        raise NotImplementedError

    def sweep(self, x: Any) -> Sweep:
        placed, point, variables = self._at(x)
        moved, squared_steps = placed.sweep(point)
        return Sweep(variables.unpack(moved) if variables else moved, squared_steps)

    def violation(self, x: Any) -> float:
        placed, point, _ = self._at(x)
        return placed.violation(point)

    @property
    def data_dtype(self) -> torch.dtype | None:
        return self.op.data_dtype

    @property
    def data_device(self) -> torch.device | None:
        return self.op.data_device

    def _at(self, x: Any) -> tuple[Operator, Tensor, Variables | None]:
        self.reread()
        variables = Variables.of(x, "x") if isinstance(x, Mapping) else None
        point = variables.pack(x, "x") if variables else as_tensor(x, "x")
        point = promoted(point, self.data_dtype)
        return place(self, View.whole(point, variables)), point, variables


class On(Placing):
    """A part of x lies in a set.

    Args:
        part: A variable's name, an index as in `x[part]`, or an affine torch function of x.
        op: The set's operator, or a list of them.
    """

    def __init__(self, part: Any, op: Operator | Iterable[Operator]) -> None:
        entries = part if isinstance(part, tuple) else (part,)
        is_index = part is not None and all(isinstance(entry, _INDICES) for entry in entries)
        if isinstance(part, Operator | bool) or not (isinstance(part, str) or callable(part) or is_index):
            raise TypeError(
                f"part must be a variable's name, an index, a slice or an affine function of x, but is {part!r:.80}"
            )
        super().__init__(op)
        self.part = part

    def inside(self, view: View) -> View:
        return view.part(self.part)

    @property
    def least_dims(self) -> int:
        entries = self.part if isinstance(self.part, tuple) else ()
        return sum(entry is not None and entry is not ... for entry in entries)

    def extra_repr(self) -> str:
        return f"{self.part!r:.60}"


class Each(Placing):
    """Every vector along one dimension of x lies in a set.

    Args:
        op: The set's operator, or a list of them. Data with leading dimensions differ from vector to vector: they
            broadcast against `x.movedim(dim, -1)`.
        dim: The dimension along which the vectors lie.
    """

    def __init__(self, op: Operator | Iterable[Operator], dim: int = -1) -> None:
        if isinstance(dim, bool) or not isinstance(dim, numbers.Integral):
            raise TypeError(f"dim must be an integer, but is {dim!r}")
        super().__init__(op)
        self.dim: int = int(dim)

    def inside(self, view: View) -> View:
        return view.vectors(self.dim)

    @property
    def least_dims(self) -> int:
        return max(2, self.dim + 1, -self.dim)  # of one vector alone, nobody says "each"

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


def place(op: Operator, view: View) -> Operator:
    """The same constraint over the whole x, with a `Piece` for each operator inside an On or Each."""
    if isinstance(op, Placing):
        return place(op.op, op.inside(view))
    if view.is_whole and not (op.needs_shape or view.variables):
        return op
    if (composed := op.with_members(lambda member: place(member, view))) is not None:
        return composed
    if not view.is_whole:
        return Piece(view, op)
    return _over_flat(op, view.variables) if view.variables else op


def _over_flat(op: Operator, variables: Variables) -> Operator:
    """The operator on the flat tensor of all variables. The user's functions inside it still get the named ones."""
    if isinstance(op, Sublevel):
        return Sublevel(variables.taking(op.c), op.gradient and _subgradients(op.gradient, variables))
    if type(op) is Cutter or type(op) is Projector:
        return type(op)(variables.mapping(op.fn, "fn"))
    if variables.complex and not (type(op) is Ball and not op.center.any()):
        raise ValueError(f"a {type(op).__name__} holds real numbers, but x is complex. {OF_COMPLEX}")
    try:
        op.check_shape((variables.size,))
    except ValueError as error:
        raise ValueError(
            f"{type(op).__name__} acts on all of the variables {list(variables.shapes)} at once, and {error}. "
            "For one of them write On(name, op)"
        ) from None
    return op


def _subgradients(gradient: Function, variables: Variables) -> Function:
    def packed(x: Tensor) -> Tensor:
        rows = variables.taking(gradient)(x)
        name, shape = next(iter(variables.shapes.items()))
        first = as_tensor(rows[name], "gradient(x)").shape if isinstance(rows, Mapping) and name in rows else shape
        return variables.pack(rows, "gradient(x)", tuple(first[: len(first) - len(shape)]))

    return packed
