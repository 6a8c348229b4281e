"""A problem's functions, each cut at the kinks that one form of the problem states."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from enum import Enum
from typing import Any

import scipy.sparse as sp
from torch import Tensor

from torchfp.problems import AffineEquilibrium, Equilibrium, Minimize
from torchfp.structure.domain import excusing
from torchfp.structure.kinks.cutting import FREE, Plan, Site
from torchfp.structure.kinks.epigraphs import Image
from torchfp.structure.kinks.function import Affine, CutFunction
from torchfp.structure.kinks.spellings import MAX, NORM
from torchfp.structure.kinks.survey import survey
from torchfp.structure.reading import Structure

OBJECTIVE = -1  # stands in for a leaf's source
_PROBE = 1e-2  # of x's size: how far apart the points lie at which functions are read
_FLATTEST = 1 / 128  # in its own units; a fresh reading gives an atom a slope of at least twice that
_LONG_AFFINE = 50  # entries; a shorter affine Sublevel is no slower through its tangents
MOST_ENTRIES = 2**24  # of a matrix that is copied or built; larger ones stay with their operators


class Form(Enum):
    """How much of a problem is lifted."""

    PLAIN = "nothing"
    LINEAR = "kinks that enter linearly"
    EAGER = "also kinks that are dear to cut and often smooth at the solution, such as a single norm"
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

    def __init__(self, structure: Structure, x: Tensor, form: Form) -> None:
        self.structure, self.space, self.size, self.form = structure, structure.space, len(x), form
        self.eager, self.points = form != Form.LINEAR, self._around(x)
        self.unread: list[str] = []  # the names of the non-smooth operations that stay
        readings = {OBJECTIVE: self._read_objective()}
        self.objective_has_kinks = bool(readings[OBJECTIVE] or self.unread)
        readings |= {source: self._read_sublevel(source) for source in structure.sublevels}
        self.readings = {source: reading for source, reading in readings.items() if reading is not None}

    @property
    def cuts(self) -> int:
        """The number of atoms."""
        return sum(len(reading.cut.atoms) for reading in self.readings.values())

    @property
    def is_misread(self) -> bool:
        return any(reading.cut.is_misread for reading in self.readings.values())

    def has_coarse_units(self, x: Tensor) -> bool:
        """Whether a curved atom is so much flatter at x than where it was read that its variable hides errors in x."""
        for reading in self.readings.values():
            curved = [
                part is None and atom.kind != FREE for atom, part in zip(reading.cut.atoms, reading.parts, strict=False)
            ]
            with excusing():
                slopes = itertools.compress(reading.cut.slopes(self._around(x)), curved) if any(curved) else ()
                if any(((own > 0) & (own < _FLATTEST)).any() for own in slopes):
                    return True
        return False

    def _around(self, x: Tensor) -> list[Tensor]:
        """A point near x, which may itself lie on the edge of the domain, and a few around that."""
        bounds, length = self.structure.bounds, _PROBE * (x.abs().max().item() or 1.0)
        first = bounds.short_of(x, bounds.inward(x, length * bounds.pattern()))
        return [
            first,
            *(bounds.short_of(first, bounds.inward(first, length * bounds.pattern(seed))) for seed in (1, 2, 3)),
        ]

    def _read_objective(self) -> Reading | None:
        problem = self.structure.problem
        if self.form == Form.EPIGRAPH and isinstance(problem, Minimize):
            return Reading(
                CutFunction(_with_its_gradient(problem), Plan(is_whole=True), self.space, self.points), [None]
            )
        if type(problem).field is Minimize.field and isinstance(problem, Minimize) and problem.gradient is None:
            return self._read(problem.f, self._is_worth_cutting, may_be_affine=False)
        is_plain = type(problem).field is Equilibrium.field and not isinstance(problem, AffineEquilibrium)
        if is_plain and isinstance(problem, Equilibrium) and problem.subgradient is None:

            def f(*points: Tensor) -> Any:
                return problem.f(points[0] if len(points) == 2 else points[0].detach(), points[-1])

            return self._read(f, self._is_worth_cutting, may_be_affine=False)
        return None

    def _is_worth_cutting(self, site: Site) -> bool:
        return self.eager or not _is_one_norm(site)

    def _read_sublevel(self, source: int) -> Reading | None:
        function = self.structure.sublevels[source]
        count = len(function.values(self.points[0]))
        if function.operator.gradient is not None or (count > self.size and count * self.size > MOST_ENTRIES):
            return None

        def is_wanted(site: Site) -> bool:  # tangents serve many entries better, since few of them matter
            return self.eager or (count <= self.size and not _is_one_norm(site))

        return self._read(function.operator.c, is_wanted, may_be_affine=True, count=count)

    def _read(
        self, function: Callable[..., Any], is_wanted: Callable[[Site], bool], may_be_affine: bool, count: int = 1
    ) -> Reading | None:
        left: list[str] = []
        with excusing(RuntimeError, IndexError):  # a function that cannot be read is left as it is
            plan, left = survey(function, self.space, self.points, is_wanted, self.eager)
            is_plain = may_be_affine and count >= _LONG_AFFINE and not left
            while plan.sites or is_plain:
                cut = CutFunction(function, plan, self.space, self.points)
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
                plan = Plan({site: own for site, own in plan.sites.items() if site not in curved}, plan.follows_squares)
        self.unread += left
        return None


def _with_its_gradient(problem: Minimize) -> Callable[[Tensor], Tensor]:
    """The objective, such that autograd finds the problem's own gradient for it."""

    def f(x: Tensor) -> Tensor:
        slope, value = problem.field_and_objective(x.detach())
        return value + (slope * (x - x.detach())).sum()

    return problem.f if problem.gradient is None and type(problem).field is Minimize.field else f


def _is_one_norm(site: Site) -> bool:
    """Newton's method takes it as it is, unless the solution lies just where it is 0."""
    return site.kink is not None and site.kink.kind == NORM and site.value.numel() == 1
