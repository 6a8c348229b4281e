"""Checking that a sum of terms falls without bound along a direction, by its recession function."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.evidence.split import Split
from torchfp.evidence.tolerances import NEAR, soft_threshold
from torchfp.splitting.composite import Composite
from torchfp.splitting.terms import norm_inf_of

ALONG = 1e-10  # of a sum's terms: what is left of a product with a ray may be the rounding of the data
_GROWTH = 1e6  # times the start: the moves of a smaller x are too far from a ray to pass


class Growth:
    """Watches a run's iterates for a ray of descent. `read` gives the problem's terms, or None."""

    def __init__(self, read: Callable[[], Split | None], x: Tensor, size: float, tol: float) -> None:
        self._read, self._x, self._due, self._tol = read, x, _GROWTH * max(size, 1.0), tol

    def is_unbounded(self, x: Tensor, size: float) -> bool:
        """Whether x, of this ∞-norm, is feasible for its size and came along such a ray. Each doubling is tried."""
        if not size > self._due or (split := self._read()) is None:
            return False
        if not split.miss(split.composite.images(x)) <= max(self._tol, ALONG * size):
            return False
        moves, self._x, self._due = (x - self._x, x), x, 2 * size
        return any(_is_descent_ray(split.composite, move, self._tol) for move in moves)


def _is_descent_ray(composite: Composite, direction: Tensor, tol: float) -> bool:
    """Whether the direction keeps every constraint, and the objective falls at a constant rate along it.

    That must hold exactly once each product's terms may change by the share `ALONG`.
    """
    region, smooth = composite.region, composite.smooth
    if direction.dtype != torch.float64 or (smooth and not (smooth.is_affine and smooth.potential)):
        return False
    length = torch.finfo(direction.dtype).max ** (1 / 3)  # so far that only the recession function is left
    d = direction * (length / norm_inf_of(direction))
    d = region.project(d * (d.abs() > ALONG * length))
    d = d * (d.abs() > ALONG * length)
    probes, linear = [composite.pattern(seed) * d for seed in (0, 1)], region.linear
    misses = [norm_inf_of(region.project(d) - d) > ALONG * length, region.curvature @ d.abs() > 0]
    if smooth:
        origin = smooth.field(0 * d)
        change, *sizes = (smooth.field(z) - origin for z in (d, *probes))
        misses.append((change.abs() > NEAR * ALONG * sum(map(torch.abs, sizes))).any())
        linear = linear + origin
    values, violations = [], []
    for term, (row_sizes, _) in zip(composite.terms, composite.sizes, strict=True):
        image = soft_threshold(term.K.matvec(d), ALONG * torch.stack([term.K.matvec(z).abs() for z in probes]).sum(0))
        values.append(term.value(image))
        violations.append(term.violation(image, row_sizes))
    if any(composite.numbers([miss.to(d) for miss in misses])):
        return False
    cost, size, *rises = composite.numbers([linear @ d, linear.abs() @ d.abs()], [values])
    is_feasible = all(each <= length**0.5 for each in composite.numbers([], [violations], max))
    return is_feasible and cost + sum(rises) < -tol * (size + sum(map(abs, rises))) - length**0.5
