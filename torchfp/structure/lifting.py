"""A problem restated over more variables, in which its kinks, affine maps and mapped sets are plain constraints.

Each point x gives a feasible point of the lifted problem with the same objective. So a solution of the lifted problem
that loses nothing on the way back, which the verifier checks with the user's own functions, solves the user's.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.operators import (
    Ball,
    Box,
    ConvexSet,
    L1Ball,
    Operator,
    PSDCone,
    RowBlock,
    SecondOrderCone,
    Simplex,
    Sublevel,
)
from torchfp.operators.each import EachSet
from torchfp.operators.parts import IndexedSet, MappedSet
from torchfp.problems import AffineEquilibrium, Equilibrium, Minimize, Problem
from torchfp.structure.arrays import peak
from torchfp.structure.domain import excusing
from torchfp.structure.head import CutsOnHead, MembersOnHead, OnHead, on_head
from torchfp.structure.kinks import epigraphs
from torchfp.structure.kinks.cutting import FREE, Plan, Site
from torchfp.structure.kinks.epigraphs import Image, Maker, Variables
from torchfp.structure.kinks.function import Affine, CutFunction, unit_for
from torchfp.structure.kinks.spellings import MAX, NORM
from torchfp.structure.kinks.survey import survey
from torchfp.structure.reading import Structure
from torchfp.tensors import flat_host, to_host

OBJECTIVE = -1  # stands in for a leaf's source
_PROBE = 1e-2  # of x's size: how far apart the points lie at which functions are read
_FLATTEST = 1 / 128  # in its own units; a fresh reading gives an atom a slope of at least twice that
_LONG_AFFINE = 50  # entries; a shorter affine Sublevel is no slower through its tangents
_MOST_ENTRIES = 2**24  # of a matrix that is copied or built; larger ones stay with their operators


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


class Lift:
    """`problem` is the lifted one. Its constraints come from the leaves that `origins` names, the main one first."""

    problem: Problem

    def __init__(self, structure: Structure, x: Tensor, form: Form) -> None:
        self.structure, self.space, self.size, self.form = structure, structure.space, len(x), form
        self.eager, self._points = form != Form.LINEAR, self._around(x)
        self.unread: list[str] = []  # the names of the non-smooth operations that stay
        readings = {
            OBJECTIVE: self._read_objective(),
            **{source: self._read_sublevel(source) for source in structure.sublevels},
        }
        self.readings = {source: reading for source, reading in readings.items() if reading is not None}
        self.is_needed = bool(self.readings) or any(map(is_mapped_set, structure.leaves))
        if self.is_needed:
            self._build()

    @staticmethod
    def may_help(structure: Structure) -> bool:
        has_function = isinstance(structure.problem, Minimize | Equilibrium) or bool(structure.sublevels)
        return has_function or any(map(is_mapped_set, structure.leaves))

    @property
    def cuts(self) -> int:
        """The number of atoms."""
        return sum(len(reading.cut.atoms) for reading in self.readings.values())

    @property
    def is_misread(self) -> bool:
        return any(reading.cut.is_misread for reading in self.readings.values())

    def point(self, x: Tensor) -> Tensor:
        """x with the true value of every atom."""
        z = np.zeros(self.variables.size)
        z[: self.size] = flat_host(x)
        for reading in self.readings.values():
            with excusing():
                z[reading.columns] = np.nan_to_num(flat_host(reading.cut.arguments(x)[1]), posinf=0, neginf=0)
        return self.space.flat(self.variables.complete(z))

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
                CutFunction(_with_its_gradient(problem), Plan(is_whole=True), self.space, self._points), [None]
            )
        if type(problem).field is Minimize.field and isinstance(problem, Minimize) and problem.gradient is None:
            return self._read(problem.f, lambda site: self.eager or not _is_one_norm(site), may_be_affine=False)
        is_plain = type(problem).field is Equilibrium.field and not isinstance(problem, AffineEquilibrium)
        if is_plain and isinstance(problem, Equilibrium) and problem.subgradient is None:

            def f(*points: Tensor) -> Any:
                return problem.f(points[0] if len(points) == 2 else points[0].detach(), points[-1])

            return self._read(f, lambda site: self.eager or not _is_one_norm(site), may_be_affine=False)
        return None

    def _read_sublevel(self, source: int) -> Reading | None:
        function = self.structure.sublevels[source]
        count = len(function.values(self._points[0]))
        if function.operator.gradient is not None or (count > self.size and count * self.size > _MOST_ENTRIES):
            return None

        def is_wanted(site: Site) -> bool:  # tangents serve many entries better, since few of them matter
            return self.eager or (count <= self.size and not _is_one_norm(site))

        return self._read(function.operator.c, is_wanted, may_be_affine=True, count=count)

    def _read(
        self, function: Callable[..., Any], is_wanted: Callable[[Site], bool], may_be_affine: bool, count: int = 1
    ) -> Reading | None:
        left: list[str] = []
        with excusing(RuntimeError, IndexError):  # a function that cannot be read is left as it is
            plan, left = survey(function, self.space, self._points, is_wanted, self.eager)
            is_plain = may_be_affine and count >= _LONG_AFFINE and not left
            while plan.sites or is_plain:
                cut = CutFunction(function, plan, self.space, self._points)
                parts = cut.affine_parts(self._points, may_be_affine)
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

    def _build(self) -> None:
        self.variables = variables = Variables(self.size)
        for reading in self.readings.values():
            reading.columns = slice(variables.size, variables.size + variables.add((reading.cut.size,)).size)
        made = [(source, maker) for source in range(len(self.structure.leaves)) for maker in self._of_leaf(source)]
        made += [(source, maker) for source, reading in self.readings.items() for maker in self._of_atoms(reading)]
        self.origins = [source for source, _ in made]
        constraints = [maker(variables.size) for _, maker in made]
        if self.space.device.type != "cpu":
            constraints = [constraint.to(self.space.device) for constraint in constraints]
        self.problem = self._with_field(constraints)

    def _of_atoms(self, reading: Reading) -> list[Maker]:
        makers, first = [], reading.columns.start
        shapes = [tuple(argument.shape) for argument in reading.cut.arguments(self._points[0])[0]]
        for position, (atom, part) in enumerate(zip(reading.cut.atoms, reading.parts, strict=False)):
            t, first = np.arange(first, first + atom.value.numel()), first + atom.value.numel()
            if atom.kind != FREE and part is not None:
                makers += epigraphs.epigraph(atom.kind, reading.image(part), shapes[position], t, self.variables)
            elif atom.kind != FREE:
                makers.append(partial(self._above_pieces, reading, position, t))
        return makers

    def _above_pieces(self, reading: Reading, position: int, t: ndarray, size: int) -> Operator:
        def excess(z: Tensor) -> Tensor:
            pieces = reading.cut.arguments(z[: self.size], z[reading.columns])[0][position]
            return pieces.reshape(len(t), -1) - z[t[0] : t[-1] + 1, None]

        return Sublevel(excess)

    def _of_leaf(self, source: int) -> list[Maker]:
        structure, space, size = self.structure, self.space, self.size
        leaf, head = structure.leaves[source], np.arange(size)
        if type(leaf) is Box:
            like = structure.bounds.floor.reshape(space.shape)
            return [epigraphs.bounds(head, *(flat_host(bound.expand(space.shape)) for bound in leaf.bounds(like)))]
        if type(leaf) is Simplex:
            total = structure.bounds.totals[source]
            return [
                epigraphs.rows(Image(np.ones((1, size)), np.zeros(1)), total, total),
                epigraphs.bounds(head, 0.0, math.inf),
            ]
        if isinstance(leaf, RowBlock) and leaf.entries.numel() <= _MOST_ENTRIES:
            members = leaf.members(np.arange(leaf.count))
            return [epigraphs.rows(Image(members.A, np.zeros(leaf.count)), members.lower, members.upper)]
        if is_mapped_set(leaf):
            K, offset, shape = leaf.matrix()
            unit, op = in_own_unit(leaf)
            columns, equations = self.variables.equal_to(Image(K / unit, offset / unit), tuple(shape))
            return [epigraphs.in_set(columns, op), equations]
        if isinstance(leaf, IndexedSet):
            return [epigraphs.in_set(to_host(leaf.index), leaf.op)]
        if isinstance(leaf, ConvexSet):
            return [epigraphs.in_set(head.reshape(space.shape), leaf)]
        if isinstance(leaf, Sublevel):
            return [self._of_sublevel(leaf, self.readings.get(source))]
        kind = (
            OnHead
            if type(leaf).cuts is Operator.cuts
            else MembersOnHead
            if structure.is_polyhedral(source)
            else CutsOnHead
        )
        return [partial(kind, leaf, space)]

    def _of_sublevel(self, leaf: Sublevel, reading: Reading | None) -> Maker:
        space, size = self.space, self.size
        if reading is not None and (affine := reading.parts[-1]) is not None:
            return epigraphs.rows(reading.image(affine), -math.inf, 0.0)
        if reading is not None:
            return lambda _: Sublevel(lambda z: reading.cut.run(z[:size], z[reading.columns])[0].double())

        def gradient(z: Tensor) -> Tensor:
            assert leaf.gradient is not None
            rows = torch.as_tensor(space.apply(leaf.gradient, z[:size])).reshape(-1, size)
            return torch.nn.functional.pad(rows, (0, len(z) - size))

        return lambda _: Sublevel(lambda z: space.apply(leaf.c, z[:size]), leaf.gradient and gradient)

    def _with_field(self, constraints: list[Operator]) -> Problem:
        problem, reading, size = self.structure.problem, self.readings.get(OBJECTIVE), self.size
        if reading is None:
            return on_head(self.structure, constraints, self.variables.size)
        run, columns = reading.cut.run, reading.columns
        if isinstance(problem, Equilibrium):
            return Equilibrium(lambda z, w: run(w[:size], w[columns], z[:size])[0], constraints)
        if reading.cut.plan.is_whole:
            return Minimize(lambda z: z[columns.start], constraints)
        return Minimize(lambda z: run(z[:size], z[columns])[0], constraints)


def is_mapped_set(leaf: Operator) -> TypeGuard[MappedSet]:
    return isinstance(leaf, MappedSet) and isinstance(leaf.op, ConvexSet)


def in_own_unit(leaf: MappedSet) -> tuple[float, ConvexSet]:
    """A unit in which the part changes about as fast as x, and the set in it. It is 1 for a set that cannot scale."""
    assert isinstance(leaf.op, ConvexSet)
    unit = unit_for(torch.tensor(peak(leaf.matrix()[0].data))).item()
    scaled = _divided(leaf.op, unit) if unit != 1 else None
    return (1.0, leaf.op) if scaled is None else (unit, scaled)


def _divided(op: ConvexSet, unit: float) -> ConvexSet | None:
    if type(op) is EachSet:
        return None if (inner := _divided(op.op, unit)) is None else EachSet(inner, op.dim)
    if type(op) is Ball:
        return Ball(op.center / unit, op.radius / unit)
    if type(op) is L1Ball:
        return L1Ball(op.radius / unit)
    return op if type(op) in (SecondOrderCone, PSDCone) else None


def _with_its_gradient(problem: Minimize) -> Callable[[Tensor], Tensor]:
    """The objective, such that autograd finds the problem's own gradient for it."""

    def f(x: Tensor) -> Tensor:
        slope, value = problem.field_and_objective(x.detach())
        return value + (slope * (x - x.detach())).sum()

    return problem.f if problem.gradient is None and type(problem).field is Minimize.field else f


def _is_one_norm(site: Site) -> bool:
    """Newton's method takes it as it is, unless the solution lies just where it is 0."""
    return site.kink is not None and site.kink.kind == NORM and site.value.numel() == 1
