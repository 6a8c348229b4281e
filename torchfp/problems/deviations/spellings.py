"""torch's operations, by which entries of their operands an entry of the result depends on."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


INDEPENDENT = _names(
    "shape dtype device ndim layout requires_grad grad_fn is_leaf is_cuda is_cpu is_sparse _version _base size dim "
    "numel nelement len stride is_floating_point is_complex is_contiguous is_inference ndimension "
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty"
)
CONVERTING = _names("to type_as expand_as view_as reshape_as")  # a second tensor only gives its form
REARRANGING = _names(
    "getitem setitem T mT t transpose swapaxes permute movedim reshape view flatten ravel unflatten squeeze unsqueeze "
    "expand expand_as view_as reshape_as broadcast_to broadcast_tensors repeat tile repeat_interleave atleast_1d "
    "atleast_2d cat concat concatenate stack hstack vstack column_stack split chunk unbind narrow select index_select "
    "gather take take_along_dim diagonal diag diag_embed tril triu flip roll pad unfold fill_diagonal"
)
MATRIX_PRODUCTS = _names("matmul mv mm bmm dot sparse_mm")
# An entry of the result depends on the operand's along the dimensions that the argument at this position names.
ALONG_DIM = {
    **dict.fromkeys(_names("amax amin max min prod cumsum cumprod logcumsumexp sort all any"), 1),
    **dict.fromkeys(_names("norm linalg_norm linalg_vector_norm normalize topk diff"), 2),
}
_UNTAGGED = _names(
    "to type_as double float contiguous detach as_tensor multiply divide subtract negative absolute clip truediv "
    "rtruediv rdiv rsub rpow and or invert masked_fill softplus log_sigmoid leaky_relu elu gelu special_expit "
    "special_entr special_xlogy special_ndtr special_erf float_power"
)
_OPERATORS = _names("add sub mul div truediv pow")


@cache
def _spelled(text: str) -> tuple[str, bool]:
    name = text.strip("_")
    is_augmented = text.startswith("__i") and name[1:] in _OPERATORS
    is_in_place = is_augmented or text == "__setitem__" or (text.endswith("_") and not text.endswith("__"))
    return name[1:] if is_augmented or name in ("radd", "rmul") else name, is_in_place


def read_name(func: Any) -> tuple[str, bool]:
    """The operation's plain name, and whether it works in place."""
    text = getattr(func, "__name__", "")
    return _spelled(func.__self__.__name__ if text == "__get__" else text)


@cache
def _is_pointwise(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None)
    overloads = packet.overloads() if hasattr(packet, "overloads") else ()  # type: ignore[union-attr]
    return name in _UNTAGGED or any(torch.Tag.pointwise in getattr(packet, each).tags for each in overloads)


def is_entrywise(call: Any) -> bool:
    if call.name in ("max", "min"):
        return len(call.operands) == 2
    return call.part is None and _is_pointwise(call.name)


# Over all players, these are aggregates only once they are written with a sum. The shift is no part of the record.


def _softmax(tape: Any, u: Tensor, dim: Any = None, dtype: Any = None, **_: Any) -> Tensor | None:
    if dim is None or dtype is not None:
        return None
    shift = _shift(tape, u, dim)
    with tape:
        weights = (u - shift).exp()
        return weights / weights.sum(dim, keepdim=True)


def _log_softmax(tape: Any, u: Tensor, dim: Any = None, dtype: Any = None, **_: Any) -> Tensor | None:
    if dim is None or dtype is not None:
        return None
    with tape:
        return u - u.logsumexp(dim, keepdim=True)


def _logsumexp(tape: Any, u: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    shift = _shift(tape, u, dim)
    with tape:
        total = (u - shift).exp().sum(dim, keepdim=True).log() + shift
        return total if keepdim else total.squeeze(dim)


def _shift(tape: Any, u: Tensor, dim: Any) -> Tensor:
    return tape.constant(u.logsumexp(dim, keepdim=True))


def _var(tape: Any, u: Tensor, dim: Any = None, unbiased: bool = True, keepdim: bool = False, **more: Any) -> Any:
    if isinstance(dim, bool) or more.keys() - {"correction"}:
        return None
    shift = tape.constant(u.mean(dim, keepdim=True))
    count = u.numel() // shift.numel()
    with tape:
        squares, total = ((u - shift) ** 2).sum(dim, keepdim=keepdim), (u - shift).sum(dim, keepdim=keepdim)
        return (squares - total**2 / count) / (count - more.get("correction", unbiased))


def _std(tape: Any, *args: Any, **kwargs: Any) -> Tensor | None:
    variance = _var(tape, *args, **kwargs)
    with tape:
        return None if variance is None else variance.sqrt()


REWRITTEN: dict[str, Callable[..., Tensor | None]] = {
    "softmax": _softmax,
    "log_softmax": _log_softmax,
    "logsumexp": _logsumexp,
    "var": _var,
    "std": _std,
}
