"""The adjoint system of one item, for any mix of rows, curvature and sets. It is symmetric and may be singular.

With the Hessian H, the active normals G and the derivative Dⱼ of each set's projection, it reads

    H d + Gᵀw + Σ (I - Dⱼ) sⱼ = gradient,    G d = 0,    (I - Dⱼ)(d - Dⱼ sⱼ) = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from numpy import ndarray

from torchfp.layer.terms import LinearMap

_DENSE_UNKNOWNS = 600


def solve_saddle(
    hessian: LinearMap, G: Any, derivatives: Sequence[LinearMap], free: ndarray, gradient: ndarray
) -> tuple[ndarray, ndarray, list[ndarray], ndarray]:
    """d, which is 0 outside `free`; w; each set's (I - Dⱼ) sⱼ; and what they leave of the gradient."""
    size, count = len(gradient), G.shape[0]
    cuts = np.cumsum([size, count, *[size] * len(derivatives)])
    unknowns = int(cuts[-1])
    if unknowns <= _DENSE_UNKNOWNS:
        derivatives = [_tabulated(derivative, size) for derivative in derivatives]

    def parts(vectors: ndarray) -> tuple[ndarray, ndarray, list[ndarray], ndarray]:
        d, w, *shifts = np.split(vectors, cuts[:-1], axis=1)
        d = d * free
        normals = [s - derivative(s) for s, derivative in zip(shifts, derivatives, strict=True)]
        return d, w, normals, hessian(d) + w @ G + sum(normals)

    def apply(vectors: ndarray) -> ndarray:
        d, _, normals, force = parts(vectors)
        sets = [d - derivative(d + e) for e, derivative in zip(normals, derivatives, strict=True)]
        return np.hstack([force * free, d @ G.T, *sets])

    target = np.concatenate([gradient * free, np.zeros(unknowns - size)])
    if unknowns <= _DENSE_UNKNOWNS:
        solution = scipy.linalg.lstsq(apply(np.eye(unknowns)).T, target, cond=1e-12, lapack_driver="gelsy")[0]
    else:
        solution = _iterate(apply, target)
    error = np.linalg.norm(apply(solution[None])[0] - target)
    if not error <= 1e-3 * np.linalg.norm(target):
        raise FloatingPointError(f"its linear system was solved only to {error / np.linalg.norm(target):.1e}")
    d, w, normals, force = parts(solution[None])
    return d[0], w[0], [normal[0] for normal in normals], gradient - force[0]


def _tabulated(derivative: LinearMap, size: int) -> LinearMap:
    """A derivative from differences is linear and symmetric only once it is a matrix."""
    matrix = derivative(np.eye(size))
    matrix = (matrix + matrix.T) / 2
    return lambda directions: directions @ matrix


def _iterate(apply: LinearMap, target: ndarray) -> ndarray:
    system = scipy.sparse.linalg.LinearOperator((len(target),) * 2, lambda v: apply(v[None])[0], dtype=float)
    solution, rest = np.zeros_like(target), target
    for _ in range(4):  # MINRES drifts on a singular system if pressed too far, so refine instead
        length = np.linalg.norm(rest)
        if length <= 1e-10 * np.linalg.norm(target):
            break
        trial = solution + length * scipy.sparse.linalg.minres(system, rest / length, rtol=1e-8)[0]
        trial_rest = target - system @ trial
        if not np.linalg.norm(trial_rest) < length:
            break
        solution, rest = trial, trial_rest
    return solution
