"""One run of ActiveCuts, a round at a time: solve over the working set, scan, move the model, ask the verifier."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchfp.canon.readings import OBJECTIVE, Lifting
from torchfp.evidence import Evidence
from torchfp.evidence.certificate import is_ray
from torchfp.evidence.reformulation import Reformulation
from torchfp.evidence.rules import UNCHECKED
from torchfp.evidence.tolerances import ROOM
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import EPS, active_bounds, norm_inf
from torchfp.solvers.active_cuts.best import Best
from torchfp.solvers.active_cuts.constraints.infeasibility import certificate_of_bounds, find_certificate
from torchfp.solvers.active_cuts.constraints.memory import recall
from torchfp.solvers.active_cuts.constraints.scanning import Scan, Scanner
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.active_cuts.constraints.sublevels import NotConvex
from torchfp.solvers.active_cuts.inner.driver import Contradiction, InnerDriver
from torchfp.solvers.active_cuts.inner.subproblem import MovedSet, Solution, Subproblem
from torchfp.solvers.active_cuts.inner_tolerance import MARGIN
from torchfp.solvers.active_cuts.model.drift import BEYOND_DIGITS
from torchfp.solvers.active_cuts.model.field import host_field
from torchfp.solvers.active_cuts.model.newton import Model
from torchfp.solvers.active_cuts.model.start import first_model
from torchfp.solvers.active_cuts.rounds import Round
from torchfp.solvers.active_cuts.termination import Termination, stalled
from torchfp.solvers.base import Expired, Request, Verdict
from torchfp.solvers.result import Status
from torchfp.structure.curvature import Curvature

_NEAR_SHARE = 1e-2  # of the step: a smaller violation does not spoil it, and the next round will remove it
_UNBOUNDED = "The iterates grow without bound, so the problem seems to have no solution. Is a bound missing?"
_NO_RAY = "The iterates have outgrown their digits, though along no ray. There may be no solution: is a bound missing?"


class Search:
    model: Model
    termination: Termination

    def __init__(self, reformulation: Reformulation, request: Request, inner: str) -> None:
        self.reformulation, self.structure, self.request = reformulation, reformulation.structure, request
        self.constraints = constraints = Constraints(self.structure, flat_host(reformulation.start), request)
        is_sparse_program = constraints.holds_all_rows and not self.structure.sets and inner in ("auto", "interior")
        self.inner_tolerance, self.field = (
            constraints.inner_tolerance,
            host_field(self.structure, constraints.start, request, is_sparse_program),
        )
        self.scanner = scanner = Scanner(constraints)
        self.inner = InnerDriver(
            inner, constraints.holds_all_rows, lambda ray: find_certificate(constraints, scanner.rows, ray)
        )
        zeros = np.zeros(constraints.size)
        self.guess = Solution(constraints.start, scanner.rows.y, zeros, (zeros,) * len(self.structure.sets))
        self.last = Round(self.guess, scanner.rows)
        self.best = Best(constraints, self.last)
        self.has_begun = self.is_rescued = False
        self._after_first_step = constraints.start
        self.met_kink, self.tried, self.work = False, [reformulation.form], 0.0

    @property
    def has_kink(self) -> bool:
        """Whether the formula, or the steps so far, have shown one."""
        return bool(self.reformulation.unread) or self.model.meets_kinks

    def advance(self) -> Round:
        try:
            self.last = self._round() if self.has_begun else self._begin() or self._round()
        except Expired:
            pass  # the loop sees the same clock, and ends the run
        except Contradiction as found:
            proof = self.reformulation.certificate_check(found.certificate_check)
            certificate = proof.certificate if proof.is_infeasible else None
            self.last = Round(self.last.solution, self.last.rows, None, Verdict.of(proof), certificate)
        except NotConvex as found:
            self.last = replace(self.best.choose(self.last), verdict=Verdict(Status.STALLED, str(found)))
            if (lift := self.reformulation.lift) is not None and OBJECTIVE in lift.readings:
                lift.is_misread = True  # it may be only a piece of the objective that is not convex
        except FloatingPointError:
            if (lift := self.reformulation.lift) is None or not lift.readings:
                raise
            # What failed may be a function that cutting has made, and then the user's own must not get the blame.
            if Lifting.PLAIN not in self.tried and self.reformulation.form != Lifting.EPIGRAPH:
                lift.is_misread = True
            elif self.has_begun:
                self.last = self._give_up(self.best.choose(self.last))
            else:
                raise
        return self.last

    def _round(self) -> Round:
        model, scanner, inner_tolerance = self.model, self.scanner, self.inner_tolerance

        # 1. Solve the model over the working set.
        answer = self.inner.solve(sub := self._subproblem(), replace(self.guess, y=scanner.rows.y))
        self.work += sub.work + answer.solution.work
        x = self.constraints.moved(model.x, answer.solution)
        self.guess = replace(answer.solution, x=x)
        last = Round(self.guess, replace(scanner.rows, y=self.guess.y))

        # 2. Scan all constraints. While that finds cuts that matter, the model stays where it is.
        scan = scanner.scan(x, self.guess.y, answer.noise)
        is_near = scan.violation <= max(
            inner_tolerance.tol, 0 if model.is_exact else _NEAR_SHARE * norm_inf(x - model.x)
        )
        if self.guess.is_partial or not (scan.is_in_domain and (scan.is_clear or is_near)):
            inner_tolerance.follow_violation(scan.violation, x)
            self.best.offer(last, scan.violation if scan.is_in_domain else math.inf)
            return last
        if model.is_exact and not (answer.is_accurate or self.structure.problem.seeks_feasibility):
            inner_tolerance.finish()
            return last

        # 3. Move the model by a Newton step.
        is_first_step, before = model.step == math.inf, model.x
        model.advance(x)
        last = replace(last, solution=replace(self.guess, x=model.x)).balanced(model.equations, model.point.value)
        if model.is_unbounded and (ended := self._run_away(last, model.x - before)):
            return ended
        self._after_first_step = model.x if is_first_step else self._after_first_step
        if is_first_step and not model.is_exact:  # only now does x lie on the equations
            model.take_out_equations(last.rows)
        inner_tolerance.follow_step(model.step)

        # 4. Ask the verifier, and decide whether to go on.
        return self._judge(last, scan, answer.is_accurate)

    def examine(self, some: Round) -> Evidence:
        flat = self.structure.space.flat
        is_at_hand = self.has_begun and (
            self.model.field.is_affine
            or norm_inf(some.solution.x - self.model.x) <= self.inner_tolerance.tol * self.model.field.is_gradient
        )
        jacobian = self.model.jacobian if is_at_hand else None
        if (jacobian is None or (jacobian.products and jacobian.factor is None)) and self.request.expired():
            sizes = self.model.jacobian.sizes if self.has_begun else 0.0  # there is no time to differentiate
            jacobian = Curvature(0 * some.solution.x, products=(np.zeros_like,), hidden=sizes)
        return self.reformulation.examine(
            flat(some.solution.x),
            some.dual_estimates(self.constraints),
            self.inner_tolerance.tol,
            jacobian=jacobian,
            others=[flat(witness) for witness in self.best.witnesses()],
        )

    def _examined(self, some: Round) -> tuple[Round, Evidence]:
        """With the entries that all but touch a bound or a kink exactly on it, unless that spoils the evidence."""
        found, trace = (
            some.solution,
            self.inner_tolerance.tol * min(self.inner_tolerance.length(some.solution.x), 1.0) / ROOM,
        )
        x = found.x.copy()
        if (lift := self.reformulation.lift) is not None:
            for columns, places in lift.kinks_on_entries:
                x[columns] = np.where(np.abs(x[columns] - places) <= trace, places, x[columns])
            x[lift.size :] *= (np.abs(x[lift.size :]) > MARGIN * trace) | (not lift.kinks_on_entries)
        if self.field.is_affine:
            pressed = active_bounds(found.bound_y, self.constraints.floor, self.constraints.ceiling)
            x = np.where((found.bound_y != 0) & (np.abs(x - pressed) <= trace), pressed, x)
        is_moved = (x != found.x).any()
        clean = replace(some, solution=replace(found, x=self.constraints.inside_bounds(x))) if is_moved else some
        evidence = self.examine(clean)
        if not evidence.is_solved and norm_inf(x - found.x) > MARGIN * trace:
            clean, evidence = some, self.examine(some)
        is_idle = norm_inf(some.residual(0 * x)) <= MARGIN * trace * norm_inf(self.model.diagonal_scaling)
        if (
            is_idle
            and evidence.residuals
            and evidence.residuals.dual <= self.inner_tolerance.tol < evidence.residuals.gap
        ):
            idle = replace(clean.solution, y=0 * found.y, normals=tuple(0 * normal for normal in found.normals))
            bare = Round(idle, replace(some.rows, y=0 * some.rows.y))  # traces of multipliers may be all that is wrong
            return (bare, other) if (other := self.examine(bare)).is_solved else (clean, evidence)
        return clean, evidence

    def _begin(self) -> Round | None:
        """Build the first model. Returns the first round if that was of another kind than the rest."""
        constraints, warm_start = self.constraints, self.request.warm_start
        if crossed := certificate_of_bounds(constraints):
            raise Contradiction(crossed)
        recalled = warm_start and recall(self.scanner, warm_start.working_set, constraints.start)
        self.model = model = first_model(self.field, constraints, self.scanner.rows, is_warm=bool(recalled))
        self.termination, self.guess, self.has_begun = Termination(model), recalled or self.guess, True
        guess = self.guess
        if model.x is not constraints.start:
            self.guess = replace(self.guess, x=model.x, bound_y=-model.gradient * model.is_held)
        if constraints.holds_all_rows and model.fitted:
            self.inner_tolerance.finish()  # one round may be all that it takes
            if whole := self._as_a_whole(guess):
                return whole
        model.take_out_equations(self.scanner.rows)
        return None

    def _as_a_whole(self, guess: Solution) -> Round | None:
        """A sparse or conic program needs no proximal term and no rounds, if an interior method's answer passes."""
        whole = replace(
            self._subproblem(),
            H=self.model.jacobian.shifted(self.structure.field.shift),
            gradient=self.model.point.value,
        )
        best: Round | None = None
        for found in self.inner.solve_whole(whole, replace(guess, x=0 * guess.x), self.model.is_proximal):
            solution = replace(found, x=self.constraints.moved(self.model.x, found))
            last = Round(solution, replace(self.scanner.rows, y=found.y))
            last, evidence = self._examined(last)
            if evidence.is_solved:
                return replace(last, evidence=evidence, verdict=Verdict.of(evidence))
            is_usable = (
                evidence.violation <= self.inner_tolerance.tol and norm_inf(found.x) * EPS < self.inner_tolerance.tol
            )
            if is_usable and not (best and best.evidence and best.evidence.estimate <= evidence.estimate):
                best = replace(last, evidence=evidence)
        if best and best.evidence:  # rounds may finish from there
            self.guess, self.scanner.rows = best.solution, best.rows
            self.model.jump_to(self.field.at(best.solution.x))
            self.best.offer(replace(best, evidence=None), best.evidence.violation, self.model.point)
        return None

    def _subproblem(self) -> Subproblem:
        model, rows, center = self.model, self.scanner.rows, self.model.x
        bending, offset = self.scanner.curvature(center)
        values = rows.A @ center
        return Subproblem(
            center=center,
            gradient=model.gradient + offset,
            H=model.H if bending is None else model.H + bending,
            A=rows.A,
            lower=rows.lower - values,
            upper=rows.upper - values,
            serials=rows.serials,
            norms=rows.norms,
            floor=self.constraints.floor - center,
            ceiling=self.constraints.ceiling - center,
            sets=tuple(MovedSet(self.structure, source, center) for source in self.structure.sets),
            diagonal_scaling=model.diagonal_scaling if bending is None else model.diagonal_scaling + bending.sizes,
            inner_tolerance=self.inner_tolerance,
            request=self.request,
        )

    def _judge(self, last: Round, scan: Scan, is_accurate: bool) -> Round:
        termination = self.termination
        last, evidence = (last, self._guess(last, scan)) if termination.is_far else self._examined(last)
        last = replace(last, evidence=evidence)
        self.best.offer(last, evidence.violation, self.model.point)
        longest = self.inner_tolerance.longest
        if (passed := termination.record(last, evidence, scan, is_accurate, self.scanner.rounds)) and passed.evidence:
            return replace(passed, verdict=Verdict.of(passed.evidence))
        if self.inner_tolerance.longest != longest:
            self.model.move_to(self.model.point, self.model.jacobian)
        self.met_kink |= termination.suspects_kinks()
        return self._give_up(termination.best or last) if termination.is_stuck and termination.passed is None else last

    def _guess(self, last: Round, scan: Scan) -> Evidence:
        """Far from the end, the model's own estimate tells progress well enough. It never passes."""
        model, constraints = self.model, self.constraints
        residual = last.residual(model.point.value)
        room = np.where(residual > 0, model.x - constraints.floor, constraints.ceiling - model.x)
        distance = norm_inf(np.minimum(np.abs(residual) / model.diagonal_scaling, room)) / min(
            self.inner_tolerance.length(model.x), 1.0
        )
        return Evidence(scan.violation, distance, self.inner_tolerance.tol, UNCHECKED, estimate=distance)

    def _run_away(self, last: Round, move: np.ndarray) -> Round | None:
        """Growth shows that there is no solution only if it pays, along a ray. None if a constraint lies ahead."""
        given = self.reformulation.given
        first, now = (given.space.flat(x[: given.space.size]) for x in (self._after_first_step, self.model.x))
        if given.field.is_gradient and (given.field.level(now, now) or 0) > (given.field.level(first, first) or 0):
            if self.reformulation.lift is not None:  # what fell without end was not the user's function
                self.reformulation.lift.is_misread = True
            return self._give_up(self.termination.best or self.best.choose(last))
        flat = self.structure.space.flat
        if move.any() and is_ray(self.structure, flat(self.model.x), flat(move), self.inner_tolerance.tol):
            return replace(last, verdict=Verdict(Status.DIVERGED, _UNBOUNDED))
        is_lost = norm_inf(self.model.x) > BEYOND_DIGITS * max(1.0, self.model.first_length)
        return replace(last, verdict=Verdict(Status.STALLED, _NO_RAY)) if is_lost else None

    def _give_up(self, best: Round) -> Round:
        if self.best.is_worse_than_start(best):
            best = self.best.choose(best)
        ended = stalled(best, evidence := self.examine(best), self.reformulation.given.space.dtype)
        doubted = next((curved for curved in self.constraints.sublevels if curved.doubts), None)
        cause = (
            str(doubted.refusal())
            if doubted
            else self.reformulation.kink_advice
            if self.has_kink and self.met_kink
            else ""
        )
        is_unexplained = not (evidence.is_solved or evidence.objection)
        return replace(ended, verdict=Verdict(Status.STALLED, cause)) if cause and is_unexplained else ended
