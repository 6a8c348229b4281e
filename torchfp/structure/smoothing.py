"""Rounding off the kinks of a user's function, so that Newton's method can follow it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class Smoothing(TorchFunctionMode):
    """While it is entered, abs, sign, relu, clamp, max, min and norms are replaced by smooth versions.

    Each differs from the original within about `width` of a kink. `used` tells whether any was met.
    """

    def __init__(self, width: float) -> None:
        super().__init__()
        self.width, self.used = width, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        rule = _RULES.get(getattr(func, "__name__", ""))
        follows_x = any(isinstance(argument, Tensor) and argument.requires_grad for argument in args)
        if rule is not None and args and (follows_x or rule is _sign):
            try:
                value = rule(self.width, *args, **kwargs)
            except TypeError:  # a form of the call that the rule does not know
                value = None
            if value is not None:
                self.used = True
                return value
        return func(*args, **kwargs)


def _abs(width: float, x: Tensor) -> Tensor:
    return (x * x + width * width).sqrt()


def _sign(width: float, x: Tensor) -> Tensor:
    return x / _abs(width, x)


def _maximum(width: float, a: Any, b: Any) -> Tensor:
    return (a + b + _abs(width, a - b)) / 2


def _minimum(width: float, a: Any, b: Any) -> Tensor:
    return (a + b - _abs(width, a - b)) / 2


def _clamp(width: float, x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else _maximum(width, x, min)
    return x if max is None else _minimum(width, x, max)


def _amax(width: float, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return width * (x / width).logsumexp(tuple(range(x.ndim)) if dim is None else dim, keepdim)


def _extreme(sign: int, kind: Any) -> Callable[..., Any]:
    """torch.max and torch.min, which take a second tensor, a dimension or nothing."""

    def rule(width: float, x: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
        if isinstance(dim, Tensor):
            return sign * _maximum(width, sign * x, sign * dim)
        value = sign * _amax(width, sign * x, dim, keepdim)
        return value if dim is None else kind((value, (sign * x).argmax(dim, keepdim)))

    return rule


def _norm(
    width: float, x: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, ord: Any = None, **unset: Any
) -> Tensor | None:
    p = p if ord is None else ord
    if any(value is not None for value in unset.values()):
        return None
    if p in (2, "fro", None):
        return ((x * x).sum(dim, keepdim) + width * width).sqrt()
    if p == 1:
        return _abs(width, x).sum(dim, keepdim)
    return _amax(width, _abs(width, x), dim, keepdim) if p == math.inf else None


def _linalg_norm(width: float, x: Tensor, ord: Any = None, dim: Any = None, keepdim: bool = False) -> Tensor | None:
    of_vectors = ord in (None, "fro") or x.ndim == 1 or isinstance(dim, int)
    return _norm(width, x, ord, dim, keepdim) if of_vectors else None


def _l1_loss(width: float, x: Tensor, target: Tensor, reduction: str = "mean", **unset: Any) -> Tensor | None:
    if any(value is not None for value in unset.values()):
        return None
    losses = _abs(width, x - target)
    return losses if reduction == "none" else getattr(losses, reduction)()


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("abs", "absolute", "__abs__"), _abs),
    **dict.fromkeys(("sign", "sgn"), _sign),
    **dict.fromkeys(("clamp", "clip", "clamp_min"), _clamp),
    **dict.fromkeys(("norm", "linalg_vector_norm"), _norm),
    "clamp_max": _minimum,
    "relu": lambda width, x, inplace=False: _maximum(width, x, 0),
    "maximum": _maximum,
    "minimum": _minimum,
    "amax": _amax,
    "amin": lambda width, x, *args, **kwargs: -_amax(width, -x, *args, **kwargs),
    "max": _extreme(1, torch.return_types.max),
    "min": _extreme(-1, torch.return_types.min),
    "linalg_norm": _linalg_norm,
    "l1_loss": _l1_loss,
}
