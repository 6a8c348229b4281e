"""A constraint or a field on x as one on a lifted vector z, whose *head* is x."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import padded
from torchfp.operators import Cuts, Operator
from torchfp.problems import Equilibrium, Feasibility, Minimize, Problem, QuadraticProgram, VariationalInequality
from torchfp.structure.field import QuadraticField
from torchfp.structure.reading import Structure
from torchfp.structure.space import Space, StandIn


class OnHead(StandIn):
    """A cutter that has only a value, applied to the head of z."""

    def __init__(self, leaf: Operator, space: Space, size: int) -> None:
        super().__init__()
        self.leaf, self.space, self.size = leaf, space, size

    def forward(self, z: Tensor) -> Tensor:
        x, rest = z.split([self.space.size, self.size - self.space.size])
        return torch.cat([self.space.flat(self.space.ask(self.leaf, self.leaf, x)), rest])

    def violation(self, z: Tensor) -> float:
        return self.space.ask(self.leaf, self.leaf.violation, z[: self.space.size])


class CutsOnHead(OnHead):
    """An operator that finds its own cuts, applied to the head of z."""

    def cuts(self, z: Tensor, limit: int, threshold: float = 0.0) -> Cuts:
        leaf = self.leaf
        return self._widened(self.space.ask(leaf, lambda x: leaf.cuts(x, limit, threshold), z[: self.space.size]))

    def _widened(self, cuts: Cuts) -> Cuts:
        return replace(cuts, A=padded(cuts.A, self.size))


class MembersOnHead(CutsOnHead):
    """An operator whose cuts have keys, applied to the head of z."""

    def members(self, keys: ndarray) -> Cuts | None:
        found = self.leaf.members(keys)
        return None if found is None else self._widened(found)


def on_head(structure: Structure, constraints: list[Operator], size: int) -> Problem:
    """The problem over vectors of this size with these constraints, whose field is 0 beyond the head."""
    problem, field, space, n = structure.problem, structure.field, structure.space, structure.space.size
    if problem.seeks_feasibility:
        return Feasibility(constraints)
    if isinstance(field, QuadraticField):
        P = sp.block_diag([field.H.to_sparse(), sp.csr_array((size - n, size - n))], format="csr")
        q = np.pad(flat_host(field(torch.zeros_like(field.origin))), (0, size - n))
        return QuadraticProgram(P, space.flat(q), constraints)

    def F(z: Tensor) -> Tensor:
        own = problem.traced_field if z.requires_grad else problem.field
        value = field.formula(z[:n]) if field.formula and field.formula.is_exact else space.apply(own, z[:n])
        return torch.nn.functional.pad(value.flatten().double(), (0, size - n))

    if field.potential is not None:
        return (Minimize if field.is_gradient else Equilibrium)(field.potential.on_head(size), constraints)
    if isinstance(problem, Minimize):
        return Minimize(lambda z: z.new_tensor(space.apply(problem.objective, z[:n])), constraints, F)
    if isinstance(problem, Equilibrium):

        def f(z: Tensor, w: Tensor) -> Tensor:
            return space.apply(lambda y: problem.f(z[:n].reshape(y.shape).to(y.dtype), y), w[:n])

        return Equilibrium(
            f, constraints, F if problem.subgradient or type(problem).field is not Equilibrium.field else None
        )
    return VariationalInequality(F, constraints)
