"""The checks on any solver's result: convexity, the bound, players' gains. They may revoke `solved`, never grant it."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchfp.evidence.assumptions import assumption_at
from torchfp.evidence.equilibria import after_failure, details_of, reworded
from torchfp.evidence.split import Multipliers, bound_by_l1_norm
from torchfp.evidence.worst import worst_constraint
from torchfp.problems import Equilibrium, Problem, VariationalInequality
from torchfp.solvers.base import Request
from torchfp.solvers.result import Result, Status


def final_checks(problem: Problem, result: Result, start: Tensor, request: Request, certifies: bool) -> dict[str, Any]:
    """The fields of the result to replace. Unless the solver `certifies`, no formula is read."""
    is_equilibrium = isinstance(problem, VariationalInequality | Equilibrium)
    fields = _of_equilibrium(problem, result, start, request) if is_equilibrium else {}
    if not certifies:
        return fields
    found = assumption_at(problem, result.x, searches=result.status == Status.SOLVED or not request.expired())
    if fields.get("status", result.status) == Status.SOLVED:
        if found.jumps:
            fields |= {"status": Status.STALLED, "message": found.objection}
        else:
            fields["message"] = f"{result.message} {found.remark}".rstrip()
    elif result.status == Status.STALLED and found.reason not in result.message:
        fields.setdefault("message", f"{result.message} {found.caveat}".rstrip())
    if result.status not in (Status.SOLVED, Status.INFEASIBLE, Status.DIVERGED) and result.violation > 0:
        worst = worst_constraint(problem, result.x, request.tol)
        fields["message"] = f"{fields.get('message', result.message)} {worst}".rstrip()
    is_wanted = result.bound is None and found.convexity == "proved" and not isinstance(result.multipliers, Multipliers)
    least = bound_by_l1_norm(problem, result.x, request.tol) if is_wanted else result.bound
    if (bound := found.bound(problem, least)) is not None and result.objective is not None:
        bound = (max if getattr(problem, "maximize", False) else min)(bound, result.objective)  # rounding may swap them
    return fields | {"convexity": found.convexity, "bound": bound}


def _of_equilibrium(problem: Problem, result: Result, start: Tensor, request: Request) -> dict[str, Any]:
    has_passed, message = result.status == Status.SOLVED, reworded(problem, result.message)
    fields, objection = details_of(problem, result.x, request.tol, has_passed, request.expired)
    if has_passed and objection:
        return fields | {
            "status": Status.STALLED,
            "message": f"x is stationary, but not shown to be an equilibrium. {objection}",
        }
    if result.status == Status.STALLED and objection:
        message = f"{message} {objection}"
    if result.status in (Status.STALLED, Status.DIVERGED) and result.optimality is not None:
        message = after_failure(problem, [start, result.x], message)
    return fields | {"message": message}
