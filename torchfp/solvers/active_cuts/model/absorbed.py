"""The parts of the field that the constraints absorb, taken out so that they cannot drown the rest."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy import ndarray

from torchfp.linalg.arrays import Matrix, dense, norm_inf, scale_columns
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.structure.curvature import Curvature

_DROWNED = 1e-3  # what the equations leave of the field, below which its size misleads every scale
_MOST_EQUATIONS = 500  # their Gram matrix is factored on suspicion, which must cost little
_RIDGE = 1e-12  # for repeated equations
_HELD_FORCE = 1e4  # times the other forces: enough to keep a variable on its bound


class Equations:
    """Equations E x = b of the working set. A multiple of their normals in the field changes only their multipliers."""

    def __init__(self, E: Matrix, serials: ndarray, fitted: ndarray | None = None) -> None:
        """Only the `fitted` variables decide which multiple is taken out; by default all."""
        self.E, self.serials, self._fitted = E, serials, E if fitted is None else scale_columns(E, 1.0 * fitted)
        gram = dense(self._fitted @ self._fitted.T) + _RIDGE * np.eye(len(serials))
        self._solve = partial(scipy.linalg.cho_solve, scipy.linalg.cho_factor(gram), check_finite=False)

    @classmethod
    def of(cls, rows: WorkingSet, fitted: ndarray | None = None) -> Equations | None:
        chosen = rows.lower == rows.upper
        is_cheap = 0 < np.count_nonzero(chosen) <= _MOST_EQUATIONS
        return cls(rows.A[chosen], rows.serials[chosen], fitted) if is_cheap else None

    @classmethod
    def drowning(cls, rows: WorkingSet, value: ndarray, jacobian: Curvature, is_held: ndarray) -> Equations | None:
        """Those of the working set, if the field or its Jacobian is mostly a multiple of their normals."""
        every = cls.of(rows)
        if every is None or every._drown(value, ...) or every.restricted(jacobian) is not jacobian:
            return every
        free = cls.of(rows, ~is_held) if is_held.any() else None  # a bound may hold something still larger
        return free if free and free._drown(value, ~is_held) else None

    def weights(self, vectors: ndarray) -> ndarray:
        """Of the normals whose sum is nearest."""
        weights = self._solve(self._fitted @ vectors)
        return weights + self._solve(self._fitted @ (vectors - self.E.T @ weights))

    def along(self, vectors: ndarray) -> ndarray:
        """The part of a vector, or of each column, that keeps to the equations."""
        return vectors - self.E.T @ self.weights(vectors)

    def _drown(self, value: ndarray, entries: Any) -> bool:
        return norm_inf(self.along(value)[entries]) < _DROWNED * norm_inf(value[entries])

    def restricted(self, jacobian: Curvature) -> Curvature:
        """The same along the equations, and of the same size across them, if it is much larger across."""
        if not isinstance(jacobian.matrix, ndarray) or jacobian.products or self._fitted is not self.E:
            return jacobian
        probe = np.cos(np.arange(len(jacobian.diagonal)))
        size = norm_inf(self.along(jacobian @ self.along(probe)))
        if size >= _DROWNED * norm_inf(jacobian.sizes):
            return jacobian
        identity = np.eye(len(probe))
        matrix = self.along(self.along(jacobian.to_dense()).T).T + size * (identity - self.along(identity))
        return replace(jacobian, diagonal=0 * probe, matrix=matrix)


def tamed(gradient: ndarray, is_held: ndarray, other_forces: float) -> ndarray:
    """The gradient with a huge push against a bound made merely large. That changes no solution that stays there."""
    limit = _HELD_FORCE * max(norm_inf(gradient[~is_held]), other_forces)
    return np.clip(gradient, -limit, limit) if 0 < limit < norm_inf(gradient) else gradient
