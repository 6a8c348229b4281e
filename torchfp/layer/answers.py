"""`solution`: solve a problem or a batch of them, and attach the derivative of the answer."""

from __future__ import annotations

from typing import Any

from torchfp.layer.batch import solutions
from torchfp.layer.transforms import is_mapped, uncompiled, unwrapped
from torchfp.problems import Problem
from torchfp.solvers.ranks import team_of
from torchfp.tensors import Data


def solution(problem: Problem, x0: Data = None, *, tol: float = 1e-6, **options: Any) -> Any:
    """The answer as a tensor, or a dict of them, differentiable in every tensor that the problem is made of.

    The arguments are those of `solve`. A run that does not end as `solved` raises a `SolutionError`.
    """

    def alone() -> Any:
        from torchfp.layer.single import single_solution  # a batch may never need it

        return single_solution(problem, x0, tol, options)

    def run() -> Any:
        is_batch = isinstance(problem, Problem) and options.keys() <= {"time_limit"} and is_mapped()
        return solutions(problem, x0, tol, alone) if is_batch and team_of(problem) is None else unwrapped(alone)

    return uncompiled("solution", run)
