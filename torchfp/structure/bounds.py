"""The bounds that every Box and Simplex put on x, and test points within them, where users' functions are defined."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.tensors import single_number
from torchfp.operators import Box, Operator, PSDCone, Simplex, TriangleInequalities
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet
from torchfp.operators.sets import ConvexSet
from torchfp.structure.space import Space
from torchfp.trace.cache import once

_PROBE = 1e-2  # of x's size: how far from it functions are traced
_CLOSEST = 1e-7  # of the probe, so that a move stays well clear of the rounding of x


class Bounds:
    """`floor <= x <= ceiling` for the flat x. `floor_sources` and `ceiling_sources` have the leaf that
    gave each bound.
    """

    def __init__(self, leaves: Sequence[Operator], space: Space) -> None:
        self.floor = torch.full((space.size,), -math.inf, dtype=space.precision, device=space.device)
        self.ceiling = -self.floor
        self.floor_sources = torch.zeros_like(self.floor, dtype=torch.int32)
        self.ceiling_sources = torch.zeros_like(self.floor_sources)
        self.totals: dict[int, float] = {}  # what each Simplex asks of the sum
        self.exist, self._patterns = False, dict[int, Tensor]()
        # The position of each entry's transpose, where the constraints keep matrices symmetric.
        self.mirror = _mirror_of(leaves, space.shape, space.device)
        for source, leaf in enumerate(leaves):
            if type(leaf) is Box:
                like = self.floor.reshape(space.shape)
                self._add(source, *(space.flat(bound.expand(space.shape)) for bound in leaf.bounds(like)))
            elif type(leaf) is Simplex:
                self.totals[source] = single_number(leaf.total, "total").item()
                self._add(source, torch.zeros_like(self.floor), self.ceiling)

    @classmethod
    def of(cls, leaves: Sequence[Operator], space: Space) -> Bounds:
        """The bounds of these leaves, which a solve makes only once."""
        sets = tuple(leaf if isinstance(leaf, ConvexSet | TriangleInequalities) else None for leaf in leaves)
        return once(cls, (sets, space.shape, space.precision, space.device), lambda: cls(leaves, space))

    def clip(self, x: Tensor) -> Tensor:
        return x.clamp(self.floor, self.ceiling) if self.exist else x

    def short_of(self, x: Tensor, move: Tensor) -> Tensor:
        """x + move, but at most halfway to a bound, since many functions are undefined on theirs."""
        return (x + move).clamp((x + self.floor) / 2, (x + self.ceiling) / 2) if self.exist else x + move

    def inward(self, x: Tensor, move: Tensor) -> Tensor:
        """The move, with those entries reversed for which the other way has more room."""
        if not self.exist:
            return move
        ahead, back = self.clip(x + 2 * move) - x, self.clip(x - 2 * move) - x
        return move.where(ahead.abs() >= back.abs() / 2, -move)

    def pattern(self, seed: int = 0) -> Tensor:
        """A pseudorandom direction, the same in every run. Its entries are between ½ and 1 in size."""
        if seed not in self._patterns:
            pattern = torch.tensor(_pattern(len(self.floor), seed), dtype=self.floor.dtype, device=self.floor.device)
            self._patterns[seed] = pattern if self.mirror is None else pattern.maximum(pattern[self.mirror])
        return self._patterns[seed]

    def beside(self, x: Tensor) -> Tensor:
        """A generic point near x within the bounds, for where x itself may lie on a kink or on the edge of the domain.

        No entry moves by more than about 1 unless x is huge, since the verifier measures in no longer lengths.
        """
        length = _PROBE * (x.abs().max().item() or 1.0)
        return self.short_of(x, self.inward(x, min(length, max(1.0, _CLOSEST * length)) * self.pattern()))

    def symmetric_part(self, vectors: Tensor) -> Tensor:
        """A flat x, or each row of a matrix, with the matrices that the constraints keep symmetric symmetrised."""
        return vectors if self.mirror is None else (vectors + vectors[..., self.mirror]) / 2

    def _add(self, source: int, lower: Tensor, upper: Tensor) -> None:
        self.floor_sources.masked_fill_(lower > self.floor, source)
        self.ceiling_sources.masked_fill_(upper < self.ceiling, source)
        self.floor, self.ceiling, self.exist = self.floor.maximum(lower), self.ceiling.minimum(upper), True


@functools.lru_cache(maxsize=4)
def _pattern(size: int, seed: int) -> np.ndarray:
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, size)
    return draws + np.copysign(0.5, draws)


def _mirror_of(leaves: Sequence[Operator], shape: tuple[int, ...], device: torch.device) -> Tensor | None:
    mirror = None
    for leaf in leaves:
        index, op = (leaf.index, leaf.op) if isinstance(leaf, IndexedSet) else (None, leaf)
        is_stack = isinstance(op, EachSet) and isinstance(op.op, PSDCone) and op.dim == -1
        if is_stack or isinstance(op, PSDCone | TriangleInequalities):
            positions = torch.arange(math.prod(shape), device=device)
            index = positions.reshape(shape) if index is None else index
            order = math.isqrt(index.shape[-1] if is_stack else index.numel())
            mirror = positions.clone() if mirror is None else mirror
            mirror[index.flatten()] = index.reshape(-1, order, order).mT.flatten()
    return mirror
