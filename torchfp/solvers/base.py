"""What a solver is: frozen settings with `init` and `step` over an explicit state."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfp.evidence import Evidence
from torchfp.evidence.certificate import CertificateCheck
from torchfp.evidence.feasibility import feasibility_of
from torchfp.evidence.recession import NO_BOUND
from torchfp.problems.base import Problem
from torchfp.solvers.result import Result, Status
from torchfp.utils.limits import Expired as Expired

_WORTH_MEASURING = 10  # times tol; after a longer step x is rarely within tol


@dataclass(frozen=True)
class State:
    """A solver's state: the iterate x. A solver that needs more subclasses this."""

    x: Tensor

    def scalars(self) -> dict[str, float]:
        """Numbers for the history and for TensorBoard: by default, every field that is a float."""
        return {name: value for name, value in vars(self).items() if isinstance(value, float)}


@dataclass(frozen=True)
class Request:
    """What the caller of `solve` asked for, for solvers whose steps depend on it. The fields follow its arguments."""

    tol: float = 1e-6
    deadline: float = math.inf  # on the clock of `time.perf_counter`
    warm_start: Result | None = None
    cancelled: Callable[[], bool] = bool  # whether a signal has asked the run to end
    max_iter: int | None = None

    def expired(self) -> bool:
        return time.perf_counter() >= self.deadline or self.cancelled()

    def check_clock(self) -> None:
        """Raise `Expired` if the run must end: for work deep inside a step, which has no result to return."""
        if self.expired():
            raise Expired


class Verdict(NamedTuple):
    """Why a run ends: the `status` and the `message` of its result."""

    status: Status
    message: str
    is_final: bool = False  # whether no other method could do better, although the status is `stalled`

    @classmethod
    def of(cls, found: Evidence | CertificateCheck) -> Verdict:
        """The verdict from the verifier's findings: `solved` or `infeasible` if it grants that, and else `stalled`."""
        if isinstance(found, Evidence) and found.rounding:
            return cls(Status.STALLED, found.rounding, is_final=True)
        if isinstance(found, Evidence):
            return cls(Status.SOLVED if found.is_solved else Status.STALLED, found.message)
        return cls(Status.INFEASIBLE if found.is_infeasible else Status.STALLED, found.message)


UNBOUNDED = Verdict(Status.DIVERGED, NO_BOUND)


def require_instance(value: Any, kind: type, name: str, hint: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__} {hint}, but is {value!r:.80}")


def require_problem(problem: Any) -> None:
    require_instance(problem, Problem, "problem", "such as Minimize(f, constraints)")


class Choice(NamedTuple):
    engine: Solver
    reason: str = ""


StateT = TypeVar("StateT", bound=State)


class Solver(Generic[StateT]):
    """The base of all solvers.

    Subclass it as a frozen dataclass with `step`, and `init` if the state is more than x.
    """

    certifies: ClassVar[bool] = False  # whether it measures optimality
    runs_on_all_ranks: ClassVar[bool] = False  # or else rank 0 takes the steps, and the others answer for their shards
    default_max_iter: ClassVar[int] = 1000

    @property
    def title(self) -> str:
        """The name of the method that runs first."""
        return type(self).__name__

    def for_problem(self, problem: Problem) -> Solver:
        """The solver that `solve` runs in this one's place, where the problem's structure allows a faster one."""
        return self

    def choose(self, problem: Problem, x0: Tensor, memory: Any) -> Choice:
        """The engine to run, given the start and the `working_set` of a warm start. Every rank makes this call."""
        return Choice(self)

    @property
    def stored_name(self) -> str:
        """The name by which a checkpoint knows the solver."""
        return type(self).__name__

    def init(self, problem: Problem, x0: Tensor) -> StateT:
        """The first state, from the start x0."""
        return State(x0)  # type: ignore[return-value]

    def step(self, problem: Problem, state: StateT, k: int) -> StateT:
        """The state after iteration k = 1, 2, …, from the state before it."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state, k)")

    def start(self, problem: Problem, x0: Tensor, request: Request) -> StateT:
        """The first state of a run. Override this in place of `init` if it depends on the request."""
        return self.init(problem, x0)

    def step_length(self, state: StateT, previous: StateT) -> float:
        """How far x has moved since the previous state. It must not be finite if x is not."""
        return torch.dist(state.x, previous.x).item()

    def verdict(self, problem: Problem, state: StateT, step: float, tol: float) -> Verdict | None:
        """Why the run should end at this state, reached by a move of length `step`, if it should."""
        # A short step proves nothing; it only tells when measuring is worth a pass over the data.
        if step <= _WORTH_MEASURING * tol and problem.seeks_feasibility:
            evidence = feasibility_of(problem, state.x, tol)
            return Verdict.of(evidence) if evidence.is_final else None
        return None

    def work(self, state: StateT) -> float:
        """The estimated seconds so far, from counts and sizes, by which the default solver's engines take turns."""
        return 0.0

    def may_hand_over(self, state: StateT) -> bool:
        """Whether another engine may do better, once this one has stalled."""
        return True

    def best_state(self, problem: Problem, state: StateT) -> StateT:
        """The state to report when a run ends without a verdict of the solver's own. By default, the last one."""
        return state

    def report(self, problem: Problem, state: StateT) -> dict[str, Any]:
        """Fields of the `Result` that only the solver knows, such as `optimality` and `multipliers`."""
        return {"optimality": 0.0} if problem.seeks_feasibility else {}

    def snapshot(self, problem: Problem, state: StateT) -> dict[str, Any]:
        """What a checkpoint keeps besides x: tensors, numbers, text, and lists and dicts of them.

        By default, the state's fields, except those with the metadata `{"checkpoint": False}`. A solver that
        measures optimality needs no exact replay, and keeps what a warm start would use.
        """
        if self.certifies:
            return {"working_set": self.report(problem, state).get("working_set")}
        kept = (each.name for each in fields(state) if each.name != "x" and each.metadata.get("checkpoint", True))
        return {name: getattr(state, name) for name in kept}

    def restore(self, problem: Problem, x: Tensor, snapshot: dict[str, Any], request: Request) -> StateT:
        """The state from which a run goes on, given a checkpoint's x and what `snapshot` returned."""
        if self.certifies:
            earlier = Result(x, Status.INTERRUPTED, "", 0, 0.0, None, math.nan, "", **snapshot)
            return self.start(problem, x, replace(request, warm_start=earlier))
        return replace(self.start(problem, x, request), x=x, **snapshot)
