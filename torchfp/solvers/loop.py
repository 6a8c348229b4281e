"""The one loop. It alone owns limits, stopping, non-finite values, callbacks and the result."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import Any

import torch

from torchfp.problems.base import Problem
from torchfp.solvers.active_cuts import ActiveCuts
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.callbacks import Callback, Progress, append_row
from torchfp.solvers.result import Result, Status
from torchfp.tensors import Data, require_callable, require_count, require_number


def solve(
    problem: Problem,
    x0: Data = None,
    *,
    solver: Solver | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callbacks: Callback | Iterable[Callback] = (),
    warm_start: Result | None = None,
) -> Result:
    """Solve a problem, by default with `ActiveCuts`.

    Args:
        x0: The start. It may be left out where the problem knows the shape of x.
        tol: The accuracy that `solved` stands for.
        max_iter: The most iterations; each solver has its own default.
        time_limit: Seconds after which no further iteration starts.
        callbacks: Functions of a `Progress`, called after each iteration. True ends the run as `stopped`.
        warm_start: The result of a similar problem. Its x is the start unless x0 is given.
    """
    began = time.perf_counter()
    solver = ActiveCuts() if solver is None else solver
    _require_instance(problem, Problem, "problem", "such as Minimize(f, constraints)")
    _require_instance(solver, Solver, "solver", "such as MESCoM()")
    if warm_start is not None:
        _require_instance(warm_start, Result, "warm_start", "from an earlier solve; a point goes in x0")
        x0 = warm_start.x if x0 is None else x0
    unlimited = time_limit is None or time_limit == math.inf
    seconds = math.inf if unlimited else 0.0 if time_limit == 0 else require_number(time_limit, "time_limit")
    request = Request(require_number(tol, "tol"), began + seconds, warm_start)
    limit = solver.default_max_iter if max_iter is None else require_count(max_iter, "max_iter")
    listed = [callbacks] if callable(callbacks) else list(callbacks)
    watchers = [require_callable(callback, f"callbacks[{i}]") for i, callback in enumerate(listed)]
    with torch.no_grad():
        run = _Run(problem, solver, solver.start(problem, problem.start(x0), request), request, began)
        try:
            verdict = run.iterate(limit, watchers)
        except KeyboardInterrupt:
            verdict = Verdict(Status.INTERRUPTED, "The run was interrupted; x is the last iterate.")
        except FloatingPointError as error:
            verdict = _diverged(run.iterations + 1, str(error))
        return run.result(verdict)


class _Run:
    def __init__(
        self, problem: Problem, solver: Solver, state: State, request: Request, began: float
    ) -> None:
        self.problem, self.solver, self.state, self.request, self.began = (
            problem,
            solver,
            state,
            request,
            began,
        )
        self.iterations = 0
        self.history: dict[str, list[float]] = {"iteration": [], "seconds": [], "step": []}

    def iterate(self, limit: int, callbacks: list[Callback]) -> Verdict:
        problem, solver = self.problem, self.solver
        for k in range(self.iterations + 1, limit + 1):
            if self.request.expired():
                return Verdict(
                    Status.TIME_LIMIT, f"time_limit ran out after {k - 1} iterations. {self._advice()}"
                )
            state = solver.step(problem, self.state, k)
            step = torch.dist(state.x, self.state.x).item()
            if not math.isfinite(step):
                return _diverged(k, "the iterate is not finite")
            self.state, self.iterations = state, k
            seconds, scalars = time.perf_counter() - self.began, state.scalars()
            stop = None
            if callbacks:
                progress = Progress(problem, solver, state, k, seconds, step, scalars, self.history)
                answers = [callback(progress) for callback in callbacks]  # all of them see the last iterate
                stop = next(filter(None, answers), None)
            append_row(self.history, {"iteration": k, "seconds": seconds, "step": step, **scalars})
            verdict = solver.verdict(problem, state, step, self.request.tol)
            if verdict is not None:
                return verdict
            if stop:
                reason = stop if isinstance(stop, str) else "A callback ended the run"
                return Verdict(
                    Status.STOPPED, f"{reason} at iteration {k}. Nothing is claimed about accuracy."
                )
        return Verdict(Status.MAX_ITER, f"max_iter = {limit} was reached. {self._advice()}")

    def result(self, verdict: Verdict) -> Result:
        x = self.state.x
        fields = {"method": type(self.solver).__name__, **self.solver.report(self.problem, self.state)}
        if "violation" not in fields:
            fields["violation"] = self.problem.violation(x)
        return Result(
            x=x,
            status=verdict.status,
            message=verdict.message,
            iterations=self.iterations,
            objective=self.problem.objective(x),
            seconds=time.perf_counter() - self.began,
            history=self.history,
            **fields,
        )

    def _advice(self) -> str:
        if self.solver.certifies:
            return "Raise the limit, or go on with warm_start=result."
        return "This method does not measure optimality; the default solver, ActiveCuts, does."


def _diverged(k: int, cause: str) -> Verdict:
    return Verdict(
        Status.DIVERGED,
        f"In iteration {k} {cause}; x is the last finite iterate. Check that the functions are defined there, "
        "and that any step size is small enough.",
    )


def _require_instance(value: Any, kind: type, name: str, hint: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__} {hint}, but is {value!r:.80}")
