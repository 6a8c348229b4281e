"""ProximalNewton and InteriorPoint as a `Solver`: a step, and the verifier once the method is near its end."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchfp.evidence import Evidence
from torchfp.evidence.gap import Gap
from torchfp.evidence.split import Split
from torchfp.evidence.tolerances import FAR
from torchfp.linalg.arrays import EPS, ROUNDING, TINY, norm_inf
from torchfp.problems import Problem
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.primal_dual.rays import Rays
from torchfp.solvers.result import Status
from torchfp.solvers.structured.interior import InteriorPoint
from torchfp.solvers.structured.proximal_newton import ProximalNewton
from torchfp.solvers.threads import single_threaded_blas

TermsMethod = ProximalNewton | InteriorPoint

_MOST_STEPS, _PATIENCE = 200, 3  # the second counts steps in a row that gain nothing


@dataclass(frozen=True)
class TermsState(State):
    """The state of `OnTerms`. `method` changes with each step, so only the newest state can be stepped."""

    method: TermsMethod = field(repr=False)
    rays: Rays = field(repr=False)
    steps: int = 0
    idle: int = 0
    gap: Gap | None = field(default=None, repr=False)
    evidence: Evidence | None = None
    verdict: Verdict | None = None

    def scalars(self) -> dict[str, float]:
        return {"optimality": self.evidence.optimality} if self.evidence else {}


@dataclass(frozen=True)
class OnTerms(Solver[TermsState]):
    """One run of the method that `make` builds on terms that have been read already. Work is in estimated seconds."""

    name: str
    split: Split = field(repr=False)
    make: Callable[[Tensor, Request], TermsMethod] = field(repr=False)
    step_work: float
    expected_work: float

    certifies: ClassVar[bool] = True

    @property
    def title(self) -> str:
        return self.name

    def start(self, problem: Problem, x0: Tensor, request: Request) -> TermsState:
        x = self.split.composite.region.project(self.split.flat(x0))
        with single_threaded_blas(), np.errstate(all="ignore"):
            method, rays = self.make(x, request), Rays(self.split, request, x)
        return TermsState(self.split.point(x, x), method, rays, verdict=rays.of_bounds())

    def step(self, problem: Problem, state: TermsState, k: int) -> TermsState:
        if state.verdict:
            return state
        method, split, tol = state.method, self.split, state.method.request.tol
        with single_threaded_blas(), np.errstate(all="ignore"):
            method.step()
            if not math.isfinite((x := torch.from_numpy(method.x)).sum()):
                return replace(state, verdict=Verdict(Status.STALLED, f"{self.name} has left the function's domain."))
            idle, steps = state.idle + 1 if method.is_stuck else 0, state.steps + 1
            state = TermsState(split.point(self._in_region(x), x), method, state.rays, steps, idle)
            is_over = idle >= _PATIENCE or steps >= _MOST_STEPS
            if method.is_near or method.is_stuck or is_over:
                state = self._examined(state, is_over)
                if state.evidence and (state.evidence.error <= tol or state.evidence.rounding):
                    return replace(state, verdict=Verdict.of(state.evidence))
            violation = split.miss([term.K.matvec(x) if term.is_constraint else x for term in split.composite.terms])
            if ray := state.rays.growth.ray(x.clone(), norm_inf(method.x), is_over):
                return replace(state, verdict=Verdict(Status.DIVERGED, ray))
            if violation > tol and (infeasible := state.rays.certificate_check(x, method.y, violation, is_over)):
                return replace(state, verdict=infeasible)
        return replace(state, verdict=Verdict.of(state.evidence)) if is_over and state.evidence else state

    def verdict(self, problem: Problem, state: TermsState, step: float, tol: float) -> Verdict | None:
        return state.verdict

    def snapshot(self, problem: Problem, state: TermsState) -> dict[str, Any]:
        return {"working_set": state.method.memory()}

    def report(self, problem: Problem, state: TermsState) -> dict[str, Any]:
        if state.rays.certificate is not None:
            return {"method": self.name, "certificate": state.rays.certificate}
        with np.errstate(all="ignore"):
            state = state if state.evidence and state.evidence.multipliers is not None else self._examined(state, True)
            assert state.gap is not None
            fields = {name: getattr(state.evidence, name) for name in ("violation", "optimality", "multipliers")}
            bound = self.split.bound(state.gap, state.method.y)
            return fields | self.snapshot(problem, state) | {"method": self.name, "bound": bound}

    def _in_region(self, x: Tensor) -> Tensor:
        """The projection of x. Entries that are on their floor or a lifted kink up to rounding end exactly there."""
        region, lift = self.split.composite.region, self.split.reformulation and self.split.reformulation.lift
        distance = FAR * EPS * norm_inf(x.numpy())
        x = torch.from_numpy(lift.on_kinks(x.numpy(), distance, distance)) if lift else x
        return region.project(x.where(x > region.floor + ROUNDING * norm_inf(x.numpy()), x - 1))

    def _examined(self, state: TermsState, in_full: bool) -> TermsState:
        method, split = state.method, self.split
        x, y = self._in_region(torch.from_numpy(method.x)), method.y
        gap = split.gap_at(x, y, method.request.tol)
        found = split.examine(gap, y, in_full)
        if found.is_final and not (decrement := method.decrement()) <= found.tol * gap.size:
            found = replace(found, optimality=decrement / max(gap.size, TINY), rounding="")
        return replace(state, gap=gap, evidence=found)
