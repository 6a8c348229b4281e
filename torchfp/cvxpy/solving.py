"""Solving a program, and the status of CVXPY's that the evidence supports."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

import numpy as np
from cvxpy import settings
from numpy import ndarray

from torchfp.cvxpy.posing import Posed
from torchfp.cvxpy.program import Duals, Program
from torchfp.cvxpy.rays import has_ray
from torchfp.cvxpy.substitution import Substitution
from torchfp.inputs.tensors import to_host
from torchfp.problems import Feasibility, Problem
from torchfp.solvers import Progress, Result, Status, solve
from torchfp.solvers.verify import verify

INACCURACY = 100  # times tol, to which the verifier must pass a stalled run for `optimal_inaccurate`


@dataclass(frozen=True)
class Answer:
    status: str
    message: str
    result: Result | None = None
    x: ndarray | None = None
    duals: Duals | None = None


@dataclass
class Attempt:
    """One call from CVXPY. Its solves share the time limit."""

    verbose: bool
    tol: float = 1e-6
    max_iter: int | None = None
    time_limit: float | None = None
    spent: list[float] = field(default_factory=list)

    def answer(self, program: Program, earlier: Result | None) -> Answer:
        if program.has_impossible_bound:
            return Answer(settings.INFEASIBLE, "No number satisfies one of the bounds.")
        if len(program.q) == 0:
            answer = self.answer(program.with_idle_variable(), None)
            return answer if answer.x is None else replace(answer, x=answer.x[:0])
        substitution = Substitution(program, self.tol)
        posed = Posed(substitution.reduced)
        fits = earlier is not None and earlier.x.shape == posed.problem.shape
        result = self.solve(posed.problem, earlier if fits else None)
        status = self._status(posed, result)
        if status == settings.SOLVER_ERROR:
            feasible = self.solve(Feasibility(posed.problem.constraints))
            if feasible.status == Status.INFEASIBLE:
                result = feasible
            elif feasible.status == Status.SOLVED and has_ray(program, self.solve):
                message = "There is a feasible point, and a ray from it along which the objective has no bound."
                return Answer(settings.UNBOUNDED, message, result)
        if result.certificate is not None and result.status == Status.INFEASIBLE:
            proof = substitution.duals(posed.farkas(result.certificate), None)
            return Answer(
                settings.INFEASIBLE, "A certificate shows that the constraints do not meet.", result, None, proof
            )
        x = substitution.point(to_host(result.x))
        answer = Answer(status, result.message, result, x)
        if result.multipliers is None:  # CVXPY would keep the duals of an earlier solve
            unknown = (np.full(len(rows.b), np.nan) for rows in (program.equations, program.inequalities))
            return replace(answer, duals=Duals(*unknown))
        return replace(answer, duals=substitution.duals(posed.duals(result.multipliers), x))

    def solve(self, problem: Problem, warm_start: Result | None = None, tol: float | None = None) -> Result:
        began, left = time.perf_counter(), self.time_limit
        if left is not None and self.spent:
            left = max(left - sum(self.spent), 0.0)
        result = solve(
            problem,
            tol=tol or self.tol,
            max_iter=self.max_iter,
            time_limit=left,
            callbacks=[_show] if self.verbose and not self.spent else [],
            warm_start=warm_start,
        )
        self.spent.append(time.perf_counter() - began)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return result

    def _status(self, posed: Posed, result: Result) -> str:
        if result.status == Status.SOLVED:
            return settings.OPTIMAL
        if result.status == Status.INFEASIBLE:
            return settings.INFEASIBLE
        if result.status in (Status.MAX_ITER, Status.TIME_LIMIT):
            return settings.USER_LIMIT
        is_stalled = result.status == Status.STALLED
        if is_stalled and verify(posed.problem, result.x, result.multipliers, INACCURACY * self.tol).is_solved:
            return settings.OPTIMAL_INACCURATE
        return settings.SOLVER_ERROR


def _show(progress: Progress) -> None:
    figures = f"violation {progress.violation:.1e}, step {progress.step:.1e}, {progress.seconds:.3f} s"
    print(f"iteration {progress.iteration}: {figures}")
