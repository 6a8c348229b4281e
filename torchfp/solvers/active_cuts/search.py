"""One run of ActiveCuts, a round at a time: solve over the working set, scan, move the model, measure."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfp.problems import Feasibility, Problem, QuadraticProgram
from torchfp.solvers.active_cuts.arrays import EPS, excess, peak
from torchfp.solvers.active_cuts.constraints import Constraints
from torchfp.solvers.active_cuts.convexity import is_convex
from torchfp.solvers.active_cuts.evidence import Evidence, measure
from torchfp.solvers.active_cuts.field import Space, UserField, field_of
from torchfp.solvers.active_cuts.infeasibility import Proof, crossed_bounds, prove
from torchfp.solvers.active_cuts.inner.choice import InnerMethods
from torchfp.solvers.active_cuts.inner.newton import least_violation
from torchfp.solvers.active_cuts.kinks import KinkStages
from torchfp.solvers.active_cuts.model import LEAST_DAMPING, Model
from torchfp.solvers.active_cuts.scanning import Scan, Scanner
from torchfp.solvers.active_cuts.subproblem import Solution, Subproblem, length_of
from torchfp.solvers.active_cuts.working_set import WorkingSet
from torchfp.solvers.base import Request, Verdict
from torchfp.solvers.result import Certificate, Status
from torchfp.tensors import flat_host

_MARGIN = 1e-2  # the solver aims this far below tol, so that x, and not only its residuals, is within it


@dataclass(frozen=True)
class Round:
    """Where a round ended. `evidence` is there if it was measured at this very point."""

    solution: Solution
    rows: WorkingSet
    evidence: Evidence | None = None
    verdict: Verdict | None = None
    certificate: Certificate | None = None


class Infeasible(Exception):
    def __init__(self, proof: Proof) -> None:
        self.proof = proof


class Search:
    def __init__(self, problem: Problem, x0: Tensor, request: Request, inner: str) -> None:
        self.problem, self.request, self.tol = problem, request, request.tol
        self.space = Space(tuple(x0.shape), x0.dtype, x0.device)
        self.constraints = constraints = Constraints(problem, self.space, x0.numel())
        x = constraints.inside_bounds(flat_host(x0))
        self.field = field_of(problem, self.space, x, constraints.floor, constraints.ceiling)
        if isinstance(problem, QuadraticProgram) and not is_convex(
            self.field.curvature(x), torch.finfo(problem.P.dtype).eps
        ):
            raise ValueError(
                "P must be positive semidefinite (negative, with maximize): torchfp solves convex problems"
            )
        for sublevel in constraints.sublevels.values():
            sublevel.begin([x, constraints.interior_point(x)])
        self.scanner = Scanner(constraints)
        self.has_all_rows = not (constraints.scanned or constraints.sublevels)
        self.inner = InnerMethods(inner, self.has_all_rows)
        zeros = np.zeros_like(x)
        self.guess = Solution(x, self.scanner.rows.y, zeros, (zeros,) * len(constraints.sets))
        self.model: Model | None = None
        self.kinks: KinkStages | None = None
        self.method = "no inner method"
        self.final_accuracy = max(_MARGIN * self.tol, 1e-14, 1e-2 * self.space.eps)
        self.accuracy = self.final_accuracy
        self.widening = 0.0
        self.best: Evidence | None = None
        self.passed: Evidence | None = None
        self.first_pass = self.fruitless = 0

    def round(self) -> Round:
        try:
            return self._round(self.model or self._begin())
        except Infeasible as found:
            message = (
                f"The constraints do not meet: every point violates one of them by at least {found.proof.depth:.3g}. "
                f"See result.certificate, which combines constraints {found.proof.certificate.sources.unique().tolist()}."
            )
            return Round(
                self.guess,
                self.scanner.rows,
                None,
                Verdict(Status.INFEASIBLE, message),
                found.proof.certificate,
            )

    def _begin(self) -> Model:
        constraints, x, warm_start = self.constraints, self.guess.x, self.request.warm_start
        crossed = crossed_bounds(constraints)
        if crossed is not None:
            raise Infeasible(crossed)
        recalled = None if warm_start is None else self.scanner.recall(warm_start.working_set, x)
        self.guess = recalled or self.guess
        rows = self.scanner.rows
        length = max(peak(x), peak(excess(rows.A @ x, rows.lower, rows.upper))) or 1.0
        is_polyhedral = not constraints.sets and all(map(constraints.is_polyhedral, constraints.scanned))
        damping = 1.0
        if self.field.is_affine and is_polyhedral and not constraints.sublevels:
            damping = LEAST_DAMPING if self.has_all_rows else 1e-3
        self.model = Model(
            self.field, constraints, x, length, damping if recalled is None else min(damping, 1e-3)
        )
        if not (self.has_all_rows and self.field.is_affine):
            self.accuracy = max(self.final_accuracy, 1e-4)
        return self.model

    def _round(self, model: Model) -> Round:
        constraints, scanner = self.constraints, self.scanner
        sub = self._subproblem(model)
        solution, error = self._solve(sub, replace(self.guess, y=scanner.rows.y))
        x = constraints.inside_bounds(solution.x)
        solution, rows = replace(solution, x=x), replace(scanner.rows, y=solution.y)
        is_accurate = not solution.is_partial and (sub.is_final or error <= self.final_accuracy)
        scan = scanner.scan(x, solution.y, min(error, sub.accuracy) * sub.distance_unit(x), self.tol)
        self.guess, length = solution, length_of(x)
        is_near = scan.violation <= max(self.tol, 0 if model.is_exact else 1e-2 * peak(x - model.x))
        if solution.is_partial or not (scan.is_clear or is_near):
            self.accuracy = max(
                self.final_accuracy, min(0.1 * scan.violation / length, 10 * self.accuracy, 1e-2)
            )
            return Round(solution, rows)
        if model.is_exact and not is_accurate:
            self.accuracy = self.final_accuracy
            if not isinstance(self.problem, Feasibility):
                return Round(solution, rows)

        model.advance(x)
        solution = replace(solution, x=model.x)
        if model.is_unbounded:
            message = "The iterates grow without bound, so the problem seems to have no solution. Is a bound missing?"
            return Round(solution, rows, verdict=Verdict(Status.DIVERGED, message))
        self.accuracy = max(self.final_accuracy, min(1e-4, 1e-2 * model.step**2, 0.1 * sub.accuracy))
        if self.kinks is not None:
            return self._follow_kinks(self.kinks, model, solution, rows)
        evidence = self._measure(model, solution, rows, scan.violation if model.x is x else None)
        verdict = self._judge(model, evidence, scan, is_accurate)
        if verdict is not None:
            evidence = (self.passed if verdict.status == Status.SOLVED else self.best) or evidence
        return Round(evidence.solution, evidence.rows, evidence, verdict)

    def _subproblem(self, model: Model) -> Subproblem:
        constraints, rows = self.constraints, self.scanner.rows
        bending, offset = self.scanner.sublevel_curvature(model.x)
        return Subproblem(
            center=model.x,
            gradient=model.value + offset,
            H=model.H if bending is None else model.H + bending,
            A=rows.A,
            lower=rows.lower - self.widening,
            upper=rows.upper + self.widening,
            serials=rows.serials,
            floor=constraints.floor,
            ceiling=constraints.ceiling,
            sets=tuple(constraints.sets),
            stiffness=model.stiffness if bending is None else model.stiffness + bending.sizes,
            accuracy=self.accuracy,
            is_final=self.accuracy <= self.final_accuracy,
            expired=self.request.expired,
        )

    def _solve(self, sub: Subproblem, guess: Solution) -> tuple[Solution, float]:
        """Try the inner methods in turn until one is accurate, or the rows prove to be infeasible."""
        best, least, good_enough = guess, math.inf, max(10 * sub.accuracy, 0.1 * self.tol, 1e-10)
        for name in self.inner.candidates(sub):
            method = self.inner.methods[name]
            solution = method.solve(sub, guess)
            if solution is None:
                self.inner.given_up |= {name} & {"coordinate"}
            elif solution.is_ray:
                rays = (lambda: solution, lambda: least_violation(sub, guess.x))  # noqa: B023
                if any(self._is_shallow(ray()) for ray in rays):
                    return self._solve(self._subproblem(self.model), guess)
            else:
                error = sub.error(solution)
                if error < least:
                    best, least, self.method = solution, error, method.name
                if solution.is_partial or error <= good_enough or name == "coordinate" or sub.expired():
                    return best, least
        if self._is_shallow(least_violation(sub, guess.x)):
            return self._solve(self._subproblem(self.model), guess)
        return best, least

    def _is_shallow(self, ray: Solution) -> bool:
        """Raise if the ray proves infeasibility. If the rows miss each other only by rounding, widen them."""
        proof = prove(self.constraints, self.scanner.rows, ray)
        if proof is None:
            return False
        rounding = max(1e3 * EPS, 4 * self.space.eps) * proof.scale
        if proof.depth > max(rounding, 0.1 * self.tol * min(1.0, proof.scale)):
            raise Infeasible(proof)
        if self.widening >= proof.depth or len(self.scanner.rows) == 0:
            return False
        self.widening = 2 * proof.depth
        return True

    def _measure(
        self, model: Model, solution: Solution, rows: WorkingSet, violation: float | None
    ) -> Evidence:
        """The evidence at the point as the user would get it, rounded to their dtype."""
        x = self.space.rounded(solution.x)
        if (
            violation is None or violation <= self.tol
        ):  # only now is a pass over the user's own data worth its cost
            violation = self.constraints.violation(x)
        if isinstance(self.problem, Feasibility):
            idle = Solution(x, 0 * solution.y, 0 * x, tuple(0 * normal for normal in solution.normals))
            return Evidence(idle, replace(rows, y=idle.y), violation, 0.0, 0.0)
        value = model.value if x is model.x or not self.field.is_affine else self.field(x)
        objective = self.field.potential(x, value)
        return measure(
            self.constraints,
            rows,
            replace(solution, x=x),
            value,
            model.terms(),
            objective,
            violation,
            self.tol,
        )

    def _judge(self, model: Model, evidence: Evidence, scan: Scan, is_accurate: bool) -> Verdict | None:
        rounds, tol = self.scanner.rounds, self.tol
        improved = self.best is None or evidence.error < 0.9 * self.best.error
        if self.best is None or evidence.error <= self.best.error:
            self.best = evidence
        if improved:
            self.fruitless = 0
        elif scan.is_clear and model.step <= 1e-3:
            self.fruitless += 1
        is_small = scan.violation <= tol * min(1.0, length_of(model.x))
        if isinstance(self.problem, Feasibility) and evidence.error <= tol and (is_small or scan.is_clear):
            self.passed = evidence
            return Verdict(Status.SOLVED, f"x is within {tol:g} of every constraint.")
        # A tiny violation can buy a large gain, and has no multiplier to show it until its row has joined.
        if evidence.error <= tol and not scan.new_members:
            self.passed, self.first_pass = evidence, self.first_pass or rounds
        if self.passed is not None:
            is_sharp = (
                self.passed is evidence
                and scan.is_clear
                and is_accurate
                and evidence.optimality <= _MARGIN * tol
            )
            is_sharp &= model.fitted or model.step <= tol**0.5
            if is_sharp or self.fruitless >= 2 or rounds > 3 * self.first_pass + 30:
                return self._solved(model, self.passed)
        elif scan.is_clear and is_accurate and (model.is_exact or model.step <= tol):
            self.accuracy = self.final_accuracy = max(_MARGIN * self.final_accuracy, 1e-14)
        is_stuck = self.fruitless >= (3 if model.fitted else 6)
        is_rough = model.met_kink or (is_stuck and evidence.violation <= tol)
        if (
            is_rough
            and isinstance(self.field, UserField)
            and self.best.optimality > 100 * self.space.eps**0.5
        ):
            self.kinks = KinkStages(model, self.field, tol)
        elif is_stuck:
            advice = "use float64 data" if self.space.dtype == torch.float32 else "rescale the variables"
            message = f"No further progress at {_figures(self.best)}. Ask for a larger tol, or {advice}."
            return Verdict(Status.STALLED, message)
        return None

    def _follow_kinks(self, kinks: KinkStages, model: Model, solution: Solution, rows: WorkingSet) -> Round:
        if not kinks.after_step():
            return Round(solution, rows)
        evidence = self._measure(model, solution, rows, None)
        message = (
            f"The function does not seem to be smooth. x comes from {kinks.description} and is usually close, but "
            f"that cannot be proved: {_figures(evidence)}. Stating the kinks as constraints gives a proof."
        )
        verdict = (
            self._solved(model, evidence) if evidence.error <= self.tol else Verdict(Status.STALLED, message)
        )
        return Round(evidence.solution, evidence.rows, evidence, verdict)

    def _solved(self, model: Model, evidence: Evidence) -> Verdict:
        if (
            isinstance(self.field, UserField)
            and self.field.is_gradient
            and not is_convex(model.jacobian, self.space.eps)
        ):
            return Verdict(
                Status.STALLED, "x is a stationary point, but f is not convex there, so it may be no minimum."
            )
        return Verdict(Status.SOLVED, f"Solved to {self.tol:g}: {_figures(evidence)}.")


def _figures(evidence: Evidence) -> str:
    return f"violation {evidence.violation:.1e}, stationarity {evidence.stationarity:.1e}, gap {evidence.gap:.1e}"
