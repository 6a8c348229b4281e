"""Where each player of a game can move while the others stay at x."""

from __future__ import annotations

import numpy as np
import piqp
import scipy.sparse as sp
from numpy import ndarray

from torchfp.evidence.active import sum_row
from torchfp.evidence.tolerances import CHEAP_SIZE, FAR, MOST_ENTRIES, NEAR, NOISE
from torchfp.inputs.tensors import flat_host, to_host
from torchfp.linalg.arrays import inverse, norm_inf, scale_rows, sparse_stack
from torchfp.operators import Box, Cuts, Operator, RowBlock, Simplex
from torchfp.operators.cuts import largest, row_norms
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet, MappedSet
from torchfp.structure.reading import Structure


class FeasibleMoves:
    """Each player's feasible moves d from x: bounds, rows that each hold one player's variables, and their own sets.

    A curved constraint counts only by its tangents, so a move may have to be shortened. What x itself violates is
    relaxed, so d = 0 is always feasible.
    """

    def __init__(self, structure: Structure, x: ndarray, owners: ndarray) -> None:
        self.structure, self.x, self.owners = structure, x, owners
        self.floor, self.ceiling = flat_host(structure.bounds.floor) - x, flat_host(structure.bounds.ceiling) - x
        self.own_sets = [source for source, leaf in structure.sets.items() if self._is_own(leaf)]
        self.shared: set[int] = set()  # sources
        self._parts: list[Cuts] = []
        for source, leaf in enumerate(structure.leaves):
            if (cuts := self._rows_of(source)) is not None:
                self._add(cuts)
            if self._is_shared(source, leaf, cuts):
                self.shared.add(source)
        self.floor, self.ceiling = np.minimum(self.floor, 0.0), np.maximum(self.ceiling, 0.0)

    def nearest(self, move: ndarray) -> ndarray:
        """The projection of a move on the feasible moves, for all players at once."""
        move = self._on_rows(move) if self._parts else np.clip(move, self.floor, self.ceiling)
        for source in self.own_sets:
            move = flat_host(self.structure.project(source, self.structure.space.flat(self.x + move))) - self.x
        return np.clip(move, self.floor, self.ceiling)

    def _rows_of(self, source: int) -> Cuts | None:
        structure = self.structure
        leaf = structure.leaves[source]
        if type(leaf) is Simplex:
            return sum_row(structure, source)
        if isinstance(leaf, RowBlock) and leaf.entries.numel() <= MOST_ENTRIES:
            return leaf.members(np.arange(leaf.count))
        return self._tangents(source, self.x) if source in structure.sublevels else None

    def _tangents(self, source: int, x: ndarray) -> Cuts | None:
        function, point = self.structure.sublevels[source], self.structure.space.flat(x)
        limit = max(CHEAP_SIZE, MOST_ENTRIES // len(x))
        return function.tangents(point, largest(flat_host(function.values(point)), limit, -np.inf))

    def _add(self, cuts: Cuts) -> None:
        """Split each row into one for every player in it. A part with a single variable becomes a bound."""
        values, (rows, columns, entries) = cuts.A @ self.x, sp.find(cuts.A)
        is_equation = cuts.lower == cuts.upper
        lower = np.where(is_equation, 0.0, np.minimum(cuts.lower - values, 0.0))
        upper = np.where(is_equation, 0.0, np.maximum(cuts.upper - values, 0.0))
        pairs = rows.astype(np.int64) * len(self.x) + self.owners[columns]
        _, first, places, counts = np.unique(pairs, return_index=True, return_inverse=True, return_counts=True)
        is_bound = counts[places] == 1
        ends = np.array([lower, upper])[:, rows[is_bound]] / entries[is_bound]
        np.maximum.at(self.floor, columns[is_bound], ends.min(0))
        np.minimum.at(self.ceiling, columns[is_bound], ends.max(0))
        kept = np.flatnonzero((counts > 1) & (np.isfinite(lower) | np.isfinite(upper))[rows[first]])
        if len(kept):
            A, origins = sp.csr_array((entries, (places, columns)), (len(first), len(self.x)))[kept], rows[first[kept]]
            scales = inverse(row_norms(A))
            self._parts.append(Cuts(scale_rows(A, scales), lower[origins] * scales, upper[origins] * scales))

    def _on_rows(self, move: ndarray) -> ndarray:
        A, unit = sparse_stack([part.A for part in self._parts]), norm_inf(move) or 1.0
        lower, upper = (np.concatenate([getattr(part, side) for part in self._parts]) for side in ("lower", "upper"))
        equal, solver = lower == upper, piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = NOISE / FAR
        equations = (sp.csc_matrix(A[equal]), lower[equal] / unit)
        ranges = (sp.csc_matrix(A[~equal]), lower[~equal] / unit, upper[~equal] / unit)
        identity = sp.identity(len(move), format="csc")
        solver.setup(identity, -move / unit, *equations, *ranges, self.floor / unit, self.ceiling / unit)
        solver.solve()
        return np.nan_to_num(unit * np.array(solver.result.x))

    def _is_shared(self, source: int, leaf: Operator, cuts: Cuts | None) -> bool:
        if type(leaf) is Box or self._is_own(leaf):
            return False
        if source in self.structure.sublevels:  # a gradient may vanish at x
            bounds, x = self.structure.bounds, self.structure.space.flat(self.x)
            move = bounds.inward(x, NEAR * (norm_inf(self.x) or 1.0) * bounds.pattern())
            cuts = self._tangents(source, flat_host(bounds.short_of(x, move))) or cuts
        if cuts is None:
            return True
        rows, columns, _ = sp.find(cuts.A)
        some = np.zeros(len(cuts), dtype=np.int64)
        some[rows] = self.owners[columns]
        return bool((some[rows] != self.owners[columns]).any())

    def _is_own(self, leaf: Operator) -> bool:
        """Whether the leaf is a set on one player's variables, or a product of such sets."""
        owners, op = self.owners.reshape(self.structure.space.shape), leaf
        if isinstance(leaf, IndexedSet):
            owners, op = self.owners[to_host(leaf.index)], leaf.op
        elif isinstance(leaf, MappedSet):
            owners, op = self.owners[leaf.matrix()[0].indices], None  # type: ignore[assignment]
        return owners.size == 0 or not np.ptp(owners, axis=op.dim if isinstance(op, EachSet) else None).any()
