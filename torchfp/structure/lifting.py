"""A problem restated over more variables, in which its kinks, affine maps and mapped sets are plain constraints.

Each point x gives a feasible point of the lifted problem with the same objective. So a solution of the lifted problem
that loses nothing on the way back, which the verifier checks with the user's own functions, solves the user's.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.operators import (
    Box,
    ConvexSet,
    Operator,
    RowBlock,
    Simplex,
    Sublevel,
)
from torchfp.operators.parts import IndexedSet
from torchfp.problems import Equilibrium, Minimize, Problem
from torchfp.structure.domain import excusing
from torchfp.structure.head import CutsOnHead, MembersOnHead, OnHead, on_head
from torchfp.structure.kinks import epigraphs
from torchfp.structure.kinks.cutting import FREE
from torchfp.structure.kinks.epigraphs import Image, Maker, Variables
from torchfp.structure.kinks.readings import MOST_ENTRIES, OBJECTIVE, Form, Reading, Readings
from torchfp.structure.mapped import in_own_unit, is_mapped_set
from torchfp.structure.reading import Structure
from torchfp.tensors import flat_host, to_host


class Lift(Readings):
    """`problem` is the lifted one. Its constraints come from the leaves that `origins` names, the main one first."""

    problem: Problem

    def __init__(self, structure: Structure, x: Tensor, form: Form) -> None:
        super().__init__(structure, x, form)
        self.is_needed = self._has_work()
        if self.is_needed:
            self._build()

    @staticmethod
    def may_help(structure: Structure) -> bool:
        has_function = isinstance(structure.problem, Minimize | Equilibrium) or bool(structure.sublevels)
        return has_function or any(map(is_mapped_set, structure.leaves))

    def point(self, x: Tensor) -> Tensor:
        """x with the true value of every atom."""
        z = np.zeros(self.variables.size)
        z[: self.size] = flat_host(x)
        for reading in self.readings.values():
            with excusing():
                z[reading.columns] = np.nan_to_num(flat_host(reading.cut.arguments(x)[1]), posinf=0, neginf=0)
        return self.space.flat(self.variables.complete(z))

    def holds_around(self, z: Tensor, move: Tensor) -> bool:
        """Whether all that was read besides the `readings` is true within that move of z's head."""
        return True

    def _has_work(self) -> bool:
        return bool(self.readings) or any(map(is_mapped_set, self.structure.leaves))

    def _of_field(self) -> list[Maker]:
        return []

    def _build(self) -> None:
        self.variables = variables = Variables(self.size)
        for reading in self.readings.values():
            reading.columns = slice(variables.size, variables.size + variables.add((reading.cut.size,)).size)
        made = [(source, maker) for source in range(len(self.structure.leaves)) for maker in self._of_leaf(source)]
        made += [(source, maker) for source, reading in self.readings.items() for maker in self._of_atoms(reading)]
        made += [(OBJECTIVE, maker) for maker in self._of_field()]
        self.origins = [source for source, _ in made]
        constraints = [maker(variables.size) for _, maker in made]
        if self.space.device.type != "cpu":
            constraints = [constraint.to(self.space.device) for constraint in constraints]
        self.problem = self._with_field(constraints)

    def _of_atoms(self, reading: Reading) -> list[Maker]:
        """Atoms of one kind and size are stated together, so a sum written as a loop costs no more constraints."""
        makers: list[Maker] = []
        alike, first = defaultdict(list), reading.columns.start
        shapes = [tuple(argument.shape) for argument in reading.cut.arguments(self.points[0])[0]]
        for position, (atom, part) in enumerate(zip(reading.cut.atoms, reading.parts, strict=False)):
            t, first = np.arange(first, first + atom.value.numel()), first + atom.value.numel()
            if atom.kind != FREE and part is not None:
                alike[atom.kind, shapes[position][atom.value.ndim :]].append((reading.image(part), t))
            elif atom.kind != FREE:
                makers.append(partial(self._above_pieces, reading, position, t))
        for (kind, shape), atoms in alike.items():
            images, ts = zip(*atoms, strict=True)
            makers += epigraphs.epigraph(kind, Image.stacked(images), shape, np.concatenate(ts), self.variables)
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
        if isinstance(leaf, RowBlock) and leaf.entries.numel() <= MOST_ENTRIES:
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
        if type(leaf).cuts is Operator.cuts:
            return [partial(OnHead, leaf, space)]
        return [partial(MembersOnHead if structure.is_polyhedral(source) else CutsOnHead, leaf, space)]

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
