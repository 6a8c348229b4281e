"""Tracking views and writes in place, so that each tensor of a recording maps to the node of its present value."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.trace.graph import Node

Layout = tuple[Any, ...]


class Buffer:
    """A storage that depends on x. A read or a write costs in proportion to the view, and not to the storage."""

    def __init__(self, tensor: Tensor, node: Node) -> None:
        self.storage, self.dtype = tensor.untyped_storage(), tensor.dtype  # held, so that no other gets its address
        self.views = {layout_of(tensor): node}
        self._writes, self._indexed = list(self.views.items()), 0
        self._origins: ndarray | None = None  # for each position, the write that it is from and its entry there

    def write(self, tensor: Tensor, node: Node) -> None:
        self.views = {layout_of(tensor): node}
        self._writes += self.views.items()

    def read(self, tensor: Tensor) -> Node | None:
        """The node of a view's present value. None for memory that was not seen written, or was written as another
        type.
        """
        layout = layout_of(tensor)
        if layout not in self.views and all(own[3:] == layout[3:] for own, _ in self._writes[self._indexed :]):
            writes, entries = self._origins_of(_positions(layout))
            if layout[3:] == self._writes[0][0][3:] and writes.min() >= 0:
                self.views[layout] = self._joined(tensor, writes, entries)
        return self.views.get(layout)

    def _origins_of(self, positions: ndarray) -> ndarray:
        if self._origins is None:
            self._origins = np.full((2, self.storage.nbytes() // min(self.dtype.itemsize, 4) + 1), -1)
        for number, (layout, _) in enumerate(self._writes[self._indexed :], self._indexed):
            own = _positions(layout)
            self._origins[0, own], self._origins[1, own] = number, np.arange(len(own))
        self._indexed = len(self._writes)
        return self._origins.take(positions, axis=1, mode="clip")

    def _joined(self, like: Tensor, writes: ndarray, entries: ndarray) -> Node:
        numbers, inverse = np.unique(writes, return_inverse=True)
        pieces = [self._writes[number][1] for number in numbers]
        index = np.cumsum([0, *(piece.numel for piece in pieces)])[inverse] + entries
        if len(pieces) == 1 and np.array_equal(index, np.arange(pieces[0].numel)):
            return Node("reshape", like, torch.reshape, (pieces[0], tuple(like.shape)))
        positions = Node.constant(torch.from_numpy(index).reshape(like.shape).to(like.device))
        return Node("pieces", like, _take_from_pieces, (pieces, positions))


def _take_from_pieces(pieces: list[Tensor], positions: Tensor) -> Tensor:
    joined = torch.cat([piece.reshape(-1) for piece in pieces])
    return joined.index_select(0, positions.reshape(-1)).reshape(positions.shape)


def layout_of(tensor: Tensor) -> Layout:
    return tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype, tensor.is_conj(), tensor.is_neg()


def storage_key(tensor: Tensor) -> int:
    """An integer that all views of one storage share. A sparse tensor has one of its own."""
    return torch._C._storage_id(tensor) if tensor.layout == torch.strided else id(tensor)  # type: ignore[attr-defined]


def _positions(layout: Layout) -> ndarray:
    positions = np.array([layout[0]])
    for size, stride in zip(layout[1], layout[2], strict=True):
        positions = np.add.outer(positions, stride * np.arange(size)).ravel()
    return positions
