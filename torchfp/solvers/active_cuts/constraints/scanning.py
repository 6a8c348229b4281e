"""Keeping the working set: the first rows, the cuts that each round adds, and the rows that it drops."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.linalg.arrays import EPS, excess, norm_inf, row_products
from torchfp.solvers.active_cuts.constraints.equations import with_consistent_equations
from torchfp.solvers.active_cuts.constraints.sorting import NEAR, Constraints
from torchfp.solvers.active_cuts.constraints.sublevels import SublevelCuts
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.solvers.active_cuts.inner.subproblem import SLACK_ROUNDING
from torchfp.solvers.active_cuts.inner_tolerance import MARGIN
from torchfp.structure.curvature import Curvature

_REPEATING_ANGLE = 1e-2  # radians; a new tangent this close to an old one replaces it
_LONG_RUN, _LATE_ANGLE = 50, 1e-6  # after so many rounds the run may be cycling between pieces at a thin angle
_ROOM = 1.25  # dense rows for each variable, up to which near ones are kept although they are idle
_MEMBER_PATIENCE, _TANGENT_PATIENCE = 2, 10  # rounds that a row may idle. A dropped tangent is not found again
_COSTLY_ENTRIES = 10**6  # beyond these, reading the dense working set is the cost, and idle rows go at once
_PATIENCE_GROWTH, _GROWING_ROWS = 0.1, 20_000  # a round, so that no row comes and goes for ever; not for large sets


@dataclass(frozen=True)
class Scan:
    """What one pass over all constraints has found."""

    violation: float  # of the rows and cuts; sets with a projection are left to the inner method
    new_members: int  # of row blocks and families, which must all be found
    new_tangents: int  # of curved sets, which never run out
    is_in_domain: bool  # of every Sublevel

    @property
    def is_clear(self) -> bool:
        return not (self.new_members or self.new_tangents)


class Scanner:
    """The owner of the working set, `rows`."""

    def __init__(self, constraints: Constraints) -> None:
        self.constraints, self.rounds, self._next_serial = constraints, 0, 0
        self.rows = WorkingSet.joined(constraints.size, [])
        self.extend(constraints.fixed_rows)
        self.rows = with_consistent_equations(self.rows, constraints.space.data_eps)

    def scan(self, x: ndarray, y: ndarray, noise: float) -> Scan:
        """Keep a round's multipliers y, add the cuts that its x violates beyond `noise`, and drop idle rows."""
        constraints, rows = self.constraints, self.rows.after_round(y)
        self.rounds += 1
        values = rows.A @ x
        margins = np.minimum(rows.upper - values, values - rows.lower)
        violation = -margins.min(initial=0.0)
        member_level, tangent_level = self._levels(x, violation, noise)
        found, superseded = [], np.zeros(len(rows), dtype=bool)
        for source in constraints.scanned:
            level = member_level if constraints.is_polyhedral(source) else tangent_level
            cuts = constraints.scan(source, x, level, known=rows.keys[rows.sources == source])
            found.append((source, level, WorkingSet.of(cuts, source)))
        for source in constraints.curved:
            found.append((source, tangent_level, self._tangents(source, rows, x, tangent_level, superseded)))
        counts = {True: 0, False: 0}
        for source, level, part in found:
            distances = np.abs(excess(part.A @ x, part.lower, part.upper))
            counts[constraints.is_polyhedral(source)] += int(np.count_nonzero(distances > level))
            violation = max(violation, norm_inf(distances))
        has_room = len(rows) < _ROOM * len(x) and not sp.issparse(rows.A)
        is_near = (margins < NEAR * violation) & (rows.idle < _TANGENT_PATIENCE) & has_room
        self.rows, kept = rows, ~superseded & (rows.pinned | is_near | (rows.idle < self._patience(rows)))
        self.extend([part for _, _, part in found], kept)
        if self.rows is rows and superseded.any():
            self.rows = rows[~superseded]
        is_in_domain = all(curved.values is not None for curved in constraints.sublevels)
        return Scan(violation, counts[True], counts[False], is_in_domain)

    def curvature(self, center: ndarray) -> tuple[Curvature | None, ndarray | float]:
        """What the curved constraints add to the model's Jacobian, and to its value at the center."""
        total, offset = None, 0.0
        for source, curved in self.constraints.curved.items():
            own = curved.curvature(*self.rows.multipliers_of(source))
            if own is not None:
                total = own if total is None else total + own
                offset = offset + own @ (center - curved.point)
        return total, offset

    def extend(self, additions: list[WorkingSet], kept: ndarray | None = None) -> None:
        kept = np.ones(len(self.rows), dtype=bool) if kept is None else kept
        self.rows = self.rows.renewed(kept, additions, self._next_serial)
        self._next_serial += sum(map(len, additions))

    def _levels(self, x: ndarray, known_violation: float, noise: float) -> tuple[float, float]:
        """The violations beyond which a member of a polyhedral leaf joins, and a tangent of a curved one.

        `known_violation` is that of the working set. Cuts leave x wrong by the square root of the violation, so curved
        sets are followed much more closely.
        """
        inner_tolerance = self.constraints.inner_tolerance
        most = MARGIN * inner_tolerance.tol
        rounding = SLACK_ROUNDING * float(np.linalg.norm(x))
        of_tangents = max(
            inner_tolerance.tol**2 * min(norm_inf(x), inner_tolerance.longest),
            2 * SLACK_ROUNDING * self.constraints.space.eps / EPS * norm_inf(x),
        )
        if inner_tolerance.longest < np.inf:  # the large entries of x may have nothing to do with the constraint
            rounding, of_tangents = min(rounding, most), min(of_tangents, most)
        return max(noise, known_violation, rounding), max(2 * known_violation, of_tangents)

    def _tangents(self, source: int, rows: WorkingSet, x: ndarray, level: float, superseded: ndarray) -> WorkingSet:
        """New tangents of a curved leaf. Older ones that must go are marked in `superseded`."""
        curved, (keys, multipliers) = self.constraints.curved[source], rows.multipliers_of(source)
        cuts, own = curved.tangents(x, np.unique(keys[multipliers != 0]), level), rows.sources == source
        if isinstance(curved, SublevelCuts) and len(keys):
            superseded[own] = curved.invalid_tangents(x, rows.cuts_of(own), multipliers, cuts)
        fresh = WorkingSet.of(cuts, source)
        if len(fresh) == 0 or not curved.is_smooth:
            return fresh
        return _succeeding(rows, fresh, _REPEATING_ANGLE if self.rounds < _LONG_RUN else _LATE_ANGLE, superseded)

    def _patience(self, rows: WorkingSet) -> ndarray:
        """For each row, the number of rounds that it may stay without a multiplier."""
        of_members = 1 if rows.A.size > _COSTLY_ENTRIES and not sp.issparse(rows.A) else _MEMBER_PATIENCE
        is_polyhedral = map(self.constraints.is_polyhedral, range(len(self.constraints.leaves)))
        by_source = np.array([of_members if each else _TANGENT_PATIENCE for each in is_polyhedral], dtype=int)
        return by_source[rows.sources] + (int(_PATIENCE_GROWTH * self.rounds) if len(rows) < _GROWING_ROWS else 0)


def _succeeding(rows: WorkingSet, tangents: WorkingSet, angle: float, superseded: ndarray) -> WorkingSet:
    """The tangents, with the multipliers of nearly parallel older ones, which are marked in `superseded`.

    Keeping both would make the working set nearly singular.
    """
    older = np.flatnonzero((rows.sources == tangents.sources[0]) & np.isin(rows.keys, tangents.keys))
    newer = np.searchsorted(tangents.keys, rows.keys[older])
    repeated = superseded[older] | (row_products(rows.A[older], tangents.A[newer]) > np.cos(angle))
    older, newer = older[repeated], newer[repeated]
    superseded[older] = True
    inherited = np.bincount(newer, rows.y[older] / rows.norms[older], minlength=len(tangents))
    return replace(tangents, y=inherited * tangents.norms)
