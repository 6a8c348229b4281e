"""What an inner method is asked, and what it answers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from torchfp.operators import ConvexSet
from torchfp.solvers.active_cuts.arrays import EPS, Matrix, excess, peak, pressed_bounds
from torchfp.solvers.active_cuts.curvature import Curvature
from torchfp.solvers.active_cuts.field import Space
from torchfp.solvers.active_cuts.sparsity import fills_in
from torchfp.tensors import flat_host, to_host

SHORTEST_LENGTH = 1e-4  # relative measures need a floor where the solution is 0


def length_of(x: ndarray) -> float:
    return max(peak(x), SHORTEST_LENGTH)


def variable_scales(slopes: ndarray, terms: ndarray, steepest: float) -> ndarray:
    """What each entry of the field is measured against: its own size, or that of the terms that cancel in it.

    A variable that has a scale of its own is held close to it, so that a steep neighbour cannot hide its error.
    """
    own = np.maximum(slopes, terms)
    shared = max(1e-2 * steepest, 1e-6 * float(np.median(terms[terms > 0])) if terms.any() else 0.0)
    floors = np.where(own > 0, np.maximum(np.minimum(shared, 100 * own), 1e-6 * steepest), shared)
    scales = np.maximum(own, floors)
    return np.where(scales > 0, scales, peak(scales) or 1.0)


class HostSet:
    """A set with an exact projection, on flat float64 vectors of the host."""

    def __init__(self, operator: ConvexSet, source: int, space: Space) -> None:
        self.operator, self.source, self.space = operator, source, space
        if space.dtype != torch.float64:  # a penalty magnifies rounding, so use float64 if the user's code takes it
            with contextlib.suppress(RuntimeError, TypeError):
                operator(torch.ones(space.shape, dtype=torch.float64, device=space.device))
                self.space = replace(space, dtype=torch.float64)

    def project(self, x: ndarray) -> ndarray:
        return self._checked(self.operator(self.space.tensor(x)))

    def linearize(self, x: ndarray) -> tuple[ndarray, Callable[[ndarray], ndarray]]:
        """The projection, and its derivative as a map on the rows of a matrix."""
        point, derivative = self.operator.linearize(self.space.tensor(x))
        return self._checked(point), lambda rows: to_host(derivative(torch.from_numpy(rows).to(point)).double())

    def _checked(self, point: torch.Tensor) -> ndarray:
        flat = flat_host(point)
        if not np.isfinite(flat).all():
            raise FloatingPointError(f"{type(self.operator).__name__} returned non-finite values")
        return flat


@dataclass(frozen=True)
class Solution:
    """A point with multipliers for the rows, the bounds and each set. They are positive at an upper bound."""

    x: ndarray
    y: ndarray
    bound_y: ndarray
    normals: tuple[ndarray, ...] = ()
    is_ray: bool = False  # the multipliers are a candidate proof of infeasibility instead
    is_partial: bool = False  # the method is doing well but has used its share of work for this round
    error: float | None = None  # if the method knows it, which spares a costly projection

    def without_multipliers(self) -> Solution:
        zeros = np.zeros_like(self.x)
        return Solution(self.x, np.zeros_like(self.y), zeros, (zeros,) * len(self.normals))


@dataclass(frozen=True)
class Subproblem:
    """The variational inequality of `gradient + H(x - center)` over unit rows, bounds and sets."""

    center: ndarray
    gradient: ndarray
    H: Curvature
    A: Matrix
    lower: ndarray
    upper: ndarray
    serials: ndarray
    norms: ndarray  # of the rows as the user gave them
    floor: ndarray
    ceiling: ndarray
    sets: tuple[HostSet, ...]
    stiffness: ndarray  # a positive typical curvature for each variable, also where H has none
    accuracy: float  # relative
    is_final: bool  # whether this answer may become the result, or only tells where to look for cuts
    expired: Callable[[], bool]

    @property
    def size(self) -> int:
        return len(self.center)

    @cached_property
    def bounded(self) -> ndarray:
        return np.flatnonzero(np.isfinite(self.floor) | np.isfinite(self.ceiling))

    @cached_property
    def fills_in(self) -> bool:
        return fills_in(self.H.matrix, self.A)

    def field(self, x: ndarray) -> ndarray:
        return self.gradient + self.H @ (x - self.center)

    def distance_unit(self, x: ndarray) -> float:
        """The distance that counts as an error of 1. Violations are absolute, so a large x does not widen it."""
        length = length_of(x)
        return max(min(1.0, length), 8 * EPS * length / self.accuracy) if self.is_final else length

    def force_units(self, x: ndarray, field: ndarray) -> ndarray:
        """The residual of each variable that counts as an error of 1."""
        return np.maximum(self.stiffness * length_of(x), np.maximum(np.abs(field), 1e-6 * peak(field)))

    def error(self, solution: Solution, sharp: bool = False) -> float:
        """The residual of the optimality conditions, in the units above.

        Slack times multiplier measures the objective. With `sharp`, the smaller of the two is taken, which measures x.
        """
        x, y, field = solution.x, solution.y, self.field(solution.x)
        unit, forces = self.distance_unit(x), self.force_units(x, field)
        residual = field + self.A.T @ y + solution.bound_y + sum(solution.normals)
        give = length_of(x) / max(peak(forces), 1e-300)
        errors = [peak(residual / np.maximum(forces, 1e-5 * peak(y)))]
        for values, multipliers, lower, upper in (
            (self.A @ x, y, self.lower, self.upper),
            (x, solution.bound_y, self.floor, self.ceiling),
        ):
            errors.append(peak(excess(values, lower, upper)) / unit)
            smaller = np.abs(values - np.clip(values + give * multipliers, lower, upper)) / length_of(x)
            slacks = np.abs(pressed_bounds(multipliers, lower, upper) - values)
            product = np.abs(multipliers) * slacks * (give / length_of(x) ** 2)
            errors.append(peak(smaller if sharp else np.minimum(smaller, product)))
        for member, normal in zip(self.sets, solution.normals, strict=True):
            errors.append(peak(x - member.project(x + give * normal)) / length_of(x))
            if unit < 0.1 * length_of(x):
                errors.append(float(np.linalg.norm(x - member.project(x))) / unit)
        error = float(np.max(errors))
        return error if np.isfinite(error) else np.inf
