"""A problem's functions, each cut at the kinks that one form of the problem states."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from functools import cached_property, partial
from typing import Any

import scipy.sparse as sp
from torch import Tensor

from torchfp.problems import AffineEquilibrium, Equilibrium, Minimize, Problem
from torchfp.structure.domain import excusing
from torchfp.structure.kinks.cutting import FREE, Plan, Site
from torchfp.structure.kinks.epigraphs import Image
from torchfp.structure.kinks.function import Affine, CutFunction
from torchfp.structure.kinks.spellings import HUBER, MAX, NORM
from torchfp.structure.kinks.survey import count_kinks, survey
from torchfp.structure.reading import Structure

OBJECTIVE = -1  # stands in for a leaf's source
_FLATTEST = 1 / 128  # in its own units; a fresh reading gives an atom a slope of at least twice that
_LONG_AFFINE = 50  # entries; a shorter affine Sublevel is no slower through its tangents
_MOSTLY_BENT, _MOST_HUBER_ENTRIES = 0.25, 2**16  # with many more rows than variables, enough of them are in the bend
_SHARP_TIP = 5e-3  # of a norm with a constant under its root; a rounder one takes Newton's method few steps
_MOST_CONE_ENTRIES, _FEW_SUBLEVELS = 3 * 10**5, 3  # with more, an interior method is slower than tangents
MOST_ENTRIES = 2**24  # of a matrix that is copied or built; larger ones stay with their operators


class Form(Enum):
    """How much of a problem is lifted."""

    PLAIN = "nothing"
    LINEAR = "kinks that enter linearly"
    EAGER = "also kinks that are dear to cut and often smooth at the solution, such as a single norm"
    PRICED = "the kinks of a bifunction by their slopes, since they hold both of its arguments"
    EPIGRAPH = "the objective as a whole, which tangents then close in on"


class Reading:
    """One function, cut at its kinks. `columns` are its atoms' variables in the lifted vector."""

    columns: slice

    def __init__(self, cut: CutFunction, parts: list[Affine | None]) -> None:
        self.cut, self.parts = cut, parts

    def image(self, part: Affine) -> Image:
        if part.of_t is None:
            return Image(part.of_x, part.offset)
        gap = sp.csr_array((len(part.offset), self.columns.start - part.of_x.shape[1]))
        return Image(sp.hstack([sp.csr_array(part.of_x), gap, sp.csr_array(part.of_t)], format="csr"), part.offset)


class Readings:
    """`readings` has those of the objective and of the Sublevels, by source."""

    has_failed = False  # whether a search over the cut functions met values that cannot be the user's

    def __init__(self, structure: Structure, x: Tensor, form: Form) -> None:
        self.structure, self.space, self.size, self.form = structure, structure.space, len(x), form
        self.eager, self.points = form != Form.LINEAR, structure.bounds.around(x)
        self._x = x
        self._may_join, self._has_joined = len(structure.sublevels) <= _FEW_SUBLEVELS, False
        self._read_all()
        if self._has_joined and (self.unread or structure.sublevels.keys() - self.readings.keys()):
            self._may_join = False  # rounds are needed anyway, and a cone would only burden them
            self._read_all()

    @cached_property
    def _close(self) -> list[Tensor]:
        """The points at which the units of kinks are read."""
        return self.structure.bounds.around(self._x, is_close=True)

    def _read_all(self) -> None:
        self.unread: list[str] = []  # the names of the non-smooth operations that stay
        readings = {OBJECTIVE: self._read_objective()}
        self.objective_has_kinks = bool(readings[OBJECTIVE] or self.unread)
        readings |= {source: self._read_sublevel(source) for source in self.structure.sublevels}
        self.readings = {source: reading for source, reading in readings.items() if reading is not None}

    @property
    def cuts(self) -> int:
        """The number of atoms."""
        return sum(len(reading.cut.atoms) for reading in self.readings.values())

    @property
    def is_misread(self) -> bool:
        return self.has_failed or any(reading.cut.is_misread for reading in self.readings.values())

    def has_coarse_units(self, x: Tensor) -> bool:
        """Whether a curved atom is so much flatter at x than where it was read that its variable hides errors in x."""
        for reading in self.readings.values():
            curved = [
                part is None and atom.kind != FREE for atom, part in zip(reading.cut.atoms, reading.parts, strict=False)
            ]
            with excusing():
                slopes = (
                    itertools.compress(reading.cut.slopes(self.structure.bounds.around(x, is_close=True)), curved)
                    if any(curved)
                    else ()
                )
                if any(((own > 0) & (own < _FLATTEST)).any() for own in slopes):
                    return True
        return False

    def _read_objective(self) -> Reading | None:
        problem = self.structure.problem
        if self.form == Form.EPIGRAPH and isinstance(problem, Minimize):
            whole = CutFunction(_with_its_gradient(problem), Plan(is_whole=True), self.space, self._close, is_cost=True)
            return Reading(whole, [None])
        if isinstance(problem, Minimize) and problem.is_differentiated:
            return self._read(problem.f, self._is_worth_cutting, may_be_affine=False)
        f = bifunction_of(problem)
        return f and self._read(f, self._is_worth_cutting, may_be_affine=False)

    def _is_worth_cutting(self, site: Site) -> bool:
        return not self._is_mild(site) and (self.eager or not _is_one_norm(site) or self._joins_other_kinks(site))

    def _joins_other_kinks(self, site: Site) -> bool:
        """A small norm then costs less as a cone than in rounds of Newton's method, each over the others' rows."""
        assert site.kink is not None
        is_small = site.kink.argument().numel() * self.size <= _MOST_CONE_ENTRIES
        joins = self._may_join and is_small and self._kink_count > 1
        self._has_joined |= joins
        return joins

    @cached_property
    def _kink_count(self) -> int:
        problem, functions = self.structure.problem, [own.operator.c for own in self.structure.sublevels.values()]
        functions += [problem.f] if isinstance(problem, Minimize) else []
        return sum(count_kinks(function, self.space, self.points[0]) for function in functions)

    def _is_mild(self, site: Site) -> bool:
        """Huber's loss has no kink. Yet with few entries in its bend it takes Newton's method as many steps as one."""
        if site.kink is not None and site.kink.floor:
            return not self.eager and site.kink.floor > _SHARP_TIP
        if site.kink is None or site.kink.kind != HUBER:
            return False
        entries = site.kink.argument().detach()
        is_mostly_bent = (entries.abs() < 1).double().mean().item() > _MOSTLY_BENT
        return is_mostly_bent or entries.numel() * self.size > _MOST_HUBER_ENTRIES

    def _read_sublevel(self, source: int) -> Reading | None:
        function = self.structure.sublevels[source]
        count = len(function.values(self.points[0]))
        if function.operator.gradient is not None or (count > self.size and count * self.size > MOST_ENTRIES):
            return None

        def is_wanted(site: Site) -> bool:  # tangents serve many entries better, since few of them matter
            return (self.eager or count <= self.size) and self._is_worth_cutting(site)

        return self._read(function.operator.c, is_wanted, may_be_affine=True, count=count)

    def _read(
        self, function: Callable[..., Any], is_wanted: Callable[[Site], bool], may_be_affine: bool, count: int = 1
    ) -> Reading | None:
        left: list[str] = []
        with excusing(RuntimeError, IndexError):  # a function that cannot be read is left as it is
            far = partial(self.structure.bounds.far_from, self.points[0])
            plan, left = survey(function, self.space, self.points, is_wanted, self.eager, far)
            is_plain = may_be_affine and count >= _LONG_AFFINE and not left
            while plan.sites or is_plain:
                cut = CutFunction(function, plan, self.space, self._close, is_cost=not may_be_affine)
                parts = cut.affine_parts(self.points, may_be_affine)
                # Only a maximum may have pieces that are not affine, and not in a bifunction, where they may hold x.
                is_bifunction = isinstance(self.structure.problem, Equilibrium) and not may_be_affine
                takes_curved = (FREE,) if is_bifunction else (FREE, MAX)
                curved = {
                    atom.site
                    for atom, part in zip(cut.atoms, parts, strict=False)
                    if part is None and atom.kind not in takes_curved
                }
                if not curved:
                    self.unread += left
                    return Reading(cut, parts) if plan.sites or parts[-1] is not None else None
                left, is_plain = [*left, "a norm or kink of a function that is not affine"], False
                plan = replace(plan, sites={site: own for site, own in plan.sites.items() if site not in curved})
        self.unread += left
        return None


def bifunction_of(problem: Problem) -> Callable[..., Any] | None:
    """If autograd makes the field of it. One point stands for both, of which only the second has a graph."""
    is_plain = type(problem).field is Equilibrium.field and not isinstance(problem, AffineEquilibrium)
    if not (is_plain and isinstance(problem, Equilibrium) and problem.subgradient is None):
        return None
    return lambda *points: problem.f(points[0] if len(points) == 2 else points[0].detach(), points[-1])


def _with_its_gradient(problem: Minimize) -> Callable[[Tensor], Tensor]:
    """The objective, such that autograd finds the problem's own gradient for it."""

    def f(x: Tensor) -> Tensor:
        slope, value = problem.field_and_objective(x.detach())
        return value + (slope * (x - x.detach())).sum()

    return problem.f if problem.is_differentiated else f


def _is_one_norm(site: Site) -> bool:
    """Newton's method takes it as it is, unless the solution lies just where it is 0."""
    return site.kink is not None and site.kink.kind == NORM and site.value.numel() == 1
