"""The error estimate (rule 4): the length of one Newton step on the KKT equations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from torchfp.evidence.kkt import Kkt
from torchfp.evidence.tolerances import CHEAP_SIZE, FAR, ROOM
from torchfp.inputs.tensors import flat_host, to_host
from torchfp.linalg.arrays import ROUNDING, TINY, dense, inverse, norm_inf
from torchfp.linalg.kkt import KktSystem
from torchfp.structure.curvature import Curvature


def weights_of(kkt: Kkt) -> ndarray:
    """The diagonal regularisation of the Newton system, which turns a residual into a move where curvature is absent.

    Curvature that needs a move beyond FAR to outweigh an entry's terms does not determine x, as with costs that tie.
    """
    own = kkt.terms / kkt.unit
    return np.maximum(
        np.where(kkt.slopes > 0, np.minimum(own / FAR, kkt.slopes) + ROOM * ROUNDING * kkt.slopes, own), TINY
    )


def rough_distance(kkt: Kkt) -> float:
    """The relative length of a Newton step with only the Jacobian's diagonal. It shows progress and proves nothing."""
    return max(norm_inf(np.minimum(kkt.excess / (weights_of(kkt) + kkt.slopes), kkt.room)), _by_cuts(kkt)) / kkt.unit


def newton_steps(kkt: Kkt, has_passed: bool) -> ndarray | None:
    """Two rows: the part of the Newton step that removes r, and the part that reaches the active constraints.

    None where the system is too large. It may be larger where the gap `has_passed` only by taking r as rounding.
    """
    rows = np.flatnonzero((kkt.y != 0) | kkt.is_equation)
    order = len(kkt.x) + len(rows)
    is_needed = (
        has_passed
        and CHEAP_SIZE < order <= ROOM * CHEAP_SIZE / 2
        and kkt.objective is not None
        and kkt.dual_term.any()
        and _may_hide_a_slope(kkt)
    )
    return _steps(kkt, rows) if (order <= CHEAP_SIZE or is_needed) and not kkt.is_at_bound.all() else None


def newton_distance(kkt: Kkt, steps: ndarray | None) -> float:
    """The estimated distance to a solution, relative to the unit. `steps` are those of `newton_steps`, or None."""
    if steps is None:
        steps = np.zeros((2, len(kkt.x)))
        if kkt.H.symmetric and not kkt.dual_term.any() and _may_hide_a_slope(kkt):
            steps[0] = _by_products(kkt)
    by_residual, by_slacks = np.nan_to_num(np.abs(steps) - kkt.x_rounding).max(axis=1, initial=0.0)
    is_real = by_residual <= kkt.tolerance or _exceeds_rounding(kkt, steps[0])
    return float(max(_by_cuts(kkt), by_slacks, by_residual * is_real) / kkt.unit)


def newton_decrement(
    residual: ndarray, solve: Callable[[ndarray], ndarray], curvature: Callable[[ndarray], float], diagonal: ndarray
) -> float:
    """What a Newton step would gain, ½ rᵀH⁻¹r, given `solve` for H⁻¹, `curvature` for vᵀHv, and H's diagonal.

    A Gram matrix loses the curvature of a very flat valley, which products keep. Inverse iteration finds that valley.
    """
    step = solve(residual)
    gains = [
        (residual @ v) ** 2 / (2 * (curvature(v) + (ROOM**2 * ROUNDING) ** 2 * diagonal @ v**2) + TINY)
        for v in (each / max(norm_inf(each), TINY) for each in (step, solve(diagonal * step)))
    ]
    return float(np.max(gains))


def _may_hide_a_slope(kkt: Kkt) -> bool:
    """Whether the gap holds only because rounding may explain the residual, although some direction may be flat."""
    gain = np.abs(kkt.residual * ~kkt.is_at_bound) @ np.maximum(np.abs(kkt.x), kkt.unit)
    if kkt.H.is_diagonal or gain <= kkt.tol * abs(kkt.objective or 0.0):
        return False
    return kkt.H.least_curvatures is None or not (kkt.H.least_curvatures > kkt.H.sizes / FAR).all()


def _by_products(kkt: Kkt) -> ndarray:
    """The Newton step in the entries that are on no bound, by a limited number of conjugate gradient steps."""
    weights, size = weights_of(kkt), len(kkt.x)
    scales = ~kkt.is_at_bound * (weights + kkt.slopes) ** -0.5
    system = LinearOperator((size, size), lambda v: scales * (kkt.H @ (scales * v) + weights * scales * v), dtype=float)
    return scales * cg(system, -scales * kkt.residual, rtol=ROUNDING, maxiter=CHEAP_SIZE)[0]


def _by_cuts(kkt: Kkt) -> float:
    """The error of x from stale tangents: one that misses x by s may be tilted by √s, and x is off by about as much."""
    slack = norm_inf(kkt.net_slacks * inverse(kkt.norms) * (kkt.y != 0) * kkt.active.is_stale)
    return math.sqrt(slack * kkt.unit) / ROOM


def _steps(kkt: Kkt, rows: ndarray) -> ndarray:
    size, space, free = len(kkt.x), kkt.structure.space, np.flatnonzero(~kkt.is_at_bound)
    H, weights = kkt.H, weights_of(kkt)
    M = H.to_dense() + np.diag(weights) + sum(to_host(each.matrix()) for each in kkt.hessians)
    if H.products:
        M += (
            dense(H.factor.T @ H.factor)
            if H.factor is not None
            else np.array([sum(p(e) for p in H.products) for e in np.eye(size)]).T
        )
    of_sets = np.zeros(size)
    for source, normal in kkt.normals.items():
        if normal.any():
            # With the derivative D of the projection at x + t·normal, the set adds (D⁻¹ - I) / t to the matrix,
            # and D⁻¹·away / t to the right side.
            leaf, t = kkt.structure.sets[source], kkt.unit / (FAR * norm_inf(normal))
            nearest, derivative = space.ask(leaf, leaf.linearize, outside := kkt.x + t * normal)
            along = to_host(space.ask(leaf, partial(_on_identity, derivative, size), outside))
            ridge = np.eye(size) / (FAR * max(t * norm_inf(kkt.slopes), 1.0))
            M += (own := np.linalg.solve(along + ridge, np.eye(size) - along) / t)
            away = flat_host(nearest) - kkt.x
            of_sets += (own @ away + away / t) * (norm_inf(away) > np.linalg.norm(kkt.x_rounding))
    scales = (weights + kkt.slopes)[free] ** -0.5
    A = dense(kkt.A[rows])[:, free] * scales
    row_scales = inverse(np.linalg.norm(A, axis=1))
    A *= row_scales[:, None]
    scaled = Curvature(0 * scales, np.nan_to_num(M[free][:, free]) * scales * scales[:, None], symmetric=False)
    solve = KktSystem(scaled, A).factor(0 * scales, np.full(len(A), ROUNDING * ROOM**2), np.ones(len(A), dtype=bool))
    slacks, steps = kkt.net_slacks[rows] * row_scales * A.any(axis=1), np.zeros((2, size))
    for step, top, bottom in zip(steps, (-kkt.residual, of_sets), (0 * slacks, slacks), strict=True):
        step[free] = solve(top[free] * scales, bottom)[0] * scales
    return steps


def _on_identity(derivative: Callable[[Tensor], Tensor], size: int, like: Tensor) -> Tensor:
    return derivative(torch.eye(size).to(like))


def _exceeds_rounding(kkt: Kkt, step: ndarray) -> bool:
    """Whether r's component along the step exceeds what rounding x changes in the field's component along it.

    In a singular problem rounding alone gives a long step, while in an ill-conditioned one a real r may be far below
    `noise`.
    """
    field, x = kkt.structure.field, kkt.point
    aside = field.space.flat(ROOM**2 * (kkt.x_rounding + field.space.eps * kkt.unit))
    beside = (field.bounds.clip(x + sign * aside * field.bounds.pattern(seed)) for sign in (1, -1) for seed in (0, 1))
    spread = np.nanmax([0.0, *(abs((flat_host(field(z)) - kkt.value) @ step) for z in beside)])
    return bool(-kkt.residual @ step > ROOM * (spread + kkt.cancellation @ np.abs(step)))
