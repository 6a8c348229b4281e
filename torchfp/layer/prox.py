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
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms import Atom
from torchfp.atoms.base import Linear
from torchfp.inputs.tensors import flat_host, norm, to_host
from torchfp.layer.matrices import DENSE, MOST_ENTRIES, operator_of, signs
from torchfp.linalg.arrays import ROUNDING, TINY, Matrix, best_format
from torchfp.linalg.linear_maps import Products
from torchfp.operators import ConvexSet
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet
from torchfp.structure.space import Space, runs_user_code

_APART = 8  # steps of a difference, which then does not reach across the edge of a face


class ProxBlock:
    """One function h, of `size` entries in independent groups of `width`. Within a group, c is the same."""

    size: int
    width: int = 1
    totals: Any = 0.0  # for each entry, the weight of its kink, which bounds its multiplier

    def dual(self, du: ndarray, y: ndarray, c: ndarray) -> ndarray:
        raise NotImplementedError

    def derivative(self, du: ndarray, y: ndarray, c: ndarray, error: ndarray) -> Products:
        """The derivative N of `dual`. What a change of y by `error` would make active counts as active."""
        raise NotImplementedError


class IntervalBlock(ProxBlock):
    """The indicator of lower <= du <= upper."""

    def __init__(self, lower: ndarray, upper: ndarray) -> None:
        self.lower, self.upper, self.size = lower, upper, len(lower)

    def dual(self, du: ndarray, y: ndarray, c: ndarray) -> ndarray:
        return np.maximum(y + (du - self.upper) / c, 0) + np.minimum(y + (du - self.lower) / c, 0)

    def derivative(self, du: ndarray, y: ndarray, c: ndarray, error: ndarray) -> Products:
        is_active = (y + (du - self.upper) / c >= -error) | (y + (du - self.lower) / c <= error)
        return lambda vectors: vectors * is_active


class SetBlock(ProxBlock):
    """The indicator of a set that has a projection."""

    def __init__(self, op: ConvexSet, u: Tensor, space: Space) -> None:
        self.op, self.u, self.space, self.size = op, u.detach(), space, u.numel()
        self.width = u.shape[-1] if isinstance(op, EachSet) and op.dim in (-1, u.ndim - 1) else self.size

    def nearest(self, y: ndarray, c: Any) -> Tensor:
        """The flat projection of u + c·y, with a graph to the set's tensors."""
        return self._call(self.op, self._moved(c * y)).double().flatten()

    @torch.no_grad()
    def dual(self, du: ndarray, y: ndarray, c: Any) -> ndarray:
        point = self._moved(du + c * y)
        return flat_host(point - self._call(self.op, point)) / c

    def derivative(self, du: ndarray, y: ndarray, c: ndarray, error: ndarray) -> Products:
        move = du + c * self.centered(y, c, error)
        if not (length := self._step(move)):
            call = torch.no_grad()(self._call)
            along = call(self.op.linearize, self._moved(move))[1]
            return lambda vectors: vectors - to_host(call(along, torch.from_numpy(vectors).to(self.u)))

        def difference(vector: ndarray) -> ndarray:
            step = length / (np.linalg.norm(vector) or 1.0)
            return (self.dual(move, step * vector, 1.0) - self.dual(move, -step * vector, 1.0)) / (2 * step)

        return lambda vectors: np.stack(list(map(difference, vectors)))

    def centered(self, y: ndarray, c: ndarray, error: ndarray) -> ndarray:
        """y on the edge of the normal cone does not show the whole face, but the mean of two nearby normals does.

        That mean differs from y in the first order only at such an edge. The second order is extrapolated away.
        """
        if not error.any():
            return y
        change = (error + _APART * self._step(c * y) / c) * signs(self.size)
        middle, near, far = (sum(self.dual(0 * y, y + s * change, c) for s in (k, -k)) / 2 for k in (0, 1, 2))
        return y + 2 * (near - middle) - (far - middle) / 2

    def _step(self, move: ndarray) -> float:
        """The step of central differences, or 0 if the set has a derivative of its own.

        A projection's radius of curvature is at least the distance to the set, wherever the origin is.
        """
        inner, eps = self.op, self.space.eps
        while isinstance(inner, EachSet | IndexedSet):
            inner = inner.op
        if type(inner).linearize is not ConvexSet.linearize:
            return 0.0
        distance, size = np.linalg.norm(self.dual(move, 0 * move, 1.0)), norm(self._moved(move)) or 1.0
        return (eps * size * distance**2) ** (1 / 3) if distance > eps**0.5 * size else eps**0.5 * size

    def _moved(self, move: ndarray) -> Tensor:
        return self.u + self.space.flat(move).reshape(self.u.shape)

    def _call(self, method: Callable[[Tensor], Any], argument: Tensor) -> Any:
        """Call a method of the set in float64, as far as the user's code allows."""
        if not runs_user_code(self.op):
            return method(argument)
        return self.space.apply(lambda like: method(argument.to(like.dtype)), argument.new_empty(self.space.size))


class AtomBlock(ProxBlock):
    """Σ weights·atom(u), with a group for each argument of the atom."""

    def __init__(self, atom: Atom, u: Tensor, weights: Tensor) -> None:
        self.atom, self.device, self.size, shape = atom, u.device, u.numel(), tuple(u.shape[u.ndim - atom.dims :])
        self.u, self.width = (u.detach().cpu() - atom.apex).reshape(-1, *shape), math.prod(shape)
        if atom.has_fixed_dual_sum:
            self.u = self.u - self.u.amax(1, keepdim=True)
        self.weights = weights.detach().to(self.u).reshape(-1, *atom.shape_of(shape)).clamp(min=0)
        self.totals = np.repeat(to_host(self.weights.reshape(len(self.u), -1).sum(1)), self.width)

    def dual(self, du: ndarray, y: ndarray, c: ndarray) -> ndarray:
        return flat_host(self.atom.project_dual(self._argument(du, y, c), self.weights))

    def derivative(self, du: ndarray, y: ndarray, c: ndarray, error: ndarray) -> Products:
        has_weight = self.totals > (error := widest(error, self.width))
        inward = self.atom.is_increasing * self.totals / 2 - y  # toward the middle of the multipliers' set
        y = y + inward * has_weight * error / np.where(has_weight, self.totals, 1.0)
        apply, shape = self.atom.dual_derivative(self._argument(du, y, c), self.weights), (-1, *self.u.shape)
        return lambda vectors: has_weight * to_host(apply(torch.from_numpy(vectors).reshape(shape)).flatten(1))

    def tangent(self, du: Any, y: Any, c: Any) -> Linear:
        atom, argument = self.atom, self._argument(du, y, c)
        least = ROUNDING * argument.abs().reshape(len(argument), -1).amax(1) + TINY
        weights = self.weights.maximum(least.reshape(-1, *[1] * (self.weights.ndim - 1)))
        linear = atom.tangent(argument.to(self.device), weights.to(self.device))
        return lambda u: linear((u - atom.apex).reshape(argument.shape)).reshape(atom.shape_of(u.shape)) + atom.apex

    def _argument(self, du: ndarray, y: ndarray, c: ndarray) -> Tensor:
        return torch.from_numpy(y + (flat_host(self.u) + du) / c).reshape(self.u.shape)


class ProxBlocks:
    """All blocks as one, with their entries side by side."""

    def __init__(self, blocks: Sequence[ProxBlock]) -> None:
        ends = [0, *accumulate(block.size for block in blocks)]
        self.parts = [(block, slice(*span)) for block, span in zip(blocks, pairwise(ends), strict=True)]
        self.totals = np.concatenate([np.broadcast_to(own.totals, own.size) for own in blocks])

    def of_kind(self, kind: type[Any]) -> list[tuple[Any, slice]]:
        return [part for part in self.parts if isinstance(part[0], kind)]

    def widest(self, values: ndarray) -> ndarray:
        return np.concatenate([widest(values[span], block.width) for block, span in self.parts])

    def dual(self, du: ndarray, y: ndarray, c: ndarray) -> ndarray:
        return np.concatenate([block.dual(du[span], y[span], c[span]) for block, span in self.parts])

    def derivative(self, *arguments: ndarray) -> Matrix:
        """The derivative N of `dual`, as a matrix unless its groups are too wide."""
        parts = [(own.derivative(*(each[span] for each in arguments)), span) for own, span in self.parts]
        places = np.concatenate([np.arange(own.size) % own.width for own, _ in self.parts])
        width, shape = places.max(initial=0) + 1, (len(places), len(places))

        def products(vectors: ndarray) -> ndarray:
            return np.hstack([own(vectors[:, span].astype(float)) for own, span in parts])

        if width > DENSE or width * len(places) > MOST_ENTRIES:
            return operator_of(products, products, shape)
        images = products(places == np.arange(width)[:, None])  # each gives a column of every group
        columns, rows = np.nonzero(images)
        return best_format(sp.csr_array((images[columns, rows], (rows, rows - places[rows] + columns)), shape=shape))


def widest(values: ndarray, width: int) -> ndarray:
    """For each entry, the largest of its group."""
    return values if width == 1 else np.repeat(values.reshape(-1, width).max(axis=1), width)
