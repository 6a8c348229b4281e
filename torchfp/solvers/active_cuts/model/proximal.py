"""The proximal term, as in the Levenberg-Marquardt method: it regularises a singular model and shortens a poor step."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.linalg.arrays import TINY, norm_inf
from torchfp.solvers.active_cuts.model.drift import MOVING
from torchfp.structure.curvature import Curvature
from torchfp.trace.autodiff import ERROR_GROWTH

# With the damping 1, a step along a constant slope is as long as x.
FULL_DAMPING, LIGHT_DAMPING, LEAST_DAMPING = 1.0, 1e-3, 1e-8
NEARLY_THERE = 1e-3  # a relative step below which Newton's method needs no protection
_AFTER_EXACT, _AFTER_GOOD = 0.01, 0.1  # what a step leaves of the damping
_POOR_STEP = 0.1  # of the full one
_TRUSTED_STEP = 1e-2  # after a poor step, the next is damped as if the last had been this long
_MOST_GROWTH = 1e3
_HARD, _HARD_STEPS = 10.0, 4  # this much damping so many times may be zigzagging across a kink
CLIMBS = 4  # uphill steps: Newton's method is then chasing a field that decays far away, and must be convexified
_DEFINITE = 1e-7  # of a variable's own curvature; a smaller pivot may be rounding
_LEAST_SHIFT = 1e-10  # of the diagonal scaling, so that factorisations succeed
_SHARED, _LEAST_SHARED = 1e-2, 1e-6  # of the steepest slope: the scaling of a variable with little of its own
_CONVEXIFYING_SHIFTS = 10.0 ** np.arange(-8, 9)  # of the diagonal scaling


class Damping:
    """The weight of the proximal term, which shrinks after good steps and grows after poor ones."""

    def __init__(self, weight: float) -> None:
        self.weight, self.hard_steps = weight, 0
        self.climbs = 0  # long steps in a row that went uphill, along the field

    @property
    def zigzags(self) -> bool:
        return self.hard_steps >= _HARD_STEPS

    def is_needed(self, fitted: bool) -> bool:
        """Whether the proximal term is needed even if the Jacobian is definite."""
        return self.weight > FULL_DAMPING and not fitted

    def after_direction(self, is_against_field: bool, step: float) -> None:
        keeps_count = step > NEARLY_THERE and (is_against_field or self.climbs >= CLIMBS)
        self.climbs = self.climbs + 1 if keeps_count else 0

    def after_exact_step(self, step: float) -> None:
        if self.weight > LEAST_DAMPING:
            self.weight = max(_AFTER_EXACT * self.weight, LEAST_DAMPING) if step > NEARLY_THERE else LEAST_DAMPING
        elif step > MOVING:  # to bring out a very weak slope
            self.weight = max(_AFTER_EXACT * self.weight, LEAST_DAMPING**2)

    def after_search(self, t: float, step: float) -> None:
        if t > 0.5:
            self.weight = max(min(_AFTER_GOOD * self.weight, step), LEAST_DAMPING)
        elif t < _POOR_STEP:
            self.weight = max(self.weight, _TRUSTED_STEP / step) / max(t, 1 / _MOST_GROWTH)
        self.hard_steps += self.weight >= _HARD


def diagonal_scaling_of(slopes: ndarray, curvatures: ndarray) -> ndarray:
    """A positive typical curvature for each variable: the larger of its slope and curvature, with a shared floor."""
    own, steepest = np.maximum(slopes, curvatures), norm_inf(slopes)
    if own.min() >= max(_SHARED * steepest, _LEAST_SHARED * norm_inf(curvatures), TINY):
        return own
    typical = float(np.median(curvatures[curvatures > 0])) if curvatures.any() else 0.0
    shared = max(_SHARED * steepest, _LEAST_SHARED * typical)
    floors = np.where(own > 0, np.maximum(np.minimum(shared, own / _SHARED), _LEAST_SHARED * steepest), shared)
    scales = np.maximum(own, floors)
    return np.where(scales > 0, scales, norm_inf(scales) or 1.0)


def is_definite(jacobian: Curvature, slopes: ndarray) -> bool:
    known = jacobian.least_curvatures
    return known is not None and bool((known > _DEFINITE * np.maximum(jacobian.sizes, _SHARED * slopes)).all())


def with_proximal_term(
    jacobian: Curvature, damping: Damping, slopes: ndarray, diagonal_scaling: ndarray, eps: float
) -> Curvature:
    """The Jacobian plus a diagonal: that of the damping, or more if rounding or nonconvexity leaves it indefinite."""
    proximity = damping.weight * np.minimum(norm_inf(slopes), diagonal_scaling / _SHARED)
    proximity += max(_LEAST_SHIFT, ERROR_GROWTH * eps) * diagonal_scaling
    H = jacobian.shifted(proximity)
    if H.is_diagonal:
        return Curvature(np.abs(jacobian.diagonal) + proximity)
    if (H.symmetric or damping.climbs >= CLIMBS) and not H.products and not sp.issparse(H.matrix):
        for shift in _CONVEXIFYING_SHIFTS:
            if H.cholesky is not None:
                break
            H = jacobian.shifted(proximity + shift * diagonal_scaling)
    return H
