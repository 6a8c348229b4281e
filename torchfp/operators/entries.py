"""A few entries of a long vector function, at the cost of those alone.

Such a function usually treats each row of its data by itself. Run on the chosen rows of every tensor that has one
for each entry, it then gives just those entries. Whether it does is checked, never assumed.
"""

from __future__ import annotations

import contextlib
from typing import Any

import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.autodiff import Function
from torchfp.modes import Watching


def trace_entries(function: Function, x: Tensor, values: Tensor, index: Tensor) -> tuple[Tensor, Tensor] | None:
    """Those entries with a graph, and its leaf. None unless they equal the same entries of the flat `values`."""
    with contextlib.suppress(Exception), autodiff.recording(x) as leaf:  # whatever goes wrong, the whole still works
        with _ChosenRows(len(values), index):
            output = function(leaf.clone()).flatten()
        if output.requires_grad and agree(output.detach(), values[index], values):
            return output, leaf
    return None


def agree(found: Tensor, expected: Tensor, scale: Tensor) -> bool:
    """To the rounding of sums that were taken in another order."""
    rounding = torch.finfo(found.dtype).eps ** 0.75 * scale.nan_to_num(0, 0, 0).abs().max()
    return found.shape == expected.shape and bool(((found - expected).abs() <= rounding).all())


class _ChosenRows(Watching):
    def __init__(self, count: int, index: Tensor) -> None:
        super().__init__()
        self.count, self.index = count, index

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return func(*self._chosen(args), **{name: self._chosen(each) for name, each in kwargs.items()})

    def _chosen(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._chosen, value))
        if isinstance(value, Tensor) and self.count in value.shape:
            return value.index_select(value.shape.index(self.count), self.index)
        return value
