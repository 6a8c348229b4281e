"""The separable nonsmooth part of ProximalNewton's objective: bounds, an l1 norm or a hinge, and groups' 2-norms."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy import ndarray

from torchfp.atoms import Norm
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import inverse
from torchfp.splitting.composite import Composite
from torchfp.splitting.terms import Entrywise, Grouped, Term


class Penalty:
    """h(x) = Σ max(left·(x - center), right·(x - center)) + Σ weight·‖group‖, between the floor and the ceiling.

    Those six are the rows of `table`. An entry that is in no group is one by itself, with the weight 0.
    """

    floor: ndarray
    ceiling: ndarray
    center: ndarray
    left: ndarray
    right: ndarray
    weight: ndarray

    def __init__(self, table: ndarray, groups: ndarray) -> None:
        self.table, self.groups, self.has_groups = table, groups, bool(table[-1].any())
        self.floor, self.ceiling, self.center, self.left, self.right, self.weight = table
        self.picks: dict[int, tuple[ndarray, ndarray]] = {}  # for each term that it holds: the columns, and factors

    @classmethod
    def of(cls, composite: Composite) -> Penalty:
        floor, ceiling = flat_host(composite.region.floor), flat_host(composite.region.ceiling)
        found = cls(np.array([floor, ceiling, *[np.zeros(len(floor))] * 4]), np.arange(len(floor)))
        for number, term in sorted(enumerate(composite.terms), key=lambda pair: isinstance(pair[1], Grouped)):
            if term.is_kinked and (picks := term.K.picks()) is not None and found._takes(term, *picks):
                found.picks[number] = picks
        return found

    def __getitem__(self, chosen: ndarray) -> Penalty:
        """The penalty on the chosen entries, which must list whole groups one after another."""
        return Penalty(self.table.take(chosen, 1), np.cumsum(np.diff(self.groups[chosen], prepend=-1) != 0) - 1)

    @cached_property
    def starts(self) -> ndarray:
        return np.flatnonzero(np.diff(self.groups, prepend=-1, append=-1))

    def __call__(self, x: ndarray) -> float:
        apart = x - self.center
        of_groups = (self.weight * x) @ self.directions(x) if self.has_groups else 0.0
        return float(np.maximum(self.left * apart, self.right * apart).sum() + of_groups)

    def sums(self, values: ndarray) -> ndarray:
        """For each entry, the sum of the values over its group."""
        return np.bincount(self.groups, values)[self.groups] if self.has_groups else values

    def norms(self, x: ndarray) -> ndarray:
        return np.sqrt(self.sums(x * x))

    def directions(self, x: ndarray) -> ndarray:
        return x * inverse(self.norms(x))

    def curvature(self, x: ndarray, v: ndarray) -> ndarray:
        """The Hessian of the groups' norms at x, times v."""
        if not self.has_groups:
            return 0 * v
        directions = self.directions(x)
        return self.weight * inverse(self.norms(x)) * (v - directions * self.sums(directions * v))

    def is_free(self, x: ndarray) -> ndarray:
        """A mask of the entries in which h is smooth at x."""
        is_free = (self.floor < x) & (x < self.ceiling) & ((x != self.center) | (self.left == self.right))
        return is_free & ((self.weight == 0) | (self.norms(x) > 0)) if self.has_groups else is_free

    def pieces(self, x: ndarray) -> tuple[ndarray, ndarray]:
        """The ends of the interval around each free entry on which it stays free."""
        is_kink = self.left < self.right
        low = np.where(is_kink & (x > self.center), np.maximum(self.center, self.floor), self.floor)
        high = np.where(is_kink & (x < self.center), np.minimum(self.center, self.ceiling), self.ceiling)
        return low, high

    def residual(self, x: ndarray, gradient: ndarray) -> tuple[ndarray, ndarray]:
        """The shortest vector in gradient + ∂h(x), and by how much each entry's gradient exceeds what ∂h can cancel."""
        gradient = gradient + self.weight * self.directions(x) if self.has_groups else gradient
        low = np.where(x <= self.floor, -math.inf, gradient + np.where(x <= self.center, self.left, self.right))
        high = np.where(x >= self.ceiling, math.inf, gradient + np.where(x >= self.center, self.right, self.left))
        residual, excess = np.minimum(np.maximum(low, 0), high), np.maximum(low, -high)
        if self.has_groups:
            is_apex, sizes = (self.weight > 0) & (self.norms(x) == 0), self.norms(residual)
            excess = np.where(is_apex, sizes - self.weight, excess)
            residual = np.where(is_apex, residual * np.maximum(excess, 0) * inverse(sizes), residual)
        return residual, excess

    def multipliers(self, composite: Composite, x: ndarray, gradient: ndarray) -> dict[int, ndarray]:
        """The multipliers of the terms in h that best cancel the smooth gradient.

        The verifier brings them into range.
        """
        of_norms = self.weight * self.directions(x)
        of_kinks = np.where(x > self.center, self.right, self.left)
        of_kinks = np.where(x == self.center, np.clip(-gradient - of_norms, self.left, self.right), of_kinks)
        rest = -gradient - of_kinks
        rest = np.clip(rest, np.where(x <= self.floor, 0, -math.inf), np.where(x >= self.ceiling, 0, math.inf))
        of_norms = np.where(self.norms(x) > 0, of_norms, rest)
        return {
            number: (of_norms if isinstance(composite.terms[number], Grouped) else of_kinks)[columns] / factors
            for number, (columns, factors) in self.picks.items()
        }

    def _takes(self, term: Term, columns: ndarray, factors: ndarray) -> bool:
        """Add a term on single entries or groups to h if it fits, and return whether it did."""
        if isinstance(term, Entrywise) and term.curvature is None and (self.left == self.right)[columns].all():
            self.left[columns], self.right[columns] = np.sort([flat_host(side) * factors for side in term.sides], 0)
            self.center[columns] = flat_host(term.lower) / factors
            return True
        if not (isinstance(term, Grouped) and type(term.atom) is Norm) or term.offset.any():
            return False
        # The prox of a norm follows that of the rest only if that has its kinks at 0, and allows 0.
        sizes, is_apart = np.abs(factors).reshape(-1, term.width), (self.floor > 0) | (self.ceiling < 0)
        if np.ptp(sizes, axis=1).any() or (is_apart | (self.center != 0) | (self.weight > 0))[columns].any():
            return False
        self.weight[columns] = (flat_host(term.weights)[:, None] * sizes).ravel()
        self.groups[columns], self.has_groups = columns[:: term.width].repeat(term.width), True
        return True
