"""One run of ActiveCuts, a round at a time: solve over the working set, scan, move the model, measure."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfp.operators.nearness import REACH
from torchfp.problems import Problem, QuadraticProgram
from torchfp.solvers.active_cuts.arrays import excess, peak
from torchfp.solvers.active_cuts.constraints import Constraints
from torchfp.solvers.active_cuts.convexity import is_convex
from torchfp.solvers.active_cuts.descent import descend
from torchfp.solvers.active_cuts.evidence import Evidence, measure
from torchfp.solvers.active_cuts.field import AffineField, Space, UserField, field_of
from torchfp.solvers.active_cuts.infeasibility import Infeasible, check_bounds
from torchfp.solvers.active_cuts.inner.driver import InnerDriver
from torchfp.solvers.active_cuts.judge import Judge
from torchfp.solvers.active_cuts.kinks import KinkStages
from torchfp.solvers.active_cuts.model import LEAST_DAMPING, Model
from torchfp.solvers.active_cuts.scales import Scales
from torchfp.solvers.active_cuts.scanning import Scanner
from torchfp.solvers.active_cuts.subproblem import Solution, Subproblem, length_of
from torchfp.solvers.active_cuts.working_set import WorkingSet
from torchfp.solvers.base import Request, Verdict
from torchfp.solvers.result import Certificate, Status
from torchfp.tensors import flat_host


@dataclass(frozen=True)
class Round:
    """Where a round ended. `evidence` is there if it was measured at this very point."""

    solution: Solution
    rows: WorkingSet
    evidence: Evidence | None = None
    verdict: Verdict | None = None
    certificate: Certificate | None = None

    @classmethod
    def measured(cls, evidence: Evidence, verdict: Verdict | None) -> Round:
        return cls(evidence.solution, evidence.rows, evidence, verdict)


class Search:
    def __init__(self, problem: Problem, x0: Tensor, request: Request, inner: str) -> None:
        self.request, self.tol = request, request.tol
        self.space = Space(tuple(x0.shape), x0.dtype, x0.device)
        self.constraints = constraints = Constraints(problem, self.space, x0.numel())
        x = constraints.inside_bounds(flat_host(x0))
        self.field = field_of(problem, self.space, x, constraints.floor, constraints.ceiling)
        if isinstance(problem, QuadraticProgram) and isinstance(self.field, AffineField):
            _require_convex(problem, self.field)
        constraints.begin(x)
        self.scanner, self.inner = Scanner(constraints), InnerDriver(constraints, inner, self.tol)
        self.judge = Judge(self.tol, self.space, problem.seeks_feasibility)
        zeros = np.zeros_like(x)
        self.guess = Solution(x, self.scanner.rows.y, zeros, (zeros,) * len(constraints.sets))
        self.model: Model | None = None
        self.kinks: KinkStages | None = None
        self.unproved: Round | None = None  # where following the kinks has led
        # Rounds that only find cuts or move the model need no accurate answer.
        self.roughness = 0.0 if constraints.holds_all_rows and self.field.is_affine else 1e-4

    def round(self) -> Round:
        try:
            return self._round(self.model or self._first_model())
        except Infeasible as found:
            verdict = Verdict(Status.INFEASIBLE, str(found))
            return Round(self.guess, self.scanner.rows, None, verdict, found.certificate)

    def _first_model(self) -> Model:
        constraints, x, warm_start = self.constraints, self.guess.x, self.request.warm_start
        check_bounds(constraints)
        recalled = None if warm_start is None else self.scanner.recall(warm_start.working_set, x)
        self.guess, rows = recalled or self.guess, self.scanner.rows
        length = max(peak(x), peak(excess(rows.A @ x, rows.lower, rows.upper))) or 1.0
        damping = 1.0 if recalled is None else 1e-3
        if self.field.is_affine and all(map(constraints.is_polyhedral, range(len(constraints.leaves)))):
            damping = LEAST_DAMPING if constraints.holds_all_rows else 1e-3
        nearer = descend(self.field, constraints, x, self.request.expired)
        self.model = Model(self.field, constraints, nearer, length, damping if nearer is x else 1e-3)
        if nearer is not x:
            is_held = constraints.held_by_bounds(nearer, self.model.value)
            self.guess = Solution(nearer, rows.y, -self.model.value * is_held)
        return self.model

    def _round(self, model: Model) -> Round:
        scanner, judge, sub = self.scanner, self.judge, self._subproblem(model)
        solution, error, noise = self.inner.solve(sub, scanner.rows, replace(self.guess, y=scanner.rows.y))
        x = self.constraints.inside_bounds(solution.x)
        self.guess = solution = replace(solution, x=x)
        rows = replace(scanner.rows, y=solution.y)
        is_accurate = not solution.is_partial and (sub.is_final or error <= judge.accuracy)
        scan = scanner.scan(x, solution.y, noise * sub.distance_unit(x), self.tol)
        is_near = scan.violation <= max(self.tol, 0 if model.is_exact else 1e-2 * peak(x - model.x))
        if solution.is_partial or not (scan.is_clear or is_near):
            self.roughness = min(0.1 * scan.violation / length_of(x), 10 * sub.accuracy, 1e-2)
            return Round(solution, scanner.rows)
        if model.is_exact and not is_accurate:
            self.roughness = 0.0
            if not judge.seeks_feasibility:
                return Round(solution, scanner.rows)

        model.advance(x)
        solution = replace(solution, x=model.x)
        if model.is_unbounded:
            message = "The iterates grow without bound, so the problem seems to have no solution. Is a bound missing?"
            return Round(solution, rows, verdict=Verdict(Status.DIVERGED, message))
        self.roughness = min(1e-4, 1e-2 * min(model.step, 1) ** 2, 0.1 * self.roughness)
        if self.kinks is not None:
            return self._follow_kinks(self.kinks, model, solution, rows)
        evidence = self._measure(model, solution, rows, scan.violation if model.x is x else None)
        verdict = judge.hear(evidence, model, scan, scanner.rounds, is_accurate)
        if isinstance(self.field, UserField) and judge.suspects_kinks(model):
            if self.unproved is not None:
                return self.unproved
            self.kinks, verdict = KinkStages(model, self.field, self.tol), None
        return Round.measured(evidence if verdict is None else judge.passed or judge.best or evidence, verdict)

    def _subproblem(self, model: Model) -> Subproblem:
        constraints, rows = self.constraints, self.scanner.rows
        bending, offset = self.scanner.curvature(model.x)
        return Subproblem(
            center=model.x,
            gradient=model.value + offset,
            H=model.H if bending is None else model.H + bending,
            A=rows.A,
            lower=rows.lower,
            upper=rows.upper,
            serials=rows.serials,
            norms=rows.norms,
            floor=constraints.floor,
            ceiling=constraints.ceiling,
            sets=tuple(constraints.sets),
            stiffness=model.stiffness if bending is None else model.stiffness + bending.sizes,
            accuracy=max(self.roughness, self.judge.accuracy),
            is_final=self.roughness <= self.judge.accuracy,
            expired=self.request.expired,
        )

    def _measure(self, model: Model, solution: Solution, rows: WorkingSet, violation: float | None) -> Evidence:
        """The evidence at the point as the user would get it, rounded to their dtype."""
        x = self.space.rounded(solution.x)
        if violation is None or violation <= self.tol:  # only now is a pass over the user's own data worth its cost
            violation = self.constraints.violation(x)
        if violation <= self.tol and not self.constraints.are_really_near(x, self.tol):
            violation = REACH * self.tol  # at least
        if self.judge.seeks_feasibility:
            idle = replace(solution, x=x).without_multipliers()
            return Evidence(idle, replace(rows, y=idle.y), violation, 0.0, 0.0, 0 * x)
        value = model.value if x is model.x or not self.field.is_affine else self.field(x)
        scales, objective = Scales(model, x, value, self.tol), self.field.potential(x, value)

        def measured() -> Evidence:
            point = replace(solution, x=x)
            return measure(self.constraints, rows, point, value, scales.by_variable(), objective, violation, self.tol)

        evidence = measured()
        return measured() if evidence.error <= self.tol and scales.shrinks_when_probed(evidence.residual) else evidence

    def _follow_kinks(self, kinks: KinkStages, model: Model, solution: Solution, rows: WorkingSet) -> Round:
        if not kinks.after_step():
            return Round(solution, rows)
        evidence = self._measure(model, solution, rows, None)
        message = (
            f"The function does not seem to be smooth. x comes from {kinks.description} and is usually close, but "
            f"that cannot be proved: {evidence}. Stating the kinks as constraints gives a proof."
        )
        self.unproved = Round.measured(evidence, Verdict(Status.STALLED, message))
        # The function may be smooth here after all, so Newton's method gets one more try.
        self.kinks, self.judge = None, Judge(self.tol, self.space, seeks_feasibility=False)
        return Round.measured(evidence, None)


def _require_convex(problem: QuadraticProgram, field: AffineField) -> None:
    if not is_convex(field.H, torch.finfo(problem.P.dtype).eps):
        sign = "negative" if problem.maximize else "positive"
        raise ValueError(f"P must be {sign} semidefinite: the solver proves its answers only for convex problems")
