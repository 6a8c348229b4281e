"""What each player of a game could gain by deviating alone, searched for all players at once.

The KKT conditions show that no short move pays, but a nonconvex cost may fall again beyond a rise. So each player's
feasible moves are scanned along rays, and projected gradient steps descend from x and from the best such point.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.evidence.feasibility import violation_of
from torchfp.evidence.moves import FeasibleMoves
from torchfp.evidence.tolerances import FAR, NEAR, ROOM, STEPS, Tolerances
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import TINY
from torchfp.problems import Game
from torchfp.problems.deviations.costs import Moves
from torchfp.structure.domain import excusing
from torchfp.structure.reading import Structure
from torchfp.trace import autodiff
from torchfp.trace.autodiff import ERROR_GROWTH

_EVEN_WITHIN = 0.3  # of a player's length: up to here the points of a ray are evenly spaced, then geometrically
_RAY_POINTS = 24
_AXES = 4  # a player with at most so many variables gets a ray along each, besides two pseudo-random ones
_CHECKED_PLAYERS = 16  # those with the largest gains. If their moves are feasible, the others' are taken to be


class Gains(NamedTuple):
    costs: ndarray
    gains: ndarray
    winner: int | None  # the player who certainly gains most, if any gains more than tol explains
    shared: set[int]  # sources


def gains_at(structure: Structure, x: Tensor, tol: float, is_convex: bool, expired: Callable[[], bool]) -> Gains:
    """The players' costs at x and their gains. With `is_convex` it only descends from x."""
    search = _DeviationSearch(structure, x, tol)
    gains, proved = np.zeros(search.count), np.zeros(search.count)
    if not np.isfinite(search.costs).all():
        return Gains(search.costs, gains * np.nan, None, search.feasible.shared)
    for start in (0 * search.x, None if is_convex or expired() else search.best_beyond_a_rise()):
        if start is not None:
            found, is_checked = search.checked(*search.descended(start, expired))
            gains = np.maximum(gains, found)
            proved = np.maximum(proved, found * (is_checked & (found > search.allowed)))
    return Gains(search.costs, gains, int(proved.argmax()) if proved.any() else None, search.feasible.shared)


class _DeviationSearch:
    """A `move` has an entry for each variable. Each player is evaluated as if only their own part of it were made."""

    def __init__(self, structure: Structure, x: Tensor, tol: float) -> None:
        assert isinstance(structure.problem, Game)
        self.structure, self.space, self.players, self.tol = structure, structure.space, structure.problem.players, tol
        self.x, self.owners = flat_host(x), self.players.owners(self.space.shape)
        self.count, self.feasible = int(self.owners.max()) + 1, FeasibleMoves(structure, self.x, self.owners)
        self.lengths = np.maximum(self._largest(self.x), np.abs(self.x).mean())
        self.lengths[self.lengths < tol] = 1.0
        self._moves: dict[torch.dtype, Moves] = {}
        self.costs, slopes = self._at(0 * self.x, with_slopes=True)
        # The gain that is allowed: that of a move within the tolerance, plus the curvature and rounding it shows.
        tolerances = Tolerances(x, tol, self.space.data_eps)
        tolerance, noise = tolerances.tolerance + tolerances.x_rounding, self.space.eps * np.abs(self.costs)
        field, slope_change = structure.field, 0 * slopes  # of a player's gradient, when the others move that little
        for seed in (0, 1):
            near, far = (self._probe(x, length, seed) for length in (tolerance, self.lengths[self.owners] / ROOM))
            missed = np.abs(self._at(near)[0] - self.costs - self._sum(slopes * near))
            # A short move that changes more than its share of a long one has met a jump.
            share = self._largest(near) / np.maximum(self._largest(far), TINY)
            with np.errstate(invalid="ignore"):
                missed = np.fmin(missed, share * np.abs(self._at(far)[0] - self.costs))
                changes = [np.abs(flat_host(field(x + self.space.flat(each)) - field(x))) for each in (near, far)]
                slope_change = np.fmax(slope_change, np.fmin(changes[0], share.max() * changes[1]))
            noise = np.maximum(noise, np.nan_to_num(missed, posinf=0.0))
        self.allowed = self._sum(np.abs(slopes) * flat_host(tolerance)) + ERROR_GROWTH * noise
        self.allowed += self.lengths * NEAR * self._largest(slope_change)

    def _probe(self, x: Tensor, lengths: Tensor | ndarray, seed: int) -> ndarray:
        bounds = self.structure.bounds
        return flat_host(bounds.clip(x + bounds.inward(x, self.space.flat(lengths) * bounds.pattern(seed))) - x)

    def best_beyond_a_rise(self) -> ndarray | None:
        """The move to each player's lowest point on any ray at which the cost falls again after a rise, or None."""
        best, least = 0 * self.x, np.full(self.count, np.inf)
        for lengths, direction in itertools.product(self._scales(), self._directions()):
            end = self.feasible.nearest(FAR * lengths[self.owners] * direction)
            even = _EVEN_WITHIN * lengths / np.maximum(self._largest(end), self.tol * lengths)
            last, top, is_inside = self.costs, self.costs, np.ones(self.count, dtype=bool)
            if not end.any():
                continue
            for point in (1 / FAR, NEAR, *range(1, _RAY_POINTS + 1)):  # the first two show a slope that autograd missed
                move = end * (even * np.expm1(np.log1p(1 / even) * point / _RAY_POINTS))[self.owners]
                costs = self._at(move)[0]
                is_inside &= np.isfinite(costs)
                is_lower = is_inside & (costs < np.minimum(top - self.allowed, least)) & (costs < last)
                best, least = np.where(is_lower[self.owners], move, best), np.where(is_lower, costs, least)
                last, top = costs, np.maximum(top, costs)
        return best if best.any() else None

    def descended(self, move: ndarray, expired: Callable[[], bool]) -> tuple[ndarray, ndarray]:
        """The move and the gains after projected gradient steps with the lengths of Barzilai and Borwein (1988)."""
        costs, slopes = self._at(move, with_slopes=True)
        steps = self.lengths / ROOM / np.maximum(self._largest(slopes), TINY)
        far = FAR / NEAR * self.lengths[self.owners]  # on a longer way no pole could be found
        for _ in range(STEPS):
            change = self.feasible.nearest(np.clip(move - steps[self.owners] * slopes, -far, far)) - move
            is_moving = -self._sum(slopes * change) > np.maximum(self.tol * (self.costs - costs), self.allowed)
            if not is_moving.any():
                break
            reached, there = self._at(move + change, with_slopes=True)
            is_lower, curvatures = reached < costs, self._sum(change * (there - slopes))
            fitted = np.where(curvatures > 0, self._sum(change**2) / np.maximum(curvatures, TINY), ROOM * steps)
            steps = np.where(is_moving, np.where(is_lower, fitted, np.minimum(fitted, steps / 2)), steps)
            move, slopes = move + change * is_lower[self.owners], np.where(is_lower[self.owners], there, slopes)
            costs = np.minimum(costs, reached)
            if expired():
                break
        return move, np.maximum(self.costs - costs, 0.0)

    def checked(self, move: ndarray, gains: ndarray) -> tuple[ndarray, ndarray]:
        """The gains, of which the largest are measured anew on the user's own functions, and a mask of those."""
        doubtful = np.flatnonzero(gains > self.allowed)
        chosen, found = doubtful[np.argsort(-gains[doubtful])[:_CHECKED_PLAYERS]], gains.copy()
        for player in chosen:
            found[player] = self._true_gain(player, move * (self.owners == player))
        if (found[chosen] < gains[chosen] / 2).any():
            found[np.setdiff1d(doubtful, chosen)] = 0.0
        return found, np.isin(np.arange(self.count), chosen)

    def _true_gain(self, player: int, move: ndarray) -> float:
        structure, x, way = self.structure, self.space.flat(self.x), self.space.flat(move)
        most = violation_of(structure, x, self.tol) + self.tol / FAR  # too little to buy more than the allowed gain

        def is_feasible(share: float) -> bool:
            return violation_of(structure, structure.bounds.clip(x + share * way), self.tol) <= most

        low, high = float(is_feasible(1.0)), 1.0
        while high - low > self.tol:
            middle = (low + high) / 2
            low, high = (middle, high) if is_feasible(middle) else (low, middle)
        z = structure.bounds.clip(x + low * way)
        with excusing():
            gain = self.costs[player] - self.space.call(self.players.at, z)[player].item()
            return gain if gain > 0 and not structure.field.leaves_domain(x, z) else 0.0
        return 0.0

    def _scales(self) -> list[ndarray]:
        """One or two lengths for each player's rays: x may be 0, or small beside what its bounds allow."""
        room = self._largest(np.nan_to_num(self.feasible.ceiling - self.feasible.floor, posinf=0.0))
        wide = np.maximum(self.lengths, room / ROOM)
        return [self.lengths, wide] if (wide > ROOM * self.lengths).any() else [self.lengths]

    def _directions(self) -> Iterator[ndarray]:
        order, sizes = np.argsort(self.owners, kind="stable"), np.bincount(self.owners)
        places = np.argsort(order) - (np.cumsum(sizes) - sizes)[self.owners]  # among the player's own variables
        found = [1.0 * (places == place) for place in range(min(sizes.max(), _AXES) if sizes.min() <= _AXES else 0)]
        found += [flat_host(self.structure.bounds.pattern(seed)) for seed in (0, 1) if sizes.max() > 1]
        return (sign * direction for direction in found for sign in (1, -1))

    def _at(self, move: ndarray, with_slopes: bool = False) -> tuple[ndarray, ndarray]:
        """Each player's cost after the move, infinite outside the domain, and its gradient in their variables."""

        def evaluate(y: Tensor) -> tuple[ndarray, ndarray]:
            x, costs, slopes = self.space.flat(self.x).reshape(y.shape).to(y.dtype), [], 0 * move
            with autodiff.recording(y) as leaf:
                if y.dtype not in self._moves:
                    self._moves[y.dtype] = self.players.starting_from(x)
                for part in self._moves[y.dtype](leaf if with_slopes else y):
                    costs.append(flat_host(part))
                    if part.requires_grad and with_slopes:
                        (own,) = torch.autograd.grad(part.sum(), leaf, retain_graph=True, materialize_grads=True)
                        slopes = slopes + flat_host(own)
            joined = np.concatenate(costs)
            return np.where(np.isfinite(joined), joined, np.inf), np.where(np.isfinite(slopes), slopes, 0.0)

        with excusing():
            return self.space.call(evaluate, self.structure.bounds.clip(self.space.flat(self.x + move)))
        return np.full(self.count, np.inf), 0 * move

    def _sum(self, values: ndarray) -> ndarray:
        return np.bincount(self.owners, values, self.count)

    def _largest(self, values: ndarray) -> ndarray:
        found = np.zeros(self.count)
        np.maximum.at(found, self.owners, np.abs(values))
        return found
