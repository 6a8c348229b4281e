"""ActiveCuts: scan for the most violated cuts, solve over a small working set, drop idle cuts, repeat."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from torchfp.evidence.feasibility import violation_of
from torchfp.evidence.reformulation import Reformulation
from torchfp.problems import Problem, SupportVectorMachine
from torchfp.solvers.active_cuts.constraints.memory import remember
from torchfp.solvers.active_cuts.inner.choice import INNER_METHODS
from torchfp.solvers.active_cuts.recovery import advance_or_recover
from torchfp.solvers.active_cuts.reformulating import reformulated
from torchfp.solvers.active_cuts.rounds import Round
from torchfp.solvers.active_cuts.search import Search
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.margin_newton import MarginNewton
from torchfp.solvers.threads import single_threaded_blas
from torchfp.structure.reading import Structure


@dataclass(frozen=True)
class CutsState(State):
    """The state of `ActiveCuts`. `search` changes with each step, so only the newest state can be stepped."""

    search: Search = field(repr=False)
    last: Round = field(repr=False)

    def scalars(self) -> dict[str, float]:
        scalars, evidence = {"working_set": float(len(self.last.rows))}, self.last.evidence
        return scalars if evidence is None else {**scalars, "optimality": evidence.optimality}


@dataclass(frozen=True)
class ActiveCuts(Solver[CutsState]):
    """Newton's method over a working set of cutting planes, for problems in which few constraints are active.

    It needs no step size, and says `solved` only on measured evidence.

    Args:
        inner: The method to try first on the working set, where the problem allows it: "active_set", "coordinate",
            "interior" or "newton". With "auto" it is chosen from the structure; `Result.method` tells which.
    """

    inner: str = "auto"

    certifies: ClassVar[bool] = True
    default_max_iter: ClassVar[int] = 2000

    def __post_init__(self) -> None:
        if self.inner not in INNER_METHODS:
            raise ValueError(f"inner must be one of {', '.join(INNER_METHODS)}, but is {self.inner!r}")

    def for_problem(self, problem: Problem) -> Solver:
        return MarginNewton() if self.inner == "auto" and isinstance(problem, SupportVectorMachine) else self

    def init(self, problem: Problem, x0: Tensor) -> CutsState:
        return self.start(problem, x0, Request())

    def start(self, problem: Problem, x0: Tensor, request: Request) -> CutsState:
        with single_threaded_blas():
            given = Structure(problem, x0)
            search = Search(Reformulation(given, given.space.flat(x0)), request, self.inner)
        return _state(search, search.last)

    def step(self, problem: Problem, state: CutsState, k: int) -> CutsState:
        # Overflow and NaN are found by the checks that follow them, so NumPy need not warn.
        with single_threaded_blas(), np.errstate(all="ignore"):
            advance_or_recover(state.search)
            search = reformulated(state.search) or state.search
            return _state(search, search.last)

    def verdict(self, problem: Problem, state: CutsState, step: float, tol: float) -> Verdict | None:
        return state.last.verdict

    def work(self, state: CutsState) -> float:
        return state.search.work

    def may_hand_over(self, state: CutsState) -> bool:
        """Only if the objective has kinks. A smooth problem stalls by rounding, which no other engine would mend."""
        return state.search.reformulation.objective_has_kinks

    def best_state(self, problem: Problem, state: CutsState) -> CutsState:
        with single_threaded_blas(), np.errstate(all="ignore"):
            return _state(state.search, state.search.best.choose(state.last))

    def snapshot(self, problem: Problem, state: CutsState) -> dict[str, Any]:
        return {"working_set": remember(state.search.constraints, state.last.rows, state.last.solution)}

    def report(self, problem: Problem, state: CutsState) -> dict[str, Any]:
        search, last = state.search, state.last
        fields: dict[str, Any] = {"method": f"ActiveCuts: {search.inner.method}", "certificate": last.certificate}
        if last.certificate is not None:
            return fields
        with np.errstate(all="ignore"):
            is_measured = last.evidence is not None and last.evidence.multipliers is not None
            evidence = last.evidence if last.evidence and is_measured else search.examine(last)
        measured = {name: getattr(evidence, name) for name in ("violation", "optimality", "multipliers", "bound")}
        if (lift := search.reformulation.lift) is not None and not evidence.is_solved:
            measured["violation"] = violation_of(lift.structure, lift.space.flat(state.x), evidence.tol, lift.affine)
        return fields | measured | self.snapshot(problem, state)


def _state(search: Search, last: Round) -> CutsState:
    return CutsState(search.reformulation.original_x(search.structure.space.flat(last.solution.x.copy())), search, last)
