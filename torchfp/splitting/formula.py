"""The part of a formula that comes after its affine maps, recorded so that it can be evaluated without them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp.structure.degrees import (
    AFFINE,
    CONSTANT,
    QUADRATIC,
    Degrees,
    changes_in_place,
    names,
    plain_name,
    tensors_in,
)

_ENTRYWISE = names(
    "add sub subtract rsub neg negative mul multiply div divide true_divide truediv reshape view flatten ravel clone "
    "contiguous to double float squeeze unsqueeze"
)
_SPARE_INPUTS = 4  # times as many are seen on the way, before those that are not needed are known


class Key(NamedTuple):
    """A tensor as it was between two edits."""

    identity: int
    version: int


class _Call(NamedTuple):
    func: Any
    args: Any  # with a Key for each value that depends on x
    kwargs: dict[str, Any]
    inputs: list[Key]
    position: int  # among the results; -1 for an edit in place
    degree: int
    is_entrywise: bool


class Recording(Degrees):
    def __init__(self, x: Tensor) -> None:
        super().__init__(x)
        self.calls: dict[Key, _Call] = {}
        self.tensors: dict[Key, Tensor] = {key_of(x): x}
        self._degrees: dict[Key, int] = {key_of(x): AFFINE}

    def source(self, value: Tensor) -> Tensor:
        """Follow a value that is no affine function of x, and an input of its own."""
        self.tensors[key_of(value)], self._degrees[key_of(value)] = self.adopt(value, QUADRATIC), QUADRATIC
        return value

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        inputs = [key_of(each) for each in tensors_in((*args, *kwargs.values())) if self.of(each) > CONSTANT]
        if not inputs:
            return super().handle(func, args, kwargs)
        edits = changes_in_place(func) and isinstance(args[0], Tensor)
        if edits and self.of(args[0]) > CONSTANT:
            self.tensors[key_of(args[0])] = args[0].clone()
        first = args[0].clone() if edits and self.of(args[0]) == CONSTANT else args[0] if args else None
        noted = _mapped((first, *args[1:]) if args else (), self._noted), _mapped(kwargs, self._noted)
        value = super().handle(func, args, kwargs)
        for position, result in [(-1, args[0])] if edits else enumerate(tensors_in((value,))):
            if (key := key_of(result)) not in self._degrees and self.of(result) > CONSTANT:
                is_entrywise = plain_name(func) in _ENTRYWISE and all(
                    each in self.tensors and self.tensors[each].numel() == result.numel() for each in inputs
                )
                self.calls[key] = _Call(func, *noted, inputs, position, self.of(result), is_entrywise)
                self.tensors[key], self._degrees[key] = result, self.of(result)
        return value

    def formula(self, value: Tensor, most_inputs: int) -> Formula | None:
        """None if it has more inputs, or if a value on the way was edited through a view."""
        formula, roots = Formula(key_of(value)), dict[Key, Key]()
        for key in self._earlier(
            key_of(value), lambda key: self._degrees.get(key, CONSTANT) > AFFINE or self._is_entrywise(key)
        ):
            call = self.calls.get(key)
            own = {roots.get(each) for each in call.inputs} if call and self._is_entrywise(key) else set()
            if call and (call.degree > AFFINE or len(own) == 1):
                formula.calls[key] = call
                if call.degree == AFFINE and (root := own.pop()):
                    roots[key] = root
                continue
            if len(formula.inputs) > _SPARE_INPUTS * most_inputs:
                return None
            tensor = self.tensors[key]
            if tensor.is_complex():
                formula.complex.add(key)
                with torch.enable_grad():
                    tensor = torch.view_as_real(tensor.resolve_conj())
            twins = (
                other
                for other, known in formula.inputs.items()
                if self._degrees[key] == AFFINE == self._degrees[other] and known.equal(tensor)
            )
            roots[key] = twin = next(twins, key)  # at a point without structure, equal values mean equal maps
            formula.twins[key] = twin
            formula.inputs.setdefault(twin, tensor)
        formula.prune()
        known = {*formula.calls, *formula.twins}
        if len(formula.inputs) > most_inputs or not known.issuperset(
            [formula.result, *(each for call in formula.calls.values() for each in call.inputs)]
        ):
            return None
        for key, call in formula.calls.items():
            formula.calls[key] = call._replace(
                args=_mapped(call.args, self._constant), kwargs=_mapped(call.kwargs, self._constant)
            )
            if call.degree > max(QUADRATIC, *(self._degrees[each] for each in call.inputs)):
                formula.curved |= {formula.twins.get(each) for each in self._earlier(key, formula.calls.__contains__)}
        return formula

    def _is_entrywise(self, key: Key) -> bool:
        return key in self.calls and self.calls[key].is_entrywise

    def _earlier(self, last: Key, goes_on: Callable[[Key], bool]) -> Iterator[Key]:
        """In the order in which they were made."""
        seen, waiting = set(), [last]
        while waiting:
            if (key := waiting.pop()) not in seen:
                seen.add(key)
                waiting += self.calls[key].inputs if goes_on(key) and key in self.calls else []
        return (key for key in self._degrees if key in seen)

    def _noted(self, value: Any) -> Any:
        return key_of(value) if isinstance(value, Tensor) and self.of(value) > CONSTANT else value

    def _constant(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return self.dtype if value is torch.float32 else value
        return value.detach().to(self.dtype, copy=value.is_inference()) if value.is_floating_point() else value


class Formula:
    """A number as a function of `inputs` that are affine in x or sources. It is quadratic in all but the `curved`."""

    def __init__(self, result: Key) -> None:
        self.result = result
        self.calls: dict[Key, _Call] = {}
        self.inputs: dict[Key, Tensor] = {}
        self.twins: dict[Key, Key] = {}  # the input that each value stands for
        self.curved: set[Key | None] = set()
        self.complex: set[Key] = set()  # values whose input holds them as pairs of real numbers

    def prune(self) -> None:
        needed = {self.result}
        for key, call in reversed(self.calls.items()):
            needed.update(call.inputs if key in needed else ())
        self.calls = {key: call for key, call in self.calls.items() if key in needed}
        self.twins = {key: twin for key, twin in self.twins.items() if key in needed}
        self.inputs = {key: value for key, value in self.inputs.items() if key in self.twins.values()}

    def part(self, key: Key, others: Mapping[Key, Tensor]) -> Formula:
        """As a function of one input. What does not depend on it is computed now."""
        part, values = Formula(self.result), self._values(others)
        part.complex = self.complex
        part.inputs, part.twins = {key: self.inputs[key]}, {own: key for own, twin in self.twins.items() if twin == key}

        def known(value: Any) -> Any:
            is_fixed = isinstance(value, Key) and value not in part.twins and value not in part.calls
            return values[value] if is_fixed else value

        for own, call in self.calls.items():
            if any(each in part.twins or each in part.calls for each in call.inputs):
                part.calls[own] = call._replace(args=_mapped(call.args, known), kwargs=_mapped(call.kwargs, known))
        return part

    def __call__(self, inputs: Mapping[Key, Tensor]) -> Tensor:
        return self._values(inputs)[self.result].sum()

    def _values(self, inputs: Mapping[Key, Tensor]) -> dict[Key, Tensor]:
        values = {key: inputs[twin].reshape(self.inputs[twin].shape) for key, twin in self.twins.items()}
        values |= {key: torch.complex(*values[key].unbind(-1)) for key in self.complex & values.keys()}
        for key, call in self.calls.items():
            args, kwargs = _mapped(
                (call.args, call.kwargs), lambda each: values[each] if isinstance(each, Key) else each
            )
            if call.position < 0:
                values[key] = args[0].clone()
                call.func(values[key], *args[1:], **kwargs)
            else:
                values[key] = list(tensors_in((call.func(*args, **kwargs),)))[call.position]
        return values


def key_of(tensor: Tensor) -> Key:
    return Key(id(tensor), tensor._version)


def _mapped(values: Any, function: Callable[[Any], Any]) -> Any:
    if type(values) in (list, tuple):
        return type(values)(_mapped(each, function) for each in values)
    return (
        {name: _mapped(each, function) for name, each in values.items()} if type(values) is dict else function(values)
    )
