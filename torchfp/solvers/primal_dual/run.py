"""One run of PrimalDual: iterate, ask the verifier now and then, and decide whether to go on."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp.atoms.norm import Norm
from torchfp.distributed.sharded import shards_of
from torchfp.evidence import Evidence
from torchfp.evidence.certificate import Certificate
from torchfp.evidence.gap import Gap
from torchfp.evidence.rules import UNCHECKED
from torchfp.evidence.split import Split
from torchfp.solvers.active_cuts.multipliers import by_kkt
from torchfp.solvers.base import UNBOUNDED, Request, Verdict
from torchfp.solvers.primal_dual.check_interval import CheckInterval, lacks_only_duals, lacks_only_primal
from torchfp.solvers.primal_dual.memory import recall, remember
from torchfp.solvers.primal_dual.polishing import Polishing, PolishResult
from torchfp.solvers.primal_dual.rays import Rays
from torchfp.solvers.primal_dual.sizes import FEW_VARIABLES, has_large_epigraph
from torchfp.solvers.result import Status
from torchfp.splitting.iteration import Candidate, Iteration
from torchfp.splitting.maps import Picking
from torchfp.splitting.reading import read
from torchfp.splitting.terms import Entrywise, norm_inf_of, small_step
from torchfp.utils.devices import has_float64

_SETBACK = 1.5  # growth of the gap, after which the search for better multipliers is given up
_MOST_FAILURES = 40  # in a row; each one shortens the steps fourfold


class Examined(NamedTuple):
    x: Tensor
    y: Tensor
    evidence: Evidence | None = None


class PdhgRun:
    """The state of a PDHG run. Every number that it branches on is the same on all ranks."""

    def __init__(self, split: Split, x0: Tensor, request: Request, newton: bool) -> None:
        self.split, self.request, composite = split, request, split.composite
        y, weights = recall(split, request.warm_start and request.warm_start.working_set)
        x, y = composite.parted(split.flat(x0), y)
        self.last = self.best = Examined(composite.region.project(x), y)
        # On the CPU a step is bound by reading the matrices, which stay as they are; a device is faster in float32.
        is_narrow = not x.is_cpu and split.space.dtype != x.dtype
        self.iteration = Iteration(
            read(split.problem, split.like, torch.float32)[0] if is_narrow else composite, x, y, weights
        )
        costs = self.iteration.costs
        self.check_interval, self.rays = CheckInterval(request.tol, costs), Rays(split, request, x)
        may_finish = newton and has_float64(x.device) and not shards_of(split.problem.operator)
        self.polishing = Polishing(split, request, costs) if may_finish else None
        self.is_small = (
            may_finish and x.is_cpu and x0.numel() <= FEW_VARIABLES and not has_large_epigraph(split.given, x0)
        )
        self.count, self.move, self.figures = 0, 0.0, dict[str, float]()
        self.verdict: Verdict | None = self.rays.of_bounds()
        self.finished: PolishResult | None = None

    def point(self) -> Tensor:
        return self.finished.x if self.finished else self.split.point(self.last.x, self.last.y)

    def advance(self) -> bool:
        """Take one step. Returns whether the point or the verdict may have changed."""
        if self.verdict is not None:
            return False
        self.count += 1
        if (found := self.iteration.step()) is None:
            if self.iteration.failures > _MOST_FAILURES:
                self._give_up("No step is short enough: the function may be undefined near x, or not convex.")
            return self.verdict is not None
        if self.iteration.seeks_duals:
            return self._try_duals(found)
        self.last, self.move = Examined(self.split.space.flat(found.x), self.split.space.flat(found.y)), found.length
        self.figures = {"residual": found.residual}
        if self.check_interval.is_due(self.count, found.residual):
            self._judge(found)
        return True

    def settle(self) -> None:
        """Go back to the best point, once the newest has had its chance."""
        if self.finished is None:
            if self.count and (found := self.iteration.step(check=True)):
                self._examine(self._gap(found), found)
            self.last = self.best

    def memory(self, gathers: bool = False) -> dict[str, Any]:
        return remember(self.split, self.last.y, self.iteration.steps.weights, gathers)

    def report(self) -> dict[str, Any]:
        if self.finished:
            return self.finished.fields
        certificate: Certificate | None = self.rays.certificate
        if certificate is not None:
            return {"certificate": certificate}
        evidence, (x, y, _) = self._in_full(self.last), self.last
        bound = evidence.bound or self.split.bound(self.split.gap_at(x, y, self.request.tol), y)
        return {name: getattr(evidence, name) for name in ("violation", "optimality", "multipliers")} | {"bound": bound}

    def _gap(self, found: Candidate) -> Gap:
        split, tol = self.split, self.request.tol
        if self.iteration.composite is split.composite:
            return split.gap_at(found.x, found.y, tol, found.images)
        return split.gap_at(split.composite.region.project(split.space.flat(found.x)), split.space.flat(found.y), tol)

    def _examine(self, gap: Gap, found: Candidate) -> Evidence:
        evidence = self.split.examine(gap, y := self.split.space.flat(found.y))
        self.last = Examined(gap.x, y, evidence)
        known = self.best.evidence
        # Multipliers that have yet to grow make the gap of an infeasible point look small.
        is_nearer = known is not None and max(2 * evidence.violation, self.request.tol) < known.violation
        if known is None or is_nearer or (not evidence.is_solved, evidence.error) <= (not known.is_solved, known.error):
            self.best = self.last
        return evidence

    def _in_full(self, some: Examined) -> Evidence:
        if some.evidence is not None and some.evidence.multipliers is not None:
            return some.evidence
        return self.split.examine(self.split.gap_at(some.x, some.y, self.request.tol), some.y, in_full=True)

    def _judge(self, found: Candidate) -> None:
        before, composite, check_interval = self.best.x, self.split.composite, self.check_interval
        evidence = self._examine(gap := self._gap(found), found)
        self.figures |= {"optimality": evidence.optimality, "infeasibility": evidence.violation}
        drift, size = composite.numbers([norm_inf_of(self.last.x - before), norm_inf_of(self.last.x)])
        check_interval.is_at_rounding = self.iteration.is_at_rounding(found)
        check_interval.record(self.count, found.residual, evidence, drift / min(size or 1.0, 1.0))
        if evidence.rounding:
            self.verdict, self.best = Verdict.of(evidence), self.last
        elif self.best.evidence and self.best.evidence.is_solved:
            if check_interval.has_polished or self.split.problem.seeks_feasibility:
                self._accept()
        elif evidence.objection not in ("", UNCHECKED) and evidence.error <= self.request.tol:
            self._give_up(evidence.objection)
        elif ray := self.rays.growth.ray(self.last.x, size, check_interval.is_stuck):
            self.verdict = Verdict(Status.DIVERGED, ray)
        elif self.rays.is_far(size):
            if self.rays.has_gained(self.last.x, size, evidence.violation):
                self.verdict = UNBOUNDED
            else:
                self._give_up("")
        elif infeasible := self.rays.certificate_check(
            self.last.x, self.last.y, evidence.violation, check_interval.is_stuck
        ):
            self.verdict = infeasible
        elif self.iteration.composite is not composite and (check_interval.is_stuck or check_interval.is_at_rounding):
            self.iteration = Iteration(composite, self.last.x, self.last.y, self.iteration.steps.weights)
            check_interval.start_anew()
        elif check_interval.is_stuck:
            self._give_up("")
        elif self.polishing and self.polishing.is_due(self.count, check_interval.steps_left):
            self._finish(self.polishing, is_last_try=False)
        elif self.polishing and (better := self.polishing.of_game(self.last.x, self.last.y, self.count, evidence)):
            self.iteration.restart(*better)
            check_interval.hurry()
        elif lacks_only_duals(gap) and evidence.violation <= self.request.tol:
            self.iteration.seek_duals(found.x, found.y)
        elif lacks_only_duals(gap, soon=True):
            check_interval.hurry()

    def _try_duals(self, found: Candidate) -> bool:
        """Examine the candidate's multipliers at the x for which they are being sought, or else at its own x."""
        before = self.last.evidence
        gap = self.split.gap_at(self.last.x, self.split.space.flat(found.y), self.request.tol)
        evidence = self._examine(gap, found)
        if not evidence.is_solved and (own := self._gap(found)).relative <= gap.tol:
            evidence = self._examine(own, found)
        self.figures = self.figures | {"optimality": evidence.optimality}
        self.check_interval.note(self.count, evidence)
        if evidence.is_solved and self.check_interval.has_polished:
            self._accept()
        elif evidence.is_solved or (before and _gap_of(evidence) > _SETBACK * _gap_of(before)):
            self.iteration.end_detour()
        elif lacks_only_primal(gap):
            self.iteration.end_detour(found)
        return True

    def _accept(self) -> None:
        """End the run at the best point.

        A small problem must also pass the KKT rules, which estimate the error of x.
        """
        self.last = self.best = self._on_kinks(self.best)
        evidence = self._in_full(self.best)
        if self.is_small and not self.split.problem.seeks_feasibility:
            point = self.point()
            evidence = by_kkt(self.split.given, point, self.split.lowered(evidence, point), self.request.tol)
            self.last = self.best = self.best._replace(evidence=evidence)
        if evidence.is_final:
            self.verdict = Verdict.of(evidence)
        else:
            self._give_up(evidence.objection)

    def _on_kinks(self, some: Examined) -> Examined:
        """The point with the entries that belong on a kink exactly on it, unless that spoils the evidence."""
        composite, x = self.split.composite, some.x
        for term, y in zip(composite.terms, composite.split(some.y), strict=True):
            is_norm = type(getattr(term, "atom", None)) is Norm
            has_tip = is_norm or (isinstance(term, Entrywise) and term.curvature is None)
            if term.is_kinked and has_tip and isinstance(term.K, Picking):
                image = term.K.matvec(x)
                apart, sigma = image - term.contact(image, y)[0], small_step(image, y)
                change = term.prox(y + sigma * image, sigma) - y
                is_on_kink = term.group_max(2 * change.abs()) >= sigma * term.group_max(apart.abs())
                x = x - term.K.rmatvec(apart * is_on_kink)
        if x is some.x:
            return some
        gap = self.split.gap_at(composite.region.project(x), some.y, self.request.tol)
        evidence = self.split.examine(gap, some.y)
        return Examined(gap.x, some.y, evidence) if evidence.is_solved else some

    def _give_up(self, cause: str) -> None:
        self.last = self.best
        if self.polishing and self.polishing.is_affordable(self.count):
            self._finish(self.polishing, is_last_try=True)
        if self.verdict is None:
            is_narrow = self.split.space.dtype == torch.float32
            remedy = "Use float64 data" if is_narrow else "Scale the variables"
            advice = f"{remedy}, ask for a larger tol, or try ActiveCuts"
            message = cause or f"No further progress at {self._in_full(self.best).figures}. {advice}."
            self.verdict = Verdict(Status.STALLED, message)

    def _finish(self, polishing: Polishing, is_last_try: bool) -> None:
        x = self.split.point(self.best.x, self.best.y)
        multipliers = self._in_full(self.best).multipliers or []
        work = math.inf if is_last_try and self.is_small else None
        self.finished = polishing.attempt(x, multipliers, self.count, work)
        self.verdict = self.finished and self.finished.verdict


def _gap_of(evidence: Evidence) -> float:
    """The larger of the violation and the gap.

    It omits the dual residual, which is measured only once the gap passes.
    """
    return max(evidence.violation, evidence.residuals.gap if evidence.residuals else evidence.optimality)
