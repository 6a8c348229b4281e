"""Steps that give each player's cost after that player alone has moved from x to y.

Working back from the costs, each call is asked for some entries of its value, each as one player's move would leave it.
An entry that depends on one player alone is read from a run in which all move. A sum of such entries changes by that
player's terms. Anything else is computed from the entries that it depends on. So the work is that of the function
itself, wherever a cost depends on a few players and a few sums over many.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.problems.deviations.aggregates import FIXED, with_sums
from torchfp.problems.deviations.terms import (
    NOBODY,
    SEVERAL,
    Terms,
    compressed,
    fibre_terms,
    free_dims,
    has_addend,
    numbered,
    summed_terms,
)
from torchfp.trace.entrywise import is_entrywise
from torchfp.trace.graph import Graph, Node
from torchfp.trace.matrices import sources_of
from torchfp.trace.operations import GATHERING

_MOST_WORK = 32  # times the entries that the function itself computes; more grows with the square of the players
_FREE_WORK = 2**21  # entries, which take no time to speak of
_STEP_WORK = 2**8  # what one step costs besides its entries


class NotSeparable(Exception):
    """No `Plan` can be made, or none in time linear in the function's own. The message names the call."""


class _Run(NamedTuple):
    stayed: dict[Node, Tensor]  # the values at x
    y: Tensor
    values: list[Tensor]  # of the steps so far


Step = Callable[[_Run], Tensor]


class Plan:
    def __init__(self, recorded: Graph, owners: ndarray) -> None:
        """`recorded` is the graph of the costs, and `owners` has the player of each entry of x."""
        self.recorded, self.graph = recorded, with_sums(recorded)
        planner, costs = _Planner(self.graph, owners), self.graph.outputs[-1]
        self._costs, self._steps = planner.entries(costs, np.arange(costs.numel), np.arange(costs.numel)), planner.steps

    def __call__(self, stayed: dict[Node, Tensor], y: Tensor) -> Tensor:
        """Each player's cost after moving alone to y. `stayed` are the graph's values at x."""
        run = _Run(stayed, y.reshape(self.graph.inputs[0].shape), [])
        for step in self._steps:
            run.values.append(step(run))
        return self._costs(run)


class _Planner:
    def __init__(self, graph: Graph, owners: ndarray) -> None:
        self.steps: list[Step] = []
        self.device = graph.inputs[0].device
        self.room = _FREE_WORK + _MOST_WORK * sum(node.numel + _STEP_WORK for node in graph.nodes if node.varies)
        self._known: dict[tuple[Node, bytes], Step] = {}
        self._joints: dict[Node, Step] = {graph.inputs[0]: lambda run: run.y}
        self._terms_of, self._sources_of = functools.cache(summed_terms), functools.cache(_sources)
        # The player of each entry of each node; None if an entry depends on several.
        self.owners: dict[Node, ndarray | None] = {graph.inputs[0]: owners}
        for node in (each for each in graph.nodes if each.varies):
            self.owners[node] = self._owners_of(node)

    def entries(self, node: Node, players: ndarray, entries: ndarray) -> Step:
        """The step that gives those entries of a node's flat value, each after the move of its player alone."""
        if not node.varies:
            return self._stayed(node, entries)
        keys = players * node.numel + entries
        if not (keys[1:] > keys[:-1]).all():
            distinct, inverse = np.unique(keys, return_inverse=True)
            return self._picked(self.entries(node, *np.divmod(distinct, node.numel)), inverse, len(distinct))
        if (known := (node, keys.tobytes())) not in self._known:
            self._spend(len(keys), node)
            self._known[known] = self._stored(self._rule_for(node)(node, players, entries))
        return self._known[known]

    def _rule_for(self, node: Node) -> Callable[[Node, ndarray, ndarray], Step]:
        if self.owners[node] is not None:
            return self._private
        if is_entrywise(node):
            return self._entrywise
        return self._rearranged if _is_rearranging(node) else self._summed if self._terms_of(node) else self._by_fibre

    def _owners_of(self, node: Node) -> ndarray | None:
        if node.name == FIXED:
            return np.full(node.numel, NOBODY)
        inputs: dict[int, Any] = {k: self.owners[each] for k, each in enumerate(node.operands) if each.varies}
        if any(own is None for own in inputs.values()):
            return None
        if is_entrywise(node):
            parts = [own[_broadcast(node, k)] for k, own in inputs.items()]
        elif _is_rearranging(node):
            parts = [np.append(inputs[k], NOBODY)[sources] for k, sources in self._sources_of(node).items()]
        else:
            listed = self._terms_of(node) or fibre_terms(node)
            parts = [terms.owners(inputs[terms.operand]) for terms in listed if terms.operand in inputs]
            parts += [inputs[0]] if has_addend(node) and 0 in inputs else []
        owners = functools.reduce(np.maximum, parts)
        return None if any(((own != NOBODY) & ((own == SEVERAL) | (own != owners))).any() for own in parts) else owners

    def _private(self, node: Node, players: ndarray, entries: ndarray) -> Step:
        owners = self.owners[node]
        assert owners is not None
        stayed = self._stayed(node, entries)
        if not (is_own := owners[entries] == players).any():
            return stayed
        moved = self._picked(self._joint(node), entries, node.numel)
        mask = self._tensor(is_own)
        return moved if is_own.all() else lambda run: torch.where(mask, moved(run), stayed(run))

    def _joint(self, node: Node) -> Step:
        """The whole value after all players have moved."""
        if node not in self._joints:
            inputs = {each: self._joint(each) for each in node.operands if each.varies and each.name != FIXED}
            self._joints[node] = self._stored(_called(node, inputs))
        return self._joints[node]

    def _entrywise(self, node: Node, players: ndarray, entries: ndarray) -> Step:
        inputs = {
            each: self.entries(each, players, _broadcast(node, k)[entries])
            for k, each in enumerate(node.operands)
            if each.varies or each.shape
        }
        return _called(node, inputs)

    def _rearranged(self, node: Node, players: ndarray, entries: ndarray) -> Step:
        pieces, places, is_left = [], [], np.ones(len(entries), dtype=bool)
        for k, sources in self._sources_of(node).items():
            if len(own := np.flatnonzero(sources[entries] >= 0)):
                pieces.append(self.entries(node.operands[k], players[own], sources[entries[own]]))
                places.append(own)
                is_left[own] = False
        if is_left.any() or not pieces:
            pieces.append(self._stayed(node, entries[is_left]))
            places.append(np.flatnonzero(is_left))
        if len(pieces) == 1:
            return pieces[0]
        order = np.argsort(np.concatenate(places))
        return self._picked(lambda run: torch.cat([piece(run) for piece in pieces]), order, len(order))

    def _summed(self, node: Node, players: ndarray, entries: ndarray) -> Step:
        """The sum at x plus the change of the player's own terms, if each term has one owner; and else all terms."""
        listed = self._terms_of(node)
        owners: list[Any] = [self.owners.get(node.operands[terms.operand]) for terms in listed]
        if is_change := all(own is not None for own in owners):
            pairs = [terms.owned(entries, players, own) for terms, own in zip(listed, owners, strict=True)]
        else:
            self._spend(listed[0].size_of(entries), node)
            pairs = [listed[0].all_of(entries)]
        found = [_factors(node, terms, entries, *pair) for terms, pair in zip(listed, pairs, strict=False)]
        rows, wanted = found[0]
        if len(found) == 2:  # a term in which the player owns both factors is in both lists
            rows, wanted = np.r_[rows, found[1][0]], {k: np.r_[wanted[k], found[1][1][k]] for k in wanted}
            once = np.unique(rows * node.operands[0].numel + wanted[0], return_index=True)[1]
            rows, wanted = rows[once], {k: own[once] for k, own in wanted.items()}
        moved = [self.entries(node.operands[k], players[rows], own) for k, own in wanted.items()]
        stayed = [self._stayed(node.operands[k], own) for k, own in wanted.items() if is_change]
        signed = []  # the changes come first: they cancel exactly at y = x
        if has_addend(node) and ((addend := node.operands[0]).varies or not is_change):
            signed = [(-1, self._stayed(addend, entries))] * is_change + [(1, self.entries(addend, players, entries))]
        signed += [(1, self._stayed(node, entries))] if is_change else []
        count = len(entries)
        index = None if np.array_equal(rows, np.arange(count)) else self._tensor(rows)

        def step(run: _Run) -> Tensor:
            like = run.stayed[node]
            total = _product(moved, run, like) - _product(stayed, run, like) if stayed else _product(moved, run, like)
            total = total if index is None else total.new_zeros(count).index_add(0, index, total)
            for sign, part in signed:
                total = total.add(part(run), alpha=sign)
            return total

        return step

    def _by_fibre(self, node: Node, players: ndarray, entries: ndarray) -> Step:
        """The step that computes each fibre anew. For an unknown operation the one fibre is the whole operand."""
        (free, shape), given, listed = free_dims(node), node.operands[0].shape, fibre_terms(node)
        keys = players * node.numel + listed[0].outputs[entries]
        _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        inputs = {}
        for terms in listed:
            self._spend(terms.size_of(entries[firsts]), node)
            (rows, members), operand = terms.all_of(entries[firsts]), node.operands[terms.operand]
            inputs[operand] = self.entries(operand, players[firsts][rows], members)

        def whole(run: _Run) -> Tensor:
            def one(*tensors: Tensor) -> Tensor:
                return node.apply((run.stayed | dict(zip(inputs, tensors, strict=True))).__getitem__)

            return torch.vmap(one)(*(step(run).reshape(-1, *each.shape) for each, step in inputs.items()))

        def along(run: _Run) -> Tensor:  # the first free dimension takes all the fibres
            sizes = [1 if dim in free else size for dim, size in enumerate(given) if dim != free[0]]
            value = node.apply(lambda each: inputs[each](run).reshape(-1, *sizes).movedim(0, free[0]))
            return value.movedim(0 if len(node.shape) < len(given) else free[0], 0)

        places = numbered(shape, set(range(len(shape))) - set(free))
        length = int(places[-1]) + 1
        return self._picked(along if free else whole, inverse * length + places[entries], len(firsts) * length)

    def _stayed(self, node: Node, entries: ndarray) -> Step:
        """Entries of a value while nobody moves. Those of a sparse matrix count among the stored ones."""
        if node.varies or node.value.layout == torch.strided:
            return self._picked(lambda run: run.stayed[node], entries, node.numel)
        stored = compressed(node.value).values()
        return self._picked(lambda run: stored, entries, len(stored))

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

    def _spend(self, work: int, node: Node) -> None:
        self.room -= work + _STEP_WORK
        if self.room < 0:
            raise NotSeparable(f"{node.spelling}, by which each player changes many terms")

    def _tensor(self, values: ndarray) -> Tensor:
        with torch.inference_mode(False):
            return torch.from_numpy(values).to(self.device)


def _called(node: Node, inputs: dict[Node, Step]) -> Step:
    return lambda run: node.apply(lambda each: inputs[each](run) if each in inputs else run.stayed[each])


def _factors(
    node: Node, terms: Terms, outputs: ndarray, rows: ndarray, numbers: ndarray
) -> tuple[ndarray, dict[int, ndarray]]:
    """For the terms with these `numbers` in `outputs[rows]`: their rows, and each factor's entries by its position."""
    if node.name == "cumsum":  # an output has only those terms of its fibre that lie before it
        rows, numbers = rows[is_before := numbers <= outputs[rows]], numbers[is_before]
    partners = {1 - terms.operand: terms.partners(outputs[rows], numbers)} if terms.partners else {}
    return rows, {terms.operand: terms.entries[numbers]} | partners


def _product(factors: Sequence[Step], run: _Run, like: Tensor) -> Tensor:
    values = (factor(run) for factor in factors)
    return functools.reduce(torch.mul, (each if each.dtype == like.dtype else each.to(like.dtype) for each in values))


def _flat(values: Tensor, count: int) -> Tensor:
    return values if values.shape == (count,) else values.reshape(-1).expand(count)


def _is_rearranging(node: Node) -> bool:
    """Whether a node only rearranges entries, by indices that do not depend on x."""
    return node.name in GATHERING and all(each.is_numeric or not each.varies for each in node.operands[1:])


def _broadcast(node: Node, k: int) -> ndarray:
    """For each entry of the value, the entry of an operand that it is made of."""
    operand = node.operands[k]
    return np.broadcast_to(np.arange(operand.numel).reshape(operand.shape), node.shape).ravel()


def _sources(node: Node) -> dict[int, ndarray]:
    """For each operand that depends on x, the entry that each one of the value is, or -1."""
    positions = {each: k for k, each in enumerate(node.operands) if each.varies}
    numbers, found = sources_of(node, list(positions)), {}
    for each, k in positions.items():
        found[k], numbers = np.where((numbers >= 0) & (numbers < each.numel), numbers, -1), numbers - each.numel
    return found
