"""Keeping the working set: the first rows, the cuts that each round adds, and the rows that it drops."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray

from torchfp.operators import Cuts
from torchfp.solvers.active_cuts.arrays import EPS, admissible, excess, peak
from torchfp.solvers.active_cuts.constraints import NEAR, Constraints
from torchfp.solvers.active_cuts.curvature import Curvature
from torchfp.solvers.active_cuts.subproblem import Solution
from torchfp.solvers.active_cuts.working_set import WorkingSet

_MEMORY_VERSION = 1


@dataclass(frozen=True)
class Scan:
    violation: float  # of the rows and cuts; sets are left to the inner method
    new_members: int  # of row blocks and families, which must all be found
    new_tangents: int  # of curved sets, which never run out
    rests_on_bare_cuts: bool  # whether a cut with a multiplier may be of a curved set whose curvature is unknown

    @property
    def is_clear(self) -> bool:
        return not (self.new_members or self.new_tangents)


class Scanner:
    def __init__(self, constraints: Constraints) -> None:
        self.constraints, self.rounds, self._next_serial = constraints, 0, 0
        self.rows = WorkingSet.of(Cuts.none(constraints.size), 0)
        self._extend(constraints.fixed_rows)

    def scan(self, x: ndarray, y: ndarray, level: float, tol: float) -> Scan:
        """Take the multipliers y of a round that ended at x, and add the constraints violated beyond `level`."""
        constraints, rows = self.constraints, self.rows.after_round(y)
        self.rounds += 1
        values = rows.A @ x
        margins = np.minimum(rows.upper - values, values - rows.lower)
        held = violation = -margins.min(initial=0.0)
        level = max(level, held, 4 * EPS * float(np.linalg.norm(x)))
        # Cuts leave x wrong by the square root of the violation, so curved sets are followed much more closely.
        curved_level = max(2 * held, max(tol**2, 8 * constraints.space.eps) * peak(x))
        additions, superseded = [], np.zeros(len(rows), dtype=bool)
        for source in constraints.scanned:
            threshold = level if constraints.is_polyhedral(source) else curved_level
            known = rows.keys[rows.sources == source]
            additions.append((source, threshold, WorkingSet.of(constraints.scan(source, x, threshold, known), source)))
        angle = 1e-2 if self.rounds < 50 else 1e-6  # a long run may be cycling between pieces at a thin angle
        for source, curved in constraints.curved.items():
            keys, multipliers = rows.multipliers_of(source)
            fresh = WorkingSet.of(curved.tangents(x, np.unique(keys[multipliers != 0]), curved_level), source)
            additions.append((source, curved_level, _succeeding(rows, fresh, angle * curved.is_smooth, superseded)))
        counts = {True: 0, False: 0}
        for source, threshold, part in additions:
            distances = np.abs(excess(part.A @ x, part.lower, part.upper))
            counts[constraints.is_polyhedral(source)] += int(np.count_nonzero(distances > threshold))
            violation = max(violation, peak(distances))
        has_room = len(rows) < 1.25 * len(x) and not sp.issparse(rows.A)
        is_near = (margins < NEAR * violation) & (rows.idle < 10) & has_room
        self.rows, kept = rows, ~superseded & (rows.pinned | is_near | (rows.idle < self._patience(rows)))
        self._extend([part for _, _, part in additions], kept)
        return Scan(violation, counts[True], counts[False], self._rests_on_bare_cuts())

    def curvature(self, center: ndarray) -> tuple[Curvature | None, ndarray | float]:
        """What the curved constraints add to the model's Jacobian, and to its value at the center."""
        total, offset, constraints = None, 0.0, self.constraints
        for source, curved in constraints.curved.items():
            own = curved.curvature(*self.rows.multipliers_of(source), constraints.floor, constraints.ceiling)
            if own is not None:
                total, offset = (own if total is None else total + own, offset + own @ (center - curved.point))
        return total, offset

    def _rests_on_bare_cuts(self) -> bool:
        constraints, holding = self.constraints, np.unique(self.rows.sources[self.rows.y != 0])
        curved = constraints.curved
        return any(not (curved[i].is_smooth if i in curved else constraints.is_polyhedral(i)) for i in holding)

    def recall(self, memory: Any, x: ndarray) -> Solution | None:
        """Rebuild the working set of an earlier run from today's data. None if that run was of another kind."""
        constraints = self.constraints
        if not isinstance(memory, dict) or memory.get("signature") != _signature(constraints):
            return None
        sources, keys, multipliers = (memory[name].numpy() for name in ("sources", "keys", "multipliers"))

        def with_multipliers(rows: WorkingSet) -> WorkingSet:
            y = np.zeros(len(rows))
            for source in np.unique(rows.sources):
                own, earlier = rows.sources == source, sources == source
                distinct, position = np.unique(np.concatenate([rows.keys[own], keys[earlier]]), return_inverse=True)
                totals = np.bincount(position[own.sum() :], multipliers[earlier], minlength=len(distinct))
                y[own] = totals[position[: own.sum()]] * rows.norms[own]
            return replace(rows, y=admissible(y, rows.lower, rows.upper))

        additions = []
        for source, leaf in constraints.scanned.items():
            members = leaf.members(np.unique(keys[(sources == source) & (keys >= 0)]))
            if members is not None and members.keys is not None:
                fresh = constraints.scan(source, x, 0.0, members.keys)  # what the change of data has brought near
                additions += [WorkingSet.of(members, source), WorkingSet.of(fresh, source)]
        for source, curved in constraints.curved.items():
            active = np.unique(keys[(sources == source) & (multipliers != 0)])
            additions.append(WorkingSet.of(curved.tangents(x, active, 0.0), source))
        self._extend(additions)
        self.rows = with_multipliers(self.rows)
        bound_y = admissible(memory["bound_multipliers"].numpy(), constraints.floor, constraints.ceiling)
        return Solution(x, self.rows.y, bound_y, tuple(normal.numpy() for normal in memory["normals"]))

    def _patience(self, rows: WorkingSet) -> ndarray:
        """The rounds that each row may idle. It grows, so that no row comes and goes for ever."""
        leaves = range(len(self.constraints.leaves))
        linear = 1 if rows.A.size > 10**6 and not sp.issparse(rows.A) else 2  # reading a large dense set is the cost
        by_source = np.array([linear if self.constraints.is_polyhedral(source) else 10 for source in leaves], dtype=int)
        return by_source[rows.sources] + (self.rounds // 10 if len(rows) < 20_000 else 0)

    def _extend(self, additions: list[WorkingSet], kept: ndarray | None = None) -> None:
        kept = np.ones(len(self.rows), dtype=bool) if kept is None else kept
        self.rows = self.rows.renewed(kept, additions, self._next_serial)
        self._next_serial += sum(map(len, additions))


def remember(constraints: Constraints, rows: WorkingSet, solution: Solution) -> dict[str, Any]:
    """What a warm start needs, as plain values and tensors. Rows are named, not copied: the data may change."""
    arrays = {
        "sources": rows.sources,
        "keys": rows.keys,
        "multipliers": rows.y / rows.norms,
        "bound_multipliers": solution.bound_y,
    }
    return {
        "signature": _signature(constraints),
        "normals": [torch.from_numpy(normal) for normal in solution.normals],
        **{name: torch.from_numpy(array) for name, array in arrays.items()},
    }


def _signature(constraints: Constraints) -> list[Any]:
    return [_MEMORY_VERSION, constraints.size, *(type(leaf).__name__ for leaf in constraints.leaves)]


def _succeeding(rows: WorkingSet, tangents: WorkingSet, angle: float, superseded: ndarray) -> WorkingSet:
    """Let each tangent take over from older ones that it all but repeats, which would make the rows singular."""
    if len(tangents) == 0 or angle == 0:
        return tangents
    older = np.flatnonzero((rows.sources == tangents.sources[0]) & np.isin(rows.keys, tangents.keys))
    newer = np.searchsorted(tangents.keys, rows.keys[older])
    a, b = rows.A[older], tangents.A[newer]
    cosines = np.asarray((b * a if isinstance(a, np.ndarray) else a * b).sum(axis=1)).ravel()
    repeated = cosines > np.cos(angle)
    older, newer = older[repeated], newer[repeated]
    superseded[older] = True
    inherited = np.bincount(newer, rows.y[older] / rows.norms[older], minlength=len(tangents))
    return replace(tangents, y=inherited * tangents.norms)
