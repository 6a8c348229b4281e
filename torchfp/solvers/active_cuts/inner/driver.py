"""Solving one round's subproblem: inner methods in turn, until one is accurate or the rows prove infeasible."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchfp.evidence.certificate import CertificateCheck
from torchfp.solvers.active_cuts.inner import simplex
from torchfp.solvers.active_cuts.inner.choice import InnerMethods
from torchfp.solvers.active_cuts.inner.conic import ConicInteriorPoint, fits_conic
from torchfp.solvers.active_cuts.inner.direct import BlockPivoting, CentralPath, can_factor
from torchfp.solvers.active_cuts.inner.dual import CoordinateAscent
from torchfp.solvers.active_cuts.inner.newton import least_violation
from torchfp.solvers.active_cuts.inner.piqp import Piqp, has_stray_multipliers, polished, solve_as_given
from torchfp.solvers.active_cuts.inner.refinement import refined
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem

_NEAR_MISS = 10  # times the accuracy, or that much below tol: an error not worth a second method
_AT_ROUNDING = 1e-10  # an error that no other method would lower
_EXACT = 1e-13  # an error this small is the rounding of a direct method, and needs no safety factor
_REFINEMENTS, _REFINABLE = 3, 1e-3  # with a larger error the method has failed, and did not merely stop early
_UNDERSTATED = 30  # a larger error may move a row outside the working set by this many times as much


class InfeasibleRows(Exception):
    """The rows of the working set have no common point, as `certificate_check` shows."""

    def __init__(self, certificate_check: CertificateCheck) -> None:
        super().__init__(certificate_check.message)
        self.certificate_check = certificate_check


class InnerResult(NamedTuple):
    solution: Solution  # its x is the move
    is_accurate: bool  # enough to become the result
    noise: float  # violations below this would be lost in the method's own error


class InnerDriver:
    """Runs the inner methods. `widening` relaxes all rows once they are seen to conflict only by rounding."""

    def __init__(
        self, preferred: str, has_all_rows: bool, find_certificate: Callable[[Solution], CertificateCheck | None]
    ) -> None:
        """`find_certificate` tells what a candidate ray of the current working set proves."""
        self.methods, self.find_certificate = InnerMethods(preferred, has_all_rows), find_certificate
        self.method = "before any inner solve"
        self.widening = 0.0
        self._searched: int | None = None  # the newest row when a proof was last sought in vain

    def solve(self, sub: Subproblem, guess: Solution) -> InnerResult:
        solution, error, noise = self._best(sub, replace(guess, x=guess.x - sub.center))
        is_accurate = not solution.is_partial and (sub.inner_tolerance.is_final or error <= sub.inner_tolerance.final)
        return InnerResult(solution, is_accurate, noise * sub.distance_unit(solution.x))

    def solve_whole(self, sub: Subproblem, guess: Solution, is_singular: bool) -> Iterator[Solution]:
        """Ever more accurate candidates for a linear, quadratic or conic program as a whole, not yet verified."""
        if guess.y.any() or guess.bound_y.any() or any(map(np.any, guess.normals)):
            if sub.sets or self.methods.preferred != "auto" or not can_factor(sub):
                return  # rounds make better use of those multipliers
            self.method, found = BlockPivoting.name, BlockPivoting().solve(sub, guess)
            if (found.error or 0.0) <= sub.accuracy:
                yield found
        if self.methods.preferred == "auto" and not (sub.sets or sub.H.sizes.any()):
            if simplex.has_dense_basis(sub) and (found := solve_as_given(sub)).is_finite and not found.is_ray:
                self.method = Piqp.name
                if exact := polished(sub, found):
                    yield exact
            yield from self._vertices(sub)
        key = self.methods.for_whole(sub, guess, is_singular)
        if key == "central_path" or (key == "interior" and self._is_dense(sub)):
            self.method = CentralPath.name
            yield from (
                each for each in CentralPath().candidates(sub) if (each.error or 0.0) <= sub.inner_tolerance.tol
            )
            key = "conic" if sub.sets and fits_conic(sub) else key
        if key not in ("interior", "conic") or sub.expired():
            return
        method = self.methods.methods[key]
        self.method, rough = method.name, solve_as_given(sub) if key == "interior" else method.solve(sub, guess)
        if rough is None or not rough.is_finite or (rough.is_ray and sub.error(rough) > sub.accuracy):
            return
        found = replace(rough, is_ray=False)
        yield from _ever_finer(sub, found) if key == "interior" else [found]
        if isinstance(method, ConicInteriorPoint) and not sub.expired():
            again = method.solve(sub, guess, is_careful=True)
            if again and not again.is_ray:
                yield again

    def _is_dense(self, sub: Subproblem) -> bool:
        """Whether eliminating variables leaves a small dense KKT system, which PIQP would not exploit."""
        return self.methods.preferred == "auto" and can_factor(sub) and sub.system.route != "sparse"

    def _vertices(self, sub: Subproblem) -> Iterator[Solution]:
        """HiGHS's candidates. If none is accepted and it found a certificate, even a shallow one, that is raised."""
        self.method, conflict = simplex.NAME, None
        for vertex in simplex.vertices(sub):
            if not vertex.is_ray:
                yield vertex
            elif (conflict := self.find_certificate(replace(vertex, x=sub.center + vertex.x))) and conflict.is_deep:
                break
        if conflict:
            raise InfeasibleRows(conflict)

    def _best(self, exact: Subproblem, guess: Solution) -> tuple[Solution, float, float]:
        """The most accurate answer of the inner methods, its error, and the violation that this error may hide."""
        sub = exact
        if self.widening:
            sub = replace(exact, lower=exact.lower - self.widening, upper=exact.upper + self.widening)
        best, least, noise = guess, math.inf, sub.accuracy
        good_enough = max(_NEAR_MISS * sub.accuracy, sub.inner_tolerance.tol / _NEAR_MISS, _AT_ROUNDING)
        for name, solution in self.methods.attempts(sub, guess):
            if solution.is_ray:
                if self._widens(sub, solution) or self._widens(sub, self._search(sub, guess)):
                    return self._best(exact, guess)
                continue
            error = sub.error(solution) if solution.error is None else solution.error
            if error > good_enough and not solution.is_partial:
                own = sub.error(guess, sharp=True)
                if own <= sub.accuracy:  # the guess was good already, so no other method need try
                    solution, error = replace(guess, is_partial=False, error=None), own
            if error < least:
                best, least, self.method = solution, error, name
                noise = math.inf if name == CoordinateAscent.name else error * (1 if error < _EXACT else _UNDERSTATED)
            if solution.is_partial or error <= good_enough or sub.expired():
                break
        else:
            if self._widens(sub, self._search(sub, guess)):
                return self._best(exact, guess)
        return best, least, min(noise, sub.accuracy)

    def _search(self, sub: Subproblem, guess: Solution) -> Solution | None:
        """A candidate ray from the point of least violation, sought once for each working set."""
        newest = int(sub.serials.max(initial=-1))
        if newest == self._searched or sub.expired():
            return None
        self._searched = newest
        return least_violation(sub, guess)

    def _widens(self, sub: Subproblem, ray: Solution | None) -> bool:
        """Whether the rows were widened, since the ray shows a conflict within rounding.

        A deeper conflict is raised.
        """
        found = None if ray is None else self.find_certificate(replace(ray, x=sub.center + ray.x))
        if found is None:
            return False
        if found.is_deep:
            raise InfeasibleRows(found)
        if self.widening >= found.depth or len(sub.lower) == 0:
            return False
        self.widening, self._searched = 2 * found.depth, None
        return True


def _ever_finer(sub: Subproblem, found: Solution) -> Iterator[Solution]:
    """An interior point, its polished form and its refinements, from the cheapest to the costliest.

    Polishing may guess a wrong active set, so refinement starts from the interior point.
    """
    is_stray = has_stray_multipliers(sub, found)
    if not is_stray:
        yield found
    if on_face := polished(sub, found):
        yield on_face
    elif is_stray:
        yield found
    for _ in range(_REFINEMENTS):
        if sub.expired() or sub.error(found) > _REFINABLE or not (found := refined(sub, found)).is_finite:
            return
        yield found
