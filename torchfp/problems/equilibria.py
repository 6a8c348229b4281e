"""The affine equilibrium problem, and a variational inequality whose solution a map must also fix."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.sources import Source
from torchfp.inputs.tensors import (
    Data,
    as_finite_tensor,
    as_learned_matrix,
    as_matrix,
    norm,
    refuse,
    require_callable,
    require_finite,
    to_host,
)
from torchfp.inputs.variables import Variables
from torchfp.labels.alignment import match_variables
from torchfp.operators.base import Operator, worst
from torchfp.problems.base import Constraints, Problem, Shape
from torchfp.problems.functions import Equilibrium, VariationalInequality
from torchfp.trace import autodiff
from torchfp.trace.autodiff import Function
from torchfp.utils.devices import moved, moved_like


class AffineEquilibrium(Equilibrium):
    """The equilibrium problem of f(x, y) = ⟨Ax + By + q, y - x⟩, whose diagonal subgradient is (A + B)x + q.

    Args:
        A: A square matrix, dense or sparse. f is monotone if A - B is positive semidefinite.
        B: A positive semidefinite matrix of the same size, so that f is convex in y.
        q: A vector, or None for 0.
        constraints: An operator, a list of them, or None.
    """

    A: Tensor
    B: Tensor
    q: Tensor
    _matrix: Tensor
    _is_dense: bool

    def __init__(self, A: Data, B: Data, q: Data = None, constraints: Constraints = None) -> None:
        matched, self.variable_labels = match_variables(A=A, B=B, q=q)
        self._take(A=Source(A, "A", as_learned_matrix, matched[0]), B=Source(B, "B", as_learned_matrix, matched[1]))
        require_finite(self.A, "A")
        require_finite(self.B, "B")
        if self.A.ndim != 2 or self.A.shape[0] != self.A.shape[1] or self.B.shape != self.A.shape:
            raise ValueError(
                f"A and B must be square and of one size, but have shapes {tuple(self.A.shape)} "
                f"and {tuple(self.B.shape)}"
            )
        n, diagonal = len(self.A), torch.tensor(to_host(self.B).diagonal(), device="cpu")
        refuse(diagonal < 0, diagonal, "the diagonal entry B", "that sign keeps f from being convex in y")
        zeros = torch.zeros(n, dtype=torch.promote_types(self.A.dtype, self.B.dtype), device=self.A.device)
        self._take(q=Source(zeros if q is None else q, "q", as_finite_tensor, matched[2]))
        if self.q.shape != (n,):
            raise ValueError(f"q must have shape ({n},) to go with A, but has {tuple(self.q.shape)}")
        self._add_matrices()
        super().__init__(self._bifunction, constraints, shape=n)

    def data(self) -> dict[str, Tensor]:
        return {"A": self.A, "B": self.B, "q": self.q}

    def refresh(self) -> None:
        super().refresh()
        self._add_matrices()

    def flatten_functions(self, variables: Variables) -> None:
        """Do nothing: the matrices act on the flat tensor as it is."""

    def field(self, x: Tensor) -> Tensor:
        if isinstance(x, dict):
            return self.at_named("field", x)
        return self.traced_field(x.detach() if x.requires_grad else x)

    def traced_field(self, x: Tensor) -> Tensor:
        if x.dtype != self._matrix.dtype or x.device != self._matrix.device:
            self._matrix = moved_like(self._sum(), x)
        q = self.q if self.q.dtype == x.dtype and self.q.device == x.device else self.q.to(x)
        return torch.addmv(q, self._matrix, x) if self._is_dense else self._matrix @ x + q

    def is_on_host(self, x: Tensor) -> bool:
        """Whether `host_field` can stand in for `field` at this x."""
        return self._host is not None and x.dtype == torch.float64 and x.is_cpu and not x.requires_grad

    def host_field(self, x: np.ndarray) -> np.ndarray:
        assert self._host is not None
        return self._host[0].dot(x) + self._host[1]

    def _add_matrices(self) -> None:
        self._matrix = self._sum()
        self._is_dense = self._matrix.layout == torch.strided
        is_small = len(self.q) <= 600 and self._matrix.is_cpu  # beyond, torch's threads gain more than its calls cost
        self._host = (to_host(self._matrix), to_host(self.q)) if is_small else None

    def _sum(self) -> Tensor:
        if self.A.layout == self.B.layout == torch.strided:
            return self.A + moved(self.B, self.A.device)
        return moved(as_matrix(to_host(self.A) + to_host(self.B), "A + B"), self.A.device)

    def _bifunction(self, x: Tensor, y: Tensor) -> Tensor:
        return (moved_like(self.A, x) @ x + moved_like(self.B, y) @ y + self.q.to(x)) @ (y - x)


class CommonSolution(Problem):
    """Find a solution of the variational inequality of F over C that is also a fixed point of T.

    That is not the inequality over C ∩ Fix T, and there may be no such point. `violation` counts ‖Tx - x‖ too.

    Args:
        F: A monotone function that returns a tensor of x's shape.
        C: An operator or a list of them.
        T: An operator or a function that satisfies condition (C) of Suzuki (2008), as every nonexpansive map does.
        shape: The shape of x, or a dict of shapes for named variables. None leaves it to x0 or the constraints.
    """

    def __init__(self, F: Function, C: Constraints, T: Function, shape: Shape = None) -> None:
        self.inequality = VariationalInequality(F, C, shape)
        self._map = require_callable(T, "T")
        super().__init__(self.inequality.constraints, shape)

    def refresh(self) -> None:
        super().refresh()
        if isinstance(self._map, Operator):
            self._map.refresh()

    def posed(self, constraints: Sequence[Operator], variables: Variables | None) -> Self:
        twin = super().posed(constraints, variables)
        twin.inequality = self.inequality.posed(constraints, variables)
        return twin

    def on_device(self, device: torch.device) -> Self:
        twin = super().on_device(device)
        if twin is not self:
            twin.inequality = copy.copy(self.inequality)
            twin.inequality._constrain(twin.constraints)
        return twin

    def flatten_functions(self, variables: Variables) -> None:
        self._map = variables.mapping(self._map, "T")

    def T(self, x: Tensor) -> Tensor:
        return autodiff.call_like(self._map, x, "T")

    def field(self, x: Tensor) -> Tensor:
        # A solver that knows only of a field and constraints would ignore T, and could call that solved.
        raise TypeError(
            "this solver cannot solve a CommonSolution: it would ignore T. These can: InertialSEG, InertialTseng. "
            "The inequality alone is problem.inequality"
        )

    def violation(self, x: Tensor) -> float:
        if isinstance(x, dict):
            return self.at_named("violation", x)
        return worst([super().violation(x), norm(self.T(x) - x)])
