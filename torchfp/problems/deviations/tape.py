"""The torch calls by which a function's value depends on x."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.modes import Watching
from torchfp.problems.deviations.spellings import CONVERTING, INDEPENDENT, REWRITTEN, is_entrywise, read_name

_HOLE = "a tensor"


class Unreadable(Exception):
    """The function cannot be followed, or not in time linear in its own. The message tells at what."""


@dataclass(eq=False)
class Call:
    """An operand is an earlier call if it depends on x. `template` is the arguments without their tensors."""

    position: int
    name: str
    func: Any
    template: Any
    operands: list[Call | Tensor]
    value: Tensor
    part: int | None = None  # which of several results
    is_in_place: bool = False

    def given(self) -> list[Tensor]:
        return [each.value if isinstance(each, Call) else each for each in self.operands]

    def arguments(self, tensors: Sequence[Tensor]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return _filled(self.template, iter(tensors))

    def on(self, tensors: Sequence[Tensor]) -> Tensor:
        """The same call on other tensors."""
        tensors = [tensors[0].clone(), *tensors[1:]] if self.is_in_place else tensors
        args, kwargs = self.arguments(tensors)
        value = self.func(*args, **kwargs)
        return tensors[0] if self.is_in_place else value if self.part is None else value[self.part]


class Tape(Watching):
    """While it is entered, calls are recorded. The first of them stands for x."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.calls = [Call(0, "x", None, (), [], x)]
        self._obstacle = ""
        self._makers = {id(x): self.calls[0]}
        self._seen = {id(x): x}  # holding a tensor keeps its id from being reused
        self._versions: dict[int, tuple[Tensor, int]] = {}
        self._birth = None if x.grad_fn is None else x.grad_fn._sequence_nr()

    def maker_of(self, value: Tensor) -> Call:
        """The call that gave the function's value."""
        if any(tensor._version != version for tensor, version in self._versions.values()):
            self._obstacle = self._obstacle or "a tensor that is changed in place after its use"
        if self._obstacle or id(value) not in self._makers:
            raise Unreadable(self._obstacle or "a part that is computed out of torch's sight")
        return self._makers[id(value)]

    def constant(self, value: Tensor) -> Tensor:
        """A tensor that is made from x, but on which the function's value does not depend."""
        self._seen[id(value)] = value
        return value

    def outline(self) -> list[Any]:
        """All that decides which entries depend on which."""
        return [
            (
                call.func,
                call.part,
                call.value.shape,
                [each.position if isinstance(each, Call) else each.shape for each in call.operands],
                None if is_entrywise(call) else (call.template, [_indices(each) for each in call.operands]),
            )
            for call in self.calls
        ]

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name, is_in_place = read_name(func)
        tensors: list[Tensor] = []
        template = _emptied((args, kwargs), tensors)
        inputs = [] if name in INDEPENDENT else tensors[:1] if name in CONVERTING else tensors
        if any(map(self._is_hidden, inputs)):
            self._obstacle = "vmap, or a part that is computed out of torch's sight"
        if self._obstacle or not any(id(each) in self._makers for each in inputs):
            value = func(*args, **kwargs)
            self._seen.update((id(each), each) for each in _results(value).values())
            return value
        with suppress(TypeError):  # a form of the call that the rule does not know
            if name in REWRITTEN and (rewritten := REWRITTEN[name](self, *args, **kwargs)) is not None:
                return rewritten
        operands = [self._makers.get(id(each), each) if k < len(inputs) else each for k, each in enumerate(tensors)]
        if is_in_place:
            operands = self._before_change(operands, tensors[0])
        value = func(*args, **kwargs)
        results = {None: tensors[0]} if is_in_place else _results(value)
        if not results or "out" in kwargs:
            self._obstacle = f"{name}, which hands a value to Python"
        for part, result in results.items():
            if is_in_place or not any(result is each for each in tensors):
                self._record(Call(len(self.calls), name, func, template, operands, result, part, is_in_place))
        return value

    def _record(self, call: Call) -> None:
        self.calls.append(call)
        self._makers[id(call.value)], self._seen[id(call.value)] = call, call.value
        for tensor in (call.value, *call.given()):
            if not tensor.is_inference():
                self._versions.setdefault(id(tensor), (tensor, tensor._version))

    def _before_change(self, operands: list[Call | Tensor], target: Tensor) -> list[Call | Tensor]:
        """What has used the target so far keeps a copy. Its views would change unseen."""
        if target._base is not None or any(each._base is target for each in self._seen.values()):
            self._obstacle = "a change in place of a tensor that has views"
        earlier = target.clone()
        if isinstance(operands[0], Call):
            operands[0].value = earlier
            self._versions.pop(id(target), None)
        return [earlier if each is target else each for each in operands]

    def _is_hidden(self, tensor: Tensor) -> bool:
        """Whether it was made during the function, but by no call that was seen. That shows only if x has a graph."""
        if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            return True
        if self._birth is None or tensor.grad_fn is None:
            return False
        if id(tensor) in self._seen:
            return isinstance(tensor.grad_fn, torch.autograd.function.BackwardCFunction) and id(tensor) in self._makers
        return tensor.grad_fn._sequence_nr() > self._birth


def is_same(one: Any, other: Any) -> bool:
    """Of two outlines."""
    if type(one) is not type(other):
        return False
    if type(one) in (list, tuple):
        return len(one) == len(other) and all(map(is_same, one, other))
    if isinstance(one, dict):
        return is_same(list(one.items()), list(other.items()))
    if isinstance(one, Tensor):
        return one.device == other.device and one.equal(other)
    return np.array_equal(one, other) if isinstance(one, np.ndarray) else bool(one == other)


def kept(outline: Any) -> Any:
    """A copy that does not change with the user's indices."""
    if type(outline) in (list, tuple):
        return type(outline)(map(kept, outline))
    if isinstance(outline, Tensor):
        return outline.clone()
    return outline.copy() if isinstance(outline, np.ndarray) else outline


def compressed(matrix: Tensor) -> Tensor:
    """A sparse matrix in a layout whose values have a graph and a fixed order."""
    return matrix if matrix.layout == torch.sparse_csr else matrix.to_sparse_coo().coalesce()


def _indices(operand: Call | Tensor) -> Any:
    if isinstance(operand, Call):
        return None
    if operand.layout == torch.strided:
        return None if operand.is_floating_point() else operand
    matrix = compressed(operand)
    return (matrix.crow_indices(), matrix.col_indices()) if matrix.layout == torch.sparse_csr else matrix.indices()


def _results(value: Any) -> dict[int | None, Tensor]:
    if isinstance(value, Tensor):
        return {None: value}
    is_many = isinstance(value, list | tuple) and all(isinstance(each, Tensor) for each in value)
    return dict(enumerate(value)) if is_many else {}


def _emptied(value: Any, tensors: list[Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors.append(value)
        return _HOLE
    if isinstance(value, dict):
        return {key: _emptied(each, tensors) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_emptied(each, tensors) for each in value)
    return value


def _filled(template: Any, tensors: Iterator[Tensor]) -> Any:
    if isinstance(template, dict):
        return {key: _filled(each, tensors) for key, each in template.items()}
    if isinstance(template, list | tuple):
        return type(template)([_filled(each, tensors) for each in template])
    return next(tensors) if template is _HOLE else template
