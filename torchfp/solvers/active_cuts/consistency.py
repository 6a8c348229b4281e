"""Whether an objective's values agree with its gradient, as those of one convex function must."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.solvers.active_cuts.arrays import peak
from torchfp.solvers.active_cuts.constraints import Constraints
from torchfp.solvers.active_cuts.field import Field, UserField

MISMATCH = (
    "f does not change as its gradient says. A part of f may be hidden from autograd (by .detach(), .item(), NumPy, "
    "torch.tensor([...]) or vector_to_parameters; for a module use torch.func.functional_call), or gradient= is wrong"
)


def rise_fits_slopes(field: Field, x: ndarray, at_x: ndarray, z: ndarray, at_z: ndarray) -> bool:
    """From x to z, f rises by something between what its slopes at the two ends predict. Across a pole it does not."""
    if not (isinstance(field, UserField) and field.is_gradient) or field.smoothing is not None:
        return True
    move = field.space.rounded(z) - field.space.rounded(x)
    low, high = sorted((float(at_x @ move), float(at_z @ move)))
    before, after = field.potential(x, at_x) or 0.0, field.potential(z, at_z) or 0.0
    # Generous, since f may cancel large terms or compute in float32 inside.
    curved = peak(at_z - at_x) / max(peak(move), 1e-300) * float(x @ x)
    noise = max(1e-6, 100 * field.space.eps) * (abs(before) + np.abs(at_x) @ np.abs(x) + curved)
    return low - 0.1 * abs(low) - noise <= after - before <= high + 0.1 * abs(high) + noise


def gradient_matches(field: Field, constraints: Constraints, x: ndarray, value: ndarray, length: float) -> bool:
    """A mismatch counts only if it shows on both sides of x, which a pole or a bump on one side does not explain."""
    if not (isinstance(field, UserField) and field.is_gradient):
        return True
    direction = np.random.default_rng(0).uniform(-1, 1, len(x))

    def fits(step: float) -> bool:
        z = constraints.inside_bounds(x + step * length * direction)
        at_z = field(z)
        return not np.isfinite(at_z).all() or rise_fits_slopes(field, x, value, z, at_z)

    return all(fits(step) or fits(-step) for step in (1e-2, 1e-4))
