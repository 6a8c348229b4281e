"""Telling a minimum from a mere stationary point."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy import ndarray

from torchfp.solvers.active_cuts.arrays import peak
from torchfp.solvers.active_cuts.curvature import Curvature
from torchfp.solvers.active_cuts.inner.linear import fills_in


def is_convex(H: Curvature, eps: float) -> bool:
    """Whether a Hessian is positive semidefinite to rounding. If not, a stationary point may be no minimum."""
    allowance = max(1e-7, 1e3 * eps, H.noise)
    margin = np.maximum(H.sizes, 1e-6 * peak(H.sizes)) * allowance + 1e-300
    if H.is_diagonal:
        return bool((H.diagonal >= -margin).all())
    if not H.products and not sp.issparse(H.matrix):
        return H.cholesky is not None or H.shifted(margin).cholesky is not None
    if not H.products:
        matrix = H.shifted(margin).to_sparse()
        if (2 * matrix.diagonal() >= abs(matrix).sum(axis=1)).all():
            return True
        if not fills_in(H, sp.csr_array((0, len(margin)))):
            try:
                factor = sla.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            except RuntimeError:
                return False
            return bool((factor.U.diagonal() > 0).all())
    return _least_ritz_value(H, H.sizes + margin) >= -allowance


def _least_ritz_value(H: Curvature, sizes: ndarray, steps: int = 20) -> float:
    """An upper bound on the least eigenvalue of the scaled Hessian, from a small Krylov space."""
    basis, images, roots = [], [], np.sqrt(sizes)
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
