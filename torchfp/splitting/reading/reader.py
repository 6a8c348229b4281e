"""What the parts of a reading share: how the user's code is called, and the points at which it is looked at."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfp.splitting.maps import Map, Picking, map_of
from torchfp.splitting.products import Rerouting
from torchfp.structure.bounds import Bounds
from torchfp.structure.space import Space

T = TypeVar("T")


class Reader:
    def __init__(self, space: Space, bounds: Bounds, x: Tensor) -> None:
        self.space, self.bounds, self.points = space, bounds, bounds.around(bounds.clip(x))
        self.point, self.rerouting = self.points[0], Rerouting()

    def rerouted(self, function: Callable[..., T]) -> Callable[..., T]:
        def call(*arguments: Any) -> T:
            with self.rerouting:
                return function(*arguments)

        return call

    def call(self, function: Callable[[Tensor], T], x: Tensor) -> T:
        return self.space.apply(self.rerouted(function), x)

    def affine(self, output: Tensor, leaf: Tensor) -> tuple[Map, Tensor]:
        """K and the offset of a value that was traced at the leaf."""
        K = Picking(None, leaf.numel()) if output is leaf else map_of(output, leaf, self.bounds.pattern(1))
        return K, self.space.flat(output) - K.times(self.space.flat(leaf))

    def agree(self, a: Tensor, b: Tensor) -> bool:
        """To about half the digits."""
        return not a.numel() or bool((a - b).abs().max() <= torch.finfo(a.dtype).eps ** 0.6 * b.abs().max())
