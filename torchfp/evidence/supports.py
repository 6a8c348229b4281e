"""The half-spaces that may hold x, read from the constraints themselves. Multipliers only say where to look."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.evidence.feasibility import is_black_box
from torchfp.evidence.rows import Part
from torchfp.evidence.ruler import Ruler, peak
from torchfp.operators import Box, Cuts, RowBlock
from torchfp.operators.cuts import largest
from torchfp.structure.arrays import distinct, inverse, row_products, sums_by_key
from torchfp.structure.domain import excusing
from torchfp.structure.reading import Structure
from torchfp.tensors import flat_host

_SAME_PIECE = 1e-3  # radians; an older tangent this close to the one at x is of the same smooth piece
_NEAR = 10  # times the reach, or the violation
_FEWEST_CUTS = 50  # that one look at a constraint may bring


class Claim(NamedTuple):
    """Multipliers of one leaf's members, named by `keys`, or of the `cuts` that it gave at earlier points."""

    y: ndarray
    keys: ndarray
    cuts: Cuts | None = None


Claims = Mapping[int, Claim | Tensor]  # by source; a tensor is a flat normal


class Supports:
    """Leaving a constraint out can only make a feasible x look worse, so these need not be complete."""

    def __init__(self, structure: Structure, x: Tensor, ruler: Ruler, claims: Claims) -> None:
        self.structure, self.x, self.ruler = structure, x, ruler
        self.parts: list[Part] = []
        self.normals = {source: x.new_zeros(len(x)) for source in structure.sets}
        for source, total in structure.bounds.totals.items():
            claim, level = claims.get(source), np.array([total])
            # A simplex's normal is the sum's multiplier in every entry, less what the bounds take.
            y = 0.0 if claim is None else claim.y.sum() if isinstance(claim, Claim) else claim.max().item()
            self.parts.append(Part(source, Cuts(np.ones((1, len(x))), level, level), np.array([y])))
        for source in structure.balls:
            self._add_ball(source, claims.get(source))
        for source, claim in claims.items():
            if source in structure.sets and isinstance(claim, Tensor):
                self.normals[source] = claim
            elif self._gives_cuts(source):
                self._add(source, claim)

    @property
    def has_foreign_cuts(self) -> bool:
        return any(part.is_foreign for part in self.parts)

    def add_near(self, violation: float) -> bool:
        """Add the constraints that x violates or all but touches. Returns whether there were any."""
        count, structure = len(self.parts), self.structure
        reach = _NEAR * max(self.ruler.reach, violation if violation < np.inf else 0.0)
        for source, leaf in enumerate(structure.leaves):
            if isinstance(leaf, RowBlock):
                limit, point = 2 * max(len(self.x), _FEWEST_CUTS), self.x.reshape(structure.space.shape)
                self._add_new_members(source, leaf.nearby(point, reach, limit, self._keys_of(source)))
        return self.look_around(torch.zeros_like(self.x)) or len(self.parts) > count

    def look_around(self, move: Tensor) -> bool:
        """Add the constraints that stand in the way of a move from x. Returns whether there were any."""
        count, length = len(self.parts), peak(move)
        near = move * min(1.0, self.ruler.reach / length) if length else move
        for source in filter(self._gives_cuts, range(len(self.structure.leaves))):
            if self.structure.is_polyhedral(source):
                self._add_new_members(source, self._cuts_at(source, move))
            elif not (source in self.structure.sublevels and self._add_new_entries(source, move)):
                cuts, is_foreign = self._cuts_at(source, near), False
                if len(cuts) == 0:
                    cuts, is_foreign = self._cuts_at(source, move), True
                self._append(source, cuts, np.zeros(len(cuts)), is_foreign)
        return len(self.parts) > count

    def _gives_cuts(self, source: int) -> bool:
        structure = self.structure
        is_simple = source in structure.balls or source in structure.sets or source in structure.bounds.totals
        return not (is_simple or type(structure.leaves[source]) is Box)

    def _add(self, source: int, claim: Claim | Tensor) -> None:
        if isinstance(claim, Tensor):  # the normal of a black box, which shows its own at a point just outside
            cuts = self._cuts_along(source, claim)
            self._append(source, cuts, claim.norm().item() * inverse(cuts.norms()) / max(len(cuts), 1))
        elif source in self.structure.sublevels:
            self._add_sublevel(source, claim)
        elif claim.cuts is not None:
            self._append(
                source,
                claim.cuts,
                claim.y,
                not (self.structure.is_polyhedral(source) or self._is_smooth(source, claim.cuts.A.T @ claim.y)),
            )
        elif (members := self.structure.members(source, distinct(claim.keys))) is not None:
            assert members.keys is not None
            self._append(source, members, sums_by_key(members.keys, claim.keys, claim.y))

    def _is_smooth(self, source: int, normal: ndarray) -> bool:
        """Whether a black box shows this very normal beside x."""
        if not is_black_box(self.structure.leaves[source]):
            return False
        local = self._cuts_along(source, self.structure.space.flat(normal))
        return (
            len(local) == 1
            and peak(self.structure.space.flat(local.A[0] - normal / np.linalg.norm(normal))) <= self.ruler.tol / 2
        )

    def _cuts_along(self, source: int, normal: Tensor) -> Cuts:
        size = normal.norm().item()
        return self._cuts_at(source, normal * (self.ruler.reach / (2 * size))) if size else Cuts.none(len(normal))

    def _add_ball(self, source: int, claim: Claim | Tensor | None) -> None:
        center, radius = self.structure.balls[source]
        offset = self.x - center
        if length := offset.norm().item():
            normal = offset / length
            y = 0.0 if claim is None else claim.y.sum() if isinstance(claim, Claim) else claim.norm().item()
            upper = np.array([(normal @ center).item() + radius])
            self._append(source, Cuts(flat_host(normal)[None], np.array([-np.inf]), upper), np.array([y]))

    def _add_sublevel(self, source: int, claim: Claim) -> None:
        """Tangents at x take over the multipliers, except where an older one is of another piece of a kink."""
        function = self.structure.sublevels[source]
        function.values(self.x)
        fresh = function.tangents(self.x, distinct(claim.keys))
        if fresh is None or fresh.keys is None:
            return
        is_same = np.ones(len(claim.y), dtype=bool)
        if claim.cuts is not None:
            twins = fresh[np.searchsorted(fresh.keys, claim.keys)]
            cosines = row_products(claim.cuts.A, twins.A) * inverse(claim.cuts.norms() * twins.norms())
            is_same = cosines > np.cos(_SAME_PIECE)
            is_kink = ~is_same
            if is_kink.any():  # one from where c is not convex may cross the boundary anywhere
                is_kink &= ~function.lie_above(self.x, claim.cuts, (claim.cuts.A - twins.A).T @ (claim.y * is_kink))
            self._append(source, claim.cuts[np.flatnonzero(is_kink)], claim.y[is_kink], is_foreign=True)
        self._append(source, fresh, sums_by_key(fresh.keys, claim.keys[is_same], claim.y[is_same]))

    def _add_new_members(self, source: int, cuts: Cuts) -> None:
        if cuts.keys is not None:
            cuts = cuts[np.flatnonzero(~np.isin(cuts.keys, self._keys_of(source)))]
        self._append(source, cuts, np.zeros(len(cuts)))

    def _add_new_entries(self, source: int, move: Tensor) -> bool:
        """The tangents at x of the entries that the move violates, or failing that of the largest."""
        function, limit = self.structure.sublevels[source], max(len(move), _FEWEST_CUTS)
        scores = flat_host(function.values(self.structure.bounds.clip(self.x + move)))
        scores, least = (scores, 0.0) if np.isfinite(scores).all() else (flat_host(function.values(self.x)), -np.inf)
        is_known = np.isin(np.arange(len(scores)), self._keys_of(source))
        entries = largest(np.where(is_known, -np.inf, scores), limit, least)
        tangents = function.tangents(self.x, entries) if len(entries) else None
        if tangents is not None:
            self._append(source, tangents, np.zeros(len(tangents)))
        return tangents is not None

    def _keys_of(self, source: int) -> ndarray:
        own = [part.cuts.keys for part in self.parts if part.source == source and not part.is_foreign]
        return np.concatenate([np.empty(0, dtype=np.int64), *(keys for keys in own if keys is not None)])

    def _cuts_at(self, source: int, move: Tensor) -> Cuts:
        structure, leaf = self.structure, self.structure.leaves[source]
        point = self.x + move if structure.is_polyhedral(source) else structure.bounds.clip(self.x + move)
        ask = partial(leaf.cuts, limit=max(len(move), _FEWEST_CUTS), threshold=0.0)
        with excusing(FloatingPointError):
            return structure.space.ask(leaf, ask, point)
        return Cuts.none(len(move))

    def _append(self, source: int, cuts: Cuts, y: ndarray, is_foreign: bool = False) -> None:
        if len(cuts):
            self.parts.append(Part(source, cuts, y, is_foreign))
