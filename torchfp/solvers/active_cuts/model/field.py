"""A problem's field and its derivatives, on flat float64 vectors of the host."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchfp.inputs.tensors import flat_host, to_host
from torchfp.solvers.base import Request
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT, Curvature
from torchfp.structure.domain import Sample
from torchfp.structure.field import QuadraticField
from torchfp.structure.quadratic import not_semidefinite
from torchfp.structure.reading import Structure

_LAST_BIT = 1e-3  # of a step


class Point(NamedTuple):
    x: ndarray
    value: ndarray  # of the field; NaN outside its domain
    objective: float | None

    @property
    def is_inside(self) -> bool:
        return bool(np.isfinite(self.value).all())


class AffineField:
    """The known field offset + H(x - origin) of a quadratic objective."""

    is_affine = is_gradient = True

    def __init__(self, H: Curvature, origin: ndarray, offset: ndarray) -> None:
        self.H, self.origin, self.offset = H, origin, offset

    def at(self, x: ndarray) -> Point:
        value = self.offset + self.H @ (x - self.origin)
        return Point(x, value, float((value + self.offset) @ (x - self.origin)) / 2)

    def curvature(self, point: Point) -> Curvature:
        return self.H

    def leaves_domain(self, start: Point, end: Point) -> bool:
        return False


class UserField:
    """A field that is evaluated by the user's function, which is never called outside the bounds."""

    def __init__(self, structure: Structure, request: Request, takes_factor: bool) -> None:
        self.takes_factor = takes_factor or structure.space.size > DENSE_JACOBIAN_LIMIT
        self.function, self.space, self.request = structure.field, structure.space, request
        self.is_gradient = self.function.is_gradient
        self._floor, self._ceiling = flat_host(structure.bounds.floor), flat_host(structure.bounds.ceiling)
        mirror = structure.bounds.mirror
        self._mirror = to_host(mirror) if self.is_gradient and mirror is not None else None

    @property
    def is_affine(self) -> bool:
        return self.function.is_affine

    def at(self, x: ndarray) -> Point:
        point = self._evaluate(x)
        if not point.is_inside and self._evaluate(x).is_inside:
            raise FloatingPointError("the function gave a non-finite value at a point where it also gives a finite one")
        return point

    def curvature(self, point: Point) -> Curvature | None:
        flat = self.space.flat
        found = self.function.curvature(flat(point.x), flat(point.value), self.takes_factor, self._field)
        return found if found is None or self._mirror is None else found.on_symmetric_matrices(self._mirror)

    def leaves_domain(self, start: Point, end: Point) -> bool:
        """Whether a pole lies between two points at which the function is finite.

        The end of the way is checked by itself: steps often end on a bound, where a clamp may hide a pole.
        """
        is_on_bound = (end.x != start.x) & ((end.x == self._floor) | (end.x == self._ceiling))
        before = self.at(end.x + _LAST_BIT * (start.x - end.x) * is_on_bound) if is_on_bound.any() else None
        return self._crosses_pole(start, end) or (before is not None and self._crosses_pole(before, end))

    def _crosses_pole(self, start: Point, end: Point) -> bool:
        move, flat = end.x - start.x, self.space.flat
        ends = Sample(0, start.value @ move, start.objective), Sample(1, end.value @ move, end.objective)
        return not start.is_inside or self.function.leaves_domain(flat(start.x), flat(end.x), ends)

    def _field(self, x: Tensor) -> Tensor:
        return self.space.flat(self.at(flat_host(x)).value)

    def _evaluate(self, x: ndarray) -> Point:
        self.request.check_clock()
        value, objective = self.function.evaluate(self.space.flat(x))
        return Point(x, flat_host(value).copy(), objective)


HostField = AffineField | UserField


def host_field(structure: Structure, x0: ndarray, request: Request, takes_factor: bool) -> HostField:
    """The field for the search. With `takes_factor`, a Hessian of low rank may be kept as FᵀF."""
    field = structure.field
    if isinstance(field, QuadraticField):
        if not field.is_convex:
            raise ValueError(not_semidefinite(field.H, getattr(structure.problem, "sign", 1)))
        return AffineField(field.H, flat_host(field.origin), flat_host(field.offset))
    if structure.problem.seeks_feasibility:  # any point will do, so head for the one nearest to the start
        return AffineField(Curvature(np.ones_like(x0)), x0, np.zeros_like(x0))
    return UserField(structure, request, takes_factor)
