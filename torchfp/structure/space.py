"""How the user sees x, and how their code is called on the flat float64 vectors that we work with."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch
from numpy import ndarray
from torch import Tensor

from torchfp.operators import Cutter, Operator, Projector, Sublevel
from torchfp.operators.parts import WRAPPING
from torchfp.structure.domain import is_outside
from torchfp.trace.modes import Converting
from torchfp.utils.devices import require_float64

T = TypeVar("T")

_WRAPPERS = (Cutter, Projector, Sublevel)


class Space:
    """The shape, dtype and device of the user's x, and conversions to and from flat vectors in `precision`.

    A formula over float32 tensors is evaluated in float64 where it allows that. In float32 its own rounding can hide a
    gradient that matters, and no test could then tell a solution from a point far from it.
    """

    def __init__(self, like: Tensor, precision: torch.dtype = torch.float64) -> None:
        if precision == torch.float64:
            require_float64(like.device)
        self.precision = precision
        self.shape = tuple(like.shape)
        self.size = like.numel()
        self.dtype = like.dtype
        self.device = like.device
        self.data_eps = torch.finfo(like.dtype).eps
        self._widening = None if precision in (like.dtype, torch.float32) else Converting(widens=True)

    @property
    def eps(self) -> float:
        """The machine epsilon of the dtype in which the user's functions are evaluated."""
        return self.data_eps if self._widening is None else torch.finfo(torch.float64).eps

    def flat(self, x: Tensor | ndarray) -> Tensor:
        """x detached and flat, in `precision` on the device. It may be a view."""
        tensor = x if isinstance(x, Tensor) else torch.from_numpy(x)
        tensor = tensor.detach() if tensor.requires_grad else tensor
        if tensor.dtype != self.precision or tensor.device != self.device:
            tensor = tensor.to(self.device, self.precision)
        return tensor if tensor.ndim == 1 else tensor.reshape(-1)

    def shaped(self, x: Tensor | ndarray) -> Tensor:
        """x in the user's shape and dtype."""
        shaped = self.flat(x) if len(self.shape) == 1 else self.flat(x).reshape(self.shape)
        return shaped if self.dtype == self.precision else shaped.to(self.dtype)

    def call(self, function: Callable[[Tensor], T], x: Tensor | ndarray) -> T:
        """The value at x of a function that runs the user's code. x is detached."""
        return self.apply(function, self.flat(x))

    def apply(self, function: Callable[[Tensor], T], x: Tensor) -> T:
        """`call` for a flat x in `precision` whose autograd graph is kept."""
        if self._widening is None:
            return function(x.reshape(self.shape).to(self.dtype))
        try:
            with self._widening:
                return function(x.reshape(self.shape))
        except (RuntimeError, TypeError, ValueError, AssertionError) as error:
            if is_outside(error):
                raise
        value = function(x.reshape(self.shape).to(self.dtype))
        self._widening = None
        return value

    def ask(self, operator: Operator, method: Callable[[Tensor], T], x: Tensor | ndarray) -> T:
        """The value of an operator's method. Our own operators take float64 whatever their data are."""
        return self.call(method, x) if runs_user_code(operator) else method(self.flat(x).reshape(self.shape))


class StandIn(Operator):
    """An operator of ours that only passes its work on to `leaf`, and is to be trusted no more than that."""

    leaf: Operator


def runs_user_code(operator: Operator) -> bool:
    if isinstance(operator, WRAPPING):
        return runs_user_code(operator.op)
    if isinstance(operator, StandIn):
        return runs_user_code(operator.leaf)
    return isinstance(operator, _WRAPPERS) or not type(operator).__module__.startswith("torchfp.")
