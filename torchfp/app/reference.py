"""The true error of an iterate, where the truth comes from the default solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

import torchfp as fp
from torchfp.app.torchrun import has_ranks
from torchfp.experiments.base import Case

REFERENCE_TOL, _FLOAT32_TOL = 1e-9, 1e-5


def true_error(problem: fp.Problem, x0: Tensor | None, tol: float) -> Callable[[Tensor], float]:
    """x -> ‖x - x*‖ / max(1, ‖x*‖). Any feasible point solves a `Feasibility`, so there it is the violation."""
    if has_ranks():
        raise ValueError("reference=true and compare run in one process only; launch them without torchrun")
    if isinstance(problem, fp.Feasibility):
        return problem.violation
    solvable = problem.inequality if isinstance(problem, fp.CommonSolution) else problem
    tight = min(tol, REFERENCE_TOL if problem.start(x0).dtype == torch.float64 else _FLOAT32_TOL)
    result = fp.solve(solvable, x0, tol=tight)
    if result.status != "solved" and tight < tol:
        result = fp.solve(solvable, x0, tol=tol)
    if result.status != "solved":
        raise ValueError(f"there is no reference: the default solver ended as {result.status}. {result.message}")
    solution, size = result.x, max(1.0, result.x.norm().item())
    if solvable is not problem and not problem.violation(solution) <= tol * size:
        raise ValueError("there is no reference: T does not fix the solution of the variational inequality")
    return lambda x: torch.dist(x, solution).item() / size


def with_true_error(case: Case, tol: float) -> Case:
    """The same case, with `true_error` among its curves and its metrics."""
    error = true_error(case.build(), case.x0, tol)
    return replace(case, measure=lambda problem, x: case.measure(problem, x) | {"true_error": error(x)})
