"""Final checks of a complementarity problem or a game, for every solver's result and for `verify`."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchfp.distributed.leading import is_leading, lead
from torchfp.distributed.sharded import shards_of
from torchfp.evidence import convexity
from torchfp.evidence.findings import Evidence
from torchfp.evidence.gains import gains_at
from torchfp.evidence.monotonicity import is_not_monotone
from torchfp.evidence.tolerances import norm_inf
from torchfp.problems import Complementarity, Game, Problem
from torchfp.structure.reading import Structure
from torchfp.utils.devices import has_float64

T = TypeVar("T")

NOT_MONOTONE = (
    "The field is not monotone, so a failed search does not tell whether a solution exists: try another start."
)
_NOT_CONVEX = "A player's cost is not convex in that player's own variable."
_NO_SOLUTION = re.compile(r",? so [^.]*no solution")  # the part of a solver's message that presumes monotonicity


def details_of(
    problem: Problem, x: Tensor, tol: float, has_passed: bool, expired: Callable[[], bool] = bool
) -> tuple[dict[str, Any], str]:
    """The fields of `Details`, and an objection if a player gains by deviating.

    The search ends once time has `expired`, except for a point that `has_passed` the rules.
    """
    if not isinstance(problem, Complementarity | Game):
        return {}, ""
    if not has_float64(x.device):
        return _without_float64(problem, x)
    return on_one_rank(problem, x, lambda: _measured(problem, x, tol, has_passed, expired))


def _measured(
    problem: Complementarity | Game, x: Tensor, tol: float, has_passed: bool, expired: Callable[[], bool]
) -> tuple[dict[str, Any], str]:
    structure = Structure(problem, x)
    space, bounds, point = structure.space, structure.bounds, structure.space.flat(x)
    inside = bounds.clip(point)
    value = structure.field(inside)
    if isinstance(problem, Complementarity):
        return {"residual": norm_inf(value.clamp(point - bounds.ceiling, point - bounds.floor))}, ""
    is_not_convex = has_passed and convexity.objective_is_not_convex(structure.field, inside)
    is_convex = has_passed and structure.field.is_affine and not is_not_convex
    with np.errstate(all="ignore"):
        found = gains_at(structure, inside, tol, is_convex, bool if has_passed else expired)
    names = problem.names

    def by_player(values: np.ndarray) -> Any:
        return dict(zip(names, values.tolist(), strict=True)) if names else space.flat(values).to(space.dtype)

    shared = tuple(sorted({structure.owners[source] for source in found.shared}))
    gains = found.gains if has_passed or not expired() else found.gains * np.nan  # a short search finds too little
    fields = {"costs": by_player(found.costs), "gains": by_player(gains), "shared": shared}
    if found.winner is None:
        return fields, _NOT_CONVEX if is_not_convex else ""
    cause = ", so that cost is not convex in the player's own variable, or autograd misses a part of it"
    player = repr(names[found.winner]) if names else found.winner
    return fields, f"Player {player} gains {found.gains[found.winner]:.3g} by deviating{cause if has_passed else ''}."


def _without_float64(problem: Complementarity | Game, x: Tensor) -> tuple[dict[str, Any], str]:
    if isinstance(problem, Complementarity):
        return {"residual": norm_inf(x - problem.operator(x - problem.field(x)))}, ""
    return {}, f"Players' deviations cannot be searched for on {x.device.type}, which has no float64."


def on_one_rank(problem: Problem, x: Tensor, work: Callable[[], T]) -> T:
    """The value of `work`, which rank 0 computes while the others evaluate their constraints for it."""
    shards = shards_of(problem.operator)
    return lead(shards[0].team, shards, x.device, work) if shards and not is_leading() else work()


def with_details(problem: Problem, x: Tensor, found: Evidence) -> Evidence:
    """The evidence, with the fields and the objection of `details_of`."""
    fields, objection = details_of(problem, x, found.tol, found.is_solved)
    return replace(found, objection=reworded(problem, f"{found.objection} {objection}".strip()), **fields)


def reworded(problem: Problem, message: str) -> str:
    """The message with "a player's cost" for f(x, ·) if the problem is a game, whose user wrote no bifunction."""
    return message.replace("f(x, ·)", "a player's cost") if isinstance(problem, Game) else message


def after_failure(problem: Problem, points: Sequence[Tensor], message: str) -> str:
    """The message of a stalled or diverged run, without "no solution" where the field is seen not to be monotone."""
    if not has_float64(points[0].device):
        return _NO_SOLUTION.sub("", message)
    return on_one_rank(problem, points[0], lambda: _qualified(Structure(problem, points[0]), points, message))


def _qualified(structure: Structure, points: Sequence[Tensor], message: str) -> str:
    if is_not_monotone(structure.field, [structure.space.flat(point) for point in points]):
        return f"{_NO_SOLUTION.sub('', message)} {NOT_MONOTONE}"
    is_unsure = _NO_SOLUTION.search(message) and not structure.field.is_affine
    return f"{message} That presumes a monotone field." if is_unsure else message
