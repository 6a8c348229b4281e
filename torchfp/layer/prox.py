"""The nonsmooth parts of the KKT conditions. Each says that y is a subgradient of some h at u.

For any c > 0 that is the fixed point u = prox(u + c·y) of c·h, and by Moreau's identity also y = dual(y + u/c), where
`dual` is the prox of h*/c. The derivative N of `dual` is 1 along what is active and 0 along what is free. So the
multiplier decides what is active, entry by entry.

All methods take the change du of u since it was evaluated, which keeps large offsets out of their arithmetic. In a
batch, the vectors have a first dimension that counts items.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfp.atoms.base import Linear
from torchfp.linalg.arrays import TINY


class ProxBlock:
    """One function h, of `size` entries in independent groups of `width`. Within a group, c is the same."""

    size: int
    width: int = 1

    def dual(self, du: Tensor, y: Tensor, c: Tensor) -> Tensor:
        raise NotImplementedError

    def derivative(self, du: Tensor, y: Tensor, c: Tensor, error: Tensor) -> Linear:
        """The derivative N of `dual`, on a stack of vectors. What an `error` in y would make active is active."""
        raise NotImplementedError

    def widest(self, values: Tensor) -> Tensor:
        """For each entry, the largest of its group."""
        if self.width == 1:
            return values
        return values.unflatten(-1, (-1, self.width)).amax(-1).repeat_interleave(self.width, -1)


class IntervalBlock(ProxBlock):
    """Σ caps·dist(du, [lower, upper]). With an infinite cap, that is the indicator of the interval."""

    def __init__(self, lower: Tensor, upper: Tensor, caps: Any = math.inf) -> None:
        self.lower, self.upper, self.caps, self.size = lower, upper, caps, lower.shape[-1]

    def dual(self, du: Tensor, y: Tensor, c: Tensor) -> Tensor:
        above, below = self._excess(du, y, c)
        return (above.relu_() + below.clamp_(max=0)).clamp_(-self.caps, self.caps)

    def derivative(self, du: Tensor, y: Tensor, c: Tensor, error: Tensor) -> Linear:
        above, below = self._excess(du, y, c)
        excess = above.maximum(-below)
        return ((excess >= -error) & (excess - error < self.caps) & (self.caps > 0)).to(y).mul

    def best_length(self, du: Tensor, y: Tensor, c: Tensor, change: Tensor, slope: Tensor) -> Tensor:
        """The share of a Newton step at which its first `slope` has risen to 0, if only these rows join or leave.

        The step changes du by `change`. That slope is piecewise linear, and its rate begins as its negative.
        """
        (above, below), rates = self._excess(du, y, c), change / c
        breaks = torch.cat([above, below + self.caps, above - self.caps, below], -1) / -rates.tile(4)
        breaks, order = breaks.where(breaks > 0, 1.0).clamp(max=1).sort()
        gains = (rates * change.abs()).tile(2)
        curvatures = (pad(torch.cat([gains, -gains], -1).gather(-1, order).cumsum(-1), (1, 0)) - slope).clamp(min=TINY)
        widths = pad(pad(breaks, (1, 0)), (0, 1), value=1.0).diff()
        return (widths - (slope + (curvatures * widths).cumsum(-1)) / curvatures).relu().minimum(widths).sum(-1, True)

    def at_upper(self, y: Tensor, c: Tensor) -> Tensor:
        """Whether the upper bound is the nearer one. Of two equal bounds, the multiplier's sign names one."""
        return self.upper + self.lower < c * y

    def _excess(self, du: Tensor, y: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """y + (du - bound)/c, for the upper and the lower bound."""
        return y.addcdiv(du - self.upper, c), y.addcdiv(du - self.lower, c)


class ProxBlocks(list[Any]):
    """All blocks as one, with their entries side by side."""

    def parts(self, *vectors: Tensor) -> Iterator[tuple[Any, ...]]:
        """Each block with its part of the vectors."""
        if len(self) == 1:
            return iter([(self[0], *vectors)])
        sizes = [block.size for block in self]
        return zip(self, *(own.split_with_sizes(sizes, -1) for own in vectors), strict=True)

    def joined(self, method: str, *vectors: Tensor) -> Tensor:
        """The values of each block's method of this name, side by side."""
        return torch.cat([getattr(block, method)(*own) for block, *own in self.parts(*vectors)], -1)


class ProxDerivative:
    """The derivative N of all blocks, by the map of each."""

    def __init__(self, blocks: ProxBlocks, maps: Sequence[Linear]) -> None:
        self.blocks, self.maps = blocks, maps

    def __call__(self, stack: Tensor) -> Tensor:
        return torch.cat([N(own) for N, (_, own) in zip(self.maps, self.blocks.parts(stack), strict=True)], -1)

    def __matmul__(self, vectors: Tensor) -> Tensor:
        return self(vectors[None])[0]
