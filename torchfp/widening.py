"""Evaluating a formula over float32 tensors in float64."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchfp.modes import Watching


class Widening(Watching):
    """While it is entered, every float32 tensor stands for its float64 copy."""

    def __init__(self) -> None:
        super().__init__()
        self._copies = WeakIdKeyDictionary()

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        func = Tensor.double if func is Tensor.float else func
        value = func(*self._wide(args), **{name: self._wide(each) for name, each in kwargs.items()})
        return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value

    def _wide(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._wide, value))
        if not (isinstance(value, Tensor) and value.dtype == torch.float32):
            return torch.float64 if value is torch.float32 else value
        if value.grad_fn is not None:  # made out of this mode's sight, perhaps from x
            return value.double()
        version = value.is_inference() or value._version
        if self._copies.get(value, (None,))[0] != version:
            with torch.inference_mode(False):
                self._copies[value] = (version, value.detach().double().requires_grad_(value.requires_grad))
        return self._copies[value][1]
