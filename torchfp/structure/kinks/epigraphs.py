"""The constraints `atom(u) <= t`, and others of a lifted problem, gathered over a growing vector of variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray

from torchfp.operators import Box, ConvexSet, Operator, PSDCone, SecondOrderCone, Slabs
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet
from torchfp.structure.arrays import Matrix, best_format, compact, padded, scale_rows, stack, unit_rows
from torchfp.structure.kinks.spellings import EIGEN, MAX, NORM, NUCLEAR

Maker = Callable[[int], Operator]  # of the final number of variables


@dataclass(frozen=True)
class Image:
    """`A @ z + offset`, where A may lack the columns of variables that were added later."""

    A: Matrix
    offset: ndarray

    @classmethod
    def stacked(cls, images: Sequence[Image]) -> Image:
        size = max(image.A.shape[1] for image in images)
        return cls(stack([padded(image.A, size) for image in images]), np.concatenate([each.offset for each in images]))

    def __getitem__(self, rows: ndarray) -> Image:
        return Image(self.A[rows], self.offset[rows])

    def at(self, z: ndarray) -> ndarray:
        return self.A @ z[: self.A.shape[1]] + self.offset

    def minus(self, columns: ndarray) -> Image:
        """Less one variable in each row."""
        size = max(self.A.shape[1], int(columns.max(initial=-1)) + 1)
        if not sp.issparse(self.A) and size <= 2 * self.A.shape[1]:
            A = padded(self.A, size).copy()
            A[np.arange(len(columns)), columns] -= 1
            return Image(A, self.offset)
        return Image(padded(sp.csr_array(self.A), size) - unit_rows(columns, size), self.offset)


def rows(image: Image, lower: ndarray | float, upper: ndarray | float) -> Maker:
    def make(size: int) -> Operator:
        A = sp.csr_array(image.A) if size > 2 * image.A.shape[1] else image.A
        return Slabs(compact(best_format(padded(A, size))), lower - image.offset, upper - image.offset)

    return make


def bounds(columns: ndarray, lower: ndarray | float, upper: ndarray | float) -> Maker:
    def make(size: int) -> Operator:
        floor, ceiling = np.full(size, -math.inf), np.full(size, math.inf)
        np.maximum.at(floor, columns, lower)
        np.minimum.at(ceiling, columns, upper)
        return Box(floor, ceiling)

    return make


def in_set(columns: ndarray, op: ConvexSet) -> Maker:
    return lambda size: IndexedSet(torch.from_numpy(columns), op)


class Variables:
    """Hands out new variables, and knows how each follows from the earlier ones."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._rules: list[tuple[ndarray, Callable[[ndarray], ndarray]]] = []

    def add(self, shape: tuple[int, ...], value: Callable[[ndarray], ndarray] | None = None) -> ndarray:
        columns = np.arange(self.size, self.size + math.prod(shape)).reshape(shape)
        self.size += columns.size
        self._rules += [(columns, value)] if value else []
        return columns

    def complete(self, z: ndarray) -> ndarray:
        for columns, value in self._rules:
            z[columns] = value(z).reshape(columns.shape)
        return z

    def equal_to(self, image: Image, shape: tuple[int, ...]) -> tuple[ndarray, Maker]:
        """New variables, and the equations that tie them to the image."""
        columns = self.add(shape, image.at)
        return columns, rows(image.minus(columns.ravel()), 0.0, 0.0)


def epigraph(kind: str, image: Image, shape: tuple[int, ...], t: ndarray, variables: Variables) -> list[Maker]:
    """For atoms whose arguments, each of this shape, make up the image, and whose values the variables t stand for."""
    if kind == MAX:
        owners, is_constant = np.repeat(t, shape[-1]), np.diff(sp.csr_array(image.A).indptr) == 0
        pieces = rows(image[np.flatnonzero(~is_constant)].minus(owners[~is_constant]), -math.inf, 0.0)
        return (
            [pieces, bounds(owners[is_constant], image.offset[is_constant], math.inf)]
            if is_constant.any()
            else [pieces]
        )
    if kind == NORM:
        copies, equations = variables.equal_to(image, (len(t), shape[-1]))
        return [equations, in_set(np.c_[t, copies], EachSet(SecondOrderCone()))]
    height, width = shape[-2:]
    if kind == EIGEN:  # t·I - U is semidefinite
        of_t = scale_rows(unit_rows(np.repeat(t, height**2), variables.size), np.tile(np.eye(height).ravel(), len(t)))
        slack = Image(of_t - padded(sp.csr_array(image.A), variables.size), -image.offset)
        copies, equations = variables.equal_to(slack, (len(t), height**2))
        return [equations, *(in_set(own.reshape(height, height), PSDCone()) for own in copies)]
    matrices = np.arange(len(image.offset)).reshape(len(t), height * width)
    return [
        maker
        for own, entries in zip(t, matrices, strict=True)
        for maker in _matrix_norm(kind, image[entries], (height, width), own, variables)
    ]


def _matrix_norm(kind: str, image: Image, shape: tuple[int, int], t: int, variables: Variables) -> list[Maker]:
    """[[V, U], [Uᵀ, W]] is semidefinite for V = W = ‖U‖₂·I, and for V and W whose traces are the nuclear norm."""
    height, order = shape[0], sum(shape)

    def block(z: ndarray) -> ndarray:
        U = image.at(z).reshape(shape)
        left, values, right = np.linalg.svd(np.nan_to_num(U), full_matrices=False)
        V, W = (
            (left * values @ left.T, right.T * values @ right) if kind == NUCLEAR else (z[t] * np.eye(n) for n in shape)
        )
        return np.block([[V, U], [U.T, W]])

    M = variables.add((order, order), block)
    corner = rows(image.minus(M[:height, height:].ravel()), 0.0, 0.0)
    if kind == NUCLEAR:
        ties = Image(sp.csr_array(unit_rows(M.diagonal(), variables.size).sum(axis=0)[None] / 2), np.zeros(1)).minus(
            np.array([t])
        )
    else:
        i, j = np.triu_indices(order)
        i, j = i[(i < height) == (j < height)], j[(i < height) == (j < height)]
        of_t = sp.csr_array(unit_rows(np.full(len(i), t), variables.size) * (i == j)[:, None])
        ties = Image(of_t, np.zeros(len(i))).minus(M[i, j])
    return [corner, rows(ties, 0.0, 0.0), in_set(M, PSDCone())]
