"""What a solver is: frozen settings with `init` and `step` over an explicit state."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from torchfp.problems.base import Feasibility, Problem
from torchfp.solvers.result import Result, Status


@dataclass(frozen=True)
class State:
    """The iterate. A solver that needs more subclasses this."""

    x: Tensor

    def scalars(self) -> dict[str, float]:
        """Numbers for the history and for TensorBoard: by default, every field that is a float."""
        return {name: value for name, value in vars(self).items() if isinstance(value, float)}


@dataclass(frozen=True)
class Request:
    """What the caller of `solve` asked for, for solvers whose steps depend on it."""

    tol: float = 1e-6
    deadline: float = math.inf  # on the clock of `time.perf_counter`
    warm_start: Result | None = None

    def expired(self) -> bool:
        return time.perf_counter() >= self.deadline


class Verdict(NamedTuple):
    status: Status
    message: str


StateT = TypeVar("StateT", bound=State)


class Solver(Generic[StateT]):
    """Subclass it as a frozen dataclass and define `step`, and `init` if the state holds more than x."""

    certifies: ClassVar[bool] = False  # whether it measures optimality
    default_max_iter: ClassVar[int] = 1000

    def init(self, problem: Problem, x0: Tensor) -> StateT:
        return State(x0)  # type: ignore[return-value]

    def step(self, problem: Problem, state: StateT, k: int) -> StateT:
        """The state after iteration k = 1, 2, …"""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state, k)")

    def start(self, problem: Problem, x0: Tensor, request: Request) -> StateT:
        """The first state of a run."""
        return self.init(problem, x0)

    def verdict(self, problem: Problem, state: StateT, step: float, tol: float) -> Verdict | None:
        """Why the run should end at this state, reached by a move of length `step`, if it should."""
        # A short step proves nothing; it only tells when measuring is worth a pass over the data.
        if step <= 10 * tol and isinstance(problem, Feasibility) and problem.violation(state.x) <= tol:
            return Verdict(Status.SOLVED, f"x is within {tol:g} of every constraint.")
        return None

    def report(self, problem: Problem, state: StateT) -> dict[str, Any]:
        """Fields of the `Result` that only the solver knows, such as `optimality` and `multipliers`."""
        return {"optimality": 0.0} if isinstance(problem, Feasibility) else {}
