"""The Hessian of an objective in which a few sums of many variables are bent: a sparse rest plus FᵀF.

A wide least-squares fit, a factor model and the link flows of a network are of this kind. F takes far less room than
its square, and a factorisation can give its rows variables of their own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.linear_maps import LinearMap
from torchfp.structure import jacobian
from torchfp.structure.arrays import Matrix, peak, scale_rows, stack
from torchfp.structure.bounds import Bounds
from torchfp.structure.degrees import Degrees
from torchfp.structure.jacobian import Jacobian
from torchfp.structure.space import Space
from torchfp.tensors import flat_host

_SMALLEST_SIZE = 200  # variables; a smaller Hessian is quickly built and factored whole
_FEW = 1 / 4  # of the variables
_MOST_PRODUCT_ENTRIES = 2**28  # bounds the work of finding F, a row at a time
_AGREEMENT = 1e-10


class Split(NamedTuple):
    rest: Jacobian
    factor: Matrix


class LowRank:
    def __init__(self, f: Callable[[Tensor], Tensor], space: Space, bounds: Bounds) -> None:
        self.f, self.space, self.bounds, self.may_exist = f, space, bounds, space.size > _SMALLEST_SIZE
        self._sums: Matrix | None = None  # their matrix, which is the same at every x

    def split(self, x: Tensor) -> Split | None:
        """None unless each sum is bent by itself, and upward."""
        try:
            found = self.space.call(self._split, x)
        except RuntimeError:  # autograd cannot follow every function twice
            found = None
        self.may_exist = found is not None
        return found and found._replace(rest=found.rest.simplified(self.bounds.pattern()))

    def _split(self, x: Tensor) -> Split | None:
        with autodiff.recording(x) as leaf:
            with _Sums(leaf) as seen:
                value = autodiff.trace(self.f, leaf.clone())
            sums = list(seen.copies.values())
            if not sums or seen.has_escaped:
                return None
            slopes = torch.cat([each.flatten() for each in _gradients(value, sums)])
            if not slopes.requires_grad:
                return None
            bends = np.concatenate([flat_host(each) for each in _gradients(slopes.sum(), sums)])
            hooks = [each.register_hook(Tensor.detach) for each in sums]
            (rest,) = _gradients(value, [leaf])
            for hook in hooks:
                hook.remove()
        if self._sums is None:
            self._sums = stack([LinearMap.of_graph(each, leaf).matrix() for each in sums])
        probe = np.cos(np.arange(len(bends)))
        image = flat_host(autodiff.pull_back(slopes, leaf, torch.from_numpy(probe)[None]))
        if not (bends >= 0).all() or not peak(image - (bends * probe) @ self._sums) <= _AGREEMENT * peak(image):
            return None
        return Split(jacobian.traced(rest, leaf, True), scale_rows(self._sums, np.sqrt(bends))[np.flatnonzero(bends)])


class _Sums(Degrees):
    """Each short vector of sums is bent through a copy, at which autograd can be stopped."""

    def __init__(self, leaf: Tensor) -> None:
        super().__init__(leaf)
        self.copies: dict[tuple[int, int], Tensor] = {}
        self.room = min(_FEW * leaf.numel(), _MOST_PRODUCT_ENTRIES / leaf.numel())

    def bent(self, value: Tensor) -> Tensor:
        key = id(value), value._version
        if key not in self.copies and self.is_sum(value) and value.numel() <= self.room and not value.is_complex():
            self.copies[key], self.room = self.adopt(value.clone()), self.room - value.numel()
        return self.copies.get(key, value)


def _gradients(value: Tensor, inputs: list[Tensor]) -> tuple[Tensor, ...]:
    return torch.autograd.grad(value, inputs, create_graph=True, materialize_grads=True)
