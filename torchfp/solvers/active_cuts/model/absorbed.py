"""Removing from the field the large parts that only change multipliers, so that they do not distort its scales."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy import ndarray

from torchfp.linalg.arrays import Matrix, dense, norm_inf, scale_columns
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.structure.curvature import Curvature

_DOMINATED = 1e-3  # if the equations leave less of the field than this share, its size is misleading
_MOST_EQUATIONS = 500  # their Gram matrix is factored on suspicion, which must cost little
_CLIP_FACTOR = 1e4  # times the other terms: a gradient that large still keeps a variable on its bound


class Equations:
    """Equations E x = b of the working set. A multiple of their normals in the field changes only their multipliers."""

    def __init__(self, E: Matrix, serials: ndarray, fitted: ndarray | None = None) -> None:
        """Only the `fitted` variables decide which multiple is taken out; by default all."""
        self.E, self.serials, self._fitted = E, serials, E if fitted is None else scale_columns(E, 1.0 * fitted)
        # Pivoting picks independent equations. A ridge would amplify the rounding along dependent ones.
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(dense(self._fitted @ self._fitted.T))
        self._factor, self._independent = factor[:rank, :rank], order[:rank] - 1

    @classmethod
    def of(cls, rows: WorkingSet, fitted: ndarray | None = None) -> Equations | None:
        chosen = rows.lower == rows.upper
        is_cheap = 0 < np.count_nonzero(chosen) <= _MOST_EQUATIONS
        return cls(rows.A[chosen], rows.serials[chosen], fitted) if is_cheap else None

    @classmethod
    def if_dominant(
        cls, rows: WorkingSet, value: ndarray, jacobian: Curvature, is_at_bound: ndarray
    ) -> Equations | None:
        """The working set's equations if the field or its Jacobian is mostly a multiple of their normals, or None."""
        every = cls.of(rows)
        if every is None or every._dominate(value, ...) or every.restricted(jacobian) is not jacobian:
            return every
        free = cls.of(rows, ~is_at_bound) if is_at_bound.any() else None  # an entry on a bound may be still larger
        return free if free and free._dominate(value, ~is_at_bound) else None

    def weights(self, vectors: ndarray) -> ndarray:
        """The least-squares coefficients of a vector, or of each column, in the equations' normals."""
        weights = self._solve(self._fitted @ vectors)
        return weights + self._solve(self._fitted @ (vectors - self.E.T @ weights))

    def along(self, vectors: ndarray) -> ndarray:
        """The part of a vector, or of each column, in the null space of the equations."""
        return vectors - self.E.T @ self.weights(vectors)

    def _solve(self, products: ndarray) -> ndarray:
        weights = np.zeros_like(products)
        own = products[self._independent]
        weights[self._independent] = scipy.linalg.cho_solve((self._factor, False), own, check_finite=False)
        return weights

    def _dominate(self, value: ndarray, entries: Any) -> bool:
        return norm_inf(self.along(value)[entries]) < _DOMINATED * norm_inf(value[entries])

    def restricted(self, jacobian: Curvature) -> Curvature:
        """The Jacobian, with its part across the equations scaled down to that along them if it is much larger."""
        if not isinstance(jacobian.matrix, ndarray) or jacobian.products or self._fitted is not self.E:
            return jacobian
        probe = np.cos(np.arange(len(jacobian.diagonal)))
        size = norm_inf(self.along(jacobian @ self.along(probe)))
        if size >= _DOMINATED * norm_inf(jacobian.sizes):
            return jacobian
        identity = np.eye(len(probe))
        matrix = self.along(self.along(jacobian.to_dense()).T).T + size * (identity - self.along(identity))
        return replace(jacobian, diagonal=0 * probe, matrix=matrix)


def clipped_gradient(gradient: ndarray, is_at_bound: ndarray, other_terms: float) -> ndarray:
    """The gradient with huge entries at active bounds clipped, which changes no solution that stays on those bounds."""
    limit = _CLIP_FACTOR * max(norm_inf(gradient[~is_at_bound]), other_terms)
    return np.clip(gradient, -limit, limit) if 0 < limit < norm_inf(gradient) else gradient
