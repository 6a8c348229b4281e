"""Eight float64 at once, for loops that are too short for the compiler to vectorise well.

LLVM splits them into whatever registers the machine has. A *tiled* matrix has the shape (tiles, rows, 8): each tile
holds eight columns, so that a combination of the rows stays in one register and reads memory in order.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy import ndarray

from torchfp.kernels.jit import FAST_MATH, Kernel, over_range

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)

# Compiled into its callers. It cannot allocate, and so counts no references, which would cost more than its sums.
inner_kernel = numba.njit(fastmath=FAST_MATH, error_model="numpy", forceinline=True, _nrt=False)


def over_items(
    serial: Kernel, parallel: Kernel, arrays: list[ndarray], rows: int, eps: float
) -> tuple[ndarray, ndarray]:
    """Run a kernel that fills, for each item, an x like the first array's and a y with an entry for each row."""
    count, size = arrays[0].shape
    x, y = np.zeros((count, size)), np.zeros((count, rows))
    data = tuple(np.require(part, requirements=("C", "W")) for part in arrays)
    over_range(serial, parallel, count, count * rows * size * min(rows, size), data, eps, x, y)
    return x, y


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, group: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [group])


def _shuffled(builder: Any, lanes: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def load(typing: Any, array: Any, group: Any) -> Any:
    """The group of eight entries with this number, counted through a contiguous array of any shape."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _LANES(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, group: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.intp, _LANES), build


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], cgutils.int32_t(0))
        return _shuffled(builder, first, [0] * LANES)

    return _LANES(types.float64), build


@intrinsic
def add_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], builder.fmul(*arguments[1:], flags=["contract"]), flags=["contract"])

    return _LANES(_LANES, _LANES, _LANES), build


def _entrywise(operation: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a, b: (_LANES(a, b), lambda context, builder, _, pair: operation(builder, *pair)))


def _reduction(operation: Callable[..., Any]) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (lanes,) = arguments
        for half in 4, 2, 1:
            lanes = operation(builder, lanes, _shuffled(builder, lanes, [lane ^ half for lane in range(LANES)]))
        return builder.extract_element(lanes, cgutils.int32_t(0))

    return intrinsic(lambda typing, lanes: (types.float64(lanes), build))


add, subtract, multiply, larger = map(_entrywise, (ir.IRBuilder.fadd, ir.IRBuilder.fsub, ir.IRBuilder.fmul, _larger))
total, largest = map(_reduction, (ir.IRBuilder.fadd, _larger))


@inner_kernel
def groups(length: int) -> int:
    return (length + LANES - 1) // LANES


@inner_kernel
def combined(tiled: ndarray, tile: int, weights: ndarray, count: int) -> Any:
    """One tile of `weights[:count] @ matrix[:count]`. Two sums halve the wait for each addition."""
    first, even, odd = tile * tiled.shape[1], spread(0.0), spread(0.0)
    for pair in range(count // 2):
        even = add_product(even, spread(weights[np.uintp(2 * pair)]), load(tiled, first + 2 * pair))
        odd = add_product(odd, spread(weights[np.uintp(2 * pair + 1)]), load(tiled, first + 2 * pair + 1))
    if count % 2:
        even = add_product(even, spread(weights[count - 1]), load(tiled, first + count - 1))
    return add(even, odd)


@inner_kernel
def dot(a: ndarray, first_of_a: int, b: ndarray, first_of_b: int, count: int) -> float:
    """The inner product of `count` groups of a and of b, from the given groups on."""
    found = spread(0.0)
    for group in range(count):
        found = add_product(found, load(a, first_of_a + group), load(b, first_of_b + group))
    return total(found)
