"""The evidence for a support vector machine: in float64, on the user's data, at the x that is returned.

The objective ½‖x‖² is 1-strongly convex, so ‖x - solution‖² is at most twice the duality gap. x = (w, ξ) holds a slack
for every sample, so the residuals are relative to ‖x‖.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchfp.evidence.findings import Evidence, Residuals
from torchfp.linalg.arrays import TINY
from torchfp.structure.samples import Samples


def gradient_scale(square: float, slack_square: float, terms: float) -> float:
    """The scale of the dual residual w - Σ αᵢzᵢ, given ‖w‖², ‖ξ‖² and Σ ‖αᵢzᵢ‖².

    It is ‖x‖, unless the features are so small that w would be lost beside the slacks.
    """
    return max(math.sqrt(square + min(slack_square, terms)), TINY)


def examine_classifier(samples: Samples, x: Tensor, shortfalls: Tensor, multipliers: Tensor, tol: float) -> Evidence:
    """The evidence for x, given `shortfalls` 1 - ⟨zᵢ, w⟩ computed from the data, and a multiplier αᵢ >= 0 for each."""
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
    left = w - samples.rmatvec(active, multipliers[active])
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
    # No slack is ever negative, so their bounds need no multipliers.
    signed = [-samples.labels * multipliers, torch.zeros_like(x, dtype=torch.float64)]
    residuals, bound = Residuals(violation, stationarity, max(gap, weights_gap), size / 2), square + loss - loss_gap
    return Evidence(violation, optimality, tol, "", signed, 0.0, residuals, (bound - residual * residual) / 2)
