"""Semismooth Newton steps on the weights of a support vector machine, whose slacks follow from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchfp.problems.base import Problem
from torchfp.problems.svm import SupportVectorMachine
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.margin_newton.evidence import Evidence, measure, point_of
from torchfp.solvers.margin_newton.iterate import Iterate
from torchfp.solvers.margin_newton.samples import Samples
from torchfp.solvers.margin_newton.systems import GramSystem, ProductSystem
from torchfp.solvers.result import Status

_PATIENCE = 5  # iterations that lower neither the objective nor the gradient


@dataclass(frozen=True)
class MarginState(State):
    iterate: Iterate
    system: GramSystem | ProductSystem
    tol: float
    least_objective: float = math.inf
    least_stationarity: float = math.inf
    idle: int = 0
    evidence: Evidence | None = None

    def scalars(self) -> dict[str, float]:
        return {"optimality": self.evidence.optimality if self.evidence else self.iterate.stationarity}

    @property
    def exhausted(self) -> bool:
        """Whether further steps would be lost in rounding."""
        return self.idle >= _PATIENCE or self.iterate.stationarity <= 1e-2 * torch.finfo(self.x.dtype).eps


@dataclass(frozen=True)
class MarginNewton(Solver[MarginState]):
    """Newton's method with an exact line search, for a `SupportVectorMachine`."""

    certifies: ClassVar[bool] = True

    def total(self, share: Tensor) -> Tensor:
        """A sum over all rows, given the sum over those that this process holds."""
        return share

    def init(self, problem: Problem, x0: Tensor) -> MarginState:
        return self.start(problem, x0, Request())

    def start(self, problem: Problem, x0: Tensor, request: Request) -> MarginState:
        if not isinstance(problem, SupportVectorMachine):
            raise TypeError(
                f"MarginNewton solves only a SupportVectorMachine, but the problem is a {type(problem).__name__}; "
                "use ActiveCuts"
            )
        samples = Samples(problem.margins, self.total)
        system = GramSystem(samples) if samples.width <= 2000 else ProductSystem(samples, request.expired)
        iterate = Iterate.on_ray(samples, x0.detach()[: samples.width].double())
        return MarginState(point_of(samples, iterate, x0.dtype), iterate, system, request.tol)

    def step(self, problem: Problem, state: MarginState, k: int) -> MarginState:
        samples = state.system.samples
        iterate = state.iterate.moved(samples, state.system.direction(state.iterate))
        objective, stationarity = iterate.objective, iterate.stationarity
        if not math.isfinite(objective + stationarity):
            raise FloatingPointError("the features times C overflow")
        better = (
            objective < (1 - 1e-14) * state.least_objective or stationarity < 0.9 * state.least_stationarity
        )
        state = replace(
            state,
            x=point_of(samples, iterate, state.x.dtype),
            iterate=iterate,
            least_objective=min(objective, state.least_objective),
            least_stationarity=min(stationarity, state.least_stationarity),
            idle=0 if better else state.idle + 1,
            evidence=None,
        )
        if stationarity > state.tol and not state.exhausted:
            return state
        x, evidence = measure(samples, iterate, state.x, state.tol, mend=True)
        return replace(state, x=x, evidence=evidence)

    def verdict(self, problem: Problem, state: MarginState, step: float, tol: float) -> Verdict | None:
        evidence = state.evidence
        if evidence is None:
            return None
        if evidence.optimality <= tol and not evidence.violated and state.tol <= tol:
            return Verdict(Status.SOLVED, f"Violation, stationarity and the duality gap are within {tol:g}.")
        if not state.exhausted:
            return None
        advice = "use float64 data" if state.x.dtype == torch.float32 else "scale the features, or lower C"
        return Verdict(
            Status.STALLED,
            f"Rounding ends progress at an optimality of {evidence.optimality:.1e}. Raise tol, or {advice}.",
        )

    def report(self, problem: Problem, state: MarginState) -> dict[str, Any]:
        samples = state.system.samples
        evidence = state.evidence or measure(samples, state.iterate, state.x, state.tol)[1]
        return {
            "method": state.system.name,
            "violation": evidence.distances.max().item() if len(evidence.distances) else 0.0,
            "optimality": evidence.optimality,
            # No slack is ever negative, so their bounds exert no force.
            "multipliers": [
                -samples.labels * evidence.multipliers,
                torch.zeros_like(state.x, dtype=torch.float64),
            ],
        }
