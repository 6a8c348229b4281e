"""Evaluating a formula over float32 tensors in float64."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchfp.modes import Watching

_FACTS = tuple(getattr(Tensor, name) for name in ("shape", "ndim", "grad_fn", "_version", "layout", "device"))


class Widening(Watching):
    """While it is entered, every float32 tensor stands for its float64 copy."""

    def __init__(self) -> None:
        super().__init__()
        self._copies = WeakIdKeyDictionary()

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if getattr(func, "__self__", None) in _FACTS:  # these need no copy
            return func(*args)
        func = Tensor.double if func is Tensor.float else func
        kwargs = kwargs and {name: self._wide(each) for name, each in kwargs.items()}
        value = func(*map(self._wide, args), **kwargs)
        return value.double() if isinstance(value, Tensor) and value.dtype is torch.float32 else value

    def _wide(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._copy(value) if value.dtype is torch.float32 else value
        if type(value) in (list, tuple):
            return type(value)(map(self._wide, value))
        return torch.float64 if value is torch.float32 else value

    def _copy(self, value: Tensor) -> Tensor:
        if value.grad_fn is not None:  # made out of this mode's sight, perhaps from x
            return value.double()
        version, known = value.is_inference() or value._version, self._copies.get(value)
        if known is None or known[0] != version:
            with torch.inference_mode(False), torch.enable_grad():  # a later call may want the gradient in it
                known = self._copies[value] = (version, value.double())
        return known[1]
