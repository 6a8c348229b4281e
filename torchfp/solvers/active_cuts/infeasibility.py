"""Turning a candidate ray into a checked proof that the constraints do not meet."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from numpy import ndarray

from torchfp.operators import ConvexSet, Sublevel
from torchfp.solvers.active_cuts.arrays import EPS, Matrix, peak, pressed_bounds, scale_rows, stack, unit_rows
from torchfp.solvers.active_cuts.constraints import Constraints
from torchfp.solvers.active_cuts.subproblem import Solution, length_of
from torchfp.solvers.active_cuts.working_set import WorkingSet
from torchfp.solvers.result import Certificate
from torchfp.tensors import as_matrix


@dataclass(frozen=True)
class Proof:
    certificate: Certificate
    depth: float  # every point violates some constraint by at least this
    scale: float  # the size of the bounds that add up to it


class Infeasible(Exception):
    def __init__(self, proof: Proof) -> None:
        self.certificate = proof.certificate
        super().__init__(
            f"Constraints {proof.certificate.sources.unique().tolist()} do not meet: "
            f"a certificate shows that every point violates one of them by at least {proof.depth:.3g}."
        )


def check_bounds(constraints: Constraints) -> None:
    """Raise for two boxes that exclude each other."""
    column = int(np.argmax(constraints.floor - constraints.ceiling))
    floor, ceiling = constraints.floor[column], constraints.ceiling[column]
    if floor > ceiling:
        A = scale_rows(unit_rows(np.array([column, column]), constraints.size), np.array([1.0, -1.0]))
        sources = np.array([constraints.ceiling_sources[column], constraints.floor_sources[column]])
        raise Infeasible(_proof(constraints, A, np.array([ceiling, -floor]), np.ones(2), sources))


def prove(constraints: Constraints, rows: WorkingSet, ray: Solution) -> Proof | None:
    """Write the ray as weights on half-spaces that the constraints imply, clean them, and check the sum."""
    if not all(np.isfinite(part).all() for part in (ray.x, ray.y, ray.bound_y, *ray.normals)):
        return None
    A, b, weights, sources = _halfspaces(constraints, rows, ray)
    for cutoff in (1e-13, 1e-7, 1e-3):  # small weights may be noise, or may be needed
        kept = weights > cutoff * peak(weights)
        if kept.any():
            proof = _check(constraints, A[kept], b[kept], weights[kept] / peak(weights), sources[kept], ray.x)
            if proof is not None:
                return proof
    return None


def _halfspaces(constraints: Constraints, rows: WorkingSet, ray: Solution) -> tuple[Matrix, ndarray, ndarray, ndarray]:
    held, columns = np.flatnonzero(ray.y), np.flatnonzero(ray.bound_y)
    y = np.concatenate([ray.y[held], ray.bound_y[columns]])
    lower = np.concatenate([rows.lower[held], constraints.floor[columns]])
    upper = np.concatenate([rows.upper[held], constraints.ceiling[columns]])
    matrices = [scale_rows(stack([rows.A[held], unit_rows(columns, constraints.size)]), np.sign(y))]
    b, weights = [np.sign(y) * pressed_bounds(y, lower, upper)], [np.abs(y)]
    sources = [rows.sources[held], _bound_sources(constraints, columns, ray.bound_y[columns])]
    for member, normal in zip(constraints.sets, ray.normals, strict=False):
        if normal.any():
            probe = member.project(ray.x) + normal * (length_of(ray.x) / peak(normal))
            point = member.project(probe)
            if (probe != point).any():
                unit = (probe - point) / np.linalg.norm(probe - point)
                matrices.append(unit[None])
                b.append(np.array([unit @ point]))
                weights.append(np.array([np.linalg.norm(normal)]))
                sources.append(np.array([member.source]))
    bounds = np.concatenate(b)
    return stack(matrices), bounds, np.concatenate(weights) * np.isfinite(bounds), np.concatenate(sources)


def _check(
    constraints: Constraints, A: Matrix, b: ndarray, weights: ndarray, sources: ndarray, x: ndarray
) -> Proof | None:
    if weights @ b >= 0:
        return None
    weights = _balanced(A, weights)
    left, sizes = A.T @ weights, abs(A).T @ weights
    # Each column must cancel by itself: rows that meet at a thin angle, far away, do not.
    unbalanced = np.abs(left) > np.minimum(64 * EPS * np.linalg.norm(sizes), 1e-9 * sizes)
    if unbalanced.any():
        absorbed = _absorb(constraints, left, unbalanced)
        if absorbed is not None:
            A = stack([A, absorbed[0]])
            b, weights, sources = map(np.concatenate, zip((b, weights, sources), absorbed[1:], strict=True))
        else:
            # The normal of a curved set is known only to rounding over depth, so the sum cannot cancel exactly.
            curved = [source for source in np.unique(sources) if not constraints.is_polyhedral(source)]
            is_noisy = any(not isinstance(constraints.leaves[source], Sublevel) for source in curved)
            nearly_cancels = np.abs(left) <= np.maximum(1e-6 * sizes, is_noisy * 64 * EPS * np.linalg.norm(sizes))
            excludes_much = -(weights @ b) > 1e10 * np.linalg.norm(left) * max(1.0, peak(b), peak(x))
            if not (curved and nearly_cancels.all() and excludes_much):
                return None
    return _proof(constraints, A, b, weights, sources) if weights @ b < 0 else None


def _balanced(A: Matrix, weights: ndarray) -> ndarray:
    """The weights with what Aᵀ leaves of them removed, if that changes them only a little."""
    for _ in range(2):
        scaled, left = scale_rows(A, weights).T, A.T @ weights
        if sp.issparse(A):
            change = sla.lsmr(scaled, left, damp=1e-9, atol=1e-12, btol=1e-12, maxiter=2000)[0]
        else:
            change = np.linalg.lstsq(scaled, left, rcond=1e-9)[0]
        if peak(change) > 0.5:
            largest = np.arange(len(weights)) != weights.argmax()  # holding one weight rules out the answer 0
            if sp.issparse(A):
                break
            change = np.linalg.lstsq(scaled * largest, left, rcond=1e-12)[0]
            if peak(change) > 0.5:
                break
        weights = weights * (1 - change)
    return weights


def _absorb(
    constraints: Constraints, left: ndarray, unbalanced: ndarray
) -> tuple[Matrix, ndarray, ndarray, ndarray] | None:
    """Half-spaces of a bounded constraint that cancel what is left of the sum."""
    columns = np.flatnonzero(unbalanced)
    y = -left[columns]
    b = np.sign(y) * pressed_bounds(y, constraints.floor[columns], constraints.ceiling[columns])
    if np.isfinite(b).all():
        A = scale_rows(unit_rows(columns, constraints.size), np.sign(y))
        return A, b, np.abs(y), _bound_sources(constraints, columns, y)
    reaches = [
        (leaf.reach(constraints.space.shape), source)
        for source, leaf in enumerate(constraints.leaves)
        if isinstance(leaf, ConvexSet)
    ]
    reach, source = min(reaches, default=(np.inf, 0))
    if reach == np.inf:
        return None
    size = np.linalg.norm(left)
    return -left[None] / size, np.array([reach]), np.array([size]), np.array([source])


def _bound_sources(constraints: Constraints, columns: ndarray, y: ndarray) -> ndarray:
    return np.where(y > 0, constraints.ceiling_sources[columns], constraints.floor_sources[columns])


def _proof(constraints: Constraints, A: Matrix, b: ndarray, weights: ndarray, sources: ndarray) -> Proof:
    weights = weights / weights.sum()
    owners = torch.tensor(constraints.owners)[torch.from_numpy(sources).long()]
    certificate = Certificate(as_matrix(A, "A"), torch.from_numpy(b), torch.from_numpy(weights), owners)
    return Proof(certificate, -float(weights @ b), float(weights @ np.abs(b)))
