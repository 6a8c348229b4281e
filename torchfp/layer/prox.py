"""The nonsmooth parts of the KKT conditions. Each says that y is a subgradient of some h at u.

For any c > 0 that is the fixed point u = prox(u + c·y) of c·h, and by Moreau's identity also y = dual(y + u/c), where
`dual` is the prox of h*/c. The derivative N of `dual` is 1 along what is active and 0 along what is free. So the
multiplier decides what is active, entry by entry.

All methods take the change du of u since it was evaluated, which keeps large offsets out of their arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms import Atom
from torchfp.atoms.base import Linear
from torchfp.linear_maps import Products
from torchfp.operators import ConvexSet
from torchfp.operators.each import EachSet
from torchfp.structure.arrays import ROUNDING
from torchfp.structure.space import Space, runs_user_code
from torchfp.tensors import flat_host, norm, to_host


class Block:
    """Of `size` entries, in independent groups of `width`. Within a group, c is the same."""

    size: int
    width: int = 1

    def dual(self, du: ndarray, y: ndarray, c: ndarray) -> ndarray:
        raise NotImplementedError

    def derivative(self, du: ndarray, y: ndarray, c: ndarray, error: ndarray) -> Products:
        """N. What a change of y by `error` would make active counts as active."""
        raise NotImplementedError


class Intervals(Block):
    """lower <= du <= upper."""

    def __init__(self, lower: ndarray, upper: ndarray) -> None:
        self.lower, self.upper, self.size = lower, upper, len(lower)

    def dual(self, du: ndarray, y: ndarray, c: ndarray) -> ndarray:
        return np.maximum(y + (du - self.upper) / c, 0) + np.minimum(y + (du - self.lower) / c, 0)

    def derivative(self, du: ndarray, y: ndarray, c: ndarray, error: ndarray) -> Products:
        is_active = (y + (du - self.upper) / c >= -error) | (y + (du - self.lower) / c <= error)
        return lambda vectors: vectors * is_active


class Projection(Block):
    """u lies in a set."""

    def __init__(self, op: ConvexSet, u: Tensor, space: Space) -> None:
        self.op, self.u, self.space, self.size = op, u.detach(), space, u.numel()
        self.width = u.shape[-1] if isinstance(op, EachSet) and op.dim in (-1, u.ndim - 1) else self.size
        self._is_users = runs_user_code(op)

    def outside(self, du: Any, y: ndarray, c: Any) -> Tensor:
        """The point whose projection u is to be."""
        return self.u + torch.from_numpy(du + c * y).to(self.u).reshape(self.u.shape)

    def project(self, point: Tensor) -> Tensor:
        """With a graph to the set's tensors."""
        return self._call(self.op, point).double()

    def dual(self, du: ndarray, y: ndarray, c: ndarray) -> ndarray:
        return self._normal(self.outside(du, y, c)) / c

    def derivative(self, du: ndarray, y: ndarray, c: ndarray, error: ndarray) -> Products:
        point, inner = self.outside(du, y, c), self.op.op if isinstance(self.op, EachSet) else self.op
        if type(inner).linearize is ConvexSet.linearize:
            return self._differences(point)
        with torch.no_grad():
            along, call = self._call(self.op.linearize, point)[1], torch.no_grad()(self._call)
        return lambda vectors: vectors - to_host(call(along, torch.from_numpy(vectors).to(self.u)))

    def _differences(self, point: Tensor) -> Products:
        """Central ones. A projection bends over no less than the distance to the set, wherever the origin is."""
        distance, size, eps = np.linalg.norm(self._normal(point)), norm(point) or 1.0, self.space.eps
        length = (eps * size * distance**2) ** (1 / 3) if distance > eps**0.5 * size else eps**0.5 * size

        def difference(vector: ndarray) -> ndarray:
            step = length / (np.linalg.norm(vector) or 1.0)
            move = torch.from_numpy(step * vector).to(point).reshape(point.shape)
            return (self._normal(point + move) - self._normal(point - move)) / (2 * step)

        return lambda vectors: np.stack(list(map(difference, vectors)))

    @torch.no_grad()
    def _normal(self, point: Tensor) -> ndarray:
        return flat_host(point - self.project(point))

    def _call(self, method: Callable[[Tensor], Any], argument: Tensor) -> Any:
        """In float64, as far as the user's code allows."""
        if not self._is_users:
            return method(argument)
        return self.space.apply(lambda like: method(argument.to(like.dtype)), argument.new_empty(self.space.size))


class Kinks(Block):
    """Σ weights·atom(u), with a group for each argument of the atom."""

    def __init__(self, atom: Atom, u: Tensor, weights: Tensor | None = None) -> None:
        self.atom, self.device, self.size = atom, u.device, u.numel()
        shape = u.shape[u.ndim - atom.dims :]
        self.u, self.width = (u.detach().cpu() - atom.apex).reshape(-1, *shape), math.prod(shape)
        if atom.has_fixed_dual_sum:
            self.u = self.u - self.u.amax(1, keepdim=True)
        shape = (-1, *atom.shape_of(tuple(shape)))
        weights = torch.zeros(atom.shape_of(tuple(u.shape))) if weights is None else weights.detach()
        self.weights = weights.to(self.u).reshape(shape).clamp(min=0)
        self.totals = np.repeat(to_host(self.weights.reshape(len(self.u), -1).sum(1)), self.width)

    def dual(self, du: ndarray, y: ndarray, c: ndarray) -> ndarray:
        return flat_host(self.atom.project_dual(self._argument(du, y, c), self.weights))

    def derivative(self, du: ndarray, y: ndarray, c: ndarray, error: ndarray) -> Products:
        has_weight = self.totals > (error := widest(error, self.width))
        inward = self.atom.is_increasing * self.totals / 2 - y  # toward the middle of the multipliers' set
        y = y + inward * has_weight * error / np.where(has_weight, self.totals, 1.0)
        apply, shape = self.atom.dual_derivative(self._argument(du, y, c), self.weights), (-1, *self.u.shape)
        return lambda vectors: has_weight * to_host(apply(torch.from_numpy(vectors).reshape(shape)).flatten(1))

    def tangent(self, du: Any = 0.0, y: Any = 0.0, c: Any = 1.0) -> Linear:
        """By default at u, without a multiplier."""
        argument = self._argument(du, y, np.broadcast_to(c, self.size))
        least = ROUNDING * argument.abs().reshape(len(argument), -1).amax(1) + np.finfo(float).tiny
        weights = self.weights.maximum(least.reshape(-1, *[1] * (self.weights.ndim - 1)))
        linear, atom, shape = (
            self.atom.tangent(argument.to(self.device), weights.to(self.device)),
            self.atom,
            self.u.shape,
        )

        def value(u: Tensor) -> Tensor:
            moved = u - atom.apex if atom.apex else u
            found = linear(moved.reshape(shape)).reshape(atom.shape_of(tuple(u.shape)))
            return found + atom.apex if atom.apex else found

        return value

    def _argument(self, du: ndarray, y: ndarray, c: ndarray) -> Tensor:
        return torch.from_numpy(y + (flat_host(self.u) + du) / c).reshape(self.u.shape)


class Blocks:
    """Side by side."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        ends = [0, *accumulate(block.size for block in blocks)]
        self.parts = [(block, slice(*span)) for block, span in zip(blocks, pairwise(ends), strict=True)]

    def of_kind(self, kind: type[Any]) -> list[tuple[Any, slice]]:
        return [part for part in self.parts if isinstance(part[0], kind)]

    def widest(self, values: ndarray) -> ndarray:
        return np.concatenate([widest(values[span], block.width) for block, span in self.parts])

    def dual(self, du: ndarray, y: ndarray, c: ndarray) -> ndarray:
        return np.concatenate([block.dual(du[span], y[span], c[span]) for block, span in self.parts])

    def derivative(self, *arguments: ndarray) -> list[tuple[Products, slice, int]]:
        """The products of each block, with its entries and its width."""
        return [(own.derivative(*(each[span] for each in arguments)), span, own.width) for own, span in self.parts]


def widest(values: ndarray, width: int) -> ndarray:
    """For each entry, the largest of its group."""
    return values if width == 1 else np.repeat(values.reshape(-1, width).max(axis=1), width)
