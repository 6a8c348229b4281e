"""The evidence for a support vector machine: in float64, on the user's data, at the x that is returned.

The objective ½‖x‖² has the modulus 1, so the duality gap is a true bound: ‖x - solution‖² is at most twice the gap.
x holds a slack for every sample, so both are measured relative to ‖x‖.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfp.distributed.split import plain
from torchfp.evidence.findings import Evidence, Residuals
from torchfp.kernels.krylov import conjugate_gradients
from torchfp.problems import SupportVectorMachine
from torchfp.structure.arrays import TINY
from torchfp.structure.samples import Samples
from torchfp.tensors import as_tensor, require_finite

_REDUCTION, _PRODUCTS = 1e-8, 2000  # for the Newton step that finds multipliers


def gradient_scale(square: float, slack_square: float, terms: float) -> float:
    """What w - Σ αᵢzᵢ is measured against, given ‖w‖², ‖ξ‖² and Σ ‖αᵢzᵢ‖².

    It is ‖x‖, unless the features are so small that w would be lost beside the slacks.
    """
    return max(math.sqrt(square + min(slack_square, terms)), TINY)


def examine_classifier(samples: Samples, x: Tensor, shortfalls: Tensor, multipliers: Tensor, tol: float) -> Evidence:
    """`shortfalls` are 1 - ⟨zᵢ, w⟩, fresh from the data. There is a multiplier for each row, and none is negative."""
    w, slacks = x[: samples.width].double(), x[samples.width :].double()
    excess = shortfalls - samples.softness * slacks
    distances = (excess.clamp(min=0) / samples.norms).maximum(-slacks)
    implied, least = samples.softness * multipliers, shortfalls.clamp(min=0) / samples.softness
    slack_square, loss, terms, slack_residual, complementarity, loss_gap = samples.sums(
        slacks @ slacks,
        least @ least,
        multipliers.square() @ samples.squares,
        torch.dist(slacks, implied) ** 2,
        multipliers @ excess.abs(),
        torch.dist(least, implied) ** 2 - 2 * multipliers @ shortfalls.clamp(max=0),
    )
    active = samples.where(multipliers > 0)
    left = w - samples.combine(active, multipliers[active])
    square, residual = samples.dot(w, w), math.sqrt(samples.dot(left, left))
    size = max(square + slack_square, TINY)
    stationarity = math.hypot(residual / gradient_scale(square, slack_square, terms), math.sqrt(slack_residual / size))
    # Both gaps are sums of terms that are never negative, so nothing cancels. The second gives w its exact slacks:
    # beside a long row, a violation within tol could hide a large loss.
    gap = (residual * residual + slack_residual + 2 * complementarity) / size
    weights_gap = (residual * residual + loss_gap) / max(square + loss, TINY)
    errors = (stationarity, gap, weights_gap)
    optimality = max(errors) if math.isfinite(sum(errors) + size) else math.inf
    violation = samples.team.largest(max(distances.max().item(), 0.0) if len(distances) else 0.0)
    # No slack is ever negative, so their bounds exert no force.
    forces = [-samples.labels * multipliers, torch.zeros_like(x, dtype=torch.float64)]
    residuals, bound = Residuals(violation, stationarity, max(gap, weights_gap), size / 2), square + loss - loss_gap
    return Evidence(violation, optimality, tol, "", forces, 0.0, residuals, (bound - residual * residual) / 2)


def verify_classifier(problem: SupportVectorMachine, x: Tensor, given: Sequence[Any] | None, tol: float) -> Evidence:
    """The best evidence among the given multipliers, those that w implies, and those after a Newton step."""
    samples, x = Samples.of(problem), plain(x)
    w = x[: samples.width].double()
    shortfalls = 1 - samples.times(w)
    candidates = [samples.costs * shortfalls.clamp(min=0)]
    if given is not None and given[0] is not None:
        signed = require_finite(as_tensor(given[0], "multipliers[0]"), "multipliers[0]").to(shortfalls)
        if signed.shape != shortfalls.shape:
            raise ValueError(f"multipliers[0] must have {len(shortfalls)} entries, but has shape {tuple(signed.shape)}")
        candidates.append((-samples.labels * signed).clamp(min=0))
    found = [examine_classifier(samples, x, shortfalls, each, tol) for each in candidates]
    if not any(evidence.is_solved for evidence in found):
        found.append(examine_classifier(samples, x, shortfalls, _after_newton_step(samples, w, shortfalls), tol))
    return min(found, key=lambda evidence: evidence.optimality)


def _after_newton_step(samples: Samples, w: Tensor, shortfalls: Tensor) -> Tensor:
    """A large cost magnifies the error of w in the multipliers that w implies. The step takes that out."""
    active = samples.where(shortfalls > 0)
    costs = samples.costs[active]
    move, _ = conjugate_gradients(
        lambda v: samples.combine(active, samples.times(v, active).mul_(costs)).add_(v),
        samples.combine(active, costs * shortfalls[active]) - w,
        1 + samples.diagonal(active, costs),
        dot=samples.dot,
        reduction=_REDUCTION,
        limit=_PRODUCTS,
        expired=bool,
    )
    return samples.costs * (shortfalls - samples.times(samples.common(move))).clamp(min=0)
