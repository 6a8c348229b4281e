"""A problem as the verifier and the solvers read it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.tensors import flat_host, single_number
from torchfp.linalg.arrays import best_format
from torchfp.operators import Ball, Box, ConvexSet, Cuts, Operator, RowBlock, Simplex, Sublevel
from torchfp.problems import Minimize, Problem
from torchfp.structure.bounds import Bounds
from torchfp.structure.domain import excusing
from torchfp.structure.field import field_of
from torchfp.structure.space import Space, runs_user_code
from torchfp.structure.sublevel import SublevelFunction
from torchfp.trace import autodiff

SHORTEST_LENGTH = 1e-4  # relative measures need a floor where the solution is 0


class Structure:
    """A problem's bounds, field and constraints by kind, for an x like `like`.

    A constraint's *source* is its position among the `leaves`.
    """

    def __init__(self, problem: Problem, like: Tensor, given: Structure | None = None) -> None:
        """`given` is the user's problem, if this one has been lifted from it."""
        self.problem, self.space, self._given = problem, Space(like), given
        self.leaves = list(problem.operator.leaves())
        self.owners = [i for i, constraint in enumerate(problem.constraints) for _ in constraint.leaves()]
        self.titles = [f"Constraint {owner}" for owner in self.owners]  # for messages
        self.epigraphs: set[int] = set()  # the leaves that stand for kinks, whose violations count in the gap
        self.bounds = Bounds.of(self.leaves, self.space)
        x = self.bounds.clip(self.space.flat(like))
        if like.dtype != torch.float64:
            self._call_once(self.space.shaped(x))
        self.field = field_of(problem, self.space, self.bounds, x)
        self.balls: dict[int, tuple[Tensor, float]] = {}  # the flat center and the radius
        self.sets: dict[int, ConvexSet] = {}  # those that are known only by their projection
        self.sublevels: dict[int, SublevelFunction] = {}
        self._blocks: dict[int, Cuts] = {}
        for source, leaf in enumerate(self.leaves):
            if type(leaf) is Ball and 0 < (radius := single_number(leaf.radius, "radius").item()) < float("inf"):
                center = leaf.center_like(self.bounds.floor.reshape(like.shape)).expand(like.shape)
                self.balls[source] = (self.space.flat(center), radius)
            elif isinstance(leaf, Sublevel):
                self.sublevels[source] = SublevelFunction(leaf, self.space, self.bounds, x)
            elif isinstance(leaf, ConvexSet) and type(leaf) not in (Box, Simplex):
                self.sets[source] = leaf

    def _call_once(self, x: Tensor) -> None:
        """Call the user's code in x's own dtype, so that whatever it builds on first use, and keeps, has that dtype."""
        problem = self.problem  # what is traced gets its first call from the tracer
        calls: list[Any] = [leaf.violation for leaf in self.leaves if runs_user_code(leaf) and not _is_traced(leaf)]
        if isinstance(problem, Minimize) and not problem.is_differentiated:
            calls.append(problem.field)
        for call in calls:
            with excusing(FloatingPointError):
                autodiff.call(call, x.clone())

    @property
    def given(self) -> Structure:
        return self._given or self

    def diameter(self, x: np.ndarray) -> float:
        """A bound on the ∞-norm distance from x to any feasible point, as far as a Simplex or a Ball gives one."""
        of_balls = (float(np.abs(x - flat_host(center)).max()) + radius for center, radius in self.balls.values())
        return min([np.inf, *self.bounds.totals.values(), *of_balls])

    def is_polyhedral(self, source: int) -> bool:
        """Whether a leaf is a finite set of linear constraints with fixed keys."""
        leaf = self.leaves[source]
        return type(leaf) in (Box, Simplex) or type(leaf).members is not Operator.members

    def whole_block(self, source: int) -> Cuts:
        """All rows of a row block, which are then kept for `members`."""
        block = self.leaves[source]
        assert isinstance(block, RowBlock)
        members = block.whole()
        self._blocks[source] = replace(members, A=best_format(members.A))
        return self._blocks[source]

    def members(self, source: int, keys: np.ndarray) -> Cuts | None:
        """The linear constraints of a leaf that have these keys, which must be distinct and sorted."""
        whole = self._blocks.get(source)
        if whole is None:
            return self.leaves[source].members(keys)
        keys = keys[(keys >= 0) & (keys < len(whole))]
        return whole if len(keys) == len(whole) else whole[keys]

    def project(self, source: int, x: Tensor) -> Tensor:
        leaf = self.leaves[source]
        return self.space.flat(self.space.ask(leaf, leaf, x))


def _is_traced(leaf: Operator) -> bool:
    return isinstance(leaf, Sublevel) and leaf.gradient is None
