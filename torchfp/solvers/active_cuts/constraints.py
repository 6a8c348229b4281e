"""The problem's operators, sorted by how the solver uses them: bounds, sets, and sources of cuts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.distributed import Sharded
from torchfp.operators import Ball, Box, ConvexSet, Cuts, Family, Operator, RowBlock, Simplex, Sublevel
from torchfp.operators.base import worst
from torchfp.operators.compositions import Composition
from torchfp.operators.nearness import is_black_box, is_really_near
from torchfp.problems import Problem
from torchfp.solvers.active_cuts.balls import BallCuts
from torchfp.solvers.active_cuts.cutters import CutterCuts
from torchfp.solvers.active_cuts.field import Space
from torchfp.solvers.active_cuts.sublevels import SublevelCuts
from torchfp.solvers.active_cuts.subproblem import HostSet, Solution
from torchfp.solvers.active_cuts.working_set import NO_KEY, WorkingSet
from torchfp.tensors import flat_host, single_number

NEAR = 2.0  # rows within this many times the violation of x count as near
_DENSE_CUT_ENTRIES = 2**24  # bounds the memory of one round's cuts


class MemberMultipliers(NamedTuple):
    """The multipliers of a family: the keys of the members that have one, and their values."""

    keys: Tensor
    values: Tensor


class Constraints:
    def __init__(self, problem: Problem, space: Space, size: int) -> None:
        self.problem, self.space, self.size = problem, space, size
        self.leaves = list(problem.operator.leaves())
        self.owners = [i for i, constraint in enumerate(problem.constraints) for _ in constraint.leaves()]
        self.floor, self.ceiling = np.full(size, -np.inf), np.full(size, np.inf)
        self.floor_sources, self.ceiling_sources = np.zeros(size, np.int32), np.zeros(size, np.int32)
        self.total: float | None = None
        self.sets: list[HostSet] = []
        self.curved: dict[int, SublevelCuts | CutterCuts | BallCuts] = {}
        self.scanned: dict[int, Operator] = {}
        self.fixed_rows: list[WorkingSet] = []
        for source, leaf in enumerate(self.leaves):
            self._sort(source, leaf)
        self.holds_all_rows = not (self.scanned or self.curved)

    def _sort(self, source: int, leaf: Operator) -> None:
        if type(leaf) is Box:
            like = self.space.tensor(self.floor, torch.float64)
            self._bound(source, *(flat_host(bound.expand(like.shape)) for bound in leaf.bounds(like)))
        elif type(leaf) is Simplex:
            self.total = single_number(leaf.total, "total").item()
            self._bound(source, np.zeros(self.size), np.full(self.size, np.inf))
            total = np.array([self.total])
            self.fixed_rows.append(WorkingSet.of(Cuts(np.ones((1, self.size)), total, total), source))
        elif type(leaf) is Ball and 0 < single_number(leaf.radius, "radius") < np.inf:
            self.curved[source] = BallCuts(leaf, self.space)
        elif isinstance(leaf, ConvexSet):
            self.sets.append(HostSet(leaf, source, self.space))
        elif isinstance(leaf, Sublevel):
            self.curved[source] = SublevelCuts(leaf, self.space)
        elif is_black_box(leaf):
            self.curved[source] = CutterCuts(leaf, self.space)
        elif isinstance(leaf, RowBlock) and self._is_small(leaf):
            self.fixed_rows.append(WorkingSet.of(leaf.members(np.arange(leaf.count)), source, pinned=True))
        else:
            self.scanned[source] = leaf

    def _is_small(self, block: RowBlock) -> bool:
        """Whether selecting among the rows would cost more than holding them all."""
        if block.count * self.size <= 20_000 or 10 * block.count <= self.size:
            return True
        if self.size <= 300 or block.count > 4 * self.size + 2000:
            return False
        sample = block.entries[:: max(1, block.count // 16)]
        return block.is_sparse or 10 * torch.count_nonzero(sample).item() < sample.numel()

    def _bound(self, source: int, lower: ndarray, upper: ndarray) -> None:
        self.floor_sources[lower > self.floor], self.ceiling_sources[upper < self.ceiling] = source, source
        self.floor, self.ceiling = np.maximum(self.floor, lower), np.minimum(self.ceiling, upper)

    def begin(self, x: ndarray) -> None:
        for curved in self.curved.values():
            if isinstance(curved, SublevelCuts):
                curved.begin([x, self.interior_point(x)])

    def is_polyhedral(self, source: int) -> bool:
        """Whether the leaf's cuts are its own members, of which only finitely many matter."""
        leaf = self.leaves[source]
        return type(leaf) in (Box, Simplex) or type(leaf).members is not Operator.members

    def violation(self, x: ndarray) -> float:
        """Measured by the operators themselves, on the user's data."""
        return worst(leaf.violation(self.space.argument(leaf, x)) for leaf in self.leaves)

    def are_really_near(self, x: ndarray, tol: float) -> bool:
        def confine(point: Tensor) -> Tensor:
            return self.space.tensor(self.inside_bounds(flat_host(point)))

        return is_really_near(self.problem.operator, self.space.tensor(x), tol, confine)

    def held_by_bounds(self, x: ndarray, field: ndarray) -> ndarray:
        """Where x sits on the bound that the field pushes it against."""
        return np.where(field > 0, x <= self.floor, x >= self.ceiling)

    def inside_bounds(self, x: ndarray) -> ndarray:
        """x moved so that every Box and Simplex holds exactly."""
        x = np.minimum(np.maximum(x, self.floor), self.ceiling)
        if self.total is None:
            return x
        for _ in range(2):
            missing = self.total - x.sum()
            # Sharing in proportion to x keeps zeros at zero, and small positive entries positive.
            room = x - self.floor if missing < 0 else np.minimum(self.ceiling - x, x - self.floor)
            if room.sum() < abs(missing):
                room = x - self.floor if missing < 0 else np.minimum(self.ceiling - x, missing)
            if room.sum() > 0:
                x = np.clip(x + missing * (room / room.sum()), self.floor, self.ceiling)
        return x

    def interior_point(self, x: ndarray) -> ndarray:
        """A point well inside the bounds, for functions that are undefined on them."""
        step = (np.abs(x).max() or 1.0) * np.random.default_rng(0).uniform(0.5, 1.0, self.size)
        low = np.where(np.isfinite(self.floor), self.floor, np.minimum(x, self.ceiling - 2 * step))
        high = np.minimum(self.ceiling, np.maximum(x, low) + 2 * step)
        return self.inside_bounds((low + high) / 2)

    def scan(self, source: int, x: ndarray, threshold: float, known: ndarray) -> Cuts:
        """The constraints of one leaf that should join the working set, whose keys there are `known`."""
        leaf, limit = self.scanned[source], max(self.size, 50)
        point = self.space.argument(leaf, x)
        if isinstance(leaf, RowBlock) or (isinstance(leaf, Sharded) and leaf.holds_rows):
            if not leaf.is_sparse:
                limit = min(limit, max(300, self.size // 3), max(100, _DENSE_CUT_ENTRIES // self.size))
            worst_row = leaf.violation(point)
            if worst_row <= threshold:
                return Cuts.none(self.size)
            if worst_row < np.inf:  # x will move about that far, so rows that near would be the next rounds' cuts
                return leaf.nearby(point, NEAR * worst_row, limit, known)
        cuts = leaf.cuts(point, limit, threshold)
        if self.is_polyhedral(source) and cuts.keys is not None and (seen := np.isin(cuts.keys, known)).any():
            return cuts[np.flatnonzero(~seen)]
        return cuts

    def multipliers(self, rows: WorkingSet, solution: Solution) -> list[Any]:
        """One entry for each of the problem's constraints; for a composition, a list over its leaves."""
        by_leaf = [self._multipliers_of(source, rows, solution) for source in range(len(self.leaves))]
        grouped = []
        for position, constraint in enumerate(self.problem.constraints):
            own = [value for value, owner in zip(by_leaf, self.owners, strict=True) if owner == position]
            grouped.append(own if isinstance(constraint, Composition) else own[0])
        return grouped

    def _multipliers_of(self, source: int, rows: WorkingSet, solution: Solution) -> Any:
        leaf, (keys, values) = self.leaves[source], rows.multipliers_of(source)

        def tensor(array: ndarray) -> Tensor:
            return torch.from_numpy(array).to(self.space.device, self.space.dtype)

        if isinstance(leaf, RowBlock):
            return tensor(np.bincount(keys, values, minlength=leaf.count).astype(float))
        if isinstance(curved := self.curved.get(source), SublevelCuts):
            shape = curved.shape
            return tensor(np.bincount(keys, values, minlength=int(np.prod(shape))).astype(float)).reshape(shape)
        if source in self.scanned and (isinstance(leaf, Family) or self.is_polyhedral(source)) and NO_KEY not in keys:
            return MemberMultipliers(torch.from_numpy(keys[values != 0]), tensor(values[values != 0]))
        bound_y = solution.bound_y
        normal = rows.A.T @ (rows.y * (rows.sources == source))
        normal += bound_y * (np.where(bound_y > 0, self.ceiling_sources, self.floor_sources) == source)
        normal += sum(own for own, member in zip(solution.normals, self.sets, strict=True) if member.source == source)
        return self.space.tensor(normal)
