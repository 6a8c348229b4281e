"""The value of a function at the point where it was last asked for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

from torch import Tensor

T = TypeVar("T")


class Latest(Generic[T]):
    def __init__(self) -> None:
        self._known: tuple[Tensor, T] | None = None

    def at(self, x: Tensor, function: Callable[[Tensor], T], is_constant: bool = False) -> T:
        if self._known is None or not (is_constant or (self._known[0].dtype == x.dtype and self._known[0].equal(x))):
            self._known = None  # it may hold a large graph
            self._known = x.clone(), function(x)
        return self._known[1]
