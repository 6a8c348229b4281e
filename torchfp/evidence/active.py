"""The active constraints at x, as half-spaces read from the user's constraints. Multipliers only tell which to read."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.evidence.feasibility import is_black_box
from torchfp.evidence.tolerances import norm_inf
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import distinct, inverse, row_products, sums_by_key
from torchfp.operators import Box, Cuts
from torchfp.structure.domain import excusing
from torchfp.structure.jacobian import Jacobian
from torchfp.structure.reading import Structure

_SAME_PIECE = 1e-3  # radians; an older tangent this close to the one at x is of the same smooth piece


class DualEstimate(NamedTuple):
    """Multipliers y of one leaf: of its members with these `keys`, or of the `cuts` that it gave at earlier points."""

    y: ndarray
    keys: ndarray
    cuts: Cuts | None = None


DualEstimates = Mapping[int, DualEstimate | Tensor]  # by source; a tensor is a flat normal vector of that set


class ActiveRows(NamedTuple):
    """Some half-spaces that contain one leaf, with multipliers for the rows as they are given."""

    source: int
    cuts: Cuts
    y: ndarray
    is_stale: bool = False  # whether they are tangents of a curved set at another point than x


def sum_row(structure: Structure, source: int) -> Cuts:
    """The equation Σx = total of a Simplex."""
    total = np.array([structure.bounds.totals[source]])
    return Cuts(np.ones((1, structure.space.size)), total, total)


class ActiveConstraints:
    """The rows and set normals that enter the KKT conditions at x.

    They need not be complete: leaving a constraint out can only make a feasible x look less optimal.
    """

    def __init__(self, structure: Structure, x: Tensor, tolerance: float, dual_estimates: DualEstimates) -> None:
        self.structure, self.x, self.tolerance = structure, x, tolerance
        self.parts: list[ActiveRows] = []
        self.normals = {source: x.new_zeros(len(x)) for source in structure.sets}
        for source in structure.bounds.totals:
            y = 0.0
            if (estimate := dual_estimates.get(source)) is not None:
                # A simplex's normal is the sum's multiplier in every entry, less the multipliers of the bounds.
                y = estimate.y.sum() if isinstance(estimate, DualEstimate) else estimate.max().item()
            self.parts.append(ActiveRows(source, sum_row(structure, source), np.array([y])))
        for source in structure.balls:
            self._add_ball(source, dual_estimates.get(source))
        for source, dual_estimate in dual_estimates.items():
            if source in structure.sets and isinstance(dual_estimate, Tensor):
                self.normals[source] = dual_estimate
            elif self._gives_cuts(source):
                self._add(source, dual_estimate)

    @cached_property
    def is_stale(self) -> ndarray:
        """For each row, whether it is a tangent that was taken at another point than x."""
        return self._by_row([part.is_stale for part in self.parts])

    @cached_property
    def is_inexact(self) -> ndarray:
        """For each row, whether it touches a curved set whose curvature no formula gives."""
        known = self.structure.sublevels | self.structure.balls
        is_known = [part.source in known or self.structure.is_polyhedral(part.source) for part in self.parts]
        return self.is_stale | ~self._by_row(is_known)

    def with_multipliers(self, y: ndarray) -> list[ActiveRows]:
        """The parts, with their multipliers replaced by the consecutive pieces of y."""
        ends = np.cumsum([len(part.y) for part in self.parts])
        return [part._replace(y=y[end - len(part.y) : end]) for part, end in zip(self.parts, ends, strict=True)]

    def hessians(self, y: ndarray) -> list[Jacobian]:
        """The Hessians of the balls and Sublevels, weighted by the multipliers y."""
        structure = self.structure
        found: list[Jacobian | None] = []
        for source, cuts, own, is_stale in self.with_multipliers(y):
            if source in structure.balls and own.any():
                curvature = torch.full_like(self.x, own[0] / structure.balls[source][1])
                found.append(Jacobian(curvature.mul, curvature.diag, 0.0))
            elif (function := structure.sublevels.get(source)) and own.any() and not is_stale:
                assert cuts.keys is not None
                found.append(function.hessian(self.x, function.weights(cuts.keys, own)))
        return [hessian for hessian in found if hessian]

    def _by_row(self, flags: list[bool]) -> ndarray:
        return np.repeat(np.array(flags, dtype=bool), [len(part.y) for part in self.parts])

    def _gives_cuts(self, source: int) -> bool:
        structure = self.structure
        is_simple = source in structure.balls or source in structure.sets or source in structure.bounds.totals
        return not (is_simple or type(structure.leaves[source]) is Box)

    def _add(self, source: int, dual_estimate: DualEstimate | Tensor) -> None:
        if isinstance(dual_estimate, Tensor):  # a black box's normal: ask it for its own cut from a point just outside
            cuts = self._cuts_along(source, dual_estimate)
            self._append(source, cuts, dual_estimate.norm().item() * inverse(cuts.norms()) / max(len(cuts), 1))
        elif source in self.structure.sublevels:
            self._add_sublevel(source, dual_estimate)
        elif dual_estimate.cuts is not None:
            cuts, y = dual_estimate.cuts, dual_estimate.y
            is_exact = self.structure.is_polyhedral(source) or self._is_smooth(source, cuts.A.T @ y)
            self._append(source, cuts, y, not is_exact)
        elif (members := self.structure.members(source, distinct(dual_estimate.keys))) is not None:
            assert members.keys is not None
            self._append(source, members, sums_by_key(members.keys, dual_estimate.keys, dual_estimate.y))

    def _is_smooth(self, source: int, normal: ndarray) -> bool:
        """Whether the leaf is a black box that gives this same normal just outside x."""
        if not is_black_box(self.structure.leaves[source]):
            return False
        local = self._cuts_along(source, self.structure.space.flat(normal))
        if len(local) != 1:
            return False
        return norm_inf(self.structure.space.flat(local.A[0] - normal / np.linalg.norm(normal))) <= self.tolerance / 2

    def _cuts_along(self, source: int, normal: Tensor) -> Cuts:
        size = normal.norm().item()
        return self._cuts_at(source, normal * (self.tolerance / (2 * size))) if size else Cuts.none(len(normal))

    def _add_ball(self, source: int, estimate: DualEstimate | Tensor | None) -> None:
        center, radius = self.structure.balls[source]
        offset = self.x - center
        if length := offset.norm().item():
            normal, y = offset / length, 0.0
            if estimate is not None:
                y = estimate.y.sum() if isinstance(estimate, DualEstimate) else estimate.norm().item()
            upper = np.array([(normal @ center).item() + radius])
            self._append(source, Cuts(flat_host(normal)[None], np.array([-np.inf]), upper), np.array([y]))

    def _add_sublevel(self, source: int, dual_estimate: DualEstimate) -> None:
        """Move the multipliers to the tangents at x, but keep older tangents that belong to another side of a kink."""
        function = self.structure.sublevels[source]
        function.values(self.x)
        fresh = function.tangents(self.x, distinct(dual_estimate.keys))
        if fresh is None or fresh.keys is None:
            return
        is_same = np.ones(len(dual_estimate.y), dtype=bool)
        y, keys, older = dual_estimate
        if older is not None:
            twins = fresh[np.searchsorted(fresh.keys, keys)]
            cosines = row_products(older.A, twins.A) * inverse(older.norms() * twins.norms())
            is_same = cosines > np.cos(_SAME_PIECE)
            is_kink = ~is_same
            if is_kink.any():  # a tangent from where c is not convex may cross the boundary anywhere
                is_kink &= ~function.lie_above(self.x, older, (older.A - twins.A).T @ (y * is_kink))
            self._append(source, older[np.flatnonzero(is_kink)], y[is_kink], is_stale=True)
        self._append(source, fresh, sums_by_key(fresh.keys, keys[is_same], y[is_same]))

    def _cuts_at(self, source: int, move: Tensor) -> Cuts:
        structure, leaf = self.structure, self.structure.leaves[source]
        point = self.x + move if structure.is_polyhedral(source) else structure.bounds.clip(self.x + move)
        ask = partial(leaf.cuts, limit=len(move), threshold=0.0)
        with excusing(FloatingPointError):
            return structure.space.ask(leaf, ask, point)
        return Cuts.none(len(move))

    def _append(self, source: int, cuts: Cuts, y: ndarray, is_stale: bool = False) -> None:
        if len(cuts):
            self.parts.append(ActiveRows(source, cuts, y, is_stale))
