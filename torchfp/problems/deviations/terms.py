"""Operations whose every entry is a sum of products of their operands' entries."""

from __future__ import annotations

import math
import string
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from torchfp.problems.deviations.spellings import MATRIX_PRODUCTS
from torchfp.problems.deviations.tape import Call, compressed
from torchfp.tensors import to_host

NOBODY, SEVERAL = -1, -2  # in place of the one player on whom an entry depends
Labels = Sequence[Hashable]


class Terms:
    """Each term has a number. `factors` and `addend` are positions among the call's operands.

    Terms come as two arrays: which of the wanted outputs each belongs to, and its number.
    """

    factors: list[int]
    addend: int | None = None  # it has the result's shape
    scale = 1.0

    def count(self, outputs: ndarray) -> int:
        raise NotImplementedError

    def all_of(self, outputs: ndarray) -> tuple[ndarray, ndarray]:
        raise NotImplementedError

    def changed(self, owners: dict[int, ndarray], players: ndarray, outputs: ndarray) -> tuple[ndarray, ndarray] | None:
        """Those that each output's player changes, given the owners of the factors that depend on x."""
        raise NotImplementedError

    def entries(self, factor: int, terms: ndarray) -> ndarray:
        raise NotImplementedError

    def owners(self, factor: int, owners: ndarray) -> ndarray:
        """Of the result, through one factor."""
        raise NotImplementedError


class Contraction(Terms):
    """An einsum. A term's number is its flat position over the kept labels and then the summed ones."""

    def __init__(self, shapes: Sequence[Sequence[int]], labels: Sequence[Labels], kept: Labels) -> None:
        self.factors, self.kept = list(range(len(labels))), list(kept)
        # A dimension of size 1 is broadcast, and moves no entry.
        self.own = [
            [label for label, size in zip(*pair, strict=True) if size != 1] for pair in zip(labels, shapes, strict=True)
        ]
        self.sizes = dict.fromkeys(kept, 1)
        for own, shape in zip(self.own, shapes, strict=True):
            self.sizes.update(zip(own, (size for size in shape if size != 1), strict=True))
        self.summed = list(self.sizes)[len(kept) :]
        self.length = self._size(self.summed)

    def count(self, outputs: ndarray) -> int:
        return len(outputs) * self.length

    def all_of(self, outputs: ndarray) -> tuple[ndarray, ndarray]:
        terms = outputs[:, None] * self.length + np.arange(self.length)
        return np.repeat(np.arange(len(outputs)), self.length), terms.ravel()

    def changed(self, owners: dict[int, ndarray], players: ndarray, outputs: ndarray) -> tuple[ndarray, ndarray] | None:
        found = []
        for factor, of_entries in owners.items():
            own, entries = self.own[factor], np.flatnonzero(of_entries != NOBODY)
            if not set(self.summed) <= set(own):
                return None
            common = [label for label in self.kept if label in own]
            wanted = players * self._size(common) + self._renumbered(outputs, self.kept, common)
            rows, at = matches(
                wanted, of_entries[entries] * self._size(common) + self._renumbered(entries, own, common)
            )
            found.append(rows * self.length + self._renumbered(entries[at], own, self.summed))
        rows, along = np.divmod(found[0] if len(found) == 1 else np.unique(np.concatenate(found)), self.length)
        return rows, outputs[rows] * self.length + along

    def entries(self, factor: int, terms: ndarray) -> ndarray:
        return self._renumbered(terms, list(self.sizes), self.own[factor])

    def owners(self, factor: int, owners: ndarray) -> ndarray:
        own = self.own[factor]
        common = [label for label in self.kept if label in own]
        gathered = gathered_owners(owners, self._renumbered(np.arange(len(owners)), own, common), self._size(common))
        return gathered[self._renumbered(np.arange(self._size(self.kept)), self.kept, common)]

    def _size(self, labels: Labels) -> int:
        return math.prod(self.sizes[label] for label in labels)

    def _renumbered(self, positions: ndarray, over: Labels, onto: Labels) -> ndarray:
        """Flat positions over some labels, as those over a choice of them."""
        found = np.zeros_like(positions)
        for label in onto:
            stride = self._size(over[over.index(label) + 1 :])
            found = found * self.sizes[label] + positions // stride % self.sizes[label]
        return found


class Scattering(Terms):
    """Listed terms, each with the entry of the result that it goes to, and the entry of each factor."""

    def __init__(self, size: int, targets: ndarray, entries: dict[int, ndarray], addend: int | None = None) -> None:
        self.size, self.targets, self._entries = size, targets, entries
        self.factors, self.addend = list(entries), addend

    def count(self, outputs: ndarray) -> int:
        return int(np.bincount(self.targets, minlength=self.size)[outputs].sum())

    def all_of(self, outputs: ndarray) -> tuple[ndarray, ndarray]:
        return matches(outputs, self.targets)

    def changed(self, owners: dict[int, ndarray], players: ndarray, outputs: ndarray) -> tuple[ndarray, ndarray] | None:
        if len(owners) != 1:
            return None
        ((factor, of_entries),) = owners.items()
        return matches(players * self.size + outputs, of_entries[self._entries[factor]] * self.size + self.targets)

    def entries(self, factor: int, terms: ndarray) -> ndarray:
        return self._entries[factor][terms]

    def owners(self, factor: int, owners: ndarray) -> ndarray:
        return gathered_owners(owners[self._entries[factor]], self.targets, self.size)


def terms_of(call: Call) -> Terms | None:
    """None for any other operation, and for a form of the call that is not known."""
    tensors = call.given()
    (args, kwargs), shapes = call.arguments(tensors), [tuple(each.shape) for each in tensors]
    if call.name in ("sum", "mean") and len(tensors) == 1:
        labels, dims = range(len(shapes[0])), dims_of(args, kwargs, 1, len(shapes[0]))
        terms = Contraction(shapes, [list(labels)], [label for label in labels if label not in dims])
        terms.scale = 1 / terms.length if call.name == "mean" else 1.0
        return terms
    if kwargs:
        return None
    if call.name in MATRIX_PRODUCTS and len(tensors) == 2:
        is_sparse = [each.layout != torch.strided for each in tensors]
        return _sparse_product(tensors, is_sparse.index(True)) if any(is_sparse) else _dense_product(shapes)
    if call.name == "outer":
        return Contraction(shapes, "ij", "ij")
    if call.name == "linear" and len(shapes[1]) == 2 and not any(isinstance(each, Call) for each in call.operands[2:]):
        batch = range(len(shapes[0]) - 1)
        terms = Contraction(shapes[:2], [[*batch, "k"], "jk"], [*batch, "j"])
        terms.addend = 2 if len(tensors) == 3 else None
        return terms
    if call.name == "einsum" and isinstance(args[0], str):
        inputs, arrow, kept = args[0].replace(" ", "").partition("->")
        named = inputs.split(",")
        is_plain = all(set(own) <= set(string.ascii_letters) and len(set(own)) == len(own) for own in named)
        single = sorted(label for label in inputs if label != "," and inputs.count(label) == 1)
        return Contraction(shapes, named, kept if arrow else single) if is_plain else None
    if call.name in ("index_add", "scatter_add") and len(tensors) == 3 and not isinstance(call.operands[1], Call):
        return _scattered(call.name, shapes[0], args[1], to_host(tensors[1]), shapes[2])
    return None


def dims_of(args: Sequence[Any], kwargs: dict[str, Any], position: int, ndim: int) -> list[int]:
    """Those that a call works along: all, unless it names some."""
    dims = kwargs.get("dim", kwargs.get("axis", args[position] if len(args) > position else None))
    listed = [] if dims is None or ndim == 0 else dims if isinstance(dims, list | tuple) else [dims]
    return sorted(int(dim) % ndim for dim in listed) or list(range(ndim))


def matches(wanted: ndarray, keys: ndarray) -> tuple[ndarray, ndarray]:
    """All pairs of positions at which the two are equal."""
    order = np.argsort(keys, kind="stable")
    first, last = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    rows = np.repeat(np.arange(len(wanted)), last - first)
    return rows, order[np.arange(len(rows)) + (last - np.cumsum(last - first))[rows]]


def gathered_owners(owners: ndarray, groups: ndarray, size: int) -> ndarray:
    """Of each group of entries."""
    found, is_owned = np.full(size, NOBODY), owners != NOBODY
    found[groups[is_owned]] = owners[is_owned]
    found[groups[is_owned & (found[groups] != owners)]] = SEVERAL
    return found


def merged_owners(one: ndarray, other: ndarray) -> ndarray:
    return np.where((one == other) | (other == NOBODY), one, np.where(one == NOBODY, other, SEVERAL))


def _dense_product(shapes: Sequence[tuple[int, ...]]) -> Terms:
    batch = list(range(max(map(len, shapes)) - 2))
    left, right = (
        [*batch[len(batch) + 2 - len(shape) :], *own] if len(shape) > 1 else ["k"]
        for shape, own in zip(shapes, ("ik", "kj"), strict=True)
    )
    return Contraction(shapes, [left, right], [*batch, *(label for label in "ij" if label in left + right)])


def _sparse_product(tensors: Sequence[torch.Tensor], side: int) -> Terms | None:
    matrix, other = compressed(tensors[side]).detach(), tensors[1 - side]
    if matrix.ndim != 2 or other.ndim > 2:
        return None
    rows, columns = (each[:, None] for each in to_host(matrix.to_sparse_coo()._indices()))
    along = np.arange(other.numel() // matrix.shape[1 - side])
    if side == 0:
        targets, entries = rows * len(along) + along, columns * len(along) + along
    else:
        targets, entries = along * matrix.shape[1] + columns, along * matrix.shape[0] + rows
    weights = np.repeat(np.arange(len(rows)), len(along))
    return Scattering(matrix.shape[side] * len(along), targets.ravel(), {side: weights, 1 - side: entries.ravel()})


def _scattered(name: str, shape: tuple[int, ...], dim: int, index: ndarray, given: tuple[int, ...]) -> Terms | None:
    if not shape or (name == "scatter_add" and index.shape != given):
        return None
    places = list(np.indices(given, sparse=True))
    places[dim] = index if name == "scatter_add" else index.reshape(places[dim].shape)
    targets = np.ravel_multi_index(np.broadcast_arrays(*places), shape).ravel()
    return Scattering(math.prod(shape), targets, {2: np.arange(len(targets))}, addend=0)
