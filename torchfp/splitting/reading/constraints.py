"""A problem's constraints as a region and terms, and the terms' dual variables as the constraints' multipliers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp.distributed.sharded import Sharded
from torchfp.kernels.products import Matrix
from torchfp.operators import Box, ConvexSet, Operator, RowBlock, Simplex
from torchfp.operators.compositions import Composition
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet
from torchfp.operators.pieces import Piece, units_of
from torchfp.problems import Problem
from torchfp.splitting.composite import Unreadable
from torchfp.splitting.maps import Bordered, Map, Picking, Spread, Stored
from torchfp.splitting.reading.reader import Reader
from torchfp.splitting.region import Part, Region
from torchfp.splitting.terms import Entrywise, Function, InSet, Term
from torchfp.structure.space import Space, runs_user_code
from torchfp.utils.devices import moved

_MOST_SUMMED = 2**22  # entries of a dense block of equations that are searched for sums over simplices


class OfPiece(NamedTuple):
    """The multiplier of a whole On or Each, as the user states it. The piece need not be lowered to a matrix for it."""

    value: Tensor


def leaves_of(problem: Problem) -> list[tuple[int, Operator]]:
    """The problem's leaves, each after the position of its constraint. A set on an affine function of x
    stays a piece.
    """
    return [
        (owner, leaf)
        for owner, constraint in enumerate(problem.constraints)
        for unit in units_of(constraint)
        for leaf in ([unit] if _is_mapped_set(unit) or isinstance(unit, Sharded) else unit.leaves())
    ]


class ReadConstraints:
    """The `region`, and the `terms` for what does not fit in it. `sources` has the leaves behind each term."""

    def __init__(self, problem: Problem, leaves: Sequence[tuple[int, Operator]], reader: Reader) -> None:
        self.problem, self.reader, self.space, self.bounds = problem, reader, reader.space, reader.bounds
        self.owners, self.leaves = [owner for owner, _ in leaves], [leaf for _, leaf in leaves]
        self.region = Region(self.bounds.floor, self.bounds.ceiling)
        self.terms: list[Term] = []
        self.sources: list[list[int]] = []
        self.parts: dict[int, Part] = {}
        self._is_taken = torch.zeros_like(self.bounds.floor, dtype=torch.bool)
        self.shards = [source for source, leaf in enumerate(self.leaves) if isinstance(leaf, Sharded)]
        for source, leaf in enumerate(self.leaves):
            if type(leaf) is not Box and source not in self.shards:
                self._read(source, leaf)
        if self.shards:
            self._read_shards()

    def multipliers(self, duals: Sequence[Tensor], residual: Tensor, x: Tensor) -> list[Any]:
        """The multipliers as `Result` has them. `residual` is the Lagrangian's gradient without the
        region's normals.
        """
        space, bounds, entries = self.space, self.bounds, dict[int, Any]()
        normal_cone = -residual
        for source, part in self.parts.items():
            own = normal_cone[part.index]
            level = own.amax(1, keepdim=True) if part.totals is not None else own
            normal_cone = normal_cone.index_copy(0, part.index.flatten(), (own - level).flatten())
            normal = Picking(part.index.flatten(), space.size).rmatvec(level.expand_as(own).flatten())
            entries[source] = level[:, 0] if isinstance(self.leaves[source], RowBlock) else normal
        is_active = (x - bounds.ceiling.where(normal_cone > 0, bounds.floor)).abs() <= x.abs().max() * math.sqrt(
            space.data_eps
        )
        for term, sources, y in zip(self.terms, self.sources, duals, strict=True):
            if term.is_spread:
                entries |= self._of_shards(y)
            else:
                entries[sources[0]] = y if isinstance(self.leaves[sources[0]], RowBlock | Piece) else term.K.rmatvec(y)
        bound_sources = bounds.ceiling_sources.where(normal_cone > 0, bounds.floor_sources)
        grouped: list[list[Any]] = [[] for _ in self.problem.constraints]
        for source, (owner, leaf) in enumerate(zip(self.owners, self.leaves, strict=True)):
            entry = entries.get(source, 0.0)
            entry = (
                entry + normal_cone * (is_active & (bound_sources == source)) if type(leaf) in (Box, Simplex) else entry
            )
            if isinstance(leaf, Piece):
                entry = OfPiece(leaf.view.oriented(entry.to(space.dtype)))
            elif not isinstance(leaf, Sharded):
                entry = entry.to(space.dtype) if isinstance(leaf, RowBlock) else space.shaped(entry)
            grouped[owner].append(entry)
        pairs = zip(self.problem.constraints, grouped, strict=True)
        return [
            own if isinstance(constraint, Composition) and not _is_mapped_set(constraint) else own[0]
            for constraint, own in pairs
        ]

    def _read(self, source: int, leaf: Operator) -> None:
        space, everything = self.space, torch.arange(self.space.size, device=self.space.device)
        if isinstance(leaf, Piece):
            self._add(self._of_piece(leaf), source)
        elif type(leaf) is Simplex:
            total = self.region.floor.new_full((1,), self.bounds.totals[source])
            if not self._takes_simplices(source, everything[None], total):
                self._add(Entrywise(Stored(Matrix(total.new_ones(1, space.size))), total, total), source)
        elif isinstance(leaf, RowBlock):
            lower, upper = self._sides(leaf)
            index = _summed_entries(leaf) if lower.equal(upper) else None
            if index is None or not self._takes_simplices(source, index, upper):
                self._add(Entrywise(_map_of(leaf), lower, upper), source)
        elif isinstance(leaf, ConvexSet):
            index, op = (
                (leaf.index, leaf.op) if isinstance(leaf, IndexedSet) else (everything.reshape(space.shape), leaf)
            )
            project, flat = self._projection(op), index.flatten()
            is_bounded = (self.region.floor > -math.inf) | (self.region.ceiling < math.inf)
            if (is_bounded | self._is_taken)[flat].any():
                self._add(
                    _in_set(
                        Picking(flat, space.size),
                        torch.zeros_like(self.region.floor[flat]),
                        op,
                        project,
                        tuple(index.shape),
                    ),
                    source,
                )
            else:
                self._take(source, Part(index, project))
        else:
            raise Unreadable(
                f"constraints[{self.owners[source]}] holds a {type(leaf).__name__}, which has no projection"
            )

    def _of_piece(self, piece: Piece) -> Term:
        view, op = piece.view, piece.inner
        assert isinstance(op, ConvexSet)
        K, offset = self.reader.part(view)
        if type(op) is not Box:
            return _in_set(K, offset, op, self._projection(op), view.shape)
        sides = (moved(bound, offset.device) for bound in (op.lower, op.upper))
        lower, upper = (
            (each if each.numel() == view.size else each.expand(view.shape)).flatten().to(offset) for each in sides
        )
        return Entrywise(K, lower.detach() - offset, upper.detach() - offset)

    def _read_shards(self) -> None:
        """Add the rows of all shards as one term, so that an iteration takes one reduction."""
        shards: list[Any] = [self.leaves[source] for source in self.shards]
        if not all(shard.holds_rows for shard in shards):
            raise Unreadable("a Sharded holds more than rows")
        blocks = [block for shard in shards for block in shard.local.leaves()]
        K = Spread([_map_of(block) for block in blocks], self.space.size, shards[0])
        sides = zip(*map(self._sides, blocks), (self.region.floor[:0],) * 2, strict=True)
        term = Entrywise(K, *map(torch.cat, sides))
        term.is_spread = True
        self._add(term, *self.shards)

    def _of_shards(self, y: Tensor) -> dict[int, Any]:
        shards: list[Any] = [self.leaves[source] for source in self.shards]
        counts = [block.count for shard in shards for block in shard.local.leaves()]
        pieces, entries = iter(y.to(self.space.dtype).split(counts) if counts else ()), {}
        for source, shard in zip(self.shards, shards, strict=True):
            own = [next(pieces) for _ in shard.local.leaves()]
            entries[source] = own if isinstance(shard.local, Composition) else own[0]
        return entries

    def _takes_simplices(self, source: int, index: Tensor, totals: Tensor) -> bool:
        floor, ceiling = self.region.floor[index], self.region.ceiling[index]
        fits = ((floor == 0) & (ceiling >= totals[:, None]) & ~self._is_taken[index]).all() and (totals >= 0).all()
        if fits:
            self._take(source, Part.of_simplices(index, totals))
        return bool(fits)

    def _take(self, source: int, part: Part) -> None:
        self._is_taken[part.index] = True
        self.parts[source] = part
        self.region.add(part)

    def _add(self, term: Term, *sources: int) -> None:
        self.terms.append(term)
        self.sources.append(list(sources))

    def _sides(self, block: RowBlock) -> tuple[Tensor, Tensor]:
        lower, upper = (self.space.flat(moved(each, self.space.device).expand(block.count)) for each in block.bounds())
        return lower, upper

    def _projection(self, op: ConvexSet) -> Function:
        if not runs_user_code(op):
            return lambda y: op(y).detach().to(y.dtype)
        spaces: dict[torch.Size, Space] = {}

        def project(y: Tensor) -> Tensor:
            space = spaces.setdefault(y.shape, Space(y.to(self.space.dtype), self.space.precision))
            return space.call(op, y).detach().to(y.dtype)

        return project


def _is_mapped_set(unit: Operator) -> bool:
    return isinstance(unit, Piece) and unit.view.index is None and isinstance(unit.inner, ConvexSet)


def _in_set(K: Map, offset: Tensor, op: ConvexSet, project: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> Term:
    width = shape[-1] if isinstance(op, EachSet) and op.dim == -1 else math.prod(shape)
    return InSet(K, offset, lambda u: project(u.reshape(shape)).reshape(-1), width)


def _map_of(block: RowBlock) -> Map:
    return Stored(Matrix(block.A.detach())) if block.shape[0] == block.width else Bordered(block)


def _summed_entries(block: RowBlock) -> Tensor | None:
    """The columns of each row, if the rows are sums over disjoint groups of one size. Otherwise None."""
    A = block.A.detach()
    if (
        not block.count
        or block.shape[0] != block.width
        or block.entries.numel() > (block.width if block.is_sparse else _MOST_SUMMED)
    ):
        return None
    if block.is_sparse:
        columns, values, lengths = block.indices.long(), block.entries, block.indptr.diff()
    else:
        columns, values, lengths = A.nonzero()[:, 1], A[A != 0], (A != 0).sum(1)
    is_even = len(columns) and (lengths == lengths[0]).all() and (values == 1).all() and columns.bincount().max() == 1
    return columns.reshape(block.count, -1) if is_even else None
