"""The base of the modes that watch a user's torch calls."""

from __future__ import annotations

import inspect
from typing import Any

from torch.nn.functional import l1_loss
from torch.overrides import TorchFunctionMode


class Watching(TorchFunctionMode):
    """`handle` gets each call with all its arguments."""

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define handle")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.handle(func, args, {**_dropped_weight(), **kwargs} if func is l1_loss else kwargs or {})


def _dropped_weight() -> dict[str, Any]:
    """torch hands l1_loss to a mode without its `weight`, which would silently make it another function."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not l1_loss.__code__:
        frame = frame.f_back
    weight = None if frame is None else frame.f_locals.get("weight")
    return {} if weight is None else {"weight": weight}
