"""Newton steps on the weights: solve (I + Σ cᵢzᵢzᵢᵀ) d = -gradient over the active rows, then search along d."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfp.evidence.classifier import gradient_scale
from torchfp.kernels.krylov import conjugate_gradients
from torchfp.linalg.arrays import TINY
from torchfp.solvers.base import Request
from torchfp.solvers.margin_newton.iterate import MarginIterate
from torchfp.structure.samples import Samples

_LINE_STEPS, _LINE_ACCURACY = 60, 1e-9
_SHIFTS = (0.0, 1e-15, 1e-13, 1e-11, 1e-8, 1e-4)  # of the diagonal, until the factorisation succeeds
_REDUCTION = 0.1  # of the residual in one step, while the rows that fall short still change
_OF_THE_REST, _OF_THE_IDENTITY = 1e4, 1e10  # the most that rows which have left may weigh, since their rounding stays
_MOST_PRODUCTS = 500  # in one step
_DIAGONAL_SHARE = 0.01  # the whole diagonal would scatter the many eigenvalues that are 1


@dataclass(frozen=True)
class PrimalIterate(MarginIterate):
    gradient: Tensor


def iterate_at(samples: Samples, w: Tensor, shortfalls: Tensor) -> PrimalIterate:
    active, multipliers, loss, terms = samples.falling_short(shortfalls)
    square, gradient = samples.dot(w, w), w - samples.rmatvec(active, multipliers)
    objective = (square + loss) / 2
    stationarity = math.sqrt(samples.dot(gradient, gradient)) / gradient_scale(square, loss, terms)
    return PrimalIterate(w, shortfalls, active, multipliers, objective, objective, stationarity, gradient)


def best_on_ray(samples: Samples, w: Tensor) -> PrimalIterate:
    """The best multiple of w, so that no start is worse than 0."""
    origin, shortfalls = torch.zeros_like(w), torch.ones_like(samples.costs)
    if not w.any():
        return iterate_at(samples, origin, shortfalls)
    return _best_along(samples, origin, shortfalls, w / w.abs().max())


class GramNewton:
    """Newton steps by Cholesky's factorisation of a Gram matrix, which is updated by the rows that enter and leave."""

    name = "Newton on the weights, Cholesky"
    struggling = False

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.held = torch.zeros_like(samples.costs, dtype=torch.bool)
        self.gram = samples.costs.new_zeros(samples.width, samples.width)
        self.largest_diagonal = samples.costs.new_zeros(samples.width)  # since the matrix was last summed afresh
        self.factor: Tensor | None = None

    def advance(self, iterate: MarginIterate) -> MarginIterate:
        assert isinstance(iterate, PrimalIterate)
        if self._update(iterate) or self.factor is None:
            self.factor = self._factorise()
        half = torch.linalg.solve_triangular(self.factor.T, -iterate.gradient[:, None], upper=False)
        direction = torch.linalg.solve_triangular(self.factor, half, upper=True)[:, 0].contiguous()
        return _best_along(self.samples, iterate.w, iterate.shortfalls, direction)

    def _update(self, iterate: MarginIterate) -> bool:
        samples, wanted = self.samples, torch.zeros_like(self.held).index_fill_(0, iterate.active, True)
        changed = samples.where(wanted ^ self.held)
        changes, active = samples.sums(len(changed), len(iterate.active))
        self.held = wanted
        if not changes:
            return False
        if changes < active:
            costs = samples.costs.index_select(0, changed)
            self.gram += samples.gram(changed, costs.where(wanted.index_select(0, changed), -costs))
            self.largest_diagonal = self.largest_diagonal.maximum(self.gram.diagonal())
            if (self.largest_diagonal <= _OF_THE_REST * self.gram.diagonal() + _OF_THE_IDENTITY).all():
                return True
        self.gram = samples.gram(iterate.active, samples.costs.index_select(0, iterate.active))
        self.largest_diagonal = self.gram.diagonal().clone()
        return True

    def _factorise(self) -> Tensor:
        diagonal = self.gram.diagonal().clone()
        try:
            # Beside huge dependent features the identity is lost in rounding, and a shift must stand in for it.
            for shift in _SHIFTS:
                self.gram.diagonal().copy_(diagonal + 1 + shift * self.largest_diagonal)
                factor, failed = torch.linalg.cholesky_ex(self.gram.T, upper=True)  # as LAPACK lays it out
                if not self.samples.sums(failed != 0)[0]:
                    return factor
        finally:
            self.gram.diagonal().copy_(diagonal)
        raise FloatingPointError("the squared features times C overflow")


class ProductNewton:
    """Newton steps by conjugate gradients, which need only products with the active rows."""

    name = "Newton on the weights, conjugate gradients"

    def __init__(self, samples: Samples, request: Request) -> None:
        self.samples, self.request, self.struggling = samples, request, False

    def advance(self, iterate: MarginIterate) -> MarginIterate:
        assert isinstance(iterate, PrimalIterate)
        samples, active = self.samples, iterate.active
        costs = samples.costs[active]
        direction, products = conjugate_gradients(
            lambda v: samples.rmatvec(active, samples.matvec(v, active).mul_(costs)).add_(v),
            -iterate.gradient,
            1 + _DIAGONAL_SHARE * samples.diagonal(active, costs),
            dot=samples.dot,
            reduction=_REDUCTION,
            limit=_MOST_PRODUCTS,
            expired=lambda: samples.sums(self.request.expired())[0] > 0,
        )
        self.struggling = products == _MOST_PRODUCTS
        return _best_along(samples, iterate.w, iterate.shortfalls, direction)


def _best_along(samples: Samples, w: Tensor, shortfalls: Tensor, direction: Tensor) -> PrimalIterate:
    direction = samples.common(direction)
    gains = samples.matvec(direction)
    length = _line_search(samples, shortfalls, gains, samples.dot(w, direction), samples.dot(direction, direction))
    return iterate_at(samples, w.add(direction, alpha=length), shortfalls.sub(gains, alpha=length))


def _line_search(samples: Samples, shortfalls: Tensor, gains: Tensor, inner: float, square: float) -> float:
    """The exact step length: the zero of the increasing, piecewise linear slope, by Newton's method in a bracket."""
    low, high, length = 0.0, math.inf, 1.0
    for _ in range(_LINE_STEPS):
        descent, curvature = samples.line_sums(shortfalls, gains, length)
        slope = inner + length * square - descent
        guess = length - slope / max(square + curvature, TINY)
        if abs(guess - length) <= _LINE_ACCURACY * length:
            return guess
        low, high = (length, high) if slope < 0 else (low, length)
        if guess <= 0 and low == 0 and length > 0:
            length = 0.0  # Newton from the far end misleads; this end also tells whether the line descends at all
        elif high == 0:
            break
        else:
            length = guess if low < guess < high else (low + high) / 2
    return low
