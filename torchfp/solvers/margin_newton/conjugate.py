"""Conjugate gradients on vectors that may be spread over processes."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_CLOCK_INTERVAL = 16  # products


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    target: Tensor,
    diagonal: Tensor,
    *,
    dot: Callable[[Tensor, Tensor], float],
    reduction: float,
    limit: int,
    expired: Callable[[], bool],
) -> tuple[Tensor, int]:
    """Solve `product(v) = target` until the residual has shrunk by `reduction`. Also counts the products."""
    solution, residual, search = torch.zeros_like(target), target.clone(), target / diagonal
    size = dot(residual, search)
    goal, products = reduction**2 * size, 0
    while size > goal and products < limit:
        image, products = product(search), products + 1
        curvature = dot(search, image)
        if not curvature > 0:
            break
        solution.add_(search, alpha=size / curvature)
        scaled = residual.sub_(image, alpha=size / curvature) / diagonal
        size, before = dot(residual, scaled), size
        search = scaled.add_(search, alpha=size / before)
        if products % _CLOCK_INTERVAL == 0 and expired():
            break
    return solution, products
