"""Derivatives of users' functions, whatever autograd mode the caller is in."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from traceback import walk_tb
from typing import Any
from warnings import catch_warnings

import torch
from torch import Tensor

from torchfp.inputs.tensors import as_tensor
from torchfp.trace.modes import Converting, Mode
from torchfp.utils.devices import without_tf32

Function = Callable[[Tensor], Tensor]

_BATCH_ENTRIES = 2**22  # bounds the memory of one batched backward pass
ERROR_GROWTH = 100.0  # the rounding error allowed to a product or a function's value, in multiples of eps
_AUTOCAST_DEVICES = ("cpu", "cuda", "xpu")


class recording:
    """Switch autograd on, also under `no_grad` or `inference_mode`, and give a leaf copy of x."""

    def __init__(self, x: Tensor) -> None:
        self._x, self._mode = x, torch._C._InferenceMode(False)  # which enables gradients too

    def __enter__(self) -> Tensor:
        self._mode.__enter__()
        try:
            return self._x.detach().clone().requires_grad_()
        except BaseException:  # left open, the mode would reset torch's state whenever it is collected
            self._mode.__exit__(None, None, None)
            raise

    def __exit__(self, *exception: Any) -> None:
        self._mode.__exit__(*exception)


@contextmanager
def without_autocast() -> Iterator[None]:
    """Switch off autocast and TF32, which would round products to three digits."""
    with without_tf32(), ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def call(function: Callable[..., Any], *arguments: Tensor) -> Any:
    """Call a function under `recording`, even if it closes over tensors made in inference mode."""
    modes = torch.overrides._get_current_function_mode_stack()
    is_foreign = modes and not isinstance(modes[-1], Mode)  # such a mode would lose arguments
    try:
        with Converting() if is_foreign else nullcontext():
            return function(*arguments)
    except (RuntimeError, TypeError) as error:
        if "nference tensors" not in str(error):
            _explain_scipy(error)
            _explain_dtypes(error, arguments[0])
            raise
    with Converting():
        return function(*arguments)


def call_like(function: Function, x: Tensor, name: str) -> Tensor:
    """The value of a user's map at x, detached and checked to have x's shape. `name` is for messages."""
    # The copy protects x from in-place edits, and the function may use autograd itself.
    try:
        with torch.enable_grad():
            value = function(x.detach().clone())
    except RuntimeError as error:
        _explain_dtypes(error, x)
        raise
    return shaped_like(value, x, name).detach()


def shaped_like(value: Any, x: Tensor, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        value = as_tensor(value, f"the value of {name}")
    if value.shape != x.shape:
        if value.numel() != x.numel() or min(value.ndim, x.ndim) > 1:
            raise ValueError(
                f"{name} must return a tensor of x's shape {tuple(x.shape)}, but returned {tuple(value.shape)}"
            )
        value = value.reshape(x.shape)
    return value.to(x)


def require_graph(value: Any, name: str, remedy: str) -> Tensor:
    if not isinstance(value, Tensor) or not value.requires_grad:
        raise _detached(name, remedy)
    return value


def require_scalar(value: Any, name: str) -> Any:
    if isinstance(value, Tensor) and value.numel() != 1:
        raise ValueError(f"{name} must return a scalar, but returned shape {tuple(value.shape)}; is a .sum() missing?")
    return value


def gradient(value: Any, x: Tensor, name: str, remedy: str, create_graph: bool = False) -> Tensor:
    """The gradient of a scalar in x alone; the `.grad` of any other tensor is left as it is."""
    is_constant = isinstance(require_scalar(value, name), Tensor | float) and not getattr(value, "requires_grad", False)
    if is_constant and not math.isfinite(value):  # a guard has found x outside the domain
        return torch.full_like(x, math.nan)
    value = require_graph(value, name, remedy)
    if (result := _backward(value, x, torch.ones_like(value), create_graph)) is None:
        raise _detached(name, remedy)
    return result


def vjp(output: Tensor, x: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
    """The gradient of Σ weights·output in x, which keeps the graph. It is 0 where the output does not depend on x."""
    found = _backward(output, x, weights, create_graph)
    return torch.zeros_like(x, requires_grad=create_graph) if found is None else found


def _backward(output: Tensor, x: Tensor, weights: Tensor, create_graph: bool) -> Tensor | None:
    """The vector-Jacobian product. `torch.autograd.grad` would import SymPy, which takes longer than most solves."""
    run = torch.autograd.Variable._execution_engine.run_backward
    return run((output,), (weights,), True, create_graph, (x,), True, accumulate_grad=False)[0]


def transposed(output: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The graph w ↦ Jᵀw of the output's Jacobian J, as its output and its leaf w. A backward pass
    through it gives Jv.
    """
    with recording(torch.zeros_like(output)) as weights:
        return vjp(output, x, weights, create_graph=True), weights


def pull_back(output: Tensor, x: Tensor, weights: Tensor) -> Tensor:
    """`weights @ J` for the Jacobian J of the flattened output in the flattened x."""
    if not output.requires_grad or len(weights) == 0:
        return x.new_zeros(len(weights), x.numel())

    def backward(seed: Tensor) -> Tensor:
        return vjp(output, x, seed).flatten()

    seeds = weights.to(output).reshape(len(weights), *output.shape)
    if len(seeds) > 8:
        size = max(1, min(256, _BATCH_ENTRIES // max(x.numel(), output.numel())))
        with suppress(RuntimeError), catch_warnings(action="ignore"):  # not every operation can be batched
            return torch.vmap(backward, chunk_size=size)(seeds)
    with torch.inference_mode(False):
        return torch.stack([backward(seed.clone()) for seed in seeds])


def _explain_scipy(error: Exception) -> None:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    if any(name.startswith("scipy.sparse") for name in modules) or re.search(
        r"\b(cs[rc]|coo)_(array|matrix)", str(error)
    ):
        raise TypeError(
            "torch cannot multiply with a SciPy matrix. Convert it once, outside your function: A = A.tocsr(), and "
            f"then A = torch.sparse_csr_tensor(A.indptr, A.indices, A.data, A.shape). The product raised: {error}"
        ) from error


class MixedDtypes(TypeError):
    """A function's own tensors do not have the dtype of x."""


def _explain_dtypes(error: Exception, x: Tensor) -> None:
    text = str(error).lower()
    if isinstance(error, RuntimeError) and "double" in text and "float" in text:
        raise MixedDtypes(
            f"your function mixes float32 and float64 ({error}). x is {x.dtype}, the common type of x0 and the "
            "constraints' data, where lists and integers count as float64. Give all of them one dtype"
        ) from error


def _detached(name: str, remedy: str) -> ValueError:
    return ValueError(
        f"autograd cannot differentiate {name}: its value is not connected to x. Compute it from x with torch "
        f"operations, without .detach(), .item() or NumPy, or {remedy}"
    )
