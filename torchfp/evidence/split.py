"""A problem as a sum of terms h(Kx), and the evidence for it from matrix products alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfp.atoms import Abs
from torchfp.canon.formula import Formula
from torchfp.canon.readings import Lifting
from torchfp.distributed.sharded import shards_of
from torchfp.evidence.feasibility import largest_row_miss
from torchfp.evidence.findings import Evidence, Residuals
from torchfp.evidence.gap import Gap
from torchfp.evidence.lifted import MISREAD
from torchfp.evidence.reformulation import Reformulation
from torchfp.evidence.rounding import after_rounding
from torchfp.evidence.rules import OUTSIDE, UNCHECKED
from torchfp.evidence.stated import as_stated, by_leaf
from torchfp.evidence.tolerances import FAR, NEAR, NOISE, ROOM
from torchfp.kernels.krylov import least_eigenvalue
from torchfp.problems import CommonSolution, Minimize, Problem
from torchfp.splitting.composite import Composite, Unreadable
from torchfp.splitting.curved import Curved, derivatives
from torchfp.splitting.maps import Stored
from torchfp.splitting.reading import read
from torchfp.splitting.terms import Function, norm_inf_of
from torchfp.structure.domain import excusing
from torchfp.structure.field import MISMATCH
from torchfp.structure.reading import Structure
from torchfp.structure.space import Space
from torchfp.trace.autodiff import ERROR_GROWTH
from torchfp.trace.cache import known
from torchfp.trace.spellings import unshaped

NOT_CONVEX = "x is a stationary point, but may be no minimum: f is not convex there."


class Multipliers(list[Any]):
    """The constraints' multipliers. `proof` adds what `verify` needs: x before rounding and all of y, in this form."""

    proof: tuple[Tensor, Tensor] | None = None
    form = Lifting.PLAIN

    @classmethod
    def with_proof_of(cls, entries: list[Any] | None, other: Any) -> list[Any] | None:
        if entries is None or not isinstance(other, Multipliers):
            return entries
        found = cls(entries)
        found.proof, found.form = other.proof, other.form
        return found


class Split:
    """A problem and its terms, `composite`. They are read from this form of it, or `Unreadable` is raised."""

    def __init__(self, problem: Problem, x: Tensor, form: Lifting = Lifting.PLAIN) -> None:
        self.given, self.problem, self.like, self.form = problem, problem, x, form
        self.reformulation: Reformulation | None = None
        if form != Lifting.PLAIN:
            if shards_of(problem.operator) or isinstance(problem, CommonSolution):
                raise Unreadable("it cannot be lifted")
            given = Structure(problem, x)
            self.reformulation = reformulation = Reformulation(given, given.space.flat(x), form)
            self.problem, self.like = reformulation.structure.problem, reformulation.start
            if reformulation.lift is None:
                raise Unreadable("there is nothing to lift")
        self.composite, self.constraints = read(self.problem, self.like)
        self.space = self.constraints.space
        self.own_space = self.space if self.reformulation is None else self.reformulation.given.space

    @classmethod
    def of(cls, problem: Problem, x: Tensor) -> Split:
        """The terms of the problem itself, or else of its lifted form."""
        try:
            return cls(problem, x)
        except Unreadable:  # this error names the user's constraint, and not a lifted one
            with suppress(Unreadable):
                return cls(problem, x, Lifting.EAGER)
            raise

    def flat(self, point: Tensor) -> Tensor:
        """The user's point, with any variables that lifting has added."""
        lift = self.reformulation and self.reformulation.lift
        return lift.point(self.own_space.flat(point)) if lift else self.space.flat(point)

    def point(self, x: Tensor, y: Tensor) -> Tensor:
        """The user's x, in its own shape and dtype, from a primal-dual pair."""
        return self.own_space.shaped(self.composite.joined(x, y)[: self.own_space.size])

    def examine(self, gap: Gap, y: Tensor, in_full: bool = False) -> Evidence:
        """The evidence at the gap's point. Unless it is wanted `in_full`, a wide gap ends the examination early."""
        composite, tol, is_free = self.composite, gap.tol, self.problem.seeks_feasibility
        violation = self.miss(gap.images)
        # However small x is, the way to the constraints must be short beside it.
        relative_violation = violation / composite.numbers([gap.unit])[0] if violation else 0.0
        optimality = 0.0 if is_free else max(gap.relative, relative_violation)
        if not (in_full or max(violation, optimality) <= tol):
            return Evidence(violation, optimality, tol, UNCHECKED, estimate=optimality)
        point, optimality = composite.joined(gap.x, y), 0.0 if is_free else max(gap.optimality, relative_violation)
        violation = self.problem.violation(self.space.shaped(point))
        primal = max(violation, self._relative_miss(point, tol) if 0 < violation <= tol >= optimality else 0.0)
        residuals = (
            Residuals(primal, 0.0, 0.0) if is_free else Residuals(primal, gap.dual_residual, gap.relative, gap.size)
        )
        objection = composite.team.broadcast(next(_objections(gap, self.space), "")) if optimality <= tol else ""
        y = torch.cat([y[:0], *gap.duals])
        entries = composite.multipliers(gap.x, y * (not is_free), gap.residual * (not is_free))
        found = Evidence(violation, optimality, tol, objection, entries, optimality, residuals)
        if self.reformulation and self.reformulation.lift:
            found = self.reformulation.unlifted(point, found)
        else:
            violation_at = partial(self.space.call, self.problem.violation)
            found = after_rounding(found, point, self.space, self.constraints.bounds, self._level, violation_at)
        multipliers = Multipliers(found.multipliers or ())
        multipliers.proof, multipliers.form = (point, y), self.form
        return replace(found, multipliers=multipliers)

    def miss(self, images: Sequence[Tensor]) -> float:
        """The largest violation of a constraint term over the norm of its row, which is at most the distance."""
        triples = zip(self.composite.terms, images, self.composite.sizes, strict=True)
        misses = [term.violation(image, sizes) for term, image, (sizes, _) in triples]
        return max(self.composite.numbers([], [misses], max), default=0.0)

    def bound(self, gap: Gap, y: Tensor) -> float | None:
        """A lower bound on the optimal value if the terms are convex, or None."""
        if self.problem.seeks_feasibility or len(gap.x) != self.space.size or (level := self._level(gap.x)) is None:
            return None
        found = level - gap.slack()
        if not math.isfinite(found):
            return None
        value = self.composite.value(gap.x, gap.images).nan_to_num().item()
        return found - ROOM * self.space.eps * (abs(level) + abs(value))

    def _level(self, x: Tensor) -> float | None:
        """What is minimised, if anything, at a flat x and in its precision."""
        if self.composite.objective is not None:
            return self.composite.objective(x)
        level = self.space.call(self.problem.objective, x)
        return level and getattr(self.problem, "sign", 1) * level

    def _relative_miss(self, point: Tensor, tol: float) -> float:
        terms = zip(self.composite.terms, self.constraints.sources, strict=False)
        stored = [self.constraints.leaves[sources[0]] for term, sources in terms if isinstance(term.K, Stored)]
        return largest_row_miss(self.problem.operator, self.space, point, tol, stored)

    def lowered(self, evidence: Evidence, point: Tensor) -> list[Any] | None:
        """The multipliers of the evidence, with an entry for each leaf."""
        return by_leaf(self.given, as_stated(self.given, evidence.multipliers, point), point)

    def gap_at(self, x: Tensor, y: Tensor, tol: float, images: list[Tensor] | None = None) -> Gap:
        """The gap at x, or just inside the bounds if a function has no finite gradient on them."""
        composite, region = self.composite, self.composite.region
        gap = Gap(composite, x, y, tol, images)
        if gap.relative < math.inf or not (composite.smooth or any(isinstance(t, Curved) for t in composite.terms)):
            return gap
        inset = (tol**2 * gap.unit + self.space.data_eps * x.abs()).minimum((region.ceiling - region.floor) / 2)
        return Gap(composite, x.clamp(region.floor + inset, region.ceiling - inset), y, tol)


def terms_of(problem: Problem, x: Tensor, form: Lifting | None = Lifting.PLAIN) -> Split | None:
    """The problem's terms in this form or in any, or None. Errors in its functions are for ActiveCuts to report."""
    with excusing(Unreadable, FloatingPointError, RuntimeError, TypeError, ValueError):
        return Split(problem, x, form) if form else Split.of(problem, x)
    return None


def bound_by_l1_norm(problem: Problem, x: Tensor, tol: float) -> float | None:
    """A lower bound from x alone if f has an l1 norm of x, which absorbs the other terms' scaled gradients; or None."""
    if not isinstance(problem, Minimize) or shards_of(problem.operator):
        return None
    kinks = [
        node for own in known(problem.f) if isinstance(own, Formula) and own.graph for node in own.composition.kinks
    ]
    if any(isinstance(node.op, Abs) and unshaped(node.args[0]).name == "input" for node in kinks):
        with suppress(Unreadable):
            split = Split(problem, x)
            composite, point = split.composite, split.composite.region.project(split.flat(x))
            y = torch.cat([point[:0], *(term.typical_slopes(term.K.matvec(point)) for term in composite.terms)])
            return split.bound(Gap(composite, point, y, tol), y)
    return None


def _objections(gap: Gap, space: Space) -> Iterator[str]:
    composite, x = gap.composite, gap.x
    if composite.objective is not None:
        yield from _against_reading(gap, space.eps)
    if composite.is_proved():
        return
    beside = [x.lerp(probe, 1 / FAR) for probe in gap.probes]
    for term, image in zip(composite.terms, gap.images, strict=True):
        if isinstance(term, Curved):
            slope = lambda u, term=term: derivatives(term.function, u)[0]  # noqa: E731
            yield from _against_slopes(term.function, slope, image, [term.K.matvec(z) for z in beside], space.eps)
    if (smooth := composite.smooth) and smooth.potential:
        if _has_negative_curvature(composite, x, gap.unit):
            yield NOT_CONVEX
        yield from _against_slopes(smooth.potential, smooth.field, x, beside, space.eps)


def _against_reading(gap: Gap, eps: float) -> Iterator[str]:
    """Objections if the user's objective is not finite at x, or does not change as the sum of the terms does."""
    composite, objective, own = gap.composite, gap.composite.objective, math.nan
    assert objective is not None
    z, there = gap.x.lerp(gap.probes[0], 0.5), math.nan
    with excusing():
        there = objective(z)
    with excusing():
        own = objective(gap.x)
    if not math.isfinite(own):
        yield OUTSIDE
    read = composite.value(gap.x, gap.images).item()
    with excusing():
        rise, read_there = there - own, composite.value(z, composite.images(z)).item()
        rounding = ERROR_GROWTH * eps * (abs(own) + abs(read) + abs(read_there))
        if abs(rise - (read_there - read)) > max(gap.tol, math.sqrt(eps)) * abs(rise) + rounding:
            yield MISREAD


def _against_slopes(function: Function, slope: Function, at: Tensor, others: list[Tensor], eps: float) -> Iterator[str]:
    """Objections unless ∇f(a)ᵀ(b - a) <= f(b) - f(a) <= ∇f(b)ᵀ(b - a), as for a convex f, from `at` to the others."""
    for other in others:
        with excusing():
            move, slopes = other - at, slope(at)
            parts = function(at), function(other), slopes @ move, slope(other) @ move, slopes.abs() @ at.abs()
            before, after, least, most, size = torch.stack(parts).tolist()
            slack = abs(most - least) + ERROR_GROWTH * eps * (abs(before) + size)
            if most - least < -ERROR_GROWTH * eps * (abs(before) + size):
                yield NOT_CONVEX
            elif after - before < least - slack or after - before > most + slack:
                yield f"The gradient vanishes at x, but {MISMATCH}."


def _has_negative_curvature(composite: Composite, x: Tensor, unit: Tensor) -> bool:
    """Whether the smooth part has negative curvature in the entries off their bounds, or in all if it is quadratic."""
    smooth, region, eps = composite.smooth, composite.region, torch.finfo(x.dtype).eps
    assert smooth is not None
    length = unit * (1.0 if smooth.is_affine else math.cbrt(eps))
    is_free = ((x - region.floor > length) & (region.ceiling - x > length)) | smooth.is_affine

    def product(vector: Tensor) -> Tensor:
        step = length / norm_inf_of(vector).clamp(min=eps)
        move = step * vector * is_free
        return (smooth.field(x + move) - smooth.field(x - move)) * is_free / (2 * step) + region.curvature * vector

    with excusing():
        start = composite.pattern(0)
        size = (product(start).norm() / start.norm()).item()
        return size > 0 and least_eigenvalue(lambda v: product(v) / size, start) < -max(NOISE / NEAR, math.sqrt(eps))
    return False
