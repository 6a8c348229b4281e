"""`verify`: the evidence for any point, from any solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.distributed.leading import is_leading, lead
from torchfp.distributed.sharded import shards_of
from torchfp.evidence.classifier import verify_classifier
from torchfp.evidence.findings import Evidence
from torchfp.evidence.multipliers import read_claims
from torchfp.evidence.stated import as_stated, by_leaf
from torchfp.evidence.statement import Statement
from torchfp.evidence.verifier import examine
from torchfp.problems import CommonSolution, Minimize, Problem, SupportVectorMachine
from torchfp.problems.posing import pose
from torchfp.structure.kinks.readings import Form
from torchfp.structure.reading import Structure
from torchfp.tensors import Data, as_tensor, norm, require_finite, require_number


def verify(problem: Problem, x: Data, multipliers: Sequence[Any] | None = None, tol: float = 1e-6) -> Evidence:
    """Measure how far x is from the constraints and from a solution.

    Args:
        x: Any point, or a dict of named ones. With `Sharded` constraints every rank must make the call.
        multipliers: As in `Result.multipliers`. They save work; missing or wrong ones are found anew.
        tol: The accuracy that `is_solved` stands for.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem such as Minimize(f, constraints), but is {problem!r:.80}")
    if x is None or hasattr(x, "status"):
        raise TypeError(f"x must be a point, such as result.x, but is of type {type(x).__name__}")
    posed, x = pose(problem, x, "x")
    if posed is problem:
        return _verify_posed(problem, x, multipliers, tol)
    with torch.no_grad(), autodiff.without_autocast():
        found = _verify_posed(posed, x, by_leaf(posed, multipliers, x), tol)
        return replace(found, multipliers=as_stated(posed, found.multipliers, x))


def _verify_posed(problem: Problem, x: Data, multipliers: Sequence[Any] | None, tol: float) -> Evidence:
    tol, point = require_number(tol, "tol"), problem.start(require_finite(as_tensor(x, "x"), "x"))
    with torch.no_grad(), autodiff.without_autocast():
        if isinstance(problem, SupportVectorMachine):
            return verify_classifier(problem, point, multipliers, tol)
        shards = shards_of(problem.operator)
        if not shards or is_leading():
            return _verify(problem, point, multipliers, tol)
        for shard in shards:
            shard.begin(point.dtype)
        return lead(shards[0].team, shards, point.device, lambda: _verify(problem, point, multipliers, tol))


def _verify(problem: Problem, point: Tensor, multipliers: Sequence[Any] | None, tol: float) -> Evidence:
    if isinstance(problem, CommonSolution):
        found = _verify(problem.inequality, point, multipliers, tol)
        violation = max(norm(problem.T(point) - point), found.violation)
        return Evidence(violation, found.optimality, tol, found.objection, found.multipliers)
    structure = Structure(problem, point)
    flat = structure.space.flat(point)
    claims = {} if multipliers is None else read_claims(structure, multipliers, structure.bounds.clip(flat))
    found = examine(structure, flat, claims, tol, searches=True)
    is_settled = found.is_solved or not found.violation <= tol
    return found if is_settled else _on_kinks(structure, flat, found)


def _on_kinks(structure: Structure, x: Tensor, found: Evidence) -> Evidence:
    """There only a lifted problem shows all the forces that may hold x."""
    cuts, has_kinks = -1, False
    takes_tangents = isinstance(structure.problem, Minimize) and not found.objection  # they presume convexity
    for form in (Form.LINEAR, Form.EAGER, Form.EPIGRAPH):
        if found.is_solved or (form == Form.EPIGRAPH and not (has_kinks and takes_tangents)):
            break
        statement = Statement(structure, x, form)
        has_kinks |= statement.objective_has_kinks
        if statement.lift is not None and (statement.cuts > cuts or form == Form.EPIGRAPH):
            lifted, cuts = statement.examine(statement.start, {}, found.tol, searches=True), statement.cuts
            found = lifted if lifted.is_solved or lifted.optimality < found.optimality else found
    return found
