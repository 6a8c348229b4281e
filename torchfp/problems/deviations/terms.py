"""Operations whose every entry is a sum of products of their operands' entries."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from numpy import ndarray

from torchfp.inputs.tensors import to_host
from torchfp.trace.graph import Node
from torchfp.trace.matrices import FEW_ENTRIES, local_matrix
from torchfp.trace.operations import SCATTERING
from torchfp.trace.spellings import dims_along

NOBODY, SEVERAL = -1, -2  # in place of the one player on whom an entry depends
Labels = Sequence[Hashable]


class Terms:
    """An operation as a sum of numbered products. `factors` and `addend` are positions among the node's operands.

    A list of terms is two arrays: the position in `outputs` of the entry that each belongs to, and its number. The
    *owner* of an entry is the one player on whom it depends, or `NOBODY` or `SEVERAL`.
    """

    factors: list[int]
    addend: int | None = None  # it has the result's shape

    def count(self, outputs: ndarray) -> int:
        raise NotImplementedError

    def all_of(self, outputs: ndarray) -> tuple[ndarray, ndarray]:
        raise NotImplementedError

    def changed(self, owners: dict[int, ndarray], players: ndarray, outputs: ndarray) -> tuple[ndarray, ndarray] | None:
        """The terms of each output that its player changes, given the `owners` of the factors that vary. None if
        unknown.
        """
        raise NotImplementedError

    def entries(self, factor: int, terms: ndarray) -> ndarray:
        """The entry of this factor in each of the terms."""
        raise NotImplementedError

    def owners(self, factor: int, owners: ndarray) -> ndarray:
        """The owners of the result's entries, as far as they come from this factor with these owners."""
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
        """Flat positions in an array with the labels `over`, as flat positions in one with the subset `onto`."""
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


class CumulativeTerm(Terms):
    """A cumulative sum. A term's number is its entry of the operand."""

    def __init__(self, shape: Sequence[int], dim: int) -> None:
        self.factors, self.length, self.stride = [0], shape[dim], math.prod(shape[dim:][1:])

    def count(self, outputs: ndarray) -> int:
        return int(self._place(outputs).sum()) + len(outputs)

    def all_of(self, outputs: ndarray) -> tuple[ndarray, ndarray]:
        counts = self._place(outputs) + 1
        rows = np.repeat(np.arange(len(outputs)), counts)
        return rows, outputs[rows] - self.stride * (np.cumsum(counts)[rows] - 1 - np.arange(len(rows)))

    def changed(self, owners: dict[int, ndarray], players: ndarray, outputs: ndarray) -> tuple[ndarray, ndarray] | None:
        size, entries = len(owners[0]), np.flatnonzero(owners[0] != NOBODY)
        rows, at = matches(players * size + self._first(outputs), owners[0][entries] * size + self._first(entries))
        is_before = entries[at] <= outputs[rows]
        return rows[is_before], entries[at][is_before]

    def entries(self, factor: int, terms: ndarray) -> ndarray:
        return terms

    def owners(self, factor: int, owners: ndarray) -> ndarray:
        firsts = self._first(np.arange(len(owners)))
        return gathered_owners(owners, firsts, len(owners))[firsts]

    def _place(self, entries: ndarray) -> ndarray:
        return entries // self.stride % self.length

    def _first(self, entries: ndarray) -> ndarray:
        return entries - self.stride * self._place(entries)


def terms_of(node: Node) -> Terms | None:
    """A node's operation as `Terms`, or None if it is no sum of products."""
    shapes = [each.shape for each in node.operands]
    numbers = [k for k, each in enumerate(node.operands) if each.is_numeric]
    if node.name == "sum" and numbers:
        labels, dims = range(len(shapes[0])), dims_along(node) or ()
        return Contraction(shapes, [list(labels)], [label for label in labels if label not in dims])
    if node.name == "cumsum" and shapes[0] and numbers:
        return CumulativeTerm(shapes[0], node.args[1])
    if node.name in ("mv", "mm", "bmm"):
        is_sparse = [not each.varies and each.value.layout != torch.strided for each in node.operands]
        return _sparse_product(node, is_sparse.index(True)) if any(is_sparse) else _dense_product(shapes)
    if node.name in SCATTERING and all(each.is_numeric or not each.varies for each in node.operands):
        source = node.operands[numbers[-1]]
        if len(numbers) == 1 or source is not node.operands[0]:
            terms = local_matrix(node, source, FEW_ENTRIES).tocoo()
            return Scattering(
                node.numel, terms.row.astype(np.int64), {numbers[-1]: terms.col}, 0 if len(numbers) > 1 else None
            )
    return None


def compressed(matrix: torch.Tensor) -> torch.Tensor:
    """A sparse matrix in a layout whose values have a graph and a fixed order."""
    return matrix if matrix.layout == torch.sparse_csr else matrix.to_sparse_coo().coalesce()


def matches(wanted: ndarray, keys: ndarray) -> tuple[ndarray, ndarray]:
    """All pairs (i, j) with `wanted[i] == keys[j]`, as two arrays."""
    order = np.argsort(keys, kind="stable")
    first, last = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    rows = np.repeat(np.arange(len(wanted)), last - first)
    return rows, order[np.arange(len(rows)) + (last - np.cumsum(last - first))[rows]]


def gathered_owners(owners: ndarray, groups: ndarray, size: int) -> ndarray:
    """The owner of each of `size` groups, from the owner and the group of each entry."""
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


def _sparse_product(node: Node, side: int) -> Terms | None:
    matrix, other = compressed(node.operands[side].value).detach(), node.operands[1 - side]
    if matrix.ndim != 2:
        return None
    rows, columns = (each[:, None] for each in to_host(matrix.to_sparse_coo()._indices()))
    along = np.arange(other.numel // matrix.shape[1 - side])
    if side == 0:
        targets, entries = rows * len(along) + along, columns * len(along) + along
    else:
        targets, entries = along * matrix.shape[1] + columns, along * matrix.shape[0] + rows
    weights = np.repeat(np.arange(len(rows)), len(along))
    return Scattering(matrix.shape[side] * len(along), targets.ravel(), {side: weights, 1 - side: entries.ravel()})
