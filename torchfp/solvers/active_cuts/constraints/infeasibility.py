"""Cleaning a candidate dual ray into a Farkas certificate, for the verifier to check."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from numpy import ndarray

from torchfp.evidence.certificate import Certificate, CertificateCheck, check_certificate, is_unbalanced
from torchfp.inputs.tensors import as_matrix, to_host
from torchfp.linalg.arrays import ROUNDING, Matrix, active_bounds, norm_inf, scale_rows, stack, unit_rows
from torchfp.linalg.gram import gram
from torchfp.operators import ConvexSet
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.solvers.active_cuts.inner.subproblem import MovedSet, Solution

_CUTOFFS = (1e-13, 1e-7, 1e-3)  # of the largest weight: small ones may be noise, or may be needed
_DAMPING = 1e-9  # singular values below it belong to the ray itself, which must not be removed
_TALL, _FEW_COLUMNS = 4, 4000  # rows for each column, and columns, for which the normal equations serve
_EXACTLY, _LSMR_STEPS = 1e-12, 2000


class _Sum(NamedTuple):
    """Weights on half-spaces `A x <= b`, and the leaf that implies each."""

    A: Matrix
    b: ndarray
    weights: ndarray
    sources: ndarray

    def joined(self, other: _Sum) -> _Sum:
        return _Sum(stack([self.A, other.A]), *map(np.concatenate, zip(self[1:], other[1:], strict=True)))


def certificate_of_bounds(constraints: Constraints) -> CertificateCheck | None:
    """The checked certificate if a lower bound exceeds an upper one, or None."""
    column = np.argmax(constraints.floor - constraints.ceiling, keepdims=True)
    if constraints.floor[column] <= constraints.ceiling[column]:
        return None
    found = _checked(constraints, _of_bounds(constraints, column.repeat(2), np.array([1.0, -1.0])), constraints.start)
    return found and found._replace(is_deep=True)  # bounds must hold exactly, so no overlap is too small


def find_certificate(constraints: Constraints, rows: WorkingSet, ray: Solution) -> CertificateCheck | None:
    """The checked certificate from a ray, written as weights on implied half-spaces and cleaned; or None."""
    if not all(np.isfinite(part).all() for part in (ray.x, ray.y, ray.bound_y, *ray.normals)):
        return None
    A, b, weights, sources = _halfspaces(constraints, rows, ray)
    for cutoff in _CUTOFFS:
        kept = weights > cutoff * norm_inf(weights)
        if kept.any() and weights[kept] @ b[kept] < 0:
            total = _Sum(A[kept], b[kept], weights[kept] / norm_inf(weights), sources[kept])
            if sp.issparse(A) and (found := _checked(constraints, _completed(constraints, total), ray.x)):
                return found  # cleaning the weights of a large sparse one takes long
            cleaned = total._replace(weights=_cancelling(total.A, total.weights))
            if found := _checked(constraints, _completed(constraints, cleaned), ray.x):
                return found
    return None


def _halfspaces(constraints: Constraints, rows: WorkingSet, ray: Solution) -> _Sum:
    active, columns = rows[ray.y != 0], np.flatnonzero(ray.bound_y)
    y = ray.y[ray.y != 0]
    b = np.sign(y) * active_bounds(y, active.lower, active.upper)
    total = _Sum(scale_rows(active.A, np.sign(y)), b, np.abs(y), active.sources)
    total = total.joined(_of_bounds(constraints, columns, ray.bound_y[columns]))
    for source, normal in zip(constraints.structure.sets, ray.normals, strict=False):
        if normal.any():
            member = MovedSet(constraints.structure, source, 0 * normal)
            probe = member.project(ray.x) + normal * (constraints.inner_tolerance.length(ray.x) / norm_inf(normal))
            point = member.project(probe)
            if (probe != point).any():
                unit = (probe - point) / np.linalg.norm(probe - point)
                total = total.joined(_one(unit, unit @ point, float(np.linalg.norm(normal)), source))
    return total._replace(weights=total.weights * np.isfinite(total.b))


def _cancelling(A: Matrix, weights: ndarray) -> ndarray:
    """The weights, corrected by least squares so that Aᵀ·weights = 0, unless that changes one by more than half."""
    for _ in range(2):
        left = A.T @ weights
        if A.shape[0] > _TALL * A.shape[1] and A.shape[1] <= _FEW_COLUMNS:
            M = gram(A, weights**2)
            ridge = np.diag(ROUNDING * M.diagonal() + (M.diagonal() == 0))
            change = weights * (A @ scipy.linalg.lapack.dposv(M + ridge, left)[1])
        elif sp.issparse(A):
            scaled = scale_rows(A, weights).T
            change = sla.lsmr(scaled, left, damp=_DAMPING, atol=_EXACTLY, btol=_EXACTLY, maxiter=_LSMR_STEPS)[0]
        else:
            scaled = scale_rows(A, weights).T
            change = np.linalg.lstsq(scaled, left, rcond=_DAMPING)[0]
            if norm_inf(change) > 0.5:  # holding one weight rules out the answer 0
                change = np.linalg.lstsq(scaled * (np.arange(len(weights)) != weights.argmax()), left, _EXACTLY)[0]
        if norm_inf(change) > 0.5:
            break
        weights = weights * (1 - change)
    return weights


def _completed(constraints: Constraints, total: _Sum) -> _Sum:
    """The sum, plus half-spaces of the bounds or of a bounded set that cancel what is left of Aᵀ·weights."""
    left, sizes = total.A.T @ total.weights, abs(total.A).T @ total.weights
    columns = np.flatnonzero(is_unbalanced(torch.from_numpy(left), torch.from_numpy(sizes)))
    if len(columns) == 0:
        return total
    of_bounds = _of_bounds(constraints, columns, -left[columns])
    if np.isfinite(of_bounds.b).all():
        return total.joined(of_bounds)
    sets = [(source, leaf) for source, leaf in enumerate(constraints.leaves) if isinstance(leaf, ConvexSet)]
    radius, source = min(((leaf.reach(constraints.space.shape), source) for source, leaf in sets), default=(np.inf, 0))
    size = float(np.linalg.norm(left))
    return total if radius == np.inf else total.joined(_one(-left / size, radius, size, source))


def _one(normal: ndarray, b: float, weight: float, source: int) -> _Sum:
    return _Sum(normal[None], np.array([b]), np.array([weight]), np.array([source]))


def _of_bounds(constraints: Constraints, columns: ndarray, y: ndarray) -> _Sum:
    bounds = constraints.structure.bounds
    b = np.sign(y) * active_bounds(y, constraints.floor[columns], constraints.ceiling[columns])
    sources = np.where(y > 0, to_host(bounds.ceiling_sources)[columns], to_host(bounds.floor_sources)[columns])
    return _Sum(scale_rows(unit_rows(columns, constraints.size), np.sign(y)), b, np.abs(y), sources)


def _checked(constraints: Constraints, total: _Sum, x: ndarray) -> CertificateCheck | None:
    structure, weights = constraints.structure, total.weights / total.weights.sum()
    owners = torch.tensor(structure.owners, device="cpu")[torch.from_numpy(total.sources).long()]
    certificate = Certificate(as_matrix(total.A, "A"), torch.from_numpy(total.b), torch.from_numpy(weights), owners)
    seen = [structure.space.flat(point) for point in (constraints.inside_bounds(x), constraints.start)]
    leaves = np.unique(total.sources).tolist()
    return check_certificate(structure, certificate, leaves, constraints.inner_tolerance.tol, seen)
