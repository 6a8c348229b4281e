"""The one loop. It alone owns limits, stopping, non-finite values, callbacks and the result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from torchfp.distributed.team import Alone, Team
from torchfp.inputs.tensors import Data
from torchfp.problems.base import Problem
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.callbacks import Callback, Progress, append_row
from torchfp.solvers.checkpoints.checkpointer import Checkpointer, Saved
from torchfp.solvers.final_checks import final_checks
from torchfp.solvers.result import Result, Status
from torchfp.solvers.signals import Interrupts, Signals
from torchfp.utils.limits import Expired, limited

T = TypeVar("T")
Move = tuple[float, dict[str, float]]  # the length of a step, and the new state's scalars


class Run:
    """One call of `solve`, in one process. `RankRun` overrides the steps at which ranks must agree."""

    team: Team = Alone()
    state: State

    def __init__(
        self, problem: Problem, solver: Solver, request: Request, began: float, checkpointer: Checkpointer | None
    ) -> None:
        self.problem, self.solver, self.request, self.checkpointer = problem, solver, request, checkpointer
        self.began = began  # moves with a resumed run's earlier time, and past the time spent on checkpoints
        self.signals = Signals(terminate=True) if checkpointer and checkpointer.path else Interrupts()
        self.iterations, self.reason = 0, ""
        self.history: dict[str, list[float]] = {"iteration": [], "seconds": [], "step": []}

    def execute(self, x0: Data, callbacks: list[Callback]) -> Result:
        checkpointer = self.checkpointer if self.checkpointer and self.checkpointer.path else None
        self.request = replace(self.request, cancelled=self.signals.caught)
        with self.signals:
            start = self.starting_point(x0)
            try:
                with self.limited():
                    self.begin(start)
            except Expired:
                return self.unstarted(start)
            limit = self.solver.default_max_iter if self.request.max_iter is None else self.request.max_iter
            try:
                with self.limited():
                    verdict = self.earlier_verdict() or self.iterate(limit, callbacks)
            except Expired:
                verdict = self._at_limit()
            except KeyboardInterrupt:
                verdict = _INTERRUPTED
            except FloatingPointError as error:
                verdict = _diverged(self.iterations + 1, str(getattr(error, "failure", error)))
            if checkpointer and verdict.status not in (Status.DIVERGED, Status.INFEASIBLE):
                self.save(checkpointer)
            if self.solver.certifies and verdict.status in _CUT_SHORT:
                self.adopt(lambda: self.solver.best_state(self.problem, self.state))
            result = self.result(verdict)
            fields = final_checks(self.problem, result, start, self.request, self.solver.certifies)
            result = replace(result, seconds=time.perf_counter() - self.began, **fields)
            # A signal during the last iteration must still reach the caller, who may have more work lined up.
            if verdict is _INTERRUPTED or self.team.any(self.signals.caught())[0]:
                message = f"{_INTERRUPTED.message} {checkpointer.news if checkpointer else ''}".rstrip()
                return replace(result, status=Status.INTERRUPTED, message=message)
            return result

    def limited(self) -> AbstractContextManager[None]:
        """A context in which tracing stops at the time limit, except on ranks and before a checkpoint is opened."""
        is_alone = self.team.size == 1 and (self.checkpointer is None or hasattr(self, "state"))
        return limited(self.request.expired if is_alone else bool)

    def unstarted(self, x: Tensor) -> Result:
        verdict, problem = self._at_limit(), self.problem
        seconds, message = time.perf_counter() - self.began, f"{verdict.message} The formulas were still being read."
        objective, violation = problem.objective(x), problem.violation(x)
        return Result(x, verdict.status, message, 0, seconds, objective, violation, "none", history=self.history)

    def begin(self, x: Tensor) -> None:
        problem, checkpointer, warm_start = self.problem, self.checkpointer, self.request.warm_start
        opened = time.perf_counter()
        saved = checkpointer.open(problem, self.solver, x, self.team) if checkpointer else None
        self.began += time.perf_counter() - opened
        memory = saved.snapshot.get("working_set") if saved else warm_start and warm_start.working_set
        solver, self.reason = self.solver.choose(problem, saved.x if saved else x, memory)
        self.solver = solver
        if saved is None:
            self.adopt(lambda: solver.start(problem, x, self.request))
            return
        self.adopt(lambda: solver.restore(problem, saved.x, saved.snapshot, self.request))
        self.iterations, self.history = saved.iterations, saved.history
        self.began -= saved.seconds

    def iterate(self, limit: int, callbacks: list[Callback]) -> Verdict:
        checkpointer = self.checkpointer
        for k in range(self.iterations + 1, limit + 1):
            if self.is_over():
                return self._at_limit()
            step, scalars = self.advance(k)
            seconds = time.perf_counter() - self.began
            stop = self.watch(callbacks, seconds, step, scalars)
            append_row(self.history, {"iteration": k, "seconds": seconds, "step": step, **scalars})
            verdict = self.judge(step)
            if verdict is not None:
                return verdict
            if stop:
                reason = stop if isinstance(stop, str) else "A callback ended the run"
                return Verdict(Status.STOPPED, f"{reason} at iteration {k}. Nothing is claimed about accuracy.")
            if checkpointer and self.is_saving_due(checkpointer):
                self.save(checkpointer)
        return Verdict(Status.MAX_ITER, f"max_iter = {limit} was reached. {self._advice()}")

    def earlier_verdict(self) -> Verdict | None:
        """The verdict of a resumed run that its own stopping rule had ended, or None."""
        if self.iterations == 0 or self.solver.certifies or not self.history["step"]:
            return None
        return self.central(lambda: Run.judge(self, self.history["step"][-1]))

    def save(self, checkpointer: Checkpointer) -> None:
        entered, own = time.perf_counter(), []

        def snapshot() -> None:
            x, kept = self.state.x, self.solver.snapshot(self.problem, self.state)
            own.append(Saved(x, kept, self.iterations, entered - self.began, self.history))

        self.central(snapshot)
        checkpointer.save(self.problem, own[0] if own else None, self.team)
        self.began += time.perf_counter() - entered

    def result(self, verdict: Verdict) -> Result:
        fields = self.findings()
        return Result(
            status=verdict.status,
            message=verdict.message,
            iterations=self.iterations,
            seconds=math.nan,  # set after the final checks
            history=self.history,
            **fields,
        )

    def central(self, work: Callable[[], T]) -> T:
        """The value of `work`, which needs the solver's state and so runs where that is held."""
        return work()

    def starting_point(self, x0: Data) -> Tensor:
        return self.problem.start(x0)

    def adopt(self, first_state: Callable[[], State]) -> None:
        self.state = first_state()

    def is_over(self) -> bool:
        return self.request.expired()

    def is_signalled(self) -> bool:
        return self.signals.caught()

    def is_saving_due(self, checkpointer: Checkpointer) -> bool:
        return checkpointer.is_due()

    def advance(self, k: int) -> Move:
        state = self.solver.step(self.problem, self.state, k)
        step = self.step_length(state)
        if not math.isfinite(step):
            raise FloatingPointError("the iterate is not finite")
        self.state, self.iterations = state, k
        return step, state.scalars()

    def step_length(self, state: State) -> float:
        return self.solver.step_length(state, self.state)

    def watch(
        self, callbacks: list[Callback], seconds: float, step: float, scalars: dict[str, float]
    ) -> bool | str | None:
        if not callbacks:
            return None
        progress = self.progress(
            self.problem, self.solver, self.state, self.iterations, seconds, step, scalars, self.history
        )
        answers = [callback(progress) for callback in callbacks]  # all of them see the last iterate
        return next(filter(None, answers), None)

    def progress(self, *fields: Any) -> Progress:
        return Progress(*fields)

    def judge(self, step: float) -> Verdict | None:
        return self.solver.verdict(self.problem, self.state, step, self.request.tol)

    def findings(self) -> dict[str, Any]:
        x = self.state.x
        fields = {
            "method": type(self.solver).__name__,
            "reason": self.reason,
            **self.solver.report(self.problem, self.state),
        }
        if "violation" not in fields:
            fields["violation"] = self.problem.violation(x)
        return {**fields, "x": x, "objective": self.problem.objective(x)}

    def _at_limit(self) -> Verdict:
        if self.is_signalled():
            return _INTERRUPTED
        return Verdict(Status.TIME_LIMIT, f"time_limit ran out after {self.iterations} iterations. {self._advice()}")

    def _advice(self) -> str:
        if self.solver.certifies:
            return "Raise the limit, or go on with warm_start=result."
        return "This method does not measure optimality; the default solver does."


_INTERRUPTED = Verdict(Status.INTERRUPTED, "The run was interrupted; x is as far as it got.")
_CUT_SHORT = (Status.MAX_ITER, Status.TIME_LIMIT, Status.INTERRUPTED)


def _diverged(k: int, cause: str) -> Verdict:
    return Verdict(
        Status.DIVERGED,
        f"In iteration {k} {cause}; x is the last finite iterate. Check that the functions are defined there, "
        "and that any step size is small enough.",
    )
