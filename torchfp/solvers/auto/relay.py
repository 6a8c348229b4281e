"""ActiveCuts first. If it is slow the engines take turns, each from its own state, until one of them is done."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch import Tensor

from torchfp.problems import Problem
from torchfp.solvers.active_cuts.solver import ActiveCuts, CutsState
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.primal_dual.solver import CourseState, PrimalDual
from torchfp.solvers.result import Status

_PATIENCE_SECONDS = 5.0  # most runs are over by then, and are spared a second reading
_WORTH_A_TURN = 500  # steps of PrimalDual, which must fit in the time that ActiveCuts has had
_LONGER = 3  # times its time so far, which ActiveCuts gets after a turn of the other
_CUTS, _PRODUCTS = ActiveCuts(), PrimalDual(newton=False)


class Turns:
    def __init__(self, problem: Problem, cuts: CutsState, request: Request, reason: str) -> None:
        self.problem, self.cuts, self.request, self.reason = problem, cuts, request, reason
        self.course: CourseState | None = None
        self.is_with_cuts, self.verdict = True, cuts.last.verdict
        self._rounds, self._cuts_seconds, self._course_seconds, self._patience = 0, 0.0, 0.0, _PATIENCE_SECONDS

    @property
    def engine(self) -> tuple[Solver, State]:
        return (_CUTS, self.cuts) if self.is_with_cuts or self.course is None else (_PRODUCTS, self.course)

    def step(self, k: int) -> None:
        began = time.perf_counter()
        if self.is_with_cuts or self.course is None:
            self.cuts, self._rounds = _CUTS.step(self.problem, self.cuts, k), self._rounds + 1
            self._cuts_seconds += time.perf_counter() - began
            self._after_round()
        else:
            self.course = _PRODUCTS.step(self.problem, self.course, k)
            self._course_seconds += time.perf_counter() - began
            self._after_step(self.course)

    def _after_round(self) -> None:
        verdict, most = self.cuts.last.verdict, _CUTS.default_max_iter
        if verdict is None and self._rounds >= most and self.request.max_iter is None:
            verdict = Verdict(
                Status.MAX_ITER, f"max_iter = {most} was reached. Raise the limit, or go on with warm_start=result."
            )
        self.verdict = verdict
        # On a smooth problem a stall means that rounding hides the answer, which a gap would not show.
        is_stuck = (
            verdict is not None and verdict.status == Status.STALLED and self.cuts.search.statement.objective_has_kinks
        )
        if (is_stuck or (verdict is None and self._cuts_seconds > self._patience)) and self._has_a_chance():
            how = "stalled" if is_stuck else "was slow"
            self.is_with_cuts, self.verdict = False, None
            self.reason = f"{self.reason.partition(';')[0]}; but ActiveCuts {how}, so PrimalDual had a turn"

    def _has_a_chance(self) -> bool:
        if self._patience == math.inf:
            return False
        self._patience = _LONGER * self._cuts_seconds
        try:
            x = self.course or _CUTS.best_state(self.problem, self.cuts)
            self.course = self.course or _PRODUCTS.start(self.problem, x.x, replace(self.request, warm_start=None))
        except ValueError:
            self._patience = math.inf
            return False
        return _WORTH_A_TURN * self.course.course.iteration.costs.step < max(self._cuts_seconds, _PATIENCE_SECONDS)

    def _after_step(self, state: CourseState) -> None:
        course = state.course
        if course.verdict is not None and course.verdict.status != Status.STALLED:
            self.verdict = course.verdict
            return
        share = max(self._cuts_seconds, _PATIENCE_SECONDS)
        if course.verdict is None and self._course_seconds < share:
            return
        if course.verdict is not None or course.pace.steps_left / course.count * self._course_seconds > _LONGER * share:
            self.is_with_cuts, self.verdict = True, self.cuts.last.verdict
            self._patience = self._patience if course.verdict is None else math.inf


@dataclass(frozen=True)
class RelayState(State):
    turns: Turns = field(repr=False)
    own: State = field(repr=False)

    def scalars(self) -> dict[str, float]:
        return self.own.scalars()


@dataclass(frozen=True)
class Relay(Solver[RelayState]):
    reason: str

    title: ClassVar[str] = "ActiveCuts"
    certifies: ClassVar[bool] = True
    default_max_iter: ClassVar[int] = PrimalDual.default_max_iter

    def start(self, problem: Problem, x0: Tensor, request: Request) -> RelayState:
        cuts = _CUTS.start(problem, x0, request)
        return RelayState(cuts.x, Turns(problem, cuts, request, self.reason), cuts)

    def step(self, problem: Problem, state: RelayState, k: int) -> RelayState:
        state.turns.step(k)
        own = state.turns.engine[1]
        return RelayState(own.x, state.turns, own)

    def step_length(self, state: RelayState, previous: RelayState) -> float:
        return state.turns.engine[0].step_length(state.own, previous.own)

    def verdict(self, problem: Problem, state: RelayState, step: float, tol: float) -> Verdict | None:
        return state.turns.verdict

    def best_state(self, problem: Problem, state: RelayState) -> RelayState:
        own = state.turns.engine[0].best_state(problem, state.own)
        return RelayState(own.x, state.turns, own)

    def snapshot(self, problem: Problem, state: RelayState) -> dict[str, Any]:
        return state.turns.engine[0].snapshot(problem, state.own)

    def report(self, problem: Problem, state: RelayState) -> dict[str, Any]:
        return state.turns.engine[0].report(problem, state.own) | {"reason": state.turns.reason}
