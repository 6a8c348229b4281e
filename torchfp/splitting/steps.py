"""Diagonal step sizes for PDHG (Pock and Chambolle, 2011), with a primal weight for each term.

At each restart a weight moves towards the ratio of dual to primal movement, as in PDLP (Applegate et al., 2021).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfp.splitting.composite import Composite
from torchfp.splitting.scaling import snapped

_SAFETY_FACTOR = 0.99
_SMOOTHING = 0.5  # a weight moves this share of the way to its new estimate, in logarithms
# A smooth term's y follows x, so too much weight damps x, while the swings of too little are averaged away.
_OF_SMOOTH_TERMS = 0.35
_MOST_CHANGE = 30.0  # of a weight at one restart, since a short epoch tells little
_IDLE_DECAY, _LEAST_IDLE = 0.25, 1e-8  # a variable in no term needs no bound on its step
_JACOBIAN_PROBES, _POWER_STEPS = 4, 10
_GRADIENT_MARGIN, _FIELD_MARGIN = 1.2, 1.6  # an extragradient step must stay well below the inverse of the slope
_ROUNDED_ZERO = 1e-7  # a start or a violation below this tells nothing of how large x is
_BACKOFF_DECAY = 0.7  # the power to which a restart raises the backoff from failed epochs


class StepSizes:
    """1/tau = Σ weight·columns + L, and for each term sigma = weight/rows, both times a safety factor.

    `rows` and `columns` are the term's `Scaling`, and L is a diagonal Lipschitz estimate of the smooth term's field.
    """

    def __init__(self, composite: Composite, x: Tensor, weights: Sequence[float] | None = None) -> None:
        self.composite, self.backoff = composite, 1.0
        self._idle = self._first_idle = 1.0
        self.weights = self._first_weights(x)
        self.weights = self.weights if weights is None else list(weights)
        self._slopes = self._slopes_at(x)
        self._set()

    def adapt(self, x: Tensor, move: Tensor, dual_moves: Sequence[Tensor]) -> None:
        """Update the weights and the Lipschitz estimate, after an epoch that moved x and each term's y so far."""
        scalings, squares, count = self.composite.scalings, move.square(), len(dual_moves)
        of_duals = [scaling.rows @ own.square() for scaling, own in zip(scalings, dual_moves, strict=True)]
        numbers = self.composite.numbers([scaling.columns @ squares for scaling in scalings], [of_duals])
        for i, (primal, dual) in enumerate(zip(numbers[:count], numbers[count:], strict=True)):
            if 0 < dual < math.inf:
                term = self.composite.terms[i]
                target = 1.0 if term.is_kinked or term.is_constraint else _OF_SMOOTH_TERMS
                ratio = target * math.sqrt(dual / primal) / self.weights[i] if primal else math.inf
                self.weights[i] *= min(max(ratio**_SMOOTHING, 1 / _MOST_CHANGE), _MOST_CHANGE)
            elif dual == 0 < primal:
                self.weights[i] *= _SMOOTHING
        self._idle = max(_IDLE_DECAY * self._idle, _LEAST_IDLE * self._first_idle)
        self.backoff = max(1.0, self.backoff**_BACKOFF_DECAY)
        if self.composite.smooth and not self.composite.smooth.is_affine:
            self._slopes = self._slopes_at(x).maximum(self._slopes / _MOST_CHANGE)
        self._set()

    def reweigh(self, weights: Sequence[float]) -> None:
        self.weights = list(weights)
        self._set()

    def shorten(self) -> None:
        self.backoff *= 4
        self._set()

    def _set(self) -> None:
        composite, factor = self.composite, _SAFETY_FACTOR / self.backoff
        pairs = list(zip(self.weights, composite.scalings, strict=True))
        diagonal_scaling = composite.region.group_max(
            sum((weight * own.columns for weight, own in pairs), self._slopes)
        )
        self.tau = factor / diagonal_scaling.where(diagonal_scaling > 0, self._idle)
        self.shrink = 1 / (1 + self.tau * composite.region.curvature)
        self.sigmas = [factor * weight / own.rows for weight, own in pairs]

    def _first_weights(self, x: Tensor) -> list[float]:
        """Ratios of dual to primal size, from subgradients at a point about as far from x as the solution may be."""
        composite, region, scalings = self.composite, self.composite.region, self.composite.scalings
        triples = list(zip(composite.terms, scalings, composite.images(x), strict=True))
        violations = [
            (term.prox(image, torch.ones_like(image)) / own.sizes).nan_to_num(0, 0, 0).norm().square()
            * term.is_constraint
            for term, own, image in triples
        ]
        length = math.sqrt(max(composite.numbers([x @ x], [violations], sum)) / len(x))
        length = length if length > _ROUNDED_ZERO else 1.0
        move = region.project(x + length * composite.pattern(0)) - x
        move = move if composite.numbers([move.norm()])[0] else length * composite.pattern(0)
        duals = [term.typical_slopes(term.K.matvec(x + move)) for term in composite.terms]
        slope = region.along(composite.lagrangian_gradient(x, duals) + region.slope(x + move)).nan_to_num(0, 0, 0)
        of_duals = [
            (slope.square() / own.columns).nan_to_num(0, 0).sum() if term.is_constraint else own.rows @ y.square()
            for (term, own, _), y in zip(triples, duals, strict=True)
        ]
        ratios = [dual / (own.columns @ move.square()) for dual, own in zip(of_duals, scalings, strict=True)]
        self._idle, *weights = (
            math.sqrt(each) if 0 < each < math.inf else 1.0
            for each in composite.numbers([(slope @ slope) / (move @ move), *ratios])
        )
        self._first_idle = self._idle
        return weights

    def _slopes_at(self, x: Tensor) -> Tensor:
        """A diagonal that dominates the smooth term's Jacobian near x, by power iteration on finite differences."""
        smooth, region, pattern = self.composite.smooth, self.composite.region, self.composite.pattern
        if smooth is None:
            return torch.zeros_like(x)
        value, size = smooth.field(x), x.abs().max()
        length = size.where(size > 0, 1.0) * (1.0 if smooth.is_affine else torch.finfo(x.dtype).eps ** (1 / 3))

        def change(vector: Tensor) -> tuple[Tensor, Tensor]:
            move = length / vector.abs().max() * vector
            if not smooth.is_affine:
                move = (x + move).clamp((x + region.floor) / 2, (x + region.ceiling) / 2) - x
            return move, region.along(smooth.field(x + move) - value).nan_to_num(0, 0, 0)

        squares = sum((change(region.along(pattern(seed)))[1].square() for seed in range(_JACOBIAN_PROBES)), 0 * x)
        diagonal = region.group_max(snapped(squares.sqrt() / length))
        diagonal = diagonal.where(diagonal > 0, diagonal.mean())
        vector, most = region.along(pattern(0)), x.new_zeros(())
        for _ in range(_POWER_STEPS):
            move, image = change(vector)
            vector = (image / diagonal).nan_to_num(0, 0, 0)
            most = most.maximum(((image @ vector) / (diagonal @ move.square())).nan_to_num(0, 0, 0).sqrt())
        return (_GRADIENT_MARGIN if smooth.potential else _FIELD_MARGIN) * most * diagonal
