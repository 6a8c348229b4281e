"""One run of ActiveCuts, a round at a time: solve over the working set, scan, move the model, ask the verifier."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from torchfp.canon.readings import OBJECTIVE, Lifting
from torchfp.distributed.sharded import shards_of
from torchfp.evidence import Evidence
from torchfp.evidence.certificate import is_ray
from torchfp.evidence.recession import Growth
from torchfp.evidence.reformulation import Reformulation
from torchfp.evidence.rules import UNCHECKED
from torchfp.evidence.split import Split, terms_of
from torchfp.evidence.tolerances import NEAR, ROOM
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import EPS, active_bounds, norm_inf
from torchfp.problems.functions import Minimize
from torchfp.problems.quadratic import QuadraticProgram
from torchfp.solvers.active_cuts.best import Best
from torchfp.solvers.active_cuts.constraints.infeasibility import certificate_of_bounds, find_certificate
from torchfp.solvers.active_cuts.constraints.memory import recall
from torchfp.solvers.active_cuts.constraints.scanning import Scan, Scanner
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.active_cuts.constraints.sublevels import NotConvex
from torchfp.solvers.active_cuts.inner.driver import InfeasibleRows, InnerDriver
from torchfp.solvers.active_cuts.inner.subproblem import MovedSet, Solution, Subproblem
from torchfp.solvers.active_cuts.inner_tolerance import MARGIN
from torchfp.solvers.active_cuts.model.drift import BEYOND_DIGITS
from torchfp.solvers.active_cuts.model.field import host_field
from torchfp.solvers.active_cuts.model.newton import Model
from torchfp.solvers.active_cuts.model.start import first_model
from torchfp.solvers.active_cuts.rounds import Round
from torchfp.solvers.active_cuts.termination import Termination, stalled
from torchfp.solvers.base import UNBOUNDED, Expired, Request, Verdict
from torchfp.solvers.result import Status
from torchfp.structure.curvature import Curvature
from torchfp.structure.reading import Structure

_NEAR_SHARE = 1e-2  # of the step: a smaller violation does not spoil it, and the next round will remove it
_NO_TIME = "No time was left to estimate the distance to a solution."
_NO_RAY = "The iterates have outgrown their digits, though along no ray. There may be no solution: is a bound missing?"


class Search:
    """The state of a run on one reformulation. `last` is the newest round, and `work` the estimated seconds so far."""

    model: Model
    termination: Termination

    def __init__(self, reformulation: Reformulation, request: Request, inner: str) -> None:
        self.reformulation, self.structure, self.request = reformulation, reformulation.structure, request
        self.constraints = constraints = Constraints(self.structure, flat_host(reformulation.start), request)
        takes_factor = constraints.holds_all_rows and inner in ("auto", "interior")
        self.inner_tolerance = constraints.inner_tolerance
        self.field = host_field(self.structure, constraints.start, request, takes_factor)
        self.scanner = scanner = Scanner(constraints)
        self.inner = InnerDriver(
            inner, constraints.holds_all_rows, lambda ray: find_certificate(constraints, scanner.rows, ray)
        )
        zeros = np.zeros(constraints.size)
        self.guess = Solution(constraints.start, scanner.rows.y, zeros, (zeros,) * len(self.structure.sets))
        self.last = Round(self.guess, scanner.rows)
        self.best = Best(constraints, self.last)
        self.has_begun = self.has_tried_recovery = False
        self._after_first_step, own = constraints.start, constraints.start[: reformulation.given.space.size]
        read = cache(partial(_terms_of, reformulation.given, own))
        self._growth = Growth(read, self.structure.space.flat(own), norm_inf(own), request.tol)
        self.met_kink, self.tried, self.work = False, [reformulation.form], 0.0

    @property
    def has_kink(self) -> bool:
        """Whether the formula, or the steps so far, have shown a kink that has no epigraph variable."""
        return bool(self.reformulation.unread) or self.model.meets_kinks

    def advance(self) -> Round:
        """Take one round, and turn a proof of infeasibility or of nonconvexity into its verdict."""
        try:
            self.last = self._round() if self.has_begun else self._begin() or self._round()
        except Expired:
            pass  # the loop sees the same clock, and ends the run
        except InfeasibleRows as found:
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
            # What failed may be a function that lifting has made, so the problem is tried once more without.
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
        sub = self.subproblem()
        answer = self.inner.solve(sub, replace(self.guess, y=scanner.rows.y))
        self.work += sub.work(answer.solution)
        x = self.constraints.moved(model.x, answer.solution)
        self.guess = replace(answer.solution, x=x)
        last = Round(self.guess, replace(scanner.rows, y=self.guess.y))

        # 2. Scan all constraints. While that finds cuts that matter, the model stays where it is.
        scan = scanner.scan(x, self.guess.y, answer.noise)
        harmless = 0 if model.is_exact else _NEAR_SHARE * norm_inf(x - model.x)
        is_near = scan.violation <= max(inner_tolerance.tol, harmless)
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
        last = replace(last, solution=replace(self.guess, x=model.x)).with_fitted_multipliers(
            model.equations, model.point.value
        )
        if ended := self._along_ray(last):
            return ended
        if model.is_unbounded and (ended := self._after_growth(last, model.x - before)):
            return ended
        conic = self.inner.methods.conic
        if conic.descent is not None and self.structure.field.is_constant and scan.is_clear and not is_first_step:
            descent, conic.descent = conic.descent, None
            if ended := self._after_growth(last, descent):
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
            self.field.is_affine
            or norm_inf(some.solution.x - self.model.x) <= (self.inner_tolerance.tol if self.field.is_gradient else 0)
        )
        jacobian = self.model.jacobian if is_at_hand else None
        is_late = (jacobian is None or (jacobian.products and jacobian.factor is None)) and self.request.expired()
        if is_late:
            sizes = self.model.jacobian.sizes if self.has_begun else 0.0
            jacobian = Curvature(0 * some.solution.x, products=(np.zeros_like,), hidden=sizes)
        found = self.reformulation.examine(
            flat(some.solution.x),
            some.dual_estimates(self.constraints),
            self.inner_tolerance.tol,
            jacobian=jacobian,
            others=[flat(point) for point in self.best.seen()],
        )
        return replace(found, objection=_NO_TIME) if is_late and found.is_solved else found

    def _examined(self, some: Round) -> tuple[Round, Evidence]:
        """A round and its evidence, with x snapped to near bounds, kinks and faces unless that spoils the evidence."""
        found, tol = some.solution, self.inner_tolerance.tol
        snap_distance = tol * min(self.inner_tolerance.length(found.x), 1.0) / ROOM
        lift = self.reformulation.lift
        x = lift.on_kinks(found.x, snap_distance, MARGIN * snap_distance) if lift else found.x
        pressed = active_bounds(found.bound_y, self.constraints.floor, self.constraints.ceiling)
        on_bounds = np.where((found.bound_y != 0) & (np.abs(x - pressed) <= snap_distance), pressed, x)
        if self.field.is_affine or ((on_bounds != x).any() and self.field.at(on_bounds).is_inside):
            x = on_bounds
        for source, normal in zip(self.structure.sets, found.normals, strict=True):
            if normal.any() and ((x != 0) & (np.abs(x) <= snap_distance)).any():
                outside = self.structure.space.flat(x + normal * (NEAR * snap_distance / tol / norm_inf(normal)))
                on_face = flat_host(self.structure.project(source, outside))
                x = on_face if (x[on_face == 0] != 0).any() else x
        is_moved = (x != found.x).any()
        clean = replace(some, solution=replace(found, x=self.constraints.inside_bounds(x))) if is_moved else some
        evidence = self.examine(clean)
        if not evidence.is_final and norm_inf(x - found.x) > MARGIN * snap_distance:
            clean, evidence = some, self.examine(some)
        is_idle = norm_inf(some.residual(0 * x)) <= MARGIN * snap_distance * norm_inf(self.model.diagonal_scaling)
        if is_idle and evidence.residuals and evidence.residuals.dual <= tol < evidence.residuals.gap:
            idle = replace(clean.solution, y=0 * found.y, normals=tuple(0 * normal for normal in found.normals))
            bare = Round(idle, replace(some.rows, y=0 * some.rows.y))  # traces of multipliers may be all that is wrong
            return (bare, other) if (other := self.examine(bare)).is_final else (clean, evidence)
        return clean, evidence

    def _begin(self) -> Round | None:
        """Build the first model. Returns a finished round if the problem could be solved as a whole."""
        constraints, warm_start = self.constraints, self.request.warm_start
        if crossed := certificate_of_bounds(constraints):
            raise InfeasibleRows(crossed)
        recalled = warm_start and recall(self.scanner, warm_start.working_set, constraints.start)
        self.model = model = first_model(self.field, constraints, self.scanner.rows, is_warm=bool(recalled))
        self.termination, self.guess, self.has_begun = Termination(model), recalled or self.guess, True
        guess = self.guess
        if model.x is not constraints.start:
            self.guess = replace(self.guess, x=model.x, bound_y=-model.gradient * model.is_at_bound)
        if constraints.holds_all_rows and model.fitted:
            self.inner_tolerance.finish()  # one round may be all that it takes
            if whole := self._as_a_whole(guess):
                return whole
        model.take_out_equations(self.scanner.rows)
        return None

    def _as_a_whole(self, guess: Solution) -> Round | None:
        """A verified solution of a linear, quadratic or conic program from one inner solve, or None."""
        H, tol = self.model.jacobian.shifted(self.structure.field.shift), self.inner_tolerance.tol
        whole = replace(self.subproblem(), H=H, gradient=self.model.point.value)
        best: Round | None = None
        for found in self.inner.solve_whole(whole, replace(guess, x=0 * guess.x), self.model.is_proximal):
            solution = replace(found, x=self.constraints.moved(self.model.x, found))
            last = Round(solution, replace(self.scanner.rows, y=found.y))
            last, evidence = self._examined(last)
            if evidence.is_final:
                return replace(last, evidence=evidence, verdict=Verdict.of(evidence))
            is_usable = evidence.violation <= tol and norm_inf(found.x) * EPS < tol
            if is_usable and not (best and best.evidence and best.evidence.estimate <= evidence.estimate):
                best = replace(last, evidence=evidence)
        if best and best.evidence:  # rounds may finish from there
            self.guess, self.scanner.rows = best.solution, best.rows
            self.model.jump_to(self.field.at(best.solution.x))
            self.best.offer(replace(best, evidence=None), best.evidence.violation, self.model.point)
        return None

    def subproblem(self) -> Subproblem:
        model, rows, center = self.model, self.scanner.rows, self.model.x
        curvature, offset = self.scanner.curvature(center)
        values = rows.A @ center
        return Subproblem(
            center=center,
            gradient=model.gradient + offset,
            H=model.H if curvature is None else model.H + curvature,
            A=rows.A,
            lower=rows.lower - values,
            upper=rows.upper - values,
            serials=rows.serials,
            norms=rows.norms,
            floor=self.constraints.floor - center,
            ceiling=self.constraints.ceiling - center,
            sets=tuple(MovedSet(self.structure, source, center) for source in self.structure.sets),
            diagonal_scaling=model.diagonal_scaling if curvature is None else model.diagonal_scaling + curvature.sizes,
            inner_tolerance=self.inner_tolerance,
            request=self.request,
        )

    def _judge(self, last: Round, scan: Scan, is_accurate: bool) -> Round:
        termination = self.termination
        last, evidence = (last, self._estimate(last, scan)) if termination.is_far else self._examined(last)
        last = replace(last, evidence=evidence)
        self.best.offer(last, evidence.violation, self.model.point)
        longest = self.inner_tolerance.longest
        if (passed := termination.record(last, evidence, scan, is_accurate, self.scanner.rounds)) and passed.evidence:
            return replace(passed, verdict=Verdict.of(passed.evidence))
        if self.inner_tolerance.longest != longest:
            self.model.move_to(self.model.point, self.model.jacobian)
        self.met_kink |= termination.suspects_kinks()
        if not termination.is_stuck or termination.passed is not None:
            return last
        return self._along_ray(last, is_last_try=True) or self._give_up(termination.best or last)

    def _estimate(self, last: Round, scan: Scan) -> Evidence:
        """Evidence from the model's own estimate, which shows progress far from the end and never passes."""
        model, constraints = self.model, self.constraints
        residual = last.residual(model.point.value)
        room = np.where(residual > 0, model.x - constraints.floor, constraints.ceiling - model.x)
        unit = min(self.inner_tolerance.length(model.x), 1.0)
        distance = norm_inf(np.minimum(np.abs(residual) / model.diagonal_scaling, room)) / unit
        return Evidence(scan.violation, distance, self.inner_tolerance.tol, UNCHECKED, estimate=distance)

    def _along_ray(self, last: Round, is_last_try: bool = False) -> Round | None:
        own = self.model.x[: self.reformulation.given.space.size]
        ray = self._growth.ray(self.structure.space.flat(own), norm_inf(own), is_last_try)
        return replace(last, verdict=Verdict(Status.DIVERGED, ray)) if ray else None

    def _after_growth(self, last: Round, move: np.ndarray) -> Round | None:
        """The last round of a run whose x has grown: `diverged` along a ray, or `stalled`. None if it may yet end."""
        given = self.reformulation.given
        first, now = (given.space.flat(x[: given.space.size]) for x in (self._after_first_step, self.model.x))
        if given.field.is_gradient and (given.field.level(now, now) or 0) > (given.field.level(first, first) or 0):
            if self.reformulation.lift is not None:  # what fell without end was not the user's function
                self.reformulation.lift.is_misread = True
            return self._give_up(self.termination.best or self.best.choose(last))
        flat = self.structure.space.flat
        if move.any() and is_ray(self.structure, flat(self.model.x), flat(move), self.inner_tolerance.tol):
            return replace(last, verdict=UNBOUNDED)
        is_lost = norm_inf(self.model.x) > BEYOND_DIGITS * max(1.0, self.model.first_length)
        return replace(last, verdict=Verdict(Status.STALLED, _NO_RAY)) if is_lost else None

    def _give_up(self, best: Round) -> Round:
        if self.best.is_worse_than_start(best):
            best = self.best.choose(best)
        evidence = self.examine(best)
        ended = stalled(best, evidence, self.reformulation.given.space.dtype)
        nonconvex = next((curved for curved in self.constraints.sublevels if curved.nonconvex_signs), None)
        cause = self.reformulation.kink_advice if self.has_kink and self.met_kink else ""
        if nonconvex:
            cause = str(nonconvex.not_convex_error())
        is_unexplained = not (evidence.is_final or evidence.objection)
        return replace(ended, verdict=Verdict(Status.STALLED, cause)) if cause and is_unexplained else ended


def _terms_of(given: Structure, x: np.ndarray) -> Split | None:
    """The terms of a problem that has an objective and lies on one rank, or None."""
    is_read = isinstance(given.problem, Minimize | QuadraticProgram) and not shards_of(given.problem.operator)
    return terms_of(given.problem, given.space.shaped(x)) if is_read else None
