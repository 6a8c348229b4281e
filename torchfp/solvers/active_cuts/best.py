"""The best point of a run, which is what the run returns if it is cut short."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchfp.evidence.feasibility import violation_of
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import active_bounds, admissible, norm_inf
from torchfp.operators.cuts import largest
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.active_cuts.model.absorbed import Equations
from torchfp.solvers.active_cuts.model.field import Point
from torchfp.solvers.active_cuts.rounds import Round

_ROUNDING = 8  # eps of x's dtype: a violation within it is as good as none
_SHARES_BACK = (1e-3, 1e-2, 0.1, 0.3, 0.6, 0.9)  # of the way from the last point to a feasible one


class Rank(NamedTuple):
    """The quality of a point; lower is better. Any feasible point beats one that is not."""

    violation: float  # 0 if it is within tol
    merit: float


class Best:
    """The best round so far by `Rank`."""

    def __init__(self, constraints: Constraints, first: Round) -> None:
        self.constraints, self.space, self.first = constraints, constraints.space, first
        self.round, self.rank = first, Rank(math.inf, math.inf)  # the start is ranked only if that is needed

    def seen(self) -> list[ndarray]:
        """The start, and the best feasible point since."""
        return [self.first.solution.x, *([self.round.solution.x] if self.rank.violation == 0 else [])]

    def offer(self, last: Round, violation: float, point: Point | None = None) -> None:
        """Keep this round if it is the best so far. `point` has the field at its x, if that is known."""
        excess = self._excess(violation, last.solution.x)
        rank = Rank(excess, math.inf if point is None or excess else self._merit(last, point))
        if rank <= self.rank:
            self.round, self.rank = last, rank

    def choose(self, last: Round) -> Round:
        """The best of the start, the kept round and the last, measured in full.

        The start gets the last's multipliers.
        """
        equations = Equations.of(self.first.rows)
        start = min(self._measure(self.first, each) for each in {None, equations})
        rounds = {id(each): each for each in (last, self.round)}.values()
        ranked = [(self._measure(each), each) for each in rounds if start.violation or not self._is_cut_off(each)]
        rank, best = min([*ranked, (start, self.first)], key=lambda pair: pair[0])
        if best is last:
            return last
        # Cuts approach the answer from outside. By convexity, a feasible point on the way back keeps part of the gain.
        for share in _SHARES_BACK if rank.violation == 0 and self.constraints.structure.field.is_gradient else ():
            between = _moved(last, last.solution.x + share * (best.solution.x - last.solution.x))
            if not self._is_cut_off(between) and self._measure(between) < rank:
                return between
        return _moved(last, best.solution.x) if best is self.first else best

    def is_worse_than_start(self, last: Round) -> bool:
        """Whether the start is feasible and has a lower merit than this round."""
        start, rank = self._measure(self.first, Equations.of(self.first.rows)), self._measure(last, always=True)
        return start.violation == 0 and start.merit < rank.merit

    def _is_cut_off(self, some: Round) -> bool:
        """Whether one tangent shows that x is infeasible, which is cheaper than measuring its violation."""
        x = some.solution.x
        for function in self.constraints.structure.sublevels.values():
            values = function.values(point := self.space.flat(x))
            cuts = function.tangents(point, largest(flat_host(values), 1, 0.0))
            if cuts is not None and values.isfinite().all() and self._excess(norm_inf(cuts.distances(x)), x):
                return True
        return False

    def _excess(self, violation: float, x: ndarray) -> float:
        allowed = max(self.constraints.inner_tolerance.tol, _ROUNDING * self.space.data_eps * norm_inf(x))
        if math.isnan(violation):
            return math.inf
        return 0.0 if violation <= allowed else violation

    def _measure(self, some: Round, equations: Equations | None = None, always: bool = False) -> Rank:
        structure, x = self.constraints.structure, some.solution.x
        excess = self._excess(violation_of(structure, self.space.flat(x), self.constraints.inner_tolerance.tol), x)
        if excess and not always:
            return Rank(excess, math.inf)
        value, objective = structure.field.evaluate(self.space.flat(x))
        point = Point(x, flat_host(value), objective)
        if not point.is_inside:
            return Rank(math.inf, math.inf)
        return Rank(excess, self._merit(some.with_fitted_multipliers(equations, point.value), point))

    def _merit(self, some: Round, point: Point) -> float:
        """The objective. Without one, a bound on ⟨F(x), x - z⟩ over feasible z that are no larger than the start."""
        if point.objective is not None:
            return point.objective
        constraints, rows, x = self.constraints, some.rows, point.x
        residual, y = some.residual(point.value), admissible(rows.y, rows.lower, rows.upper)
        room = np.where(residual > 0, x - constraints.floor, constraints.ceiling - x)
        size = max(np.abs(constraints.start).sum(), 1.0)
        is_open = room > norm_inf(x)
        slacks = np.abs(y) @ np.abs(active_bounds(y, rows.lower, rows.upper) - rows.A @ x)
        return float(slacks + np.abs(residual[~is_open]) @ room[~is_open] + size * norm_inf(residual[is_open]))


def _moved(last: Round, x: ndarray) -> Round:
    return Round(replace(last.solution, x=x), last.rows)
