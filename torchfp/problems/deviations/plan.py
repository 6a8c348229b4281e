"""Steps that give each player's cost after that player alone has moved from x to y.

Working back from the costs, each call is asked for some entries of its value, each as one player's move would leave it.
An entry that depends on one player alone is read from a run in which all move. A sum of such entries changes by that
player's terms. Anything else is computed from the entries that it depends on. So the work is that of the function
itself, wherever a cost depends on a few players and a few sums over many.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.problems.deviations.spellings import ALONG_DIM, REARRANGING, is_entrywise
from torchfp.problems.deviations.tape import Call, Unreadable, compressed
from torchfp.problems.deviations.terms import NOBODY, SEVERAL, Terms, dims_of, gathered_owners, merged_owners, terms_of
from torchfp.tensors import to_host

_MOST_WORK = 32  # times the entries that the function itself computes; more grows with the square of the players
_FREE_WORK = 2**21  # entries, which take no time to speak of
_STEP_WORK = 2**8  # what one step costs besides its entries
_FIRST_NUMBER = 2**40  # of the entries that are followed through a call, and far from any constant that it fills in


@dataclass
class _Run:
    calls: Sequence[Call]
    y: Tensor
    values: list[Tensor] = field(default_factory=list)


Step = Callable[[_Run], Tensor]


class Plan:
    """It holds for every record with the same outline, and keeps none of their values."""

    def __init__(self, calls: Sequence[Call], costs: Call, owners: ndarray) -> None:
        """`owners` has the player of each entry of x."""
        planner, players = _Planner(calls, owners), np.arange(costs.value.numel())
        self._costs, self._steps = planner.entries(costs, players, players), planner.steps

    def __call__(self, calls: Sequence[Call], y: Tensor) -> Tensor:
        run = _Run(calls, y)
        for step in self._steps:
            run.values.append(step(run))
        return self._costs(run)


class _Planner:
    """Steps must not hold a `Call`, whose value is that of one record."""

    def __init__(self, calls: Sequence[Call], owners: ndarray) -> None:
        self.steps: list[Step] = []
        self.device = calls[0].value.device
        self.room = _FREE_WORK + _MOST_WORK * sum(call.value.numel() + _STEP_WORK for call in calls)
        self._known: dict[tuple[int, bytes], Step] = {}
        self._joints: dict[int, Step] = {0: lambda run: run.y}
        self._terms_of, self._sources_of = functools.cache(terms_of), functools.cache(_sources)
        self.owners: list[ndarray | None] = [owners]  # None unless no entry depends on several players
        for call in calls[1:]:
            self.owners.append(self._owners_of(call))

    def entries(self, call: Call, players: ndarray, entries: ndarray) -> Step:
        """Those of the call's flat value, each after the move of its player."""
        keys = players * call.value.numel() + entries
        if not (keys[1:] > keys[:-1]).all():
            distinct, inverse = np.unique(keys, return_inverse=True)
            return self._picked(self.entries(call, *np.divmod(distinct, call.value.numel())), inverse, len(distinct))
        if (known := (call.position, keys.tobytes())) not in self._known:
            self._spend(len(keys), call)
            self._known[known] = self._stored(self._rule_for(call)(call, players, entries))
        return self._known[known]

    def _rule_for(self, call: Call) -> Callable[[Call, ndarray, ndarray], Step]:
        if self.owners[call.position] is not None:
            return self._private
        if _is_entrywise(call):
            return self._entrywise
        return self._rearranged if _is_rearranging(call) else self._summed if self._terms_of(call) else self._by_fibre

    def _owners_of(self, call: Call) -> ndarray | None:
        moving = {k: self.owners[each.position] for k, each in enumerate(call.operands) if isinstance(each, Call)}
        inputs = {k: own for k, own in moving.items() if own is not None}
        if len(inputs) < len(moving):
            return None
        if _is_entrywise(call):
            parts = [own[_broadcast(call, k)] for k, own in inputs.items()]
        elif _is_rearranging(call):
            sources = self._sources_of(call)
            parts = [np.where(sources[k] < 0, NOBODY, own[sources[k]]) for k, own in inputs.items()]
        elif terms := self._terms_of(call):
            parts = [own if k == terms.addend else terms.owners(k, own) for k, own in inputs.items()]
        else:
            dims, parts = _fibre_dims(call), []
            for k, own in inputs.items():
                fibres = _fibres(call.given()[k].shape, dims)
                groups = np.repeat(np.arange(len(fibres)), fibres.shape[1])
                parts.append(gathered_owners(own[fibres.ravel()], groups, len(fibres))[_places(call, dims)[0]])
        owners = functools.reduce(merged_owners, parts)
        return None if (owners == SEVERAL).any() else owners

    def _private(self, call: Call, players: ndarray, entries: ndarray) -> Step:
        owners, position, size = self.owners[call.position], call.position, call.value.numel()
        assert owners is not None
        is_own = owners[entries] == players
        stayed = self._picked(lambda run: run.calls[position].value, entries, size)
        if not is_own.any():
            return stayed
        moved, mask = self._picked(self._joint(call), entries, size), self._tensor(is_own)
        return moved if is_own.all() else lambda run: torch.where(mask, moved(run), stayed(run))

    def _joint(self, call: Call) -> Step:
        """The whole value after all players have moved."""
        if call.position not in self._joints:
            inputs = {k: self._joint(each) for k, each in enumerate(call.operands) if isinstance(each, Call)}
            self._joints[call.position] = self._stored(_called(call.position, inputs))
        return self._joints[call.position]

    def _entrywise(self, call: Call, players: ndarray, entries: ndarray) -> Step:
        inputs = {
            k: self._operand(call, k, players, _broadcast(call, k)[entries])
            for k, each in enumerate(call.operands)
            if isinstance(each, Call) or each.ndim or (k == 0 and call.is_in_place)
        }
        return _called(call.position, inputs)

    def _rearranged(self, call: Call, players: ndarray, entries: ndarray) -> Step:
        pieces, places, is_left = [], [], np.ones(len(entries), dtype=bool)
        for k, sources in self._sources_of(call).items():
            if len(own := np.flatnonzero(sources[entries] >= 0)):
                pieces.append(self._operand(call, k, players[own], sources[entries[own]]))
                places.append(own)
                is_left[own] = False
        if is_left.any() or not pieces:
            pieces.append(self._stayed(call, entries[is_left]))
            places.append(np.flatnonzero(is_left))
        if len(pieces) == 1:
            return pieces[0]
        order = np.argsort(np.concatenate(places))
        return self._picked(lambda run: torch.cat([piece(run) for piece in pieces]), order, len(order))

    def _summed(self, call: Call, players: ndarray, entries: ndarray) -> Step:
        terms, position = self._terms_of(call), call.position
        assert terms is not None
        changed = self._changed(call, terms, players, entries)
        if changed is None:
            self._spend(terms.count(entries), call)
        rows, numbers = changed or terms.all_of(entries)
        wanted = {k: terms.entries(k, numbers) for k in terms.factors}
        moved = [self._operand(call, k, players[rows], own) for k, own in wanted.items()]
        stayed = [self._given(call, k, own) for k, own in wanted.items()] if changed else []
        plus, minus = [self._stayed(call, entries)] if changed else [], []
        if terms.addend is not None and (not changed or isinstance(call.operands[terms.addend], Call)):
            own = _broadcast(call, terms.addend)[entries]
            plus.append(self._operand(call, terms.addend, players, own))
            minus += [self._given(call, terms.addend, own)] if changed else []
        count, scale = len(entries), terms.scale
        index = None if np.array_equal(rows, np.arange(count)) else self._tensor(rows)

        def step(run: _Run) -> Tensor:
            like = run.calls[position].value
            total = _product(moved, run, like) - _product(stayed, run, like) if stayed else _product(moved, run, like)
            total = total if index is None else total.new_zeros(count).index_add(0, index, total)
            total = total if scale == 1 else scale * total
            for sign, parts in ((-1, minus), (1, plus[::-1])):  # the changes first: they cancel exactly at y = x
                for part in parts:
                    total = total.add(part(run), alpha=sign)
            return total

        return step

    def _changed(self, call: Call, terms: Terms, players: ndarray, entries: ndarray) -> tuple[ndarray, ndarray] | None:
        moving = {k: self.owners[each.position] for k in terms.factors if isinstance(each := call.operands[k], Call)}
        owners = {k: own for k, own in moving.items() if own is not None}
        return terms.changed(owners, players, entries) if owners and len(owners) == len(moving) else None

    def _by_fibre(self, call: Call, players: ndarray, entries: ndarray) -> Step:
        """For an operation that is not known, the fibre is the whole operand."""
        dims, position = _fibre_dims(call), call.position
        fibres, places, count = _places(call, dims)
        distinct, inverse = np.unique(players * count + fibres[entries], return_inverse=True)
        (movers, fibres), inputs, shapes = np.divmod(distinct, count), {}, {}
        for k, each in enumerate(call.operands):
            if isinstance(each, Call):
                members, shapes[k] = _fibres(each.value.shape, dims), each.value.shape
                self._spend(len(movers) * members.shape[1], call)
                inputs[k] = self.entries(each, np.repeat(movers, members.shape[1]), members[fibres].ravel())
        is_reduced = dims is not None and call.value.ndim < len(shapes[0])

        def whole(run: _Run) -> Tensor:
            own, given = run.calls[position], run.calls[position].given()

            def one(*tensors: Tensor) -> Tensor:
                return own.on(list((dict(enumerate(given)) | dict(zip(inputs, tensors, strict=True))).values()))

            return torch.vmap(one)(*(step(run).reshape(-1, *shapes[k]) for k, step in inputs.items()))

        def along(run: _Run) -> Tensor:  # the first free dimension takes all the fibres
            assert dims is not None
            free = next(dim for dim in range(len(shapes[0])) if dim not in dims)
            sizes = [size if dim in dims else 1 for dim, size in enumerate(shapes[0]) if dim != free]
            value = run.calls[position].on([inputs[0](run).reshape(-1, *sizes).movedim(0, free)])
            return value.movedim(0 if is_reduced else free, 0)

        length = call.value.numel() // count
        return self._picked(whole if dims is None else along, inverse * length + places[entries], len(movers) * length)

    def _operand(self, call: Call, k: int, players: ndarray, entries: ndarray) -> Step:
        operand = call.operands[k]
        return self.entries(operand, players, entries) if isinstance(operand, Call) else self._given(call, k, entries)

    def _given(self, call: Call, k: int, entries: ndarray) -> Step:
        """Entries of an operand while nobody moves."""
        position = call.position

        def values(calls: Sequence[Call] | dict[int, Call]) -> Tensor:
            operand = calls[position].operands[k]
            tensor = operand.value if isinstance(operand, Call) else operand
            return tensor if tensor.layout == torch.strided else compressed(tensor).values()

        return self._picked(lambda run: values(run.calls), entries, values({position: call}).numel())

    def _stayed(self, call: Call, entries: ndarray) -> Step:
        position = call.position
        return self._picked(lambda run: run.calls[position].value, entries, call.value.numel())

    def _picked(self, step: Step, entries: ndarray, size: int) -> Step:
        count = len(entries)
        if size == 1 or (count == size and (entries[1:] > entries[:-1]).all()):
            return lambda run: _flat(step(run), count)
        index = self._tensor(entries)
        return lambda run: _flat(step(run), size).index_select(0, index)

    def _stored(self, step: Step) -> Step:
        slot = len(self.steps)
        self.steps.append(step)
        return lambda run: run.values[slot]

    def _spend(self, work: int, call: Call) -> None:
        self.room -= work + _STEP_WORK
        if self.room < 0:
            raise Unreadable(f"{call.name}, by which each player changes many terms")

    def _tensor(self, values: ndarray) -> Tensor:
        with torch.inference_mode(False):
            return torch.from_numpy(values).to(self.device)


def _called(position: int, inputs: dict[int, Step]) -> Step:
    def step(run: _Run) -> Tensor:
        call = run.calls[position]
        return call.on([inputs[k](run) if k in inputs else given for k, given in enumerate(call.given())])

    return step


def _product(factors: Sequence[Step], run: _Run, like: Tensor) -> Tensor:
    values = (factor(run) for factor in factors)
    return functools.reduce(torch.mul, (each if each.dtype == like.dtype else each.to(like.dtype) for each in values))


def _flat(values: Tensor, count: int) -> Tensor:
    return values if values.shape == (count,) else values.reshape(-1).expand(count)


def _is_entrywise(call: Call) -> bool:
    return is_entrywise(call) and all(each.layout == torch.strided for each in call.given())


def _is_rearranging(call: Call) -> bool:
    """An index that depends on x makes it more."""
    is_index = (isinstance(each, Call) and not each.value.is_floating_point() for each in call.operands[1:])
    return call.name in REARRANGING and not any(is_index)


def _broadcast(call: Call, k: int) -> ndarray:
    """For each entry of the value, the entry of an operand that it is made of."""
    shape = call.given()[k].shape
    if call.name in ("to", "type_as") and k:  # it only gives its form
        return np.zeros(call.value.numel(), dtype=np.int64)
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), call.value.shape).ravel()


def _sources(call: Call) -> dict[int, ndarray]:
    """For each operand that depends on x, the entry that each one of the value is, or -1. Numbers take their way."""
    numbered, spans, first = [], {}, _FIRST_NUMBER
    for k, (operand, given) in enumerate(zip(call.operands, call.given(), strict=True)):
        if isinstance(operand, Call):
            spans[k], first = (first, first + given.numel()), first + given.numel()
            given = torch.arange(*spans[k], device=given.device).reshape(given.shape)
        elif given.is_floating_point():
            given = torch.zeros_like(given, dtype=torch.int64)
        numbered.append(given)
    numbers = to_host(call.on(numbered)).ravel()
    return {k: np.where((low <= numbers) & (numbers < high), numbers - low, -1) for k, (low, high) in spans.items()}


def _fibre_dims(call: Call) -> list[int] | None:
    """None for all of them."""
    if call.name not in ALONG_DIM or len(call.operands) > 1:
        return None
    ndim = call.given()[0].ndim
    dims = dims_of(*call.arguments(call.given()), ALONG_DIM[call.name], ndim)
    return dims if len(dims) < ndim else None


def _fibres(shape: Sequence[int], dims: list[int] | None) -> ndarray:
    """The flat positions of a tensor, with a row for each fibre."""
    numbers = np.arange(math.prod(shape))
    if dims is None:
        return numbers[None]
    moved = np.moveaxis(numbers.reshape(shape), dims, range(-len(dims), 0))
    return moved.reshape(-1, math.prod(shape[dim] for dim in dims))


def _places(call: Call, dims: list[int] | None) -> tuple[ndarray, ndarray, int]:
    """For each entry of the value, its fibre and its place there. Also the number of fibres."""
    shape, given = call.value.shape, call.given()[0].shape
    is_reduced = dims is not None and len(shape) < len(given)
    members = np.arange(call.value.numel())[:, None] if is_reduced else _fibres(shape, dims)
    return *np.divmod(np.argsort(members.ravel()), members.shape[1]), len(members)
