"""The epigraph reformulation: a problem over more variables, whose kinks and sets on affine maps are constraints.

Each feasible x gives a feasible point of the lifted problem with the same objective. So a solution of the lifted
problem solves the user's if its x has no worse an objective, which the verifier checks with the user's own functions.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms import epigraphs
from torchfp.atoms.epigraphs import Image, LiftedVariables, Maker
from torchfp.atoms.huber import Free
from torchfp.canon.head import CutsOnHead, MembersOnHead, OnHead, on_head
from torchfp.canon.lifted import MOST_ENTRIES, LiftedFunction
from torchfp.canon.mapped import in_own_unit, is_l1_ball, is_mapped_set
from torchfp.canon.readings import OBJECTIVE, Lifting, Readings
from torchfp.inputs.tensors import flat_host, to_host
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
from torchfp.structure.reading import Structure


class Lift(Readings):
    """The lifted `problem`, which is built if it `is_needed`.

    `origins` has, for each of its constraints, the position of the user's leaf that it comes from, or `OBJECTIVE`.
    """

    problem: Problem

    def __init__(self, structure: Structure, x: Tensor, lifting: Lifting) -> None:
        super().__init__(structure, x, lifting)
        self._corners: list[tuple[ndarray, ndarray]] = []
        self.is_needed = self._has_work()
        if self.is_needed:
            self._build()

    @staticmethod
    def may_help(structure: Structure) -> bool:
        has_function = isinstance(structure.problem, Minimize | Equilibrium) or bool(structure.sublevels)
        return has_function or any(map(is_mapped_set, structure.leaves))

    def point(self, x: Tensor) -> Tensor:
        """The lifted point of x, in which every epigraph variable equals its atom."""
        z = np.zeros(self.variables.size)
        z[: self.size] = flat_host(x)
        for reading in self.readings.values():
            with excusing():
                z[reading.columns] = np.nan_to_num(reading.variables_at(x), posinf=0, neginf=0)
        return self.space.flat(self.variables.complete(z))

    def on_kinks(self, z: ndarray, distance: float, least: float) -> ndarray:
        """z with each entry of x on its kink if that is so near, and 0 for added variables below `least`."""
        z = z.copy()
        for columns, places in (kinks := self.kinks_on_entries + self._corners):
            z[columns] = np.where(np.abs(z[columns] - places) <= distance, places, z[columns])
        if kinks:
            z[self.size :] *= np.abs(z[self.size :]) > least
        return z

    def holds_around(self, z: Tensor, move: Tensor) -> bool:
        """Whether what a subclass assumes beyond the `readings` is true within that move of the x in z."""
        return True

    def _has_work(self) -> bool:
        return bool(self.readings) or any(is_mapped_set(leaf) or self.has_rows(leaf) for leaf in self.structure.leaves)

    def has_rows(self, leaf: Operator) -> bool:
        """Whether the leaf is a 1-norm ball that becomes the rows u <= t, -u <= t and Σt <= radius.

        Beside the rows of kinks that is cheaper than its projection, and gives exact zeros.
        """
        is_wanted = self.lifting == Lifting.CONSTRAINTS or (self.lifting == Lifting.LINEAR and bool(self.readings))
        return is_wanted and is_l1_ball(leaf)

    def _in_set(self, columns: ndarray, op: ConvexSet) -> Maker:
        if not self.has_rows(op):
            return epigraphs.in_set(columns, op)
        u, radius = Image.of(columns), flat_host(op.get_buffer("radius"))
        t = self.variables.add((columns.size,), lambda z: np.abs(u.at(z)))
        self._corners.append((columns.ravel(), np.zeros(columns.size)))
        image = Image.stacked([u.minus(t), (u * -1.0).minus(t), Image.sums(t)])
        return epigraphs.rows(image, -math.inf, np.append(np.zeros(2 * len(t)), radius))

    def _of_field(self) -> list[Maker]:
        return []

    def _build(self) -> None:
        self.variables = variables = LiftedVariables(self.size)
        for reading in self.readings.values():
            reading.columns = slice(variables.size, variables.size + variables.add((reading.size,)).size)
        made = [(source, maker) for source in range(len(self.structure.leaves)) for maker in self._of_leaf(source)]
        made += [(source, maker) for source, reading in self.readings.items() for maker in self._of_atoms(reading)]
        made += [(OBJECTIVE, maker) for maker in self._of_field()]
        self.origins = [source for source, _ in made]
        constraints = [maker(variables.size) for _, maker in made]
        if self.space.device.type != "cpu":
            constraints = [constraint.to(self.space.device) for constraint in constraints]
        self.problem = self._with_field(constraints)

    def _of_atoms(self, reading: LiftedFunction) -> list[Maker]:
        """The epigraphs of a function's atoms. Those of one kind and shape share constraints, so a Python loop adds
        none.
        """
        makers: list[Maker] = []
        alike, shift = defaultdict(list), reading.columns.start - self.size
        for position, (kink, image, span) in enumerate(zip(reading.kinks, reading.images, reading.spans, strict=True)):
            if image is not None:
                alike[kink.atom, kink.shape].append((reading.in_z(image), shift + np.arange(span.start, span.stop)))
            elif not isinstance(kink.atom, Free):
                makers.append(partial(_below_variable, reading, position))
        for (atom, shape), atoms in alike.items():
            images, ts = zip(*atoms, strict=True)
            makers += atom.epigraph(Image.stacked(images), shape, np.concatenate(ts), self.variables)
        return makers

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
            return [self._in_set(columns, op), equations]
        if isinstance(leaf, IndexedSet):
            return [self._in_set(to_host(leaf.index), leaf.op)]
        if isinstance(leaf, ConvexSet):
            return [self._in_set(head.reshape(space.shape), leaf)]
        if isinstance(leaf, Sublevel):
            return [self._of_sublevel(leaf, source)]
        if type(leaf).cuts is Operator.cuts:
            return [partial(OnHead, leaf, space)]
        return [partial(MembersOnHead if structure.is_polyhedral(source) else CutsOnHead, leaf, space)]

    def _of_sublevel(self, leaf: Sublevel, source: int) -> Maker:
        space, size, reading = self.space, self.size, self.readings.get(source)
        if reading is not None and reading.value_image is not None:
            return epigraphs.rows(reading.in_z(reading.value_image), -math.inf, 0.0)
        if reading is not None:
            return lambda total: Sublevel(reading.function(total))
        if formula := self.structure.sublevels[source].formula:
            return lambda total: Sublevel(formula.on_head(total))

        def gradient(z: Tensor) -> Tensor:
            assert leaf.gradient is not None
            rows = torch.as_tensor(space.apply(leaf.gradient, z[:size])).reshape(-1, size)
            return torch.nn.functional.pad(rows, (0, len(z) - size))

        return lambda _: Sublevel(lambda z: space.apply(leaf.c, z[:size]), gradient)

    def _with_field(self, constraints: list[Operator]) -> Problem:
        problem, reading = self.structure.problem, self.readings.get(OBJECTIVE)
        if reading is None:
            return on_head(self.structure, constraints, self.variables.size)
        return (Equilibrium if isinstance(problem, Equilibrium) else Minimize)(
            reading.function(self.variables.size), constraints
        )


def _below_variable(reading: LiftedFunction, position: int, size: int) -> Operator:
    return Sublevel(reading.excess(position, size))
