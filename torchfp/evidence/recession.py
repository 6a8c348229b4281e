"""Checking that a sum of terms falls for ever along a direction, by its recession function."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchfp.evidence.split import Split
from torchfp.evidence.tolerances import FAR, NEAR, soft_threshold
from torchfp.splitting.composite import Composite
from torchfp.splitting.curved import Curved
from torchfp.splitting.terms import norm_inf_of

ALONG = 1e-10  # of a sum's terms: what is left of a product with a ray may be the rounding of the data
_GROWTH = 1e6  # times the start: the moves of a smaller x are too far from a ray to pass
_FIRST_STEPS = 16  # Newton's method has mostly converged by then
_LENGTH = torch.finfo(torch.float64).max ** (1 / 3)  # so far that only the recession function is left

NO_BOUND = "The iterates grow without bound, so the problem seems to have no solution. Is a bound missing?"
_UNATTAINED = (
    "The objective keeps falling along a ray and never reaches its infimum, so there is no solution. "
    "A fit of separable data does that. Add a penalty or a bound."
)


class Growth:
    """Watches a run's iterates for a ray of descent. `read` gives the problem's terms, or None."""

    def __init__(self, read: Callable[[], Split | None], x: Tensor, size: float, tol: float) -> None:
        self._read, self._tol, self._previous, self._tried = read, tol, x, x
        self._due, self._steps, self._steps_due = _GROWTH * max(size, 1.0), 0, _FIRST_STEPS

    def ray(self, x: Tensor, size: float, is_last_try: bool = False) -> str:
        """Why there is no solution, if the new iterate x, of this ∞-norm, is feasible and came along such a ray.

        That is tried at each doubling of a large x, and at each doubling of the steps while they stay long.
        """
        step, self._previous, self._steps = x - self._previous, x, self._steps + 1
        is_due = size > self._due or is_last_try
        if self._steps == self._steps_due:
            self._steps_due *= 2
            is_due = is_due or FAR * norm_inf_of(step).item() > size
        if not is_due or x.dtype != torch.float64 or (split := self._read()) is None:
            return ""
        if not split.miss(split.composite.images(x)) <= max(self._tol, ALONG * size):
            return ""
        moves, self._tried, self._due = (x - self._tried, x, step), x, max(self._due, 2 * size)
        findings = (_Ray(split.composite, move).finding(self._tol) for move in moves if move.any())
        return next(filter(None, findings), "")


class _Ray:
    """A very long move d. What is found must hold exactly once each product's terms may change by the share `ALONG`."""

    def __init__(self, composite: Composite, direction: Tensor) -> None:
        self.composite, self.terms = composite, composite.terms
        d = direction * (_LENGTH / norm_inf_of(direction))
        d = composite.region.project(d * (d.abs() > ALONG * _LENGTH))
        self.d = d = d * (d.abs() > ALONG * _LENGTH)
        self.probes = [composite.pattern(seed) * d for seed in (0, 1)]
        self.sizes = [torch.stack([term.K.matvec(z).abs() for z in self.probes]).sum(0) for term in self.terms]
        pairs = zip(composite.images(d), self.sizes, strict=True)
        self.images = [soft_threshold(image, ALONG * sizes) for image, sizes in pairs]

    def finding(self, tol: float) -> str:
        composite, smooth, d = self.composite, self.composite.smooth, self.d
        if (smooth and not (smooth.potential and (smooth.is_affine or smooth.is_analytic))) or not self._is_feasible():
            return ""
        linear, values = (
            composite.region.linear,
            [term.value(u) for term, u in zip(self.terms, self.images, strict=True)],
        )
        if smooth is None or smooth.is_affine:
            linear = linear + (smooth.field(0 * d) if smooth else 0)
            cost, size, *rises = composite.numbers([linear @ d, linear.abs() @ d.abs()], [values])
            if cost + sum(rises) < -tol * (size + sum(map(abs, rises))) - _LENGTH**0.5:
                return NO_BOUND
        return _UNATTAINED if self._is_asymptote(linear, values) else ""

    def _is_feasible(self) -> bool:
        """Whether the ray keeps every constraint, and no quadratic part is curved along it."""
        composite, region, smooth, d = self.composite, self.composite.region, self.composite.smooth, self.d
        misses = [norm_inf_of(region.project(d) - d) > ALONG * _LENGTH, region.curvature @ d.abs() > 0]
        if smooth and smooth.is_affine:
            origin = smooth.field(0 * d)
            change, *sizes = (smooth.field(z) - origin for z in (d, *self.probes))
            misses.append((change.abs() > NEAR * ALONG * sum(map(torch.abs, sizes))).any())
        triples = zip(self.terms, self.images, composite.sizes, strict=True)
        violations = [term.violation(image, row_sizes) for term, image, (row_sizes, _) in triples]
        is_missed = any(composite.numbers([miss.to(d) for miss in misses]))
        return not is_missed and all(each <= _LENGTH**0.5 for each in composite.numbers([], [violations], max))

    def _is_asymptote(self, linear: Tensor, values: list[Tensor]) -> bool:
        """Whether a convex objective never rises along the ray, although an analytic part of it is curved along it.

        From a minimiser it would be constant along the ray, and so that part would be affine on the whole line.
        """
        composite, smooth, d = self.composite, self.composite.smooth, self.d
        shared, rises, is_curved = [linear @ d, linear.abs() @ d.abs()], list(values), [d.new_zeros(())]
        for number, (term, image, sizes) in enumerate(zip(self.terms, self.images, self.sizes, strict=True)):
            if isinstance(term, Curved) and term.is_analytic:
                ahead, behind = term.slopes_at(image), term.slopes_at(-image)
                rises[number] = ahead @ image + 0 * values[number]  # slopes cancel exactly where values do not
                is_curved.append((((ahead - behind) * image > 0) & (FAR * image.abs() > sizes)).any().to(d))
        if smooth and smooth.potential and not smooth.is_affine:
            ahead, behind, *beside = map(smooth.potential, (d, -d, *self.probes))
            shared = [shared[0] + ahead, shared[1] + behind.abs().clamp(max=sum(map(torch.abs, beside)))]
            is_curved.append((FAR * (ahead + behind) > sum(map(torch.abs, beside))).to(d))
        curved, cost, size, *parts = composite.numbers([torch.stack(is_curved).max(), *shared], [rises])
        is_level = cost + sum(parts) - ALONG * (size + sum(map(abs, parts))) <= _LENGTH**0.5
        return bool(curved) and is_level and composite.is_proved()
