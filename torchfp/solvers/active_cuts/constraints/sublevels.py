"""Tangents and curvature of a Sublevel c(x) <= 0. With both, the rounds are sequential quadratic programming."""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchfp.evidence.active import ActiveRows
from torchfp.evidence.convexity import boundary_is_not_convex, not_convex
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import norm_inf, sums_by_key
from torchfp.operators import Cuts
from torchfp.operators.cuts import largest
from torchfp.solvers.base import Request
from torchfp.structure.curvature import Curvature, curvature_of
from torchfp.structure.reading import Structure

FEWEST_CUTS = 50  # that one scan of a constraint may bring; for more variables, one for each
_HALVINGS = 60  # of the way back to a point in the domain, which reaches the rounding of x
_ABOVE = 1e-6  # of the terms of c's value: a tangent that lies higher above c is not one of a convex function
_NONCONVEX_SIGNS = 5  # such tangents in a run, before it is worth asking whether the set itself is convex


class NotConvex(Exception):
    """The tangents of a Sublevel cut into its set, so it is not convex."""


class SublevelCuts:
    def __init__(self, structure: Structure, source: int, starts: list[ndarray], request: Request) -> None:
        """The first of the `starts` at which c is finite tells on which side of its poles the domain lies."""
        self.structure, self.source, self.space, self.request = structure, source, structure.space, request
        self.function = function = structure.sublevels[source]
        self.nonconvex_signs = 0  # rounds in which c showed that it is not convex
        self.is_smooth = False  # whether c showed curvature
        self.point: ndarray | None = None  # where the last tangents were taken
        self.values: ndarray | None = None  # c at the last x, if that was inside its domain
        self.known: list[tuple[Tensor, Tensor]] = []  # points inside the domain, with their values
        for start in map(self.space.flat, starts):
            values = function.values(start)
            if values.isfinite().all() and not (self.known and function.leaves_domain(*self.known[0], start, values)):
                self.known.append((start, values))
        self.known.sort(key=lambda pair: pair[1].max().item() if len(pair[1]) else 0.0)

    def tangents(self, x: ndarray, active: ndarray, threshold: float) -> Cuts:
        """Tangents of the active entries of c and of the most violated ones, at x or as near as they are valid."""
        self.values, cuts = self._tangents_at(x, active)
        point, is_convex = x, self.values is None or cuts is None or not self._removes_member(cuts, x)
        threshold *= self.values is not None  # outside the domain, no violation is too small to matter
        if cuts is None or not is_convex:
            point, cuts = self._on_the_way_to(x, active, threshold, is_convex)
        assert cuts.keys is not None
        wanted = np.isin(cuts.keys, active)
        wanted[largest(cuts.distances(x), max(len(x), FEWEST_CUTS), threshold)] = True
        self.point, self.nonconvex_signs = point, self.nonconvex_signs + (not is_convex)
        tight = ActiveRows(self.source, cuts, 1.0 * np.isin(cuts.keys, active))
        if (
            self.nonconvex_signs >= _NONCONVEX_SIGNS
            and tight.y.any()
            and boundary_is_not_convex(self.structure, tight, self.space.flat(point))
        ):
            raise self.not_convex_error()
        return cuts[np.flatnonzero(wanted)]

    def curvature(self, keys: ndarray, multipliers: ndarray) -> Curvature | None:
        """The Hessian of Σ multipliers·c where the last tangents were taken."""
        found = None
        if self.point is not None and multipliers.any():
            hessian = self.function.hessian(self.space.flat(self.point), self.function.weights(keys, multipliers))
            found = None if hessian is None else curvature_of(hessian, self.space, symmetric=True)
        self.is_smooth = found is not None and bool(found.sizes.any())
        return found if self.is_smooth else None

    def invalid_tangents(self, x: ndarray, older: Cuts, y: ndarray, fresh: Cuts) -> ndarray:
        """A mask of the `older` tangents that lie above c beside x.

        They may cut into the set, as those of 1 - xy do.
        """
        assert older.keys is not None and fresh.keys is not None
        direction = older.A.T @ y - fresh.A.T @ sums_by_key(fresh.keys, older.keys, y)
        is_above = self.function.lie_above(self.space.flat(x), older, direction) & (self.values is not None)
        self.nonconvex_signs += bool(is_above.any())
        return is_above

    def not_convex_error(self) -> NotConvex:
        return NotConvex(not_convex(self.structure, self.source))

    def _on_the_way_to(self, x: ndarray, active: ndarray, threshold: float, is_convex: bool) -> tuple[ndarray, Cuts]:
        """A point between x and one in the domain, found by bisection, with valid tangents there that cut x off."""
        if self.known:
            inside, beyond = flat_host(self.known[0][0]), x
            for _ in range(_HALVINGS):
                self.request.check_clock()
                middle = (inside + beyond) / 2
                _, cuts = self._tangents_at(middle, active)
                if cuts is None or self._removes_member(cuts, middle):
                    beyond = middle
                elif (cuts.distances(x) > threshold).any():
                    return middle, cuts
                else:
                    inside = middle
            if self.values is not None and is_convex and (cuts := self._tangents_at(inside, active)[1]) is not None:
                return inside, cuts  # only the gradient fails at x, as that of a root does at 0
        raise (
            FloatingPointError("a Sublevel's c or its gradient is not finite") if is_convex else self.not_convex_error()
        )

    def _tangents_at(self, x: ndarray, active: ndarray) -> tuple[ndarray | None, Cuts | None]:
        """The values of c at x and some of its tangents, each None where it is not defined."""
        function, point = self.function, self.space.flat(x)
        values = function.values(point)
        if not (values < np.inf).all() or (self.known and function.leaves_domain(*self.known[0], point, values)):
            return None, None
        levels = flat_host(values)
        # Only the largest values are differentiated. Smaller ones may be of farther sets, and join once those are gone.
        chosen = largest(levels, max(len(x), FEWEST_CUTS), 0.0)
        cuts = function.tangents(point, np.union1d(chosen, active[active < len(levels)]))
        if (
            cuts is not None
            and np.count_nonzero(levels > 0) > len(chosen)
            and norm_inf(cuts.distances(x)) <= self.request.tol
        ):
            cuts = function.tangents(point, np.union1d(np.flatnonzero(levels > 0), active[active < len(levels)]))
        if cuts is not None and self.known:  # on an edge autograd may give 0, though c is lower inside
            is_flat = (cuts.norms() == 0) & (flat_host(self.known[0][1])[cuts.keys] < levels[cuts.keys])
            return levels, None if is_flat.any() else cuts
        return levels, cuts

    def _removes_member(self, cuts: Cuts, taken_at: ndarray) -> bool:
        """Whether one of the tangents cuts off a point that is known to satisfy its entry of c."""
        for point, values in self.known:
            z = flat_host(point)
            heights, terms = cuts.A @ z - cuts.upper, abs(cuts.A) @ (np.abs(z) + np.abs(taken_at)) + np.abs(cuts.upper)
            if ((flat_host(values)[cuts.keys] <= 0) & (heights > _ABOVE * terms)).any():
                return True
        return False
