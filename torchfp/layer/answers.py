"""`solution`: solve a problem or a batch of them, and attach the derivative of the answer."""

from __future__ import annotations

from typing import Any

from torchfp.inputs.tensors import Data
from torchfp.layer.batch import solutions
from torchfp.layer.transforms import is_mapped, uncompiled, unwrapped
from torchfp.problems import Problem
from torchfp.solvers.ranks import team_of


def solution(problem: Problem, x0: Data = None, *, tol: float = 1e-6, **options: Any) -> Any:
    """The answer as a tensor, or a dict of them, differentiable in every tensor that the problem is made of.

    The arguments are those of `solve`. A run that does not end as `solved` raises a `SolutionError`.
    """

    def alone() -> Any:
        from torchfp.layer.single import single_solution  # a batch may never need it

        return single_solution(problem, x0, tol, options)

    def run() -> Any:
        is_batch = isinstance(problem, Problem) and is_mapped() and _suits_batch(**options)
        return solutions(problem, x0, tol, alone) if is_batch and team_of(problem) is None else unwrapped(alone)

    return uncompiled("solution", run)


def _suits_batch(time_limit: Any = None, **others: Any) -> bool:
    """A batch takes a bounded number of steps, so a time limit is only for the items that are solved alone."""
    return not others and (time_limit is None or (isinstance(time_limit, int | float) and time_limit > 0))
