"""The affine equilibrium problem, and a variational inequality whose solution a map must also fix."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.autodiff import Function
from torchfp.operators.base import worst
from torchfp.problems.base import Constraints, Shape
from torchfp.problems.functions import Equilibrium, VariationalInequality
from torchfp.tensors import (
    Data,
    as_matrix,
    as_tensor,
    norm,
    refuse,
    require_callable,
    require_finite,
    to_host,
)


class AffineEquilibrium(Equilibrium):
    """The bifunction f(x, y) = ⟨Ax + By + q, y - x⟩, whose diagonal subgradient is (A + B)x + q.

    A and B are square, dense or sparse; q may be None. B must be positive semidefinite, so that f is convex
    in y, and f is monotone if A - B is too.
    """

    def __init__(self, A: Data, B: Data, q: Data = None, constraints: Constraints = None) -> None:
        self.A = require_finite(as_matrix(A, "A"), "A").detach()
        self.B = require_finite(as_matrix(B, "B"), "B").detach()
        if self.A.ndim != 2 or self.A.shape[0] != self.A.shape[1] or self.B.shape != self.A.shape:
            raise ValueError(
                f"A and B must be square and of one size, but have shapes {tuple(self.A.shape)} "
                f"and {tuple(self.B.shape)}"
            )
        n, A_host, B_host = len(self.A), to_host(self.A), to_host(self.B)
        diagonal = torch.tensor(B_host.diagonal())
        refuse(diagonal < 0, diagonal, "the diagonal entry B", "that sign keeps f from being convex in y")
        self._matrix = as_matrix(A_host + B_host, "A + B").to(self.A.device)
        zeros = torch.zeros(n, dtype=self._matrix.dtype, device=self.A.device)
        self.q = zeros if q is None else require_finite(as_tensor(q, "q"), "q").detach()
        if self.q.shape != (n,):
            raise ValueError(f"q must have shape ({n},) to go with A, but has {tuple(self.q.shape)}")
        super().__init__(self._bifunction, constraints, shape=n)

    def data(self) -> dict[str, Tensor]:
        return {"A": self.A, "B": self.B, "q": self.q}

    def field(self, x: Tensor) -> Tensor:
        return self.traced_field(x.detach() if x.requires_grad else x)

    def traced_field(self, x: Tensor) -> Tensor:
        matrix, q = self._matrix, self.q
        if not (matrix.dtype == q.dtype == x.dtype and matrix.device == q.device == x.device):
            matrix, q = matrix.to(x), q.to(x)
        return torch.addmv(q, matrix, x) if matrix.layout == torch.strided else matrix @ x + q

    def _bifunction(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.A.to(x) @ x + self.B.to(y) @ y + self.q.to(x)) @ (y - x)


class CommonSolution(VariationalInequality):
    """Find a solution of the variational inequality of a monotone F over C that is also a fixed point of T.

    That is not the inequality over C ∩ Fix T, and there may be no such point. T is an operator or a function
    that satisfies Suzuki's condition (C), as every nonexpansive map does. `violation` counts ‖Tx - x‖ too.
    """

    def __init__(self, F: Function, C: Constraints, T: Function, shape: Shape = None) -> None:
        super().__init__(F, C, shape)
        self._map = require_callable(T, "T")

    def T(self, x: Tensor) -> Tensor:
        return autodiff.call_like(self._map, x, "T")

    def violation(self, x: Tensor) -> float:
        return worst([super().violation(x), norm(self.T(x) - x)])
