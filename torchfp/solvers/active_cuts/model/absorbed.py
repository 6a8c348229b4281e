"""The parts of the field that the constraints absorb, taken out so that they cannot drown the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy import ndarray

from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.structure.arrays import Matrix, dense, peak
from torchfp.structure.curvature import Curvature

_DROWNED = 1e-3  # what the equations leave of the field, below which its size misleads every scale
_MOST_EQUATIONS = 500  # their Gram matrix is factored on suspicion, which must cost little
_RIDGE = 1e-12  # for repeated equations
_HELD_FORCE = 1e4  # times the other forces: enough to keep a variable on its bound


class Equations:
    """Equations E x = b of the working set. A multiple of their normals in the field changes only their multipliers."""

    def __init__(self, E: Matrix, serials: ndarray) -> None:
        self.E, self.serials = E, serials
        self._factor = scipy.linalg.cho_factor(dense(E @ E.T) + _RIDGE * np.eye(len(serials)), check_finite=False)

    @classmethod
    def of(cls, rows: WorkingSet) -> Equations | None:
        chosen = rows.lower == rows.upper
        return cls(rows.A[chosen], rows.serials[chosen]) if 0 < np.count_nonzero(chosen) <= _MOST_EQUATIONS else None

    def weights(self, vectors: ndarray) -> ndarray:
        """Of the normals whose sum is nearest."""
        weights = scipy.linalg.cho_solve(self._factor, self.E @ vectors, check_finite=False)
        return weights + scipy.linalg.cho_solve(
            self._factor, self.E @ (vectors - self.E.T @ weights), check_finite=False
        )

    def along(self, vectors: ndarray) -> ndarray:
        """The part of a vector, or of each column, that keeps to the equations."""
        return vectors - self.E.T @ self.weights(vectors)

    def drown(self, value: ndarray) -> bool:
        return peak(self.along(value)) < _DROWNED * peak(value)

    def restricted(self, jacobian: Curvature) -> Curvature:
        """The same along the equations, and of the same size across them, if it is much larger across."""
        probe = np.cos(np.arange(len(jacobian.diagonal)))
        size = peak(self.along(jacobian @ self.along(probe)))
        if not isinstance(jacobian.matrix, ndarray) or jacobian.products or size >= _DROWNED * peak(jacobian.sizes):
            return jacobian
        identity = np.eye(len(probe))
        matrix = self.along(self.along(jacobian.to_dense()).T).T + size * (identity - self.along(identity))
        return replace(jacobian, diagonal=0 * probe, matrix=matrix)


def tamed(gradient: ndarray, is_held: ndarray, other_forces: float) -> ndarray:
    """The gradient with a huge push against a bound made merely large. That changes no solution that stays there."""
    limit = _HELD_FORCE * max(peak(gradient[~is_held]), other_forces)
    return np.clip(gradient, -limit, limit) if 0 < limit < peak(gradient) else gradient
