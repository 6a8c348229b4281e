"""The problem's operators, sorted by how the solver uses them: bounds, sets, and sources of cuts."""

from __future__ import annotations

import numpy as np
import torch
from numpy import ndarray

from torchfp.distributed import Sharded
from torchfp.evidence.active import sum_row
from torchfp.evidence.feasibility import is_black_box
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import EPS, SAMPLED_ROWS, SPARSE_BELOW, active_bounds, norm_inf
from torchfp.operators import Box, Cuts, Operator, RowBlock
from torchfp.solvers.active_cuts.constraints.balls import BallCuts
from torchfp.solvers.active_cuts.constraints.cutters import CutterCuts
from torchfp.solvers.active_cuts.constraints.sublevels import FEWEST_CUTS, SublevelCuts
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.solvers.active_cuts.inner.choice import FEW_ROWS, SMALL_SIZE
from torchfp.solvers.active_cuts.inner.subproblem import SLACK_ROUNDING, Solution
from torchfp.solvers.active_cuts.inner_tolerance import InnerTolerance
from torchfp.solvers.base import Request
from torchfp.structure.reading import Structure

NEAR = 2.0  # rows within this many times the violation of x count as near
_SMALL_ENTRIES = 20_000  # a block this small is held faster than it is scanned
_SPREAD_ENTRIES = 5000  # in the rows that a scan takes from all violated ones, which cost a round next to nothing
_WHOLE_ENTRIES = 10**5  # the same for a sparse block of a linear program, or of a small quadratic one
_LIFTED_ENTRIES = 10**6  # the same with epigraph variables, each of which has an active row
_ROWS_A_VARIABLE, _SPARE_ROWS = 4, 2000  # with fewer sparse rows than this, most will be needed anyway
_DENSE_CUT_SHARE = 1 / 3  # of the variables: more dense cuts at once would mostly be dropped again
_DENSE_CUT_ENTRIES, _FEWEST_DENSE_CUTS = 2**24, 100  # bound the memory of one round's cuts


class Constraints:
    """The leaves by their use.

    Attributes:
        floor, ceiling: The bounds on x. `total` is its sum if there is a Simplex.
        fixed_rows: The rows that are always in the working set.
        scanned: The leaves that are searched for violated cuts in each round.
        curved: The leaves that give tangents and curvature.
    """

    def __init__(self, structure: Structure, x0: ndarray, request: Request) -> None:
        self.structure, self.space, self.size = structure, structure.space, len(x0)
        self.leaves, self.is_polyhedral = structure.leaves, structure.is_polyhedral
        self.floor, self.ceiling = flat_host(structure.bounds.floor), flat_host(structure.bounds.ceiling)
        self.total = next(iter(structure.bounds.totals.values()), None)
        self.start = self.inside_bounds(x0)
        self.inner_tolerance = InnerTolerance(request.tol, self.space.eps)
        self.curved: dict[int, SublevelCuts | CutterCuts | BallCuts] = {}
        self.scanned: dict[int, Operator] = {}
        self.fixed_rows: list[WorkingSet] = []
        for source, leaf in enumerate(self.leaves):
            if source in structure.bounds.totals:
                self.fixed_rows.append(WorkingSet.of(sum_row(structure, source), source))
            elif source in structure.balls:
                center, radius = structure.balls[source]
                self.curved[source] = BallCuts(flat_host(center), radius)
            elif source in structure.sublevels:
                starts = [self.start, self.interior_point(self.start)]
                self.curved[source] = SublevelCuts(structure, source, starts, request)
            elif is_black_box(leaf):
                self.curved[source] = CutterCuts(leaf, self.space, self.inner_tolerance)
            elif isinstance(leaf, RowBlock) and self._is_small(leaf):
                self.fixed_rows.append(WorkingSet.of(structure.whole_block(source), source, pinned=True))
            elif type(leaf) is not Box and source not in structure.sets:
                self.scanned[source] = leaf
        self.holds_all_rows = not (self.scanned or self.curved)

    def _is_small(self, block: RowBlock) -> bool:
        """Whether selecting among the rows would cost more than holding them all."""
        field = self.structure.field
        if block.count * self.size <= _SMALL_ENTRIES or block.count <= FEW_ROWS * self.size:
            return True
        is_quick = field.is_constant or (field.is_affine and field.is_gradient and self.size <= SMALL_SIZE)
        if block.is_sparse and block.entries.numel() <= _WHOLE_ENTRIES and is_quick:
            return True
        if block.count > _ROWS_A_VARIABLE * self.size + (_SPARE_ROWS if self.size > SMALL_SIZE else 0):
            return False
        is_lifted = self.structure.given is not self.structure
        if is_lifted and block.count * self.size <= _LIFTED_ENTRIES:
            return True
        sample = block.entries[:: max(1, block.count // SAMPLED_ROWS)]
        return block.is_sparse or torch.count_nonzero(sample).item() < SPARSE_BELOW * sample.numel()

    @property
    def sublevels(self) -> list[SublevelCuts]:
        return [curved for curved in self.curved.values() if isinstance(curved, SublevelCuts)]

    def held_by_bounds(self, x: ndarray, field: ndarray) -> ndarray:
        """A mask of the entries of x that lie on a bound, with the negative field pointing out of it."""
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

    def moved(self, center: ndarray, move: Solution) -> ndarray:
        """center + move, with each entry exactly on its bound if it has a multiplier and is within rounding of it."""
        x = center + move.x
        if self.structure.bounds.exist:
            pressed = active_bounds(move.bound_y, self.floor, self.ceiling)
            is_near = np.abs(x - pressed) <= 2 * SLACK_ROUNDING * self.inner_tolerance.length(move.x)
            x = np.where((move.bound_y != 0) & is_near, pressed, x)
        return self.inside_bounds(x)

    def interior_point(self, x: ndarray) -> ndarray:
        """A point well inside the bounds, for functions that are undefined on them."""
        shares = np.random.default_rng(0).uniform(0.5, 1.0, self.size)
        step = np.maximum(min(norm_inf(x), 1.0) or 1.0, EPS**0.5 * np.abs(x)) * shares
        low = np.where(np.isfinite(self.floor), self.floor, np.minimum(x, self.ceiling - 2 * step))
        high = np.minimum(self.ceiling, np.maximum(x, low) + 2 * step)
        return self.inside_bounds((low + high) / 2)

    def scan(self, source: int, x: ndarray, threshold: float, known: ndarray) -> Cuts:
        """The constraints of one leaf that should join the working set, whose keys there are `known`."""
        leaf, limit = self.scanned[source], max(self.size, FEWEST_CUTS)
        if isinstance(leaf, RowBlock) or (isinstance(leaf, Sharded) and leaf.holds_rows):
            if not leaf.is_sparse:
                useful = max(SMALL_SIZE, int(_DENSE_CUT_SHARE * self.size))
                limit = min(limit, useful, max(_FEWEST_DENSE_CUTS, _DENSE_CUT_ENTRIES // self.size))
            point = self.space.flat(x).reshape(self.space.shape)
            worst_row = leaf.violation(point)
            if worst_row <= threshold:
                return Cuts.none(self.size)
            if worst_row < np.inf:  # x will move about that far, so rows that near would be the next rounds' cuts
                if isinstance(leaf, RowBlock):
                    spread = max(_SPREAD_ENTRIES // self.size - limit, 0)
                    return leaf.nearby(point, NEAR * worst_row, limit, known, spread)
                return leaf.nearby(point, NEAR * worst_row, limit, known)
        cuts = self.space.ask(leaf, lambda point: leaf.cuts(point, limit, threshold), x)
        if self.is_polyhedral(source) and cuts.keys is not None and (seen := np.isin(cuts.keys, known)).any():
            return cuts[np.flatnonzero(~seen)]
        return cuts
