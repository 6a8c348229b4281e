"""The rules of `solved` for a batch of small problems, in tensor operations and at least as strict as for one.

The leading dimension of a tensor counts the items, and is 1 where they share it.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchfp.evidence.tolerances import ROOM
from torchfp.linalg.arrays import ROUNDING
from torchfp.structure.batch import vecmat
from torchfp.structure.reading import SHORTEST_LENGTH


def are_solved(
    H: Tensor,
    K: Tensor,
    x: Tensor,
    residual: Tensor,
    y: Tensor,
    misses: Tensor,
    rounding: Tensor,
    step: Tensor,
    objective: Tensor,
    tol: float,
    eps: float,
) -> Tensor:
    """For each item, whether x meets rules 1 to 4 for 0 ∈ F(x) + Kᵀ∂h(u(x)).

    Args:
        H: The Jacobian of the residual.
        K: The Jacobian of u.
        residual: F(x) + Kᵀy.
        y: A subgradient of h at u - misses.
        rounding: The rounding error of u.
        step: The Newton step on the KKT equations.
        eps: The machine epsilon of the dtype to which x will be rounded.
    """
    largest, sizes, slopes = x.abs().amax(1, keepdim=True), K.abs(), H.diagonal(0, 1, 2).abs()
    unit, field = largest.clamp(SHORTEST_LENGTH, 1), residual - vecmat(y, K)
    misses = (misses.abs() - rounding).clamp(min=0)
    primal = misses <= tol * unit * sizes.where(sizes > 0, math.inf).amin(2).nan_to_num(0, 0)
    costs, dual_terms = field.abs() + unit * slopes, vecmat(y.abs(), sizes)
    noise = ROOM * ROUNDING * (vecmat(x.abs(), H.abs().mT) + (costs + dual_terms).amax(1, keepdim=True))
    excess = (residual.abs() - noise).clamp(min=0)
    dual = excess <= tol * (costs + dual_terms.minimum(costs.amax(1, keepdim=True)))  # multipliers may cancel
    gap = 2 * (y.abs() * misses).sum(1, keepdim=True) + ROOM * (excess * step.abs()).sum(1, keepdim=True)
    is_closed = gap <= tol * objective.abs().minimum(unit * costs.sum(1, keepdim=True))
    is_near = step.abs() <= tol * unit + ROOM * ROUNDING * x.abs()
    return torch.cat([primal, dual, is_closed, is_near, eps * largest <= tol**0.5], 1).all(1)
