"""PrimalDual: restarted Halpern PDHG, until the verifier accepts the duality gap."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch import Tensor

from torchfp.evidence.split import Split
from torchfp.problems import Problem
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.primal_dual.run import PdhgRun
from torchfp.solvers.threads import single_threaded_blas
from torchfp.splitting.composite import Unreadable


@dataclass(frozen=True)
class PdhgState(State):
    """x and the figures of the last check. `run` changes with each step, so only the newest state can be stepped."""

    run: PdhgRun = field(repr=False)
    move: float = 0.0
    figures: dict[str, float] = field(default_factory=dict)

    def scalars(self) -> dict[str, float]:
        return dict(self.figures)


@dataclass(frozen=True)
class PrimalDual(Solver[PdhgState]):
    """A first-order method (PDHG) for many variables and many active constraints, on the data's device.

    It needs no step size.

    Args:
        newton: Whether ActiveCuts may finish a slow run by factorisations on the host, where that looks affordable.
    """

    newton: bool = True

    certifies: ClassVar[bool] = True
    runs_on_all_ranks: ClassVar[bool] = True
    default_max_iter: ClassVar[int] = 1_000_000

    def __post_init__(self) -> None:
        if not isinstance(self.newton, bool):
            raise TypeError(f"newton must be True or False, but is {self.newton!r}")

    def init(self, problem: Problem, x0: Tensor) -> PdhgState:
        return self.start(problem, x0, Request())

    def start(self, problem: Problem, x0: Tensor, request: Request) -> PdhgState:
        run = PdhgRun(self.read(problem, x0), x0, request, self.newton)
        return PdhgState(run.point(), run)

    def read(self, problem: Problem, x0: Tensor) -> Split:
        try:
            with single_threaded_blas():
                return Split.of(problem, x0)
        except Unreadable as error:
            raise ValueError(f"PrimalDual cannot take this problem: {error}. Try the default solver") from None

    def step(self, problem: Problem, state: PdhgState, k: int) -> PdhgState:
        run = state.run
        return PdhgState(run.point(), run, run.move, run.figures) if run.advance() else state

    def step_length(self, state: PdhgState, previous: PdhgState) -> float:
        return state.move

    def verdict(self, problem: Problem, state: PdhgState, step: float, tol: float) -> Verdict | None:
        return state.run.verdict

    def work(self, state: PdhgState) -> float:
        return state.run.count * state.run.iteration.costs.step

    def best_state(self, problem: Problem, state: PdhgState) -> PdhgState:
        state.run.settle()
        return replace(state, x=state.run.point())

    def snapshot(self, problem: Problem, state: PdhgState) -> dict[str, Any]:
        return {"working_set": state.run.memory(gathers=True)}

    def report(self, problem: Problem, state: PdhgState) -> dict[str, Any]:
        return {"method": "PrimalDual", "working_set": state.run.memory(), **state.run.report()}


@dataclass(frozen=True, kw_only=True)
class ReadPrimalDual(PrimalDual):
    """PrimalDual for one run, on a problem whose terms have been read already."""

    split: Split = field(repr=False)

    title: ClassVar[str] = "PrimalDual"

    def read(self, problem: Problem, x0: Tensor) -> Split:
        return self.split
