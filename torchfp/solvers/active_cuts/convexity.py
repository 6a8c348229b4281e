"""Telling a minimum from a mere stationary point."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchfp.solvers.active_cuts.arrays import peak
from torchfp.solvers.active_cuts.curvature import Curvature


def is_convex(H: Curvature, eps: float) -> bool:
    """Whether a Hessian is positive semidefinite to rounding. If not, a stationary point may be no minimum."""
    allowance = max(1e-7, 1e3 * eps, H.noise)
    margin = np.maximum(H.sizes, 1e-6 * peak(H.sizes)) * allowance + 1e-300
    for candidate in (H, H.shifted(margin)):
        if candidate.least_curvatures is not None and (candidate.least_curvatures > 0).all():
            return True
    if H.least_curvatures is not None:
        return False
    return _least_ritz_value(H, H.sizes + margin) >= -allowance


def _least_ritz_value(H: Curvature, sizes: ndarray, steps: int = 20) -> float:
    """An upper bound on the least eigenvalue of the scaled Hessian, from a small Krylov space."""
    basis: list[ndarray] = []
    images, roots = [], np.sqrt(sizes)
    vector = np.random.default_rng(0).standard_normal(len(sizes))
    for _ in range(steps):
        before = np.linalg.norm(vector)
        for earlier in basis * 2:
            vector = vector - (earlier @ vector) * earlier
        if np.linalg.norm(vector) <= 1e-8 * before:
            break
        basis.append(vector / np.linalg.norm(vector))
        images.append(vector := H @ (basis[-1] / roots) / roots)
    values = np.linalg.eigvalsh(np.array(basis) @ np.array(images).T)
    return float(values[0] / max(1.0, values[-1]))
