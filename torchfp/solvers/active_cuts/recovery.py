"""Other methods for when Newton's steps have failed: on badly conditioned columns, or a field that is not monotone."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchfp.evidence.monotonicity import is_not_monotone
from torchfp.inputs.tensors import to_host
from torchfp.linalg.arrays import norm_inf
from torchfp.solvers.active_cuts.inner.direct import BlockPivoting, can_factor
from torchfp.solvers.active_cuts.inner.homotopy import NormalMap
from torchfp.solvers.active_cuts.inner.lemke import PIVOTING_SIZE, Lemke, by_pivoting
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem
from torchfp.solvers.active_cuts.rounds import Round
from torchfp.solvers.active_cuts.search import Search
from torchfp.solvers.active_cuts.termination import stalled
from torchfp.solvers.active_cuts.whitening import whitened_round
from torchfp.solvers.base import Expired, Verdict
from torchfp.solvers.result import Status

_MOST_ROUNDS = 40  # rounds; Newton's method needs fewer wherever it converges
_MOST_QUADRATIC_ROUNDS = 10  # the same for a quadratic objective
_PATH_SIZE = 500  # variables and rows; a path takes hundreds of dense factorisations
_STARTS = (0.0, 1.0, 1.0, 10.0, 0.1)  # how far each is scattered from the user's, in lengths of that
_FEW_STARTS_SIZE = 100  # variables, beyond which the user's start alone is tried


def advance_or_recover(search: Search) -> None:
    """Take one round. If the search has then failed, try once whether another method solves the problem."""
    try:
        last = search.advance()
    except FloatingPointError:
        before = search.last
        _recover(search)
        if search.last is before:
            raise
        return
    is_stationary = last.evidence is not None and last.evidence.error <= last.evidence.tol
    has_failed = last.verdict is not None and last.verdict.status in (Status.STALLED, Status.DIVERGED)
    patience = _MOST_QUADRATIC_ROUNDS if search.field.is_affine and search.field.is_gradient else _MOST_ROUNDS
    if (has_failed and not is_stationary) or (last.verdict is None and search.scanner.rounds >= patience):
        _recover(search)


def _recover(search: Search) -> None:
    """Replace the last round by another method's solution, as the verifier judges it. It is tried once in a search."""
    if search.has_tried_recovery or not search.has_begun or search.structure.sets:
        return
    search.has_tried_recovery, flat = True, search.structure.space.flat
    if search.structure.field.is_gradient:
        drift, is_ray = search.model.drift, search.last.verdict and search.last.verdict.status == Status.DIVERGED
        if is_ray or (drift.runaway_size and not (drift.is_steady or search.field.is_affine)):  # x is on its way out
            return
        with suppress(Expired, FloatingPointError):
            candidate = whitened_round(search, _MOST_ROUNDS)
            if candidate and (evidence := search.examine(candidate)).violation <= evidence.tol:
                search.last = stalled(candidate, evidence, search.reformulation.given.space.dtype)
        return
    if search.constraints.size + len(search.scanner.rows) > PIVOTING_SIZE:
        return
    with suppress(Expired, FloatingPointError):
        if not is_not_monotone(search.structure.field, [flat(search.constraints.start), flat(search.model.x)]):
            return
        for method, found in _candidates(search):
            if not all(np.isfinite(part).all() for part in (found.x, found.y, found.bound_y)):
                continue
            found = replace(found, x=search.constraints.inside_bounds(found.x))
            if _is_beyond_pole(search, found.x):
                continue
            candidate = Round(found, replace(search.scanner.rows, y=found.y))
            if (evidence := search.examine(candidate)).is_final:
                search.last = replace(candidate, evidence=evidence, verdict=Verdict.of(evidence))
                search.inner.method = method
                return


def _is_beyond_pole(search: Search, x: ndarray) -> bool:
    """Whether a pole separates x from the start. Newton's steps stop before one, but the recovery's methods do not."""
    start = search.field.at(search.constraints.start)
    return search.field.leaves_domain(start if start.is_inside else search.model.point, search.field.at(x))


def _candidates(search: Search) -> Iterator[tuple[str, Solution]]:
    """Points for a field that is not monotone, each with its method's name: by pivoting, then on the normal map."""
    constraints, field, space = search.constraints, search.structure.field, search.structure.space
    sub = _around(search, constraints.start)
    if field.is_affine or search.model.fitted:
        zeros = np.zeros(sub.size)
        whole = replace(sub, H=search.model.jacobian, gradient=search.field.at(sub.center).value)
        if can_factor(whole):
            found = BlockPivoting().solve(whole, Solution(zeros, np.zeros(len(sub.lower)), zeros))
            yield BlockPivoting.name, replace(found, x=sub.center + found.x)
            yield from ((Lemke.name, replace(each, x=sub.center + each.x)) for each in by_pivoting(whole))
    if field.is_affine or sub.size + len(sub.lower) > _PATH_SIZE:
        return

    def jacobian(x: ndarray) -> ndarray:
        point = search.field.at(x)
        if not point.is_inside:
            return np.full((len(x), len(x)), np.nan)
        return to_host(field.jacobian(space.flat(x), space.flat(point.value)).matrix())

    random, length = np.random.default_rng(0), norm_inf(constraints.start) or 1.0
    for spread in _STARTS if sub.size <= _FEW_STARTS_SIZE else _STARTS[:1]:
        start = constraints.start + spread * length * random.normal(size=sub.size)
        start = constraints.inside_bounds(2 * constraints.inside_bounds(start) - start)  # mirrored at the bounds
        equations = NormalMap(sub, lambda x: search.field.at(x).value, jacobian, start)
        for method, attempt in (("homotopy", equations.follow), ("least squares", equations.descend)):
            if np.isfinite(equations.offset).all() and (reached := attempt()) is not None:
                yield method, reached


def _around(search: Search, center: ndarray) -> Subproblem:
    """The subproblem with its constraints counted from another center, since the model may have run far away."""
    rows, constraints = search.scanner.rows, search.constraints
    values = rows.A @ center
    bounds = {"floor": constraints.floor - center, "ceiling": constraints.ceiling - center}
    return replace(search.subproblem(), center=center, lower=rows.lower - values, upper=rows.upper - values, **bounds)
