"""Engines in turn, each from its own state, until one of them is done. Turns go by estimated work, not by the clock."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch import Tensor

from torchfp.problems import Problem
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.primal_dual.solver import PrimalDual
from torchfp.solvers.result import Status

_FIRST_TURN, _LONGER = 2.0, 3  # estimated seconds, within which most runs are over, and the growth of a later turn


@dataclass
class _Runner:
    solver: Solver
    state: State
    steps: int = 0
    allowed: float = _FIRST_TURN
    verdict: Verdict | None = None


class Turns:
    """The engines of one run.

    One that stalls drops out; if all do, the verdict is that of the one that came nearest.
    """

    def __init__(self, fallback: Fallback, problem: Problem, x0: Tensor, request: Request) -> None:
        self.problem, self.request, self.reason, self.others = problem, request, fallback.reason, fallback.others
        self.runners = [_Runner(fallback.first, fallback.first.start(problem, x0, request))]
        self.now, self.waiting = self.runners[0], list[Solver]()
        self.verdict: Verdict | None = None
        self._has_asked = False

    def step(self, k: int) -> None:
        now, problem = self.now, self.problem
        now.state, now.steps = now.solver.step(problem, now.state, k), now.steps + 1
        now.verdict = now.solver.verdict(problem, now.state, math.inf, self.request.tol)
        if now.verdict is None and now.steps >= (most := now.solver.default_max_iter) and self.request.max_iter is None:
            advice = "Raise the limit, or go on with warm_start=result."
            now.verdict = Verdict(Status.MAX_ITER, f"max_iter = {most} was reached. {advice}")
        is_open = now.verdict and now.verdict.status == Status.STALLED and not now.verdict.is_final
        if now.verdict and not (is_open and now.solver.may_hand_over(now.state)):
            self.verdict = now.verdict
        elif now.verdict or now.solver.work(now.state) > now.allowed:
            self._hand_over("stalled" if now.verdict else "was slow")

    def best(self) -> _Runner:
        for each in self.runners:
            if each.verdict is None or each.verdict.status == Status.MAX_ITER:
                each.state = each.solver.best_state(self.problem, each.state)
        return min(self.runners, key=self._error) if len(self.runners) > 1 else self.now

    def _error(self, runner: _Runner) -> float:
        fields = runner.solver.report(self.problem, runner.state)
        error = max(fields.get("violation", math.inf), fields.get("optimality", math.inf))
        return math.inf if math.isnan(error) else error

    def _hand_over(self, how: str) -> None:
        before, following = self.now, None
        before.allowed *= _LONGER
        if not self._has_asked:
            self.waiting, self._has_asked = list(self.others()), True
        while self.waiting and following is None:
            solver, x = self.waiting.pop(0), before.solver.best_state(self.problem, before.state).x
            try:
                following = _Runner(solver, solver.start(self.problem, x, replace(self.request, warm_start=None)))
            except ValueError:  # it cannot read the problem
                continue
            self.runners.append(following)
        if following is None and (going := [each for each in self.runners if each.verdict is None]):
            following = min(going, key=lambda each: each.allowed)
        if following is None:
            self.now = self.best()
            self.verdict = self.now.verdict
        elif following is not before:
            turn = f"{before.solver.title} {how}, so {following.solver.title} had a turn"
            self.now, self.reason = following, f"{self.reason.partition(';')[0]}; but {turn}"


@dataclass(frozen=True)
class FallbackState(State):
    turns: Turns = field(repr=False)
    own: State = field(repr=False)

    def scalars(self) -> dict[str, float]:
        return self.own.scalars()


@dataclass(frozen=True)
class Fallback(Solver[FallbackState]):
    """Runs `first`, and when that is slow or stalls, takes turns with the engines that `others` then returns."""

    first: Solver
    others: Callable[[], Sequence[Solver]] = field(repr=False)
    reason: str

    certifies: ClassVar[bool] = True
    default_max_iter: ClassVar[int] = PrimalDual.default_max_iter

    @property
    def title(self) -> str:
        return self.first.title

    def start(self, problem: Problem, x0: Tensor, request: Request) -> FallbackState:
        return _state(Turns(self, problem, x0, request))

    def step(self, problem: Problem, state: FallbackState, k: int) -> FallbackState:
        state.turns.step(k)
        return _state(state.turns)

    def step_length(self, state: FallbackState, previous: FallbackState) -> float:
        return state.turns.now.solver.step_length(state.own, previous.own)

    def verdict(self, problem: Problem, state: FallbackState, step: float, tol: float) -> Verdict | None:
        return state.turns.verdict

    def best_state(self, problem: Problem, state: FallbackState) -> FallbackState:
        state.turns.now = state.turns.best()
        return _state(state.turns)

    def snapshot(self, problem: Problem, state: FallbackState) -> dict[str, Any]:
        return state.turns.now.solver.snapshot(problem, state.own)

    def report(self, problem: Problem, state: FallbackState) -> dict[str, Any]:
        return state.turns.now.solver.report(problem, state.own) | {"reason": state.turns.reason}


def _state(turns: Turns) -> FallbackState:
    return FallbackState(turns.now.state.x, turns, turns.now.state)
