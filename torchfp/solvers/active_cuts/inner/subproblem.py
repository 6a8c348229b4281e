"""The subproblem that an inner method solves, and its solution. The unknown is the move from the model's center."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from torchfp.inputs.tensors import flat_host, to_host
from torchfp.linalg.arrays import EPS, TINY, Matrix, active_bounds, excess, norm_inf, sparse_stack
from torchfp.linalg.gram import BLAS, cholesky_work
from torchfp.linalg.kkt import KktSystem
from torchfp.linalg.sparsity import fills_in
from torchfp.operators.base import Operator
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet
from torchfp.solvers.active_cuts.inner_tolerance import InnerTolerance
from torchfp.solvers.base import Request
from torchfp.structure.curvature import Curvature
from torchfp.structure.reading import Structure

SLACK_ROUNDING = 4 * EPS  # the rounding error of a row's value, relative to its terms
_FIELD_SHARE = 1e-6  # of the largest entry of the field: no residual is measured against less
_MULTIPLIER_SHARE = 1e-5  # the same for the largest multiplier, since large ones cancel only to rounding
_SLIM_WORK = 5e8  # multiplications that a dense factor adds to a sparse factorisation
_OF_A_ROUND, _OF_AN_ENTRY, _OF_A_FACTOR, _DENSE_ORDER = 5e-3, 2e-6, 5e-9, 1500  # seconds, and a limit on the last
_FAR_FROM_ZERO = 10  # times the unit of distance; beyond it a relative error no longer bounds a set's violation


@dataclass(frozen=True)
class MovedSet:
    """A set with an exact projection, shifted by `center`, on flat NumPy vectors."""

    structure: Structure
    source: int
    center: ndarray

    @cached_property
    def parts(self) -> tuple[Operator, ndarray]:
        """The underlying set, and a matrix whose rows are the positions in x of the vectors that must lie in it."""
        space, op = self.structure.space, self.structure.sets[self.source]
        index = to_host(op.index) if isinstance(op, IndexedSet) else np.arange(space.size).reshape(space.shape)
        op = op.op if isinstance(op, IndexedSet) else op
        if isinstance(op, EachSet):
            return op.op, np.moveaxis(index, op.dim, -1).reshape(-1, index.shape[op.dim])
        return op, index.reshape(1, -1)

    def project(self, move: ndarray) -> ndarray:
        return self._checked(self.structure.project(self.source, self.structure.space.flat(self.center + move)))

    def linearize(self, move: ndarray) -> tuple[ndarray, Callable[[ndarray], ndarray]]:
        """The projection, and its derivative as a map on the rows of a matrix."""
        space, leaf, x = self.structure.space, self.structure.sets[self.source], self.center + move
        point, derivative = space.ask(leaf, leaf.linearize, x)

        def apply(rows: ndarray) -> ndarray:
            return to_host(space.ask(leaf, lambda like: derivative(torch.from_numpy(rows).to(like)), x).double())

        return self._checked(point), apply

    def _checked(self, point: torch.Tensor) -> ndarray:
        flat = flat_host(point)
        if not np.isfinite(flat).all():
            raise FloatingPointError(f"{type(self.structure.leaves[self.source]).__name__} returned non-finite values")
        return flat - self.center


@dataclass(frozen=True)
class Solution:
    """A point or a move, with multipliers for the rows, the bounds and each set, positive at an upper bound."""

    x: ndarray
    y: ndarray
    bound_y: ndarray
    normals: tuple[ndarray, ...] = ()
    is_ray: bool = False  # the multipliers are a candidate proof of infeasibility instead
    is_partial: bool = False  # the method is doing well but has used its share of work for this round
    error: float | None = None  # if the method knows it, which spares a costly projection
    work: float = 0.0  # estimated seconds, if the method counted its work

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.x, self.y, self.bound_y))

    def without_multipliers(self) -> Solution:
        zeros = np.zeros_like(self.x)
        return Solution(self.x, np.zeros_like(self.y), zeros, (zeros,) * len(self.normals))


@dataclass(frozen=True)
class Subproblem:
    """The variational inequality of `gradient + H d` over unit rows, bounds and sets, in the move d from `center`."""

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
    sets: tuple[MovedSet, ...]
    diagonal_scaling: ndarray  # a positive typical curvature for each variable, also where H has none
    inner_tolerance: InnerTolerance
    request: Request

    @property
    def size(self) -> int:
        return len(self.center)

    @property
    def accuracy(self) -> float:
        return self.inner_tolerance.accuracy

    @cached_property
    def bounded(self) -> ndarray:
        return np.flatnonzero(np.isfinite(self.floor) | np.isfinite(self.ceiling))

    @cached_property
    def system(self) -> KktSystem:
        return KktSystem.of(self.H, self.A, int(np.count_nonzero(self.lower == self.upper)))

    @cached_property
    def fills_in(self) -> bool:
        F = self.H.factor
        is_slim = F is None or F.shape[0] ** 2 * self.size <= _SLIM_WORK  # its rows go last, whatever their pattern
        return fills_in(self.H.matrix, self.A if is_slim else sparse_stack([self.A, F]))

    def work(self, solution: Solution) -> float:
        """The estimated seconds of a round: as its method counted them, or else those of some factorisations."""
        if solution.work:
            return _OF_A_ROUND + solution.work
        matrices = [each for each in (self.A, self.H.matrix, self.H.factor) if each is not None]
        order = self.size if isinstance(self.H.matrix, ndarray) else min(self.size, len(self.lower), _DENSE_ORDER)
        entries = self.size + sum(each.size / (BLAS if isinstance(each, ndarray) else 1) for each in matrices)
        return _OF_A_ROUND + _OF_AN_ENTRY * entries + _OF_A_FACTOR * cholesky_work(order)

    def expired(self) -> bool:
        return self.request.expired()

    def field(self, move: ndarray) -> ndarray:
        return self.gradient + self.H @ move

    def length(self, move: ndarray) -> float:
        return self.inner_tolerance.length(self.center + move)

    def roundings(self, move: ndarray) -> tuple[ndarray, ndarray]:
        """The rounding error of each row's violation, and of each bound's."""
        shared = float(np.linalg.norm(move)) + EPS**0.5 * self.length(move)
        if self.inner_tolerance.longest == np.inf:  # one norm for all spares a pass over the rows
            shared += float(np.linalg.norm(self.center))
            return np.full(len(self.lower), SLACK_ROUNDING * shared), np.full(self.size, SLACK_ROUNDING * shared)
        sizes = np.abs(self.center)
        return SLACK_ROUNDING * (abs(self.A) @ sizes + shared), SLACK_ROUNDING * (sizes + shared)

    def distance_unit(self, move: ndarray) -> float:
        """The distance that counts as an error of 1. Violations are absolute, so a large x does not widen it."""
        length = self.length(move)
        if not self.inner_tolerance.is_final:
            return length
        return max(min(1.0, length), 2 * SLACK_ROUNDING * length / self.accuracy)

    def residual_units(self, move: ndarray, field: ndarray) -> ndarray:
        """The residual of each variable that counts as an error of 1."""
        return np.maximum(
            self.diagonal_scaling * self.length(move), np.maximum(np.abs(field), _FIELD_SHARE * norm_inf(field))
        )

    def error(self, solution: Solution, sharp: bool = False) -> float:
        """The largest KKT residual, relative to `distance_unit` and `residual_units`.

        Complementarity counts as slack times multiplier, which measures the objective. With `sharp` it counts as the
        smaller of the two, which measures x.
        """
        move, y, field, length = solution.x, solution.y, self.field(solution.x), self.length(solution.x)
        unit, units = self.distance_unit(move), self.residual_units(move, field)
        residual = field + self.A.T @ y + solution.bound_y + sum(solution.normals)
        step = length / max(norm_inf(units), TINY)
        errors = [norm_inf(residual / np.maximum(units, _MULTIPLIER_SHARE * norm_inf(y)))]
        for values, multipliers, lower, upper in (
            (self.A @ move, y, self.lower, self.upper),
            (move, solution.bound_y, self.floor, self.ceiling),
        ):
            errors.append(norm_inf(excess(values, lower, upper)) / unit)
            smaller = np.abs(values - np.clip(values + step * multipliers, lower, upper)) / length
            slacks = active_bounds(multipliers, lower, upper) - values
            product = np.abs(multipliers * slacks) * (step / length / length)
            errors.append(norm_inf(smaller if sharp else np.minimum(smaller, product)))
        for member, normal in zip(self.sets, solution.normals, strict=True):
            errors.append(norm_inf(move - member.project(move + step * normal)) / length)
            if length > _FAR_FROM_ZERO * unit:
                errors.append(float(np.linalg.norm(move - member.project(move))) / unit)
        error = float(np.max(errors))
        return error if np.isfinite(error) else np.inf
