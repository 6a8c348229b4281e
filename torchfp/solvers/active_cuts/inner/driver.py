"""Solving one round's subproblem: inner methods in turn, until one is accurate or the rows prove infeasible."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from torchfp.solvers.active_cuts.arrays import EPS
from torchfp.solvers.active_cuts.constraints import Constraints
from torchfp.solvers.active_cuts.infeasibility import Infeasible, prove
from torchfp.solvers.active_cuts.inner.choice import InnerMethods
from torchfp.solvers.active_cuts.inner.dual import CoordinateAscent
from torchfp.solvers.active_cuts.inner.newton import least_violation
from torchfp.solvers.active_cuts.subproblem import Solution, Subproblem
from torchfp.solvers.active_cuts.working_set import WorkingSet


class Answer(NamedTuple):
    solution: Solution
    error: float
    noise: float  # violations below this would be lost in the method's own error


class InnerDriver:
    def __init__(self, constraints: Constraints, preferred: str, tol: float) -> None:
        self.constraints, self.tol = constraints, tol
        self.methods = InnerMethods(preferred, constraints.holds_all_rows)
        self.method = "before any inner solve"
        self.widening = 0.0
        self._searched: int | None = None  # the newest row when a proof was last sought in vain

    def solve(self, exact: Subproblem, rows: WorkingSet, guess: Solution) -> Answer:
        sub = exact
        if self.widening:
            sub = replace(exact, lower=exact.lower - self.widening, upper=exact.upper + self.widening)
        best, good_enough = (Answer(guess, math.inf, sub.accuracy), max(10 * sub.accuracy, 0.1 * self.tol, 1e-10))
        for name, solution in self.methods.attempts(sub, guess):
            if solution.is_ray:
                if self._widens(rows, solution) or self._widens(rows, self._search(sub, guess)):
                    return self.solve(exact, rows, guess)
                continue
            error = sub.error(solution) if solution.error is None else solution.error
            if error < best.error:
                noise = sub.accuracy if name == CoordinateAscent.name else error if error < 1e-13 else 30 * error
                best, self.method = Answer(solution, error, min(noise, sub.accuracy)), name
            if solution.is_partial or error <= good_enough or sub.expired():
                return best
        if self._widens(rows, self._search(sub, guess)):
            return self.solve(exact, rows, guess)
        return best

    def _search(self, sub: Subproblem, guess: Solution) -> Solution | None:
        newest = int(sub.serials.max(initial=-1))
        if newest == self._searched:
            return None
        self._searched = newest
        return least_violation(sub, guess)

    def _widens(self, rows: WorkingSet, ray: Solution | None) -> bool:
        """Raise if the ray proves infeasibility. If the rows miss each other only by rounding, widen them."""
        proof = None if ray is None else prove(self.constraints, rows, ray)
        if proof is None:
            return False
        rounding = max(1e3 * EPS, 4 * self.constraints.space.eps) * proof.scale
        if proof.depth > max(rounding, 0.1 * self.tol * min(1.0, proof.scale)):
            raise Infeasible(proof)
        if self.widening >= proof.depth or len(rows) == 0:
            return False
        self.widening, self._searched = 2 * proof.depth, None
        return True
