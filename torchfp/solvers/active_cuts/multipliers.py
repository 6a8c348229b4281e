"""The rules for a point from anywhere. Where the given multipliers do not do, ActiveCuts finds others first."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchfp.distributed.leading import is_leading, lead
from torchfp.distributed.sharded import shards_of
from torchfp.evidence.findings import Evidence
from torchfp.evidence.multipliers import read_claims
from torchfp.evidence.rules import OUTSIDE, examine
from torchfp.evidence.statement import Statement
from torchfp.problems import CommonSolution, Problem, SupportVectorMachine
from torchfp.solvers.active_cuts.inner.rescue import advance_or_rescue
from torchfp.solvers.active_cuts.restating import restated
from torchfp.solvers.active_cuts.search import Search
from torchfp.solvers.active_cuts.solver import ActiveCuts
from torchfp.solvers.base import Request
from torchfp.solvers.margin_newton.multipliers import verify_classifier
from torchfp.solvers.threads import single_threaded_blas
from torchfp.structure.reading import Structure
from torchfp.tensors import norm


def by_kkt(problem: Problem, point: Tensor, multipliers: Sequence[Any] | None, tol: float) -> Evidence:
    """For a posed problem, and multipliers by leaf."""
    if isinstance(problem, SupportVectorMachine):
        return verify_classifier(problem, point, multipliers, tol)
    shards = shards_of(problem.operator)
    if not shards or is_leading():
        return _verify(problem, point, multipliers, tol)
    return lead(shards[0].team, shards, point.device, lambda: _verify(problem, point, multipliers, tol))


def _verify(problem: Problem, point: Tensor, multipliers: Sequence[Any] | None, tol: float) -> Evidence:
    if isinstance(problem, CommonSolution):
        found = _verify(problem.inequality, point, multipliers, tol)
        violation = max(norm(problem.T(point) - point), found.violation)
        return Evidence(violation, found.optimality, tol, found.objection, found.multipliers)
    structure = Structure(problem, point)
    flat, eps = structure.space.flat(point), structure.space.data_eps
    claims = {} if multipliers is None else read_claims(structure, multipliers, structure.bounds.clip(flat))
    found = examine(structure, flat, claims, tol, eps=eps)
    if found.optimality <= tol or found.objection == OUTSIDE or (search := _search_from(structure, flat, tol)) is None:
        return found
    statement, last = search.statement, search.last
    z = statement.lift.point(flat) if statement.lift else flat
    solution = statement.structure.space.flat(last.solution.x) if last.evidence and last.evidence.is_solved else None
    return statement.examine(z, last.claims(search.constraints), tol, solution=solution, eps=eps)


def _search_from(structure: Structure, x: Tensor, tol: float) -> Search | None:
    """A finished run of ActiveCuts, for its multipliers: those of a convex problem suit all of its solutions."""
    with contextlib.suppress(FloatingPointError, ValueError), single_threaded_blas(), np.errstate(all="ignore"):
        search = Search(Statement(structure, x), Request(tol), "auto")
        for _ in range(ActiveCuts.default_max_iter):
            advance_or_rescue(search)
            if (search := restated(search) or search).last.verdict:
                break
        return search
    return None
