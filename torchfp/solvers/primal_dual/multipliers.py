"""`verify` by the duality gap, with the multipliers that came with the point or that PDHG finds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchfp.evidence.findings import Evidence
from torchfp.evidence.split import Multipliers, Split
from torchfp.solvers.primal_dual.check_interval import lacks_only_duals
from torchfp.splitting.iteration import Iteration
from torchfp.utils.devices import moved

_MOST_STEPS, _SPACING = 20_000, 1.25
_OUTDONE = 10  # if another point's gap is so many times smaller with the same y, x itself is at fault


def by_proof(split: Split, point: Tensor, multipliers: Sequence[Any] | None, tol: float) -> Evidence | None:
    """The evidence from the `proof` that the multipliers carry, or None if they have none that fits this problem."""
    composite, proof = split.composite, multipliers.proof if isinstance(multipliers, Multipliers) else None
    fits = proof is not None and (len(proof[0]), len(proof[1])) == (split.space.size, composite.dual_size)
    if composite.team.any(not fits)[0] or proof is None:
        return None
    unrounded, y = (split.space.flat(moved(each, point.device)) for each in proof)
    is_own = split.own_space.shaped(unrounded[: point.numel()]).equal(point)
    return _examine(split, unrounded if is_own else split.flat(point), y, tol)


def by_search(split: Split, point: Tensor, tol: float) -> tuple[Evidence, bool]:
    """The evidence with multipliers from PDHG, and whether it is conclusive. It costs about a solve from that point."""
    composite, flat = split.composite, split.flat(point)
    x, y = composite.parted(flat, flat.new_zeros(composite.dual_size))
    best = _examine(split, flat, y, tol)
    if not best.violation <= tol:
        return best, True
    iteration, due, x = Iteration(composite, x, y), 0.0, composite.region.project(x)
    while not best.is_final and iteration.count < _MOST_STEPS and len(y) and len(x) == len(flat):
        if (found := iteration.step()) is None or not (iteration.count >= due or iteration.seeks_duals):
            continue
        given, due = split.gap_at(x, found.y, tol), _SPACING * iteration.count
        if given.relative < best.optimality:
            best = min(best, _examine(split, flat, found.y, tol), key=lambda evidence: evidence.error)
        if not iteration.seeks_duals and _OUTDONE * split.gap_at(found.x, found.y, tol).relative < given.relative:
            return best, True
        if lacks_only_duals(given):
            iteration.seek_duals(found.x, found.y)
    return best, best.is_final


def _examine(split: Split, flat: Tensor, y: Tensor, tol: float) -> Evidence:
    """The evidence at the projection of a point on the region, with the violation of the point itself."""
    x, y = split.composite.parted(flat, y)
    gap = split.gap_at(split.composite.region.project(x), y, tol)
    found = split.examine(gap, y, in_full=True)
    found = replace(found, bound=split.bound(gap, y))
    violation = max(found.violation, split.problem.violation(split.space.shaped(flat)))
    return found if violation == found.violation else replace(found, violation=violation, multipliers=None)
