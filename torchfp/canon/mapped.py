"""A set on an affine part of x, which a lifted problem states on variables of its own."""

from __future__ import annotations

from typing import TypeGuard

import numpy as np

from torchfp.canon.lifted import unit_for
from torchfp.linalg.arrays import norm_inf
from torchfp.operators import (
    Ball,
    ConvexSet,
    L1Ball,
    Operator,
    PSDCone,
    SecondOrderCone,
)
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet, MappedSet


def is_mapped_set(leaf: Operator) -> TypeGuard[MappedSet]:
    return isinstance(leaf, MappedSet) and isinstance(leaf.op, ConvexSet)


def is_l1_ball(leaf: Operator) -> bool:
    """Whether the leaf is one 1-norm ball, on x or on a part of it."""
    return type(leaf.op if isinstance(leaf, MappedSet | IndexedSet) else leaf) is L1Ball


def in_own_unit(leaf: MappedSet) -> tuple[float, ConvexSet]:
    """A scale at which the affine part changes about as fast as x, and the set divided by it; 1 if it cannot be."""
    assert isinstance(leaf.op, ConvexSet)
    unit = unit_for(np.array([norm_inf(leaf.matrix()[0].data)])).item()
    scaled = _divided(leaf.op, unit) if unit != 1 else None
    return (1.0, leaf.op) if scaled is None else (unit, scaled)


def _divided(op: ConvexSet, unit: float) -> ConvexSet | None:
    if type(op) is EachSet:
        return None if (inner := _divided(op.op, unit)) is None else EachSet(inner, op.dim)
    if type(op) is Ball:
        return Ball(op.center / unit, op.radius / unit)
    if type(op) is L1Ball:
        return L1Ball(op.radius / unit)
    return op if type(op) in (SecondOrderCone, PSDCone) else None
