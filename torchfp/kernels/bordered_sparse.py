"""Sparse rows with a border, as one flat tuple: Numba cannot hand a tuple within a tuple to a parallel loop."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import overload
from numpy import ndarray

from torchfp.kernels.rows import _INLINED, Rows, row_add, row_dot, row_square
from torchfp.kernels.storage import Storage


class BorderedStorage(Storage):
    def kernel_rows(self) -> Rows:
        inner, *border = super().kernel_rows()
        return (*inner, *border) if self.sparse else (inner, *border)


def _is_flat(rows: Any) -> bool:
    return isinstance(rows, types.BaseTuple) and len(rows) == 6


@overload(row_dot, **_INLINED)
def _row_dot(rows: Rows, i: int, x: ndarray) -> Any:
    def flat(rows: Rows, i: int, x: ndarray) -> float:
        return row_dot((rows[:3], rows[3], rows[4], rows[5]), i, x)

    return flat if _is_flat(rows) else None


@overload(row_add, **_INLINED)
def _row_add(rows: Rows, i: int, scale: float, x: ndarray) -> Any:
    def flat(rows: Rows, i: int, scale: float, x: ndarray) -> None:
        row_add((rows[:3], rows[3], rows[4], rows[5]), i, scale, x)

    return flat if _is_flat(rows) else None


@overload(row_square, **_INLINED)
def _row_square(rows: Rows, i: int) -> Any:
    def flat(rows: Rows, i: int) -> float:
        return row_square((rows[:3], rows[3], rows[4], rows[5]), i)

    return flat if _is_flat(rows) else None
