"""`verify` by the KKT conditions. Where the given multipliers do not suffice, ActiveCuts finds others first."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchfp.evidence.equilibria import on_one_rank
from torchfp.evidence.findings import Evidence
from torchfp.evidence.multipliers import read_dual_estimates
from torchfp.evidence.reformulation import Reformulation
from torchfp.evidence.rules import OUTSIDE, examine
from torchfp.inputs.tensors import norm
from torchfp.problems import CommonSolution, Problem, SupportVectorMachine
from torchfp.solvers.active_cuts.recovery import advance_or_recover
from torchfp.solvers.active_cuts.reformulating import reformulated
from torchfp.solvers.active_cuts.search import Search
from torchfp.solvers.active_cuts.solver import ActiveCuts
from torchfp.solvers.base import Request
from torchfp.solvers.margin_newton.multipliers import verify_classifier
from torchfp.solvers.threads import single_threaded_blas
from torchfp.structure.reading import Structure


def by_kkt(problem: Problem, point: Tensor, multipliers: Sequence[Any] | None, tol: float) -> Evidence:
    """The evidence for a point of a posed problem, given multipliers with an entry for each leaf, or None."""
    if isinstance(problem, SupportVectorMachine):
        return verify_classifier(problem, point, multipliers, tol)
    return on_one_rank(problem, point, lambda: _verify(problem, point, multipliers, tol))


def _verify(problem: Problem, point: Tensor, multipliers: Sequence[Any] | None, tol: float) -> Evidence:
    if isinstance(problem, CommonSolution):
        found = _verify(problem.inequality, point, multipliers, tol)
        violation = max(norm(problem.T(point) - point), found.violation)
        return replace(found, violation=violation, bound=None)
    structure = Structure(problem, point)
    flat, eps = structure.space.flat(point), structure.space.data_eps
    estimates = {} if multipliers is None else read_dual_estimates(structure, multipliers, structure.bounds.clip(flat))
    found = examine(structure, flat, estimates, tol, eps=eps)
    # What the rounding of a float32 point costs shows only beside a solution in float64.
    is_rounded = point.dtype != flat.dtype and found.is_solved and not problem.seeks_feasibility
    is_decided = (found.optimality <= tol and not is_rounded) or found.objection == OUTSIDE
    if is_decided or (search := _search_from(structure, flat, tol)) is None:
        return found
    reformulation, last = search.reformulation, search.last
    if not is_rounded:
        z = reformulation.lift.point(flat) if reformulation.lift else flat
        is_final = last.evidence and last.evidence.is_final
        solution = reformulation.structure.space.flat(last.solution.x) if is_final else None
        found = reformulation.examine(z, last.dual_estimates(search.constraints), tol, solution=solution, eps=eps)
    return replace(found, rounding=last.evidence.rounding) if last.evidence and found.is_solved else found


def _search_from(structure: Structure, x: Tensor, tol: float) -> Search | None:
    """A finished run of ActiveCuts, for its multipliers: those of a convex problem suit all of its solutions."""
    with contextlib.suppress(FloatingPointError, ValueError), single_threaded_blas(), np.errstate(all="ignore"):
        search = Search(Reformulation(structure, x), Request(tol), "auto")
        for _ in range(ActiveCuts.default_max_iter):
            advance_or_recover(search)
            search = reformulated(search) or search
            if search.last.verdict:
                break
        return search
    return None
