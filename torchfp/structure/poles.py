"""Poles found by watching a function's denominators, since other terms can hide one from its values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp.modes import Watching

# The argument whose sign tells the side of a pole. A product's factors count too: under a root or a logarithm, two
# negative ones give a finite value on the far side of a gap.
_WATCHED = {
    **dict.fromkeys(("div", "div_", "divide", "true_divide", "__truediv__", "__itruediv__"), 1),
    **dict.fromkeys(("reciprocal", "__rdiv__", "__rtruediv__", "prod"), 0),
}
_POWERS = ("pow", "__pow__", "float_power")
_NARROWEST, _MOST_HALVINGS = 1e-7, 100  # of the way, or of a length of 1 if the way is longer
_GROWTH = 100.0  # of the jump across a change of sign as the piece shrinks. Without a pole, the jump shrinks too


class PoleWatch:
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function = function
        self._has_denominators = True

    def lies_between(self, x: Tensor, z: Tensor) -> bool:
        """Whether a denominator changes its sign on the way from x to z, and the function blows up there."""
        if not self._has_denominators:
            return False
        signs, at_low = self._look(x)
        self._has_denominators = len(signs) > 0 or not at_low.isfinite().all()
        if not self._has_denominators or not _flipped(signs, (far := self._look(z))[0]):
            return False
        low, high, at_high, least = x, z, far[1], math.inf
        way = min(max((z - x).abs().max().item(), 1.0) / _NARROWEST, 2.0**_MOST_HALVINGS)
        for _ in range(math.ceil(math.log2(way))):
            jump = (at_high - at_low).abs().max().item()
            if not jump <= _GROWTH * (least := min(least, jump) or jump):
                return True
            middle = (low + high) / 2
            own, value = self._look(middle)
            if _flipped(signs, own):
                high, at_high = middle, value
            else:
                low, at_low = middle, value
        return False

    def _look(self, x: Tensor) -> tuple[list[Tensor], Tensor]:
        with _Denominators() as seen:
            value = self.function(x)
        return seen.signs, value


def _flipped(signs: list[Tensor], others: list[Tensor]) -> bool:
    """A function that branches may have other denominators elsewhere, and those tell nothing."""
    return any(a.shape == b.shape and bool((a * b < 0).any()) for a, b in zip(signs, others, strict=False))


def _outside_vmap(tensor: Tensor) -> Tensor:
    """The whole batch, since a tensor of `torch.vmap` cannot be used after it."""
    while torch._C._functorch.is_batchedtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


class _Denominators(Watching):
    def __init__(self) -> None:
        super().__init__()
        self.signs: list[Tensor] = []

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        is_inverse_power = name in _POWERS and len(args) == 2 and bool(torch.as_tensor(args[1] < 0).any())
        position = 0 if is_inverse_power else _WATCHED.get(name, len(args))
        if position < len(args) and isinstance(args[position], Tensor) and args[position].layout == torch.strided:
            self.signs.append(_outside_vmap(args[position].detach().sign()))
        return func(*args, **kwargs)
