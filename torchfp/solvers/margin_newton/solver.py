"""Semismooth Newton steps on the weights of a support vector machine, whose slacks follow from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchfp.distributed.split import plain
from torchfp.evidence import Evidence
from torchfp.evidence.classifier import examine_classifier
from torchfp.problems.base import Problem
from torchfp.problems.svm import SupportVectorMachine
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.margin_newton.choice import begin, successor
from torchfp.solvers.margin_newton.iterate import MarginIterate, Method
from torchfp.solvers.result import Status
from torchfp.solvers.threads import single_threaded_blas
from torchfp.structure.samples import Samples

_PATIENCE = 5  # iterations that lower neither the merit nor the gradient
_MERIT_ROUNDING, _PROGRESS = 1e-14, 0.9  # what counts as lower
_BELOW_ROUNDING = 1e-2  # eps of x's dtype: a smaller gradient cannot change x


@dataclass(frozen=True)
class MarginState(State):
    iterate: MarginIterate
    method: Method
    request: Request
    objective: float  # at x, which is the best point so far: steps on the multipliers may raise it for a while
    least_merit: float = math.inf
    least_stationarity: float = math.inf
    idle: int = 0
    evidence: Evidence | None = None

    def scalars(self) -> dict[str, float]:
        return {"optimality": self.evidence.optimality if self.evidence else self.iterate.stationarity}

    def after(self, iterate: MarginIterate) -> MarginState:
        merit, stationarity = iterate.merit, iterate.stationarity
        better = (
            merit + _MERIT_ROUNDING * abs(merit) < self.least_merit
            or stationarity < _PROGRESS * self.least_stationarity
        )
        return replace(
            self,
            iterate=iterate,
            least_merit=min(merit, self.least_merit),
            least_stationarity=min(stationarity, self.least_stationarity),
            idle=0 if better or merit == math.inf else self.idle + 1,
            evidence=None,
        )

    @property
    def exhausted(self) -> bool:
        """Whether further steps would be lost in rounding."""
        return self.idle >= _PATIENCE or self.iterate.stationarity <= _BELOW_ROUNDING * torch.finfo(self.x.dtype).eps


@dataclass(frozen=True)
class MarginNewton(Solver[MarginState]):
    """Newton's method with an exact line search, for a `SupportVectorMachine`."""

    certifies: ClassVar[bool] = True

    def init(self, problem: Problem, x0: Tensor) -> MarginState:
        return self.start(problem, x0, Request())

    def start(self, problem: Problem, x0: Tensor, request: Request) -> MarginState:
        if not isinstance(problem, SupportVectorMachine):
            raise TypeError(
                f"MarginNewton solves only a SupportVectorMachine, but the problem is a {type(problem).__name__}; "
                "use ActiveCuts"
            )
        samples = Samples.of(problem)
        with single_threaded_blas():
            method, iterate = begin(samples, plain(x0).detach().double(), request)
        return MarginState(_point_of(samples, iterate, x0.dtype), iterate, method, request, iterate.objective)

    def step(self, problem: Problem, state: MarginState, k: int) -> MarginState:
        samples, tol = state.method.samples, state.request.tol
        with single_threaded_blas():
            iterate = state.method.advance(state.iterate)
        if not math.isfinite(iterate.objective + iterate.stationarity):
            raise FloatingPointError("the squared features times C overflow")
        state = state.after(iterate)
        worth_measuring = iterate.stationarity <= tol or state.exhausted
        if worth_measuring or iterate.objective <= state.objective:
            state = replace(state, x=_point_of(samples, iterate, state.x.dtype), objective=iterate.objective)
        if worth_measuring:
            x, evidence = _measure(samples, iterate, state.x, tol, mend=state.x.dtype != torch.float64)
            state = replace(state, x=x, evidence=evidence)
            if evidence.is_solved:
                return state
        method = successor(state.method, iterate, k, state.idle >= _PATIENCE, state.request)
        return state if method is None else MarginState(state.x, iterate, method, state.request, state.objective)

    def verdict(self, problem: Problem, state: MarginState, step: float, tol: float) -> Verdict | None:
        evidence = state.evidence
        if evidence is None:
            return None
        if evidence.is_solved:
            return Verdict.of(evidence)
        if not state.exhausted:
            return None
        advice = "use float64 data" if state.x.dtype == torch.float32 else "scale the features, or lower C"
        return Verdict(Status.STALLED, f"Rounding ends progress at {evidence.figures}. Raise tol, or {advice}.")

    def report(self, problem: Problem, state: MarginState) -> dict[str, Any]:
        samples = state.method.samples
        evidence = state.evidence or _measure(samples, state.iterate, state.x, state.request.tol)[1]
        return {
            "method": state.method.name,
            "violation": evidence.violation,
            "optimality": evidence.optimality,
            "bound": evidence.bound,
            "working_set": _multipliers_of(samples, state.iterate),
            "multipliers": evidence.multipliers,
        }


def _point_of(samples: Samples, iterate: MarginIterate, dtype: torch.dtype) -> Tensor:
    x = torch.cat([iterate.w, iterate.shortfalls])
    x[samples.width :].clamp_(min=0).div_(samples.softness)
    return x.to(dtype)


def _multipliers_of(samples: Samples, iterate: MarginIterate) -> Tensor:
    return torch.zeros_like(samples.costs).index_copy_(0, iterate.active, iterate.multipliers)


def _measure(
    samples: Samples, iterate: MarginIterate, x: Tensor, tol: float, mend: bool = False
) -> tuple[Tensor, Evidence]:
    """x and its evidence. With `mend`, slacks are first raised where rounding has left a row violated."""
    w, slacks = x[: samples.width], x[samples.width :]
    shortfalls = 1 - samples.matvec(w.double())
    if mend:
        needed = (shortfalls / samples.softness).to(x.dtype)
        violated = shortfalls - samples.softness * slacks > tol * samples.norms
        x = torch.cat([w, torch.where(violated, needed.nextafter(needed.new_tensor(math.inf)), slacks)])
    return x, examine_classifier(samples, x, shortfalls, _multipliers_of(samples, iterate), tol)
