"""Following sums of squares through a function, since the root of one is a norm by another name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchfp.structure.kinks.spellings import NORM, Kink, last

Roots = Callable[[], Tensor]  # of the terms that add up to each entry, along a new last dimension

_POWERS, _PRODUCTS, _SUMS = ("pow", "__pow__"), ("mul", "__mul__", "__rmul__"), ("add", "__add__", "__radd__")
ROOTS = ("sqrt", *_POWERS)
_QUOTIENTS = ("div", "__truediv__")
_INNER_PRODUCTS = ("dot", "matmul", "__matmul__")


def is_root(name: str, args: tuple[Any, ...]) -> bool:
    return name == "sqrt" or (name in _POWERS and _is_number(args[-1], 0.5))


class Squares:
    def __init__(self) -> None:
        self._roots, self._floors, self._clamped = (WeakIdKeyDictionary() for _ in range(3))

    def norm_of(self, total: Any) -> Kink | None:
        return Kink(NORM, roots, floor=self._floors.get(total, 0.0)) if (roots := self._of(total)) else None

    def note_clamp(self, args: tuple[Any, ...], kwargs: dict[str, Any], value: Tensor) -> None:
        given = dict(zip(("input", "min", "max"), args, strict=False)) | kwargs
        least, roots = given.get("min"), self._of(given.get("input"))
        if roots and isinstance(least, int | float) and given.get("max") is None:
            if least > 0:
                self._clamped[value] = roots, least
            else:
                self._roots[value], self._floors[value] = roots, self._floors.get(given["input"], 0.0)

    def root_of_clamp(self, total: Any) -> Callable[[], Tensor] | None:
        """A clamp that guards a root is one of the norm."""
        if not (isinstance(total, Tensor) and total in self._clamped):
            return None
        roots, least = self._clamped[total]
        return lambda: roots().norm(dim=-1).clamp(min=least**0.5)

    def note(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], value: Any) -> None:
        if args and isinstance(value, Tensor) and (roots := self._after(name, args, kwargs, value.shape)):
            self._roots[value] = roots
            constant = _constant(args) if name in _SUMS else 0.0
            floors = (self._floors.get(each, 0.0) for each in args if isinstance(each, Tensor))
            self._floors[value] = max(constant**0.5, *floors)

    def _of(self, value: Any) -> Roots | None:
        return self._roots.get(value) if isinstance(value, Tensor) else None

    def _after(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], shape: torch.Size) -> Roots | None:
        x, other = args[0], args[-1]
        is_own_product = len(args) == 2 and x is other
        if name == "square" or (name in _POWERS and _is_number(other, 2)) or (name in _PRODUCTS and is_own_product):
            return lambda: x[..., None]
        if name in _INNER_PRODUCTS and is_own_product and x.ndim == 1:
            return lambda: x
        first, second = self._of(x), self._of(other)
        if first and second and name in _SUMS and not kwargs:
            return lambda: torch.cat([first().expand(*shape, -1), second().expand(*shape, -1)], -1)
        if (own := first or second) and name in _SUMS and not kwargs and (constant := _constant(args)):
            return lambda: torch.nn.functional.pad(own(), (0, 1), value=constant**0.5)
        if name in _SUMS and any(_is_number(each, 0) for each in args):  # as Python's own sum begins
            return first or second
        if first and name in ("sum", "mean"):
            dim = kwargs.get("dim", args[1] if len(args) > 1 else None)
            share = shape.numel() / x.numel() if name == "mean" else 1.0
            return lambda: (
                share**0.5 * last(first().movedim(-1, 0), _after_first(dim, x.ndim)).movedim(0, -1).reshape(*shape, -1)
            )
        if first and name in _QUOTIENTS and not (second or kwargs):
            return lambda: first() / torch.as_tensor(other, dtype=x.dtype, device=x.device).sqrt()[..., None]
        roots, factor = (first, other) if first else (second, x)
        if roots and name in _PRODUCTS and not (first and second):  # a factor that depends on x shows as not affine
            return lambda: roots() * torch.as_tensor(factor, dtype=x.dtype, device=x.device).sqrt()[..., None]
        return None


def _after_first(dim: Any, ndim: int) -> tuple[int, ...]:
    """The same dimensions once another has been put before them."""
    return tuple(axis % ndim + 1 for axis in (range(ndim) if dim is None else (dim,) if isinstance(dim, int) else dim))


def _constant(args: tuple[Any, ...]) -> float:
    """The positive number among them, or 0."""
    return next((each for each in args if isinstance(each, int | float) and each > 0), 0.0)


def _is_number(value: Any, number: float) -> bool:
    return isinstance(value, int | float) and value == number
