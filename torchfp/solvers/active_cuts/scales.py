"""What the residual of each variable is measured against."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.solvers.active_cuts.arrays import peak
from torchfp.solvers.active_cuts.model import Model
from torchfp.solvers.active_cuts.subproblem import SHORTEST_LENGTH, length_of, variable_scales


class Scales:
    """A residual is small if it is so beside the field, or if moving x by `tol` would change the field by as much."""

    def __init__(self, model: Model, x: ndarray, value: ndarray, tol: float) -> None:
        self.model, self.x, self.value, self.tol = model, x, value, tol
        sizes, length = model.jacobian.sizes, length_of(x)
        self.length = length
        if model.is_proximal and model.step > 1e-5:
            self.terms = np.zeros_like(x)  # x may be drifting off, and must not pass because it is large
        elif model.field.is_affine:
            self.terms = sizes * length
        else:
            # A function may bend on a scale of 1 however large x is, so only rounding excuses a longer length.
            self.length = min(length, max(1.0, model.constraints.space.eps**0.625 * length / tol))
            own = sizes * np.maximum(np.abs(x), SHORTEST_LENGTH * (length == SHORTEST_LENGTH))
            self.terms = np.minimum(sizes * length, peak(own)) * (self.length / length)

    def by_variable(self) -> ndarray:
        is_held = self.model.constraints.held_by_bounds(self.x, self.value)
        return variable_scales(np.abs(self.value), self.terms, peak(self.value[~is_held]))

    def shrinks_when_probed(self, residual: ndarray) -> bool:
        """Curvature at one point can be arbitrarily large, as beside a pole. Count only what lasts for 100·tol."""
        model, x = self.model, self.x
        if model.field.is_affine or not (self.terms.any() and residual.any()):
            return False
        constraints = model.constraints
        reach = min(0.1, max(100 * self.tol, 1e3 * constraints.space.eps)) * self.length
        halfway = ((x + constraints.floor) / 2, (x + constraints.ceiling) / 2)
        probe = constraints.inside_bounds(np.clip(x - reach * np.sign(residual), *halfway))
        move = constraints.space.rounded(probe) - x
        change = np.abs(model.field(probe) - self.value)
        fades = (change < 0.5 * np.abs(model.jacobian @ move)) & (np.abs(move) > 0.1 * reach)
        self.terms = np.where(fades, np.minimum(self.terms, change * self.length / reach), self.terms)
        return bool(fades.any())
