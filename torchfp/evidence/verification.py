"""`verify`: the evidence for any point, from any solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.atoms import Ranked
from torchfp.canon.readings import Lifting
from torchfp.devices import has_float64
from torchfp.distributed.leading import is_leading, lead
from torchfp.distributed.sharded import shards_of
from torchfp.evidence.assumptions import assumption_at, is_replayed
from torchfp.evidence.classifier import verify_classifier
from torchfp.evidence.dual_search import by_proof, by_search
from torchfp.evidence.equilibria import with_particulars
from torchfp.evidence.findings import Evidence
from torchfp.evidence.local_model import DENSE_SIZE
from torchfp.evidence.multipliers import read_claims
from torchfp.evidence.split import Multipliers, Split
from torchfp.evidence.stated import as_stated, by_leaf
from torchfp.evidence.statement import Statement
from torchfp.evidence.verifier import examine
from torchfp.problems import CommonSolution, Minimize, Problem, SupportVectorMachine
from torchfp.problems.posing import pose
from torchfp.splitting.composite import Unreadable
from torchfp.structure.bounds import Bounds
from torchfp.structure.field import potential_of
from torchfp.structure.reading import Structure
from torchfp.structure.space import Space
from torchfp.tensors import Data, as_tensor, norm, require_finite, require_number
from torchfp.trace.cache import cached

FEW_VARIABLES = 200  # up to here the distance to a solution is cheap to bound, whatever found the point
_MOST_LIFTED = 20_000  # variables and kinks, beyond which a refusal by the gap is final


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
    with torch.no_grad(), autodiff.without_autocast():
        for is_tracing in (True, False):  # a function that differs from its replay is a black box
            with cached(is_tracing):
                point = posed.start(require_finite(as_tensor(x, "x"), "x"))
                for shard in () if is_leading() else shards_of(posed.operator):
                    shard.begin(point.dtype)
                tol = require_number(tol, "tol")
                found = _by_gap(posed, point, multipliers, tol) or by_distance(
                    posed, point, multipliers if posed is problem else by_leaf(posed, multipliers, x), tol
                )
                found, assumed = with_particulars(posed, point, found), assumption_at(posed, point)
                if is_replayed(posed, point):
                    break
        found = replace(found, convexity=assumed.convexity, objection=found.objection or assumed.objection)
        return found if posed is problem else replace(found, multipliers=as_stated(posed, found.multipliers, x))


def has_large_epigraph(problem: Problem, x: Tensor) -> bool:
    """Whether the objective has so many weights on sorted values that only its prox is cheap, however short x is."""
    if not isinstance(problem, Minimize) or shards_of(problem.operator):
        return False
    space = Space(x)
    formula = potential_of(problem, space, Bounds(list(problem.operator.leaves()), space), space.flat(x))
    if not (formula and formula.graph and any(isinstance(node.op, Ranked) for node in formula.composition.kinks)):
        return False
    sites = formula.composition.sites(bool, eager=False)
    return sum(atom.copies * site.args[0].numel for site, atom in sites.items()) > _MOST_LIFTED


def _by_gap(problem: Problem, point: Tensor, multipliers: Sequence[Any] | None, tol: float) -> Evidence | None:
    """None where the distance is to decide: for a small problem, and for a smooth one unless PrimalDual solved it."""
    size, has_proof = point.numel(), isinstance(multipliers, Multipliers)
    is_forced = not has_float64(point.device) or has_large_epigraph(problem, point)
    is_open = size > (FEW_VARIABLES * point.is_cpu if has_proof else DENSE_SIZE)
    if isinstance(problem, SupportVectorMachine) or is_leading() or not (is_forced or is_open):
        return None
    if problem.data() and not (has_proof or is_forced):
        return None
    try:
        split = Split(problem, point, lifts=has_proof)
    except Unreadable:
        return None
    found = by_proof(split, point, multipliers, tol)
    is_final = found is not None and found.is_solved
    if not is_final and (is_forced or any(term.is_kinked for term in split.composite.terms)):
        found, is_final = by_search(split, point, tol)
    is_too_large = size + split.composite.dual_size > _MOST_LIFTED and not shards_of(problem.operator)
    return found if is_final or is_forced or is_too_large else None


def by_distance(problem: Problem, point: Tensor, multipliers: Sequence[Any] | None, tol: float) -> Evidence:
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
    flat = structure.space.flat(point)
    claims = {} if multipliers is None else read_claims(structure, multipliers, structure.bounds.clip(flat))
    found = examine(structure, flat, claims, tol, searches=True)
    is_settled = found.is_solved or not found.violation <= tol
    return found if is_settled else _on_kinks(structure, flat, found)


def _on_kinks(structure: Structure, x: Tensor, found: Evidence) -> Evidence:
    """There only a lifted problem shows all the forces that may hold x."""
    cuts, has_kinks = -1, False
    takes_tangents = isinstance(structure.problem, Minimize) and not found.objection  # they presume convexity
    for form in (Lifting.LINEAR, Lifting.EAGER, Lifting.EPIGRAPH):
        if found.is_solved or (form == Lifting.EPIGRAPH and not (has_kinks and takes_tangents)):
            break
        statement = Statement(structure, x, form)
        has_kinks |= statement.objective_has_kinks
        if statement.lift is not None and (statement.cuts > cuts or form == Lifting.EPIGRAPH):
            lifted, cuts = statement.examine(statement.start, {}, found.tol, searches=True), statement.cuts
            found = lifted if lifted.is_solved or lifted.optimality < found.optimality else found
    return found
