"""Problems whose field is affine and known, so that they need no autograd."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.inputs.sources import Source
from torchfp.inputs.tensors import (
    Data,
    as_finite_tensor,
    as_learned_matrix,
    is_transformed,
    refuse,
    require_finite,
    require_number,
    to_host,
)
from torchfp.inputs.variables import Variables
from torchfp.labels.alignment import labels_of, match_variables
from torchfp.linalg.arrays import norm_inf
from torchfp.problems.base import Constraints, Problem
from torchfp.trace.autodiff import ERROR_GROWTH
from torchfp.utils.devices import moved, moved_like, widened


class NearestPoint(Problem):
    """The projection of a point on the constraints: minimise ½‖x - point‖².

    Args:
        point: An array, or a dict of them for named variables. x has its shape.
        constraints: An operator, a list of them, or None.
    """

    point: Tensor

    def __init__(self, point: Data, constraints: Constraints = None) -> None:
        self.variables = Variables.for_point(point, "point")
        self._take(point=Source(point, "point", partial(_point, self.variables), point))
        self.variable_labels = labels_of(point)
        super().__init__(constraints, tuple(self.point.shape))

    def data(self) -> dict[str, Tensor]:
        return {"point": self.point}

    def default_start(self) -> Tensor:
        return self.point

    def field(self, x: Tensor) -> Tensor:
        return self.at_named("field", x) if isinstance(x, dict) else x - moved(self.point, x.device)

    def objective(self, x: Tensor) -> float:
        if isinstance(x, dict):
            return self.at_named("objective", x)
        return 0.5 * widened(self.field(x)).square().sum().item()


class QuadraticProgram(Problem):
    """Minimise ½ xᵀPx + qᵀx + constant over the constraints.

    Args:
        P: A symmetric matrix with both triangles, dense or sparse; a vector for its diagonal; or None for 0.
        q: The linear cost. x has its shape.
        constraints: An operator, a list of them, or None.
        constant: A number that is added to the objective.
        maximize: Whether to maximise instead, for which P must be negative semidefinite.
        names: A name for each variable, as a file gives them.
    """

    P: Tensor
    q: Tensor

    def __init__(
        self,
        P: Data,
        q: Data,
        constraints: Constraints = None,
        constant: float = 0.0,
        maximize: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        matched, self.variable_labels = match_variables(names, P=P, q=q)
        self._take(q=Source(q, "q", as_finite_tensor, matched[1]))
        self._take(P=Source(P, "P", partial(_curvature, self.q, maximize), matched[0]))
        n = self.q.numel()
        if names is not None and len(names) != n:
            raise ValueError(f"names has {len(names)} entries, but q has {n}")
        self.constant = require_number(constant, "constant", above=-np.inf)
        self.maximize, self.sign = maximize, -1.0 if maximize else 1.0
        self.names = None if names is None else list(names)
        super().__init__(constraints, tuple(self.q.shape))

    def data(self) -> dict[str, Tensor]:
        return {"P": self.P, "q": self.q}

    def refresh(self) -> None:
        """P may have been edited in place. Two products tell whether its symmetry needs the full check."""
        super().refresh()
        if self.P.ndim == 2 and self.P.is_cpu and not is_transformed():
            P = to_host(self.P)
            probe = np.cos(np.arange(len(self.P)), dtype=P.dtype)
            if norm_inf((image := P @ probe) - probe @ P) > ERROR_GROWTH * np.finfo(P.dtype).eps * norm_inf(image):
                require_curvature(self.P, self.maximize)

    def field(self, x: Tensor) -> Tensor:
        if isinstance(x, dict):
            return self.at_named("field", x)
        return self.sign * (self._matvec(x) + moved(self.q, x.device))

    def objective(self, x: Tensor) -> float:
        if isinstance(x, dict):
            return self.at_named("objective", x)
        x = widened(x)
        return (x * (0.5 * self._matvec(x) + moved(self.q, x.device))).sum().item() + self.constant

    def _matvec(self, x: Tensor) -> Tensor:
        P, flat = moved_like(self.P, x), x.flatten()
        return (P * flat if P.ndim == 1 else P @ flat).reshape(x.shape)


def _point(variables: Variables | None, point: Data, name: str) -> Tensor:
    if variables is None:
        return as_finite_tensor(point, name)
    variables.pack_finite(point, name)
    return variables.pack(point, name)


def _curvature(q: Tensor, maximize: bool, P: Data, name: str) -> Tensor:
    n = q.numel()
    matrix = q.new_zeros(n) if P is None else require_finite(as_learned_matrix(P, name), name)
    matrix = matrix.to(q).expand(n) if matrix.ndim == 0 else matrix
    if matrix.shape not in ((n,), (n, n)):
        raise ValueError(f"P must have shape ({n}, {n}) or ({n},) to go with q, but has {tuple(matrix.shape)}")
    return matrix if is_transformed() else require_curvature(matrix, maximize)


def require_curvature(matrix: Tensor, maximize: bool) -> Tensor:
    """The matrix P, checked to be symmetric and to have a diagonal with the sign of a convex problem."""
    P = to_host(matrix.detach())
    if P.ndim == 2 and P.shape[0] and not _is_exactly_symmetric(P):
        difference = abs(P - P.T)
        if difference.max() > torch.finfo(matrix.dtype).eps ** 0.5 * abs(P).max():
            entries = sp.coo_array(difference)
            i, j = (int(axis[entries.data.argmax()]) for axis in entries.coords)
            raise ValueError(
                f"P must be symmetric, but P[{i}, {j}] = {P[i, j]} and P[{j}, {i}] = {P[j, i]}; "
                "give both triangles, or use VariationalInequality for a field that is not a gradient"
            )
    diagonal = torch.from_numpy(np.array(P if P.ndim == 1 else P.diagonal()))
    wrong = (-diagonal if maximize else diagonal) < -1e-12 * np.abs(diagonal.numpy()).max(initial=0)
    shape = "concave" if maximize else "convex"
    refuse(wrong, diagonal, "the diagonal entry P", f"that sign keeps the objective from being {shape}")
    return matrix


def _is_exactly_symmetric(P: Any) -> bool:
    if not sp.issparse(P):
        return np.array_equal(P, P.T)
    columns = P.tocsc()
    return all(np.array_equal(getattr(P, part), getattr(columns, part)) for part in ("indptr", "indices", "data"))
