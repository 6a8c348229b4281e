"""Running a solver under torch's transforms, none of which can follow it: it branches on data and leaves torch.

Under `torch.vmap`, `grad` and `jacrev` tensors are wrappers without storage. One opaque node unwraps them, runs the
solver with ordinary autograd, and hands the gradients back.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import (
    TransformType,
    _add_batch_dim,
    _remove_batch_dim,
    _unwrap_batched,
    get_interpreter_stack,
    get_unwrapped,
    is_batchedtensor,
    is_functorch_wrapped_tensor,
    maybe_get_bdim,
)
from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
from torch._functorch.vmap import vmap_increment_nesting
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten
from torch.utils.weak import WeakIdKeyDictionary

from torchfp.inputs.tensors import is_transformed
from torchfp.layer.errors import ProjectionError
from torchfp.layer.implicit import NO_SECOND, leaves_of, surroundings
from torchfp.trace.modes import Mode

Graph = tuple[Sequence[Tensor], Sequence[Tensor]]  # outputs, and what stands for each input in their graph


def uncompiled(name: str, run: Callable[[], Any]) -> Any:
    """The value of `run`, which `torch.compile` leaves as it is. What would silently misread it is refused."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(run)()
    if torch.jit.is_tracing():
        raise RuntimeError(
            f"{name}() cannot be traced: torch.jit.trace would keep this example's answer for every input. "
            "Use torch.compile, or keep it outside the traced part"
        )
    if torch.autograd.forward_ad._current_level >= 0:
        raise RuntimeError(f"{name}() has no forward-mode derivative. Use backward, torch.func.vjp or jacrev")
    return run()


def by_item(function: Callable[..., Tensor], tensors: Sequence[Tensor]) -> Tensor:
    """Call a function under transforms as one batch. Its tensors count items along their first dimension, or have 1."""

    def graph(*leaves: Tensor) -> Graph:
        return [function(*leaves)], leaves

    return _applied(_Call(graph, list(map(is_learned, tensors)), is_by_item=True), tensors)[0]


def _applied(call: _Call, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """`_Opaque.apply` for a batch, without its overhead where only vmap and ordinary autograd are at work."""
    if call.gradients or any(level.key() != TransformType.Vmap for level in get_interpreter_stack() or ()):
        return _Opaque.apply(call, *tensors)
    if not is_transformed():
        is_plain = call.is_learned == [own.requires_grad for own in tensors]  # or else a later pass needs more
        return call.graph(*tensors)[0] if is_plain else _Opaque.apply(call, *tensors)
    level: Any = retrieve_current_functorch_interpreter()
    inner, dims = zip(*(_unwrap_batched(own, level.level()) for own in tensors), strict=True)
    with level.lower():
        if all(dim is None for dim in dims):
            return _applied(call, inner)
        outputs = _as_one_batch(call, inner, dims, level.batch_size())
    return [_add_batch_dim(own, 0, level.level()) for own in outputs]


def unwrapped(run: Callable[[], Any], where: Tensor | None = None, reads: Sequence[Tensor] = ()) -> Any:
    """The value of any function, also under transforms. It starts again for each new wrapper that it reads.

    Under vmap it is a loop, which may give 0 for the items `where` it is not needed.
    """
    if not is_transformed():
        return run()
    # Of plain tensors only leaves may be inputs, or a gradient would count both for a tensor and for its leaves.
    known = [*([] if where is None else [where]), *filter(is_functorch_wrapped_tensor, reads)]
    layouts = []

    def graph(*leaves: Tensor) -> Graph:
        mode = Substituting(known, leaves)
        token = surroundings.set(mode)
        try:
            with mode:
                outputs, layout = tree_flatten(run())
        finally:
            surroundings.reset(token)
        layouts.append(layout)
        inputs = [leaf if is_functorch_wrapped_tensor(own) else own for own, leaf in zip(known, leaves, strict=True)]
        others = [leaf for leaf in leaves_of(outputs) if leaf not in mode.made and all(leaf is not i for i in inputs)]
        if any(map(is_functorch_wrapped_tensor, others)):
            raise RuntimeError("under torch.func, a torch.autograd.Function cannot take a tensor that is closed over")
        if others:  # such as parameters, which an ordinary backward pass may ask for afterwards
            raise _Unknown(others)
        return outputs, inputs

    while True:
        try:
            call = _Call(graph, list(map(is_learned, known)), is_masked=where is not None)
            return tree_unflatten(_Opaque.apply(call, *known), layouts[-1])
        except _Unknown as unknown:
            known += unknown.args[0]


class _Unknown(BaseException):
    """Not an Exception, so that no fallback inside the solver swallows it."""


class Substituting(Mode):
    """While it is entered, each wrapper stands for a plain tensor."""

    plain: dict[Any, Tensor]

    def __init__(self, wrappers: Sequence[Tensor], plain: Sequence[Tensor]) -> None:
        super().__init__()
        self.plain, self.made = dict(zip(map(id, wrappers), plain, strict=True)), WeakIdKeyDictionary()

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        args, kwargs = self.substituted(args, kwargs)
        if func is Tensor.requires_grad_:
            self.made[args[0]] = True
        return func(*args, **kwargs)

    def substituted(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        if is_transformed():  # its wrappers could not be told from the outer ones. Our own callers then loop
            raise RuntimeError("under torch.func, the functions of a problem cannot use torch.func themselves")
        return self._within(args), kwargs and {name: self._within(each) for name, each in kwargs.items()}

    def substitute(self, tensor: Tensor) -> Tensor:
        if not is_functorch_wrapped_tensor(tensor):
            return tensor
        if id(tensor) not in self.plain:
            raise _Unknown([tensor])
        return self.plain[id(tensor)]

    def _within(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.substitute(value)
        if type(value) in (list, tuple):
            return type(value)(map(self._within, value))
        return tree_map_only(Tensor, self.substitute, value) if isinstance(value, (tuple, dict)) else value


@dataclass(eq=False, repr=False)
class _Call:
    """What an opaque node runs. In a backward pass, the first `gradients` tensors are those of the outputs."""

    graph: Callable[..., Graph]
    is_learned: list[bool]
    is_by_item: bool = False
    is_masked: bool = False  # whether its first tensor tells which items are needed
    gradients: int = 0
    item: tuple[tuple[int, int], ...] = ()  # in a loop, its number and the count for each vmap, from the outside in
    # By the tensors, which are kept too. Under vmap each sample has its own, since a closure may change later.
    graphs: dict[Any, tuple[Sequence[Tensor], Graph]] = field(default_factory=dict)

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        seeds, given = tensors[: self.gradients], tensors[self.gradients :]
        if (key := tuple(map(_identity, given))) not in self.graphs:
            if self.is_by_item:  # it calls none of the user's code, and gets copies
                self.graphs.clear()
            with torch.enable_grad():
                leaves = [own.detach().requires_grad_(flag) for own, flag in zip(given, self.is_learned, strict=True)]
                self.graphs[key] = given, self.graph(*leaves)
        outputs, inputs = self.graphs[key][1]
        if not self.gradients:
            return tuple(output.detach().clone() for output in outputs)
        wanted = [own for own, flag in zip(inputs, self.is_learned, strict=True) if flag]
        pairs = [(output, seed) for output, seed in zip(outputs, seeds, strict=True) if output.requires_grad]
        if not pairs:
            return tuple(map(torch.zeros_like, wanted))
        roots, weights = zip(*pairs, strict=True)
        return torch.autograd.grad(roots, wanted, weights, retain_graph=True, materialize_grads=True)


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        try:
            return call(*tensors)
        except (ValueError, RuntimeError) as error:
            if call.item and len(error.args) == 1:
                error.args = (f"{', '.join(f'item {i} of {count}' for i, count in call.item)}: {error}",)
            if call.item and isinstance(error, ProjectionError):
                error.statuses = dict(zip(call.item[0][:1], error.statuses.values(), strict=False))
            raise

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.call.gradients:
            raise RuntimeError(NO_SECOND)
        found = iter(_Opaque.apply(replace(ctx.call, gradients=len(gradients)), *gradients, *ctx.saved_tensors))
        return None, *(next(found) if flag else None for flag in ctx.call.is_learned)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], call: _Call, *tensors: Tensor) -> tuple[Any, ...]:
        dims, count = in_dims[1:], info.batch_size
        if call.is_by_item and any(dim is not None for dim in dims[call.gradients :]):
            outputs = _as_one_batch(call, tensors, dims, count)
        else:
            outputs = _one_by_one(call, tensors, dims, count)
        return outputs, (0,) * len(outputs)


def _one_by_one(call: _Call, tensors: Sequence[Tensor], dims: Sequence[int | None], count: int) -> tuple[Tensor, ...]:
    if not count:
        raise ValueError("torch.vmap has an empty batch, so there is no item to tell the shape of the answer")
    stacks = [[own] * count if dim is None else own.unbind(dim) for own, dim in zip(tensors, dims, strict=True)]
    needed = [i for i in range(count) if not call.is_masked or plain(stacks[call.gradients][i]).any()] or [0]
    named = (call if call.gradients else replace(call, item=((i, count), *call.item)) for i in needed)
    found = {i: _Opaque.apply(own, *(each[i] for each in stacks)) for i, own in zip(needed, named, strict=True)}
    zeros = tuple(map(torch.zeros_like, next(iter(found.values()))))
    return tuple(map(torch.stack, zip(*(found.get(i, zeros) for i in range(count)), strict=True)))


def _as_one_batch(call: _Call, tensors: Sequence[Tensor], dims: Sequence[int | None], count: int) -> tuple[Tensor, ...]:
    stacks = [own[None] if dim is None else own.movedim(dim, 0) for own, dim in zip(tensors, dims, strict=True)]
    items = stacks[0].shape[1]
    is_wanted = [False] * call.gradients + [flag and call.gradients > 0 for flag in call.is_learned]
    merged = [
        own[0]
        if own.shape[:2] == (1, 1) and i > call.gradients and not wanted
        else own.expand(count, items, *own.shape[2:]).flatten(0, 1)
        for i, (own, wanted) in enumerate(zip(stacks, is_wanted, strict=True))
    ]
    outputs = [output.unflatten(0, (count, items)) for output in _applied(call, merged)]
    shapes = [(count, *own.shape[1:]) for own, wanted in zip(stacks, is_wanted, strict=True) if wanted]
    return tuple(map(Tensor.sum_to_size, outputs, shapes) if call.gradients else outputs)


def _identity(tensor: Tensor) -> Any:
    """A key that is the same for every view of the same numbers."""
    is_dense = tensor.layout == torch.strided
    return (tensor.data_ptr(), tensor.shape, tensor.stride()) if is_dense else id(tensor)


def is_learned(tensor: Tensor) -> bool:
    return tensor.requires_grad or (is_functorch_wrapped_tensor(tensor) and is_learned(get_unwrapped(tensor)))


def over_items(function: Callable[..., Sequence[Tensor]], tensors: Sequence[Tensor]) -> list[Tensor]:
    """`torch.vmap` without its overhead, over the first dimensions, which are 1 where the items share a tensor."""
    count = max(each.shape[0] for each in tensors)
    with vmap_increment_nesting(count, "error") as level:
        found = function(*(_add_batch_dim(each, 0, level) if each.shape[0] > 1 else each[0] for each in tensors))
        return [_remove_batch_dim(each, level, count, 0) for each in found]


def is_mapped() -> bool:
    """Whether the caller runs under `torch.vmap`."""
    return any(level.key() == TransformType.Vmap for level in get_interpreter_stack() or ())


def plain(tensor: Tensor) -> Tensor:
    """The numbers of all items, in no particular layout."""
    return plain(get_unwrapped(tensor)) if is_functorch_wrapped_tensor(tensor) else tensor


def first_item(tensor: Tensor) -> Tensor:
    """The tensor's value in the first item of every vmap. No transform may be active."""
    if not is_functorch_wrapped_tensor(tensor):
        return tensor
    inner = first_item(get_unwrapped(tensor))
    return inner.select(maybe_get_bdim(tensor), 0) if is_batchedtensor(tensor) else inner
