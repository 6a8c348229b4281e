"""`verify`: the evidence for any point, from any solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp.canon.readings import Lifting
from torchfp.distributed.leading import is_leading
from torchfp.distributed.sharded import shards_of
from torchfp.evidence.assumptions import assumption_at, is_replayed
from torchfp.evidence.equilibria import with_details
from torchfp.evidence.findings import Evidence
from torchfp.evidence.split import Multipliers, Split, bound_by_l1_norm
from torchfp.evidence.stated import as_stated, by_leaf
from torchfp.evidence.worst import worst_constraint
from torchfp.inputs.tensors import Data, as_tensor, require_finite, require_number
from torchfp.problems import Problem, SupportVectorMachine
from torchfp.problems.base import pose
from torchfp.solvers.active_cuts.multipliers import by_kkt
from torchfp.solvers.base import require_problem
from torchfp.solvers.primal_dual.multipliers import by_proof, by_search
from torchfp.solvers.primal_dual.sizes import MOST_LIFTED, has_large_epigraph
from torchfp.splitting.composite import Unreadable
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT
from torchfp.trace import autodiff
from torchfp.trace.cache import cached
from torchfp.utils.devices import has_float64


def verify(problem: Problem, x: Data, multipliers: Sequence[Any] | None = None, tol: float = 1e-6) -> Evidence:
    """Measure how far x is from the constraints and from a solution.

    Args:
        problem: Any `Problem`. With `Sharded` constraints every rank must make the call.
        x: Any point, or a dict of named ones.
        multipliers: As in `Result.multipliers`. They save work; missing or wrong ones are found anew.
        tol: The accuracy that `is_solved` stands for.
    """
    require_problem(problem)
    if x is None or hasattr(x, "status"):
        raise TypeError(f"x must be a point, such as result.x, but is of type {type(x).__name__}")
    posed, x = pose(problem, x, "x")
    with torch.no_grad(), autodiff.without_autocast():
        for is_tracing in (True, False):  # a function that differs from its replay is a black box
            with cached(is_tracing):
                point = posed.start(require_finite(as_tensor(x, "x"), "x"))
                for shard in () if is_leading() else shards_of(posed.operator):
                    shard.begin(point.dtype)
                tol = require_number(tol, "tol")
                found = _by_gap(posed, point, multipliers, tol) or by_kkt(
                    posed, point, multipliers if posed is problem else by_leaf(posed, multipliers, x), tol
                )
                found, assumed = with_details(posed, point, found), assumption_at(posed, point)
                found = found if found.bound is not None else replace(found, bound=bound_by_l1_norm(posed, point, tol))
                if is_replayed(posed, point):
                    break
        objection = found.objection or assumed.objection or ("" if found.is_solved else assumed.caveat)
        bound = assumed.bound(posed, found.bound)
        worst = "" if found.is_solved else worst_constraint(posed, point, tol)
        found = replace(found, convexity=assumed.convexity, objection=objection, bound=bound, worst=worst)
        return found if posed is problem else replace(found, multipliers=as_stated(posed, found.multipliers, x))


def _by_gap(problem: Problem, point: Tensor, multipliers: Sequence[Any] | None, tol: float) -> Evidence | None:
    """The evidence by the duality gap, or None where the KKT rules are to decide.

    They decide a small problem, and a smooth one, unless the multipliers carry the proof of a solve by the gap.
    """
    size, has_proof = point.numel(), isinstance(multipliers, Multipliers)
    is_forced = not has_float64(point.device) or has_large_epigraph(problem, point)
    is_open = has_proof or size > DENSE_JACOBIAN_LIMIT
    if isinstance(problem, SupportVectorMachine) or is_leading() or not (is_forced or is_open):
        return None
    if problem.data() and not (has_proof or is_forced):
        return None
    try:
        split = Split(problem, point, getattr(multipliers, "form", Lifting.PLAIN))
    except Unreadable:
        return None
    found = by_proof(split, point, multipliers, tol)
    is_final = found is not None and found.is_final
    if not is_final and (is_forced or any(term.is_kinked for term in split.composite.terms)):
        found, is_final = by_search(split, point, tol)
    is_too_large = size + split.composite.dual_size > MOST_LIFTED and not shards_of(problem.operator)
    return found if is_final or is_forced or is_too_large else None
