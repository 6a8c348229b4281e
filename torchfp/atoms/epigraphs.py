"""Helpers that state epigraphs as constraints on the lifted vector z, which is x followed by new variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray

from torchfp.linalg.arrays import Matrix, best_format, compact, padded, scale_rows, stack, unit_rows
from torchfp.operators import Box, ConvexSet, Operator, Slabs
from torchfp.operators.parts import IndexedSet

Maker = Callable[[int], Operator]  # builds a constraint once the length of z is known


@dataclass(frozen=True)
class Image:
    """The affine function `A @ z + offset`. A may lack the columns of variables that were added later."""

    A: Matrix
    offset: ndarray

    @classmethod
    def stacked(cls, images: Sequence[Image]) -> Image:
        size = max(image.A.shape[1] for image in images)
        return cls(stack([padded(image.A, size) for image in images]), np.concatenate([each.offset for each in images]))

    @classmethod
    def of(cls, columns: ndarray) -> Image:
        """The function `z[columns]`, flattened."""
        return cls(unit_rows(columns.ravel(), int(columns.max(initial=-1)) + 1), np.zeros(columns.size))

    @classmethod
    def sums(cls, columns: ndarray) -> Image:
        """The function `z[columns].sum(-1)`, flattened."""
        ends = np.arange(0, columns.size + 1, columns.shape[-1])
        return cls(sp.csr_array((np.ones(columns.size), columns.ravel(), ends)), np.zeros(len(ends) - 1))

    def __getitem__(self, rows: ndarray) -> Image:
        return Image(self.A[rows], self.offset[rows])

    def __add__(self, other: Image) -> Image:
        size = max(self.A.shape[1], other.A.shape[1])
        return Image(sum(padded(sp.csr_array(each.A), size) for each in (self, other)), self.offset + other.offset)

    def __mul__(self, factors: ndarray | float) -> Image:
        return Image(scale_rows(self.A, np.broadcast_to(factors, self.offset.shape)), factors * self.offset)

    def at(self, z: ndarray) -> ndarray:
        return self.A @ z[: self.A.shape[1]] + self.offset

    def minus(self, columns: ndarray) -> Image:
        """This function minus `z[columns]`, with one column for each row."""
        size = max(self.A.shape[1], int(columns.max(initial=-1)) + 1)
        if not sp.issparse(self.A) and size <= 2 * self.A.shape[1]:
            A = padded(self.A, size) if size > self.A.shape[1] else self.A.copy()
            A[np.arange(len(columns)), columns] -= 1
            return Image(A, self.offset)
        return Image(padded(sp.csr_array(self.A), size) - unit_rows(columns, size), self.offset)


def rows(image: Image, lower: ndarray | float, upper: ndarray | float) -> Maker:
    """The constraint `lower <= image <= upper`."""

    def make(size: int) -> Operator:
        A = sp.csr_array(image.A) if size > 2 * image.A.shape[1] else image.A
        return Slabs(compact(best_format(padded(A, size))), lower - image.offset, upper - image.offset)

    return make


def bounds(columns: ndarray, lower: ndarray | float, upper: ndarray | float) -> Maker:
    """The constraint `lower <= z[columns] <= upper`."""

    def make(size: int) -> Operator:
        floor, ceiling = np.full(size, -math.inf), np.full(size, math.inf)
        np.maximum.at(floor, columns, lower)
        np.minimum.at(ceiling, columns, upper)
        return Box(floor, ceiling)

    return make


def in_set(columns: ndarray, op: ConvexSet) -> Maker:
    """The constraint that `z[columns]` lies in the set `op`."""
    return lambda size: IndexedSet(torch.from_numpy(columns), op)


class LiftedVariables:
    """Allocates the variables of z beyond x, and computes their values at a given x."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._rules: list[tuple[ndarray, Callable[[ndarray], ndarray]]] = []

    def add(self, shape: tuple[int, ...], value: Callable[[ndarray], ndarray] | None = None) -> ndarray:
        """The positions in z of new variables. `value(z)` gives feasible values for them from the earlier ones."""
        columns = np.arange(self.size, self.size + math.prod(shape)).reshape(shape)
        self.size += columns.size
        if value:
            self._rules.append((columns, value))
        return columns

    def complete(self, z: ndarray) -> ndarray:
        """z with the variables that have a `value` filled in, in place."""
        for columns, value in self._rules:
            z[columns] = value(z).reshape(columns.shape)
        return z

    def equal_to(self, image: Image, shape: tuple[int, ...]) -> tuple[ndarray, Maker]:
        """The positions of new variables, and the equations that set them equal to the image."""
        columns = self.add(shape, image.at)
        return columns, rows(image.minus(columns.ravel()), 0.0, 0.0)
