"""Which entries of its operands each entry of an operation's value is made of."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchfp.inputs.tensors import to_host
from torchfp.trace.graph import Node
from torchfp.trace.matrices import FEW_ENTRIES, local_matrix
from torchfp.trace.operations import SCATTERING
from torchfp.trace.spellings import dims_along

NOBODY, SEVERAL = -1, -2  # in place of an entry's *owner*, the one player on whom it depends


class Terms(NamedTuple):
    """The part of one operand in a value: term t is its entry `entries[t]`, and enters every output of `groups[t]`."""

    operand: int  # its position
    entries: ndarray
    groups: ndarray
    outputs: ndarray  # the group of each entry of the value
    # In a product: from outputs and their terms to the entries of the other operand that multiply them.
    partners: Callable[[ndarray, ndarray], ndarray] | None = None

    def owners(self, of_operand: ndarray) -> ndarray:
        """The owners of the value's entries, as far as they come from this operand with these owners."""
        owners = of_operand[self.entries]
        groups, owners = self.groups[owners != NOBODY], owners[owners != NOBODY]
        found = np.full(len(self.outputs), NOBODY)
        found[groups] = owners
        found[groups[found[groups] != owners]] = SEVERAL
        return found[self.outputs]

    def size_of(self, outputs: ndarray) -> int:
        return int(np.bincount(self.groups, minlength=len(self.outputs))[self.outputs[outputs]].sum())

    def all_of(self, outputs: ndarray) -> tuple[ndarray, ndarray]:
        """Each term of these outputs: the position of its output among them, and its number."""
        return _matches(self.outputs[outputs], self.groups)

    def owned(self, outputs: ndarray, players: ndarray, of_operand: ndarray) -> tuple[ndarray, ndarray]:
        """As `all_of`, but only the terms that each output's player owns."""
        size = len(self.outputs)
        return _matches(players * size + self.outputs[outputs], of_operand[self.entries] * size + self.groups)


def summed_terms(node: Node) -> list[Terms]:
    """For a sum of entries or of their products, its terms as listed by each factor that varies; and else none."""
    numbers = [k for k, each in enumerate(node.operands) if each.is_numeric]
    if node.name in ("sum", "cumsum") and numbers:
        return fibre_terms(node)
    if node.name in ("mv", "mm", "bmm"):
        return [terms for k, each in enumerate(node.operands) if each.varies for terms in _product_terms(node, k)]
    if node.name in SCATTERING and all(each.is_numeric or not each.varies for each in node.operands):
        source = node.operands[numbers[-1]]
        if len(numbers) == 1 or source is not node.operands[0]:
            listed = local_matrix(node, source, FEW_ENTRIES).tocoo()
            return [Terms(numbers[-1], listed.col, listed.row, np.arange(node.numel))]
    return []


def has_addend(node: Node) -> bool:
    """Whether a sum adds its terms to its first operand, as `index_add` does."""
    return node.name in SCATTERING and sum(each.is_numeric for each in node.operands) > 1


def fibre_terms(node: Node) -> list[Terms]:
    """For each operand that varies, its entries grouped by fibre: a slice whose entries the operation may mix."""
    free, shape = free_dims(node)
    return [
        Terms(k, np.arange(each.numel), numbered(each.shape, free), numbered(shape, free))
        for k, each in enumerate(node.operands)
        if each.varies
    ]


def free_dims(node: Node) -> tuple[list[int], Sequence[int]]:
    """The dimensions along which an operation is known not to mix entries, and its shape with reduced ones kept."""
    given, mixed = node.operands[0].shape, dims_along(node)
    free = [] if mixed is None else [dim for dim in range(len(given)) if dim not in mixed]
    is_reduced = free and len(node.shape) < len(given)
    return free, [size if dim in free else 1 for dim, size in enumerate(given)] if is_reduced else node.shape


def numbered(shape: Sequence[int], dims: Container[int]) -> ndarray:
    """For each entry of a tensor, its flat position over these dimensions alone."""
    sizes = [size if dim in dims else 1 for dim, size in enumerate(shape)]
    return np.broadcast_to(np.arange(math.prod(sizes)).reshape(sizes), shape).ravel()


def compressed(matrix: torch.Tensor) -> torch.Tensor:
    """A sparse matrix in a layout whose values have a graph and a fixed order."""
    return matrix if matrix.layout == torch.sparse_csr else matrix.to_sparse_coo().coalesce()


def _product_terms(node: Node, k: int) -> list[Terms]:
    """The terms of out[b, i, j] = Σ left[b, i, t]·right[b, t, j], by the left factor or, for k = 1, the right one."""
    left, other = node.operands[0], node.operands[1 - k]
    (height, depth), width = left.shape[-2:], 1 if node.name == "mv" else node.shape[-1]
    entries, outputs = np.arange(node.operands[k].numel), np.arange(node.numel)
    if other.varies or other.value.layout == torch.strided:
        if k == 0:
            groups, by_output = entries // depth, outputs // width
            return [
                Terms(
                    k,
                    entries,
                    groups,
                    by_output,
                    lambda o, t: (t // (height * depth) * depth + t % depth) * width + o % width,
                )
            ]
        groups, by_output = (
            numbered((node.numel // (height * width), size, width), (0, 2)) for size in (depth, height)
        )
        return [Terms(k, entries, groups, by_output, lambda o, t: o // width * depth + t // width % depth)]
    if node.name == "bmm":
        return []
    # Each stored entry of the sparse factor meets a whole row or column of the other.
    rows, columns = to_host(compressed(other.value).detach().to_sparse_coo()._indices())[:, :, None]
    along = np.arange(width if k else height)
    targets = rows * width + along if k else along * width + columns
    entries = columns * width + along if k else along * depth + rows
    return [Terms(k, entries.ravel(), targets.ravel(), outputs, lambda o, t: t // len(along))]


def _matches(wanted: ndarray, keys: ndarray) -> tuple[ndarray, ndarray]:
    """All pairs (i, j) with `wanted[i] == keys[j]`, as two arrays."""
    order = np.argsort(keys, kind="stable")
    first, last = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    rows = np.repeat(np.arange(len(wanted)), last - first)
    return rows, order[np.arange(len(rows)) + (last - np.cumsum(last - first))[rows]]
