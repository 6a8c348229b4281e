"""Operators made of others. Each has the common fixed points of its members."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torchfp.inputs.tensors import Data, as_tensor, common_dtype, norm, refuse, require_number
from torchfp.operators.base import (
    Operator,
    Sweep,
    SweptOperator,
    as_operators,
    common_shape,
    extrapolation_factor,
    worst,
)
from torchfp.utils.devices import common_device

Operators = Operator | Iterable[Operator]


class Composition(SweptOperator):
    """An operator made of `parts`, whose leaves are theirs."""

    def __init__(self, ops: Operators, name: str = "ops") -> None:
        super().__init__()
        self._compose(as_operators(ops, name))

    def _compose(self, parts: tuple[Operator, ...]) -> None:
        self.parts, self.ops = parts, torch.nn.ModuleList(parts)
        if self.needs_shape != any(part.needs_shape for part in parts):  # setting a module's attribute is slow
            self.needs_shape = not self.needs_shape

    def with_members(self, change: Callable[[Operator], Operator]) -> Operator | None:
        twin = self._twin()
        twin._compose(tuple(map(change, self.parts)))
        return twin

    def on_device(self, device: torch.device) -> Self:
        twin = super().on_device(device)
        parts = tuple(part.on_device(device) for part in self.parts)
        if parts != self.parts:
            twin = twin._twin()
            twin._compose(parts)
        return twin

    def violation(self, x: Tensor) -> float:
        return worst(part.violation(x) for part in self.parts)

    def leaves(self) -> Iterator[Operator]:
        for part in self.parts:
            yield from part.leaves()

    @property
    def shape(self) -> tuple[int, ...] | None:
        return common_shape(self.parts)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        for part in self.parts:
            part.check_shape(shape)

    @property
    def data_dtype(self) -> torch.dtype | None:
        return common_dtype(part.data_dtype for part in self.parts)

    @property
    def data_device(self) -> torch.device | None:
        return common_device(part.data_device for part in self.parts)


class Cyclic(Composition):
    """Applies the operators one after another.

    Args:
        ops: An operator or a list of them, in the order of application.
    """

    def __init__(self, ops: Operators) -> None:
        super().__init__(ops)

    def sweep(self, x: Tensor) -> Sweep:
        total = 0.0
        for part in self.parts:
            x, squared_steps = part.sweep(x)
            total += squared_steps
        return Sweep(x, total)


class Simultaneous(Composition):
    """The weighted mean Σ wᵢTᵢx of the operators' values (Cimmino, 1938).

    Args:
        ops: An operator or a list of them.
        weights: A positive number for each, scaled to sum to 1. None gives equal weights.
    """

    def __init__(self, ops: Operators, weights: Data = None) -> None:
        super().__init__(ops)
        self.weights = tuple(convex_weights(weights, len(self.parts)).tolist())

    def sweep(self, x: Tensor) -> Sweep:
        return average(x, [part.sweep(x) for part in self.parts], self.weights)


class StringAveraging(Composition):
    """Sweeps each string from the same point, and averages the ends (Censor, Elfving and Herman, 2001).

    Args:
        strings: Lists of operators.
        weights: A positive number for each string, scaled to sum to 1. None gives equal weights.
        extrapolate: Whether each string and then their mean is extrapolated, which gives a cutter.
    """

    def __init__(self, strings: Iterable[Operators], weights: Data = None, extrapolate: bool = True) -> None:
        cycles = [Cyclic(as_operators(string, f"strings[{i}]")) for i, string in enumerate(strings)]
        if extrapolate:
            super().__init__(Extrapolated(Simultaneous([Extrapolated(cycle) for cycle in cycles], weights)))
        else:
            super().__init__(Simultaneous(cycles, weights))

    def sweep(self, x: Tensor) -> Sweep:
        return self.parts[0].sweep(x)


class Extrapolated(Composition):
    """x + σ(x)(Tx - x): the longest step along a sweep that is still a cutter (Cegielski and Censor, 2012).

    Args:
        op: The operator T.
    """

    def __init__(self, op: Operator) -> None:
        super().__init__(_single(op))

    def sweep(self, x: Tensor) -> Sweep:
        point = self.parts[0].extrapolate(x).point
        return Sweep(point, norm(point - x) ** 2)


class Relaxed(Composition):
    """x + factor·(Tx - x). A relaxed cutter is a cutter up to factor 1.

    Args:
        op: The operator T.
        factor: A number in (0, 2).
    """

    def __init__(self, op: Operator, factor: float) -> None:
        super().__init__(_single(op))
        self.factor = require_number(factor, "factor", below=2)

    def sweep(self, x: Tensor) -> Sweep:
        point, squared_steps = self.parts[0].sweep(x)
        factor, move = self.factor, norm(point - x)
        guaranteed = factor * move**2 * (2 * extrapolation_factor(x, move, squared_steps) - factor)
        # Up to factor 1 the papers count the step that was taken, which is the smaller number.
        return Sweep(torch.lerp(x.to(point.dtype), point, factor), min(factor**2 * squared_steps, guaranteed))


def average(x: Tensor, sweeps: Sequence[Sweep], weights: Sequence[float]) -> Sweep:
    """The weighted mean of several sweeps from x. Their spread around it adds to the squared steps."""
    move, total = torch.zeros_like(x), 0.0
    for (point, squared_steps), weight in zip(sweeps, weights, strict=True):
        move = move.add(point - x, alpha=weight)
        total += weight * (squared_steps + norm(point - x) ** 2)
    return Sweep(x + move, total - norm(move) ** 2)


def convex_weights(weights: Data, count: int, name: str = "weights", allow_zero: bool = False) -> Tensor:
    """Positive weights scaled to sum to 1, on the host; equal ones for None."""
    values = as_tensor([1.0] * count if weights is None else weights, name).detach().cpu().double()
    if values.shape != (count,):
        raise ValueError(f"{name} must have {count} entries, one a member, but has shape {tuple(values.shape)}")
    is_usable = values.isfinite() & (values >= 0 if allow_zero else values > 0)
    refuse(
        ~is_usable,
        values,
        name,
        "it must be finite and not negative" if allow_zero else "it must be positive and finite",
    )
    if count and not values.any():
        raise ValueError(f"{name} must have a positive entry")
    return values / values.sum()


def _single(op: Operator) -> Operator:
    if not isinstance(op, Operator):
        raise TypeError(f"op must be one operator, but is of type {type(op).__name__}; wrap several in Cyclic")
    return op
