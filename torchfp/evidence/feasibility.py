"""The primal residual (rule 1), as the operators themselves measure it on the user's data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfp.distributed.leading import is_leading
from torchfp.distributed.sharded import Sharded, shards_of
from torchfp.evidence.findings import Evidence, Residuals
from torchfp.evidence.tolerances import MOST_ENTRIES, NEAR, NOISE, ROOM, ROUNDING, STEPS
from torchfp.inputs.tensors import flat_host, norm, to_host
from torchfp.linalg.arrays import dense, entries_of, excess, inverse, norm_inf, unit_rows
from torchfp.operators import ConvexSet, Operator, RowBlock, Sublevel
from torchfp.operators.base import worst
from torchfp.operators.cuts import Cuts, largest
from torchfp.operators.pieces import Piece, matrix_free_leaves, units_of
from torchfp.operators.sets import Box
from torchfp.problems import Problem
from torchfp.structure.domain import excusing
from torchfp.structure.reading import Structure
from torchfp.structure.space import Space
from torchfp.structure.sublevel import SublevelFunction
from torchfp.trace.operations import Degree
from torchfp.utils.devices import widest_dtype

_OVERSHOOT = 1.5  # a step beyond the cut ends inside the set, where the cutter stops moving


def primal_residuals(structure: Structure, x: Tensor, tol: float) -> tuple[float, float]:
    """The largest distance to a constraint, and the larger of that and each row's `relative_miss`.

    A distance alone would let one large coefficient hide a row's violation.
    """
    violation = violation_of(structure, x, tol)
    leaves = linear_leaves(structure) if 0 < violation <= tol else []
    return violation, max(
        violation,
        *(relative_miss(violated_rows(leaf, structure.space, x), structure.space, x, tol) for leaf in leaves),
        0.0,
    )


def violated_rows(leaf: Operator, space: Space, x: Tensor) -> Cuts:
    limit = count_rows(leaf) or len(x)
    return space.ask(leaf, lambda shaped: leaf.cuts(shaped, limit, 0.0), x)


@np.errstate(all="ignore")
def relative_miss(rows: Cuts, space: Space, x: Tensor, tol: float, unit: float = 0.0) -> float:
    """The largest violation of the rows at the flat x, each relative to |a|ᵀ|x| + |b|.

    That scale has a floor: the row's length if all its coefficients were its smallest, times `unit` or min(‖x‖∞, 1).
    """
    point = flat_host(x)
    values, count = rows.A @ point, len(rows)
    owners, columns, sizes = entries_of(rows.A)
    sizes, misses = np.abs(sizes), np.abs(excess(values, rows.lower, rows.upper))
    counts, terms = np.bincount(owners, minlength=count), np.bincount(owners, sizes * np.abs(point[columns]), count)
    least, lengths = inverse(np.sqrt(np.bincount(owners, sizes**-2.0, count))), np.sqrt(counts)
    bare = np.abs(np.clip(values, rows.lower, rows.upper)) + (unit or min(norm_inf(point), 1.0)) * least * lengths
    # Two huge terms that cancel are no scale: the row must also hold if all its coefficients were its median.
    needed = (misses - ROOM * (ROUNDING + space.data_eps) * terms - tol * bare) / (ROOM * tol * lengths)
    is_inflated = 2 * np.bincount(owners, sizes >= needed[owners], count) <= counts
    return norm_inf(misses * inverse(bare + terms * ~is_inflated))


def largest_row_miss(
    operator: Operator, space: Space, x: Tensor, tol: float, stored: Collection[Operator] = (), unit: float = 0.0
) -> float:
    """The largest `relative_miss` of all rows, on all ranks. `stored` are those On and Each whose matrix is built."""

    def rows_of(own: Operator) -> Iterable[Cuts]:
        if isinstance(own, Piece) and own.view.index is None and own not in stored:
            return _most_violated(own, space, x, tol)
        leaves = own.local.leaves() if isinstance(own, Sharded) and not is_leading() else own.leaves()
        return (violated_rows(leaf, space, x) for leaf in leaves if count_rows(leaf))

    misses = (relative_miss(rows, space, x, tol, unit) for own in units_of(operator) for rows in rows_of(own))
    miss, shards = max(misses, default=0.0), shards_of(operator)
    return shards[0].team.largest(miss) if shards and not is_leading() else miss


def count_rows(leaf: Operator) -> int:
    """The number of rows of a row block, or of a `Sharded` of those; 0 for any other leaf."""
    if isinstance(leaf, Sharded):
        return leaf.census.rows or 0
    return leaf.count if isinstance(leaf, RowBlock) else 0


def _most_violated(piece: Piece, space: Space, x: Tensor, tol: float) -> Iterator[Cuts]:
    """The rows on an affine part of x that miss by most in the units of that part, at one product each.

    A bound that holds there within `tol` is left out, since no coefficient hides anything in it.
    """
    view, (inner, *_) = piece.view, piece.inner.leaves()
    part, limit = view(x.reshape(space.shape)), 1 + MOST_ENTRIES // max(view.size, space.size)
    if type(inner) is Box:
        lower, upper = (flat_host(bound.expand(part.shape)) for bound in inner.bounds(part))
        own = largest(np.abs(excess(flat_host(part), lower, upper)), limit, tol)
        rows = Cuts(unit_rows(own, view.size), lower[own], upper[own])
    else:
        rows = inner.cuts(part, limit) if isinstance(inner, RowBlock) else Cuts.none(view.size)
    if len(rows):
        A, offset = view.pulled_back(space.flat(dense(rows.A)).reshape(len(rows), -1)), rows.A @ flat_host(view.offset)
        yield Cuts(to_host(A).astype(float), rows.lower - offset, rows.upper - offset)


def linear_leaves(structure: Structure) -> list[Operator]:
    affine = [s for s, own in structure.sublevels.items() if own.formula and own.formula.degree == Degree.AFFINE]
    return [
        leaf
        for source, leaf in enumerate(structure.leaves)
        if (source in affine or type(leaf).members is not Operator.members) and source not in structure.epigraphs
    ]


def violation_of(structure: Structure, x: Tensor, tol: float, as_rows: Collection[int] = ()) -> float:
    """The largest distance from the flat x to a constraint; infinite outside a constraint's domain.

    `as_rows` are the sources of affine Sublevels that were measured as rows. Of those, only the largest entry is
    differentiated.
    """
    space, bounds = structure.space, structure.bounds

    def confine(point: Tensor) -> Tensor:
        return bounds.clip(space.flat(point)).reshape(point.shape).to(point.dtype)

    with excusing():
        leaves = [leaf for source, leaf in enumerate(structure.leaves) if source not in as_rows]
        misses = [space.ask(leaf, leaf.violation, x) for leaf in leaves]
        missed = itertools.compress(leaves, misses)
        violation = worst([*misses, *(_of_largest(structure.sublevels[source], x) for source in as_rows)])
        estimated = filter(_is_estimated, missed) if violation <= tol else ()
        is_near = all(
            space.ask(leaf, partial(_is_near_its_set, leaf, tol=tol, confine=confine), x) for leaf in estimated
        )
        return violation if is_near else ROOM * tol
    return math.inf


def _of_largest(function: SublevelFunction, x: Tensor) -> float:
    """The distance from x to the tangent of c's largest entry."""
    value, entry = function.values(x).max(0)
    cuts = function.tangents(x, entry.numpy(force=True)[None]) if value > 0 else None
    if cuts:
        return norm_inf(cuts.distances(flat_host(x)))
    return 0.0 if value <= 0 else math.inf


def feasibility_of(problem: Problem, x: Tensor, tol: float) -> Evidence:
    """The evidence for a `Feasibility` problem, cheap enough for every iteration."""
    violation = problem.violation(x)
    estimated = filter(_is_estimated, matrix_free_leaves(problem.operator)) if violation <= tol else ()
    is_near = all(_is_near_its_set(leaf, x, tol, lambda point: point) for leaf in estimated)
    if not (is_near and 0 < violation <= tol):
        return Evidence(violation if is_near else ROOM * tol, 0.0, tol)
    space = Space(x, widest_dtype(x.device))
    primal = max(violation, largest_row_miss(problem.operator, space, space.flat(x), tol, unit=1.0))
    return Evidence(violation, 0.0, tol, residuals=Residuals(primal, 0.0, 0.0))


def is_black_box(leaf: Operator) -> bool:
    """Whether the leaf is a cutter that offers nothing but its value."""
    return type(leaf).cuts is Operator.cuts and not isinstance(leaf, ConvexSet)


def _is_estimated(leaf: Operator) -> bool:
    """Whether the leaf's violation, c/‖∇c‖ or ‖Tx - x‖, is only a lower bound on the distance to its set."""
    return isinstance(leaf, Sublevel) or is_black_box(leaf)


def _is_near_its_set(leaf: Operator, x: Tensor, tol: float, confine: Callable[[Tensor], Tensor]) -> bool:
    """Whether iterating the cutter from x reaches its set within 10·tol. `confine` keeps points in the bounds."""
    point, move, relaxation = x, leaf(x) - x, _OVERSHOOT
    first, rounding = norm(move), ROOM * torch.finfo(x.dtype).eps
    for _ in range(STEPS):
        length = norm(move)
        if not length > NOISE * first or length**2 <= rounding * (move * point).abs().sum():
            return True
        point = confine(point + relaxation * move)
        if norm(point - x) > ROOM * tol:
            return False
        last, move = move, leaf(point) - point
        relaxation = 2 * relaxation if (move * last).sum() > length**2 / 2 else _OVERSHOOT
    return norm(move) <= max(first, NEAR * tol) / ROOM
