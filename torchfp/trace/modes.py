"""Torch function modes: their base, and the one under which black boxes run."""

from __future__ import annotations

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import l1_loss
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

_METADATA = tuple(getattr(Tensor, name) for name in ("shape", "ndim", "grad_fn", "_version", "layout", "device"))


class Mode(TorchFunctionMode):
    """A torch function mode whose `handle` gets each torch call with all its arguments."""

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is l1_loss and (weight := _dropped_weight()) is not None:
            with self:
                errors = weight * (args[0] - args[1]).abs()
                reduction = kwargs["reduction"]
                return errors if reduction == "none" else errors.sum() / (weight.sum() if reduction == "mean" else 1)
        return self.handle(func, args, kwargs or {})


def _dropped_weight() -> Tensor | None:
    """The `weight` of the l1_loss call in progress. torch does not pass it to a mode, which would change the loss."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not l1_loss.__code__:
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get("weight")


class Converting(Mode):
    """A mode that converts the tensors which a user's function closes over.

    Inference tensors, which autograd cannot save, become ordinary ones. With `widens`, float32 becomes float64.
    """

    def __init__(self, widens: bool = False) -> None:
        super().__init__()
        self.widens, self._copies = widens, WeakIdKeyDictionary()

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if getattr(func, "__self__", None) in _METADATA:  # these need no copy
            return func(*args)
        func = Tensor.double if self.widens and func is Tensor.float else func
        value = func(*map(self._converted, args), **{name: self._converted(each) for name, each in kwargs.items()})
        return value.double() if self.widens and isinstance(value, Tensor) and value.dtype is torch.float32 else value

    def _converted(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._converted, value))
        if not isinstance(value, Tensor):
            return torch.float64 if self.widens and value is torch.float32 else value
        if not (self.widens and value.dtype is torch.float32):
            return value.clone() if value.is_inference() and not torch.is_inference_mode_enabled() else value
        if value.grad_fn is not None:  # made out of this mode's sight, perhaps from x
            return value.double()
        version, known = value.is_inference() or value._version, self._copies.get(value)
        if known is None or known[0] != version:
            with torch.inference_mode(False), torch.enable_grad():  # a later call may want the gradient in it
                known = self._copies[value] = (version, value.double())
        return known[1]
