"""The proximal map of a set that has a projection, and its derivative."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfp.atoms.base import Linear
from torchfp.inputs.tensors import norm
from torchfp.layer.matrices import signs
from torchfp.layer.prox import ProxBlock
from torchfp.operators import ConvexSet
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet
from torchfp.structure.space import Space, runs_user_code

_APART = 8  # steps of a difference, which then does not reach across the edge of a face


class SetBlock(ProxBlock):
    """The indicator of a set, for one problem."""

    def __init__(self, op: ConvexSet, u: Tensor, space: Space) -> None:
        self.op, self.u, self.space, self.size = op, u.detach(), space, u.numel()
        self.width = u.shape[-1] if isinstance(op, EachSet) and op.dim in (-1, u.ndim - 1) else self.size

    def nearest(self, move: Tensor) -> Tensor:
        """The flat projection of u + move, with a graph to the set's tensors."""
        return self._call(self.op, self._moved(move)).double().flatten()

    @torch.no_grad()
    def dual(self, du: Tensor, y: Any, c: Any) -> Tensor:
        move = du + c * y
        return (self.u.flatten() + move - self.nearest(move)) / c

    def derivative(self, du: Tensor, y: Tensor, c: Tensor, error: Tensor) -> Linear:
        move = du + c * self.centered(y, c, error)
        if not (length := self._step(move)):
            call = torch.no_grad()(self._call)
            along = call(self.op.linearize, self._moved(move))[1]
            return lambda stack: stack - call(along, stack)

        def difference(vector: Tensor) -> Tensor:
            step = length / (norm(vector) or 1.0)
            return (self.dual(move, step * vector, 1) - self.dual(move, -step * vector, 1)) / (2 * step)

        return lambda stack: torch.stack(list(map(difference, stack)))

    def centered(self, y: Tensor, c: Tensor, error: Tensor) -> Tensor:
        """y on the edge of the normal cone does not show the whole face, but the mean of two nearby normals does.

        That mean differs from y in the first order only at such an edge. The second order is extrapolated away.
        """
        if not error.any():
            return y
        change = (error + _APART * self._step(c * y) / c) * signs(y)
        middle, near, far = (sum(self.dual(0 * y, y + s * change, c) for s in (k, -k)) / 2 for k in (0, 1, 2))
        return y + 2 * (near - middle) - (far - middle) / 2

    def _step(self, move: Tensor) -> float:
        """The step of central differences, or 0 if the set has a derivative of its own.

        A projection's radius of curvature is at least the distance to the set, wherever the origin is.
        """
        inner, eps = self.op, self.space.eps
        while isinstance(inner, EachSet | IndexedSet):
            inner = inner.op
        if type(inner).linearize is not ConvexSet.linearize:
            return 0.0
        distance, size = norm(self.dual(move, 0, 1)), norm(self._moved(move)) or 1.0
        return (eps * size * distance**2) ** (1 / 3) if distance > eps**0.5 * size else eps**0.5 * size

    def _moved(self, move: Tensor) -> Tensor:
        return self.u + move.reshape_as(self.u)

    def _call(self, method: Callable[[Tensor], Any], argument: Tensor) -> Any:
        """Call a method of the set in float64, as far as the user's code allows."""
        if not runs_user_code(self.op):
            return method(argument)
        return self.space.apply(lambda like: method(argument.to(like.dtype)), argument.new_empty(self.space.size))
