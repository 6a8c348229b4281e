"""A cheap start for a large smooth objective over bounds alone, where each Newton step is dear."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.optimize
from numpy import ndarray

from torchfp.solvers.active_cuts.arrays import peak
from torchfp.solvers.active_cuts.consistency import rise_fits_slopes
from torchfp.solvers.active_cuts.constraints import Constraints
from torchfp.solvers.active_cuts.field import Field, UserField

_SMALLEST_SIZE, _MOST_STEPS = 300, 300


def descend(field: Field, constraints: Constraints, x: ndarray, expired: Callable[[], bool]) -> ndarray:
    """Where SciPy's L-BFGS-B gets from x, if it applies. It ends at the first point outside the function's domain."""
    has_only_bounds = constraints.holds_all_rows and not (constraints.sets or constraints.fixed_rows)
    if not (isinstance(field, UserField) and field.is_gradient and has_only_bounds and len(x) >= _SMALLEST_SIZE):
        return x
    best, at_best = x, field(x)
    least, scale = field.potential(x, at_best) or 0.0, peak(at_best) or 1.0

    def evaluate(z: ndarray) -> tuple[float, ndarray]:
        nonlocal best, at_best, least
        z = np.clip(z, constraints.floor, constraints.ceiling)
        value = field(z)
        if expired() or not (np.isfinite(value).all() and rise_fits_slopes(field, best, at_best, z, value)):
            raise StopIteration
        objective = field.potential(z, value) or 0.0
        if objective < least:
            best, at_best, least = z, value, objective
        return objective / scale, value / scale

    bounds, options = scipy.optimize.Bounds(constraints.floor, constraints.ceiling), {"ftol": 0, "gtol": 1e-10}
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(
            evaluate, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options | {"maxfun": _MOST_STEPS}
        )
    return best
