"""Problems whose field is affine and known, so that they need no autograd."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.alignment import labels_of, match_variables
from torchfp.devices import moved, widened
from torchfp.problems.base import Constraints, Problem
from torchfp.tensors import Data, as_matrix, as_tensor, learned, refuse, require_finite, require_number, to_host
from torchfp.variables import Variables


class NearestPoint(Problem):
    """The projection of a point on the constraints: minimise ½‖x - point‖²."""

    def __init__(self, point: Data, constraints: Constraints = None) -> None:
        if isinstance(point, Mapping):
            self.variables = Variables.of(point, "point")
            self.variables.pack_finite(point, "point")
            point = self.variables.pack(point, "point")
        self.learned = learned(point=point)
        self.point = require_finite(as_tensor(point, "point"), "point").detach()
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
    """Minimise ½ xᵀPx + qᵀx + constant, or with `maximize` maximise it. x has the shape of q.

    P is a full symmetric matrix, dense or sparse, a vector that holds its diagonal, or None for a linear program.
    `names` are the variables' names, as a file gives them.
    """

    def __init__(
        self,
        P: Data,
        q: Data,
        constraints: Constraints = None,
        constant: float = 0.0,
        maximize: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        (P, q), self.variable_labels = match_variables(names, P=P, q=q)
        self.learned = learned(P=P, q=q)
        self.q = require_finite(as_tensor(q, "q"), "q").detach()
        n = self.q.numel()
        self.P = self.q.new_zeros(n) if P is None else require_finite(as_matrix(P, "P"), "P").detach()
        if self.P.ndim == 0:
            self.P = self.P.to(self.q).expand(n)
        if self.P.shape not in ((n,), (n, n)):
            raise ValueError(f"P must have shape ({n}, {n}) or ({n},) to go with q, but has {tuple(self.P.shape)}")
        if names is not None and len(names) != n:
            raise ValueError(f"names has {len(names)} entries, but q has {n}")
        self.constant = require_number(constant, "constant", above=-np.inf)
        self.maximize, self.sign = maximize, -1.0 if maximize else 1.0
        self.names = None if names is None else list(names)
        self._check_curvature()
        super().__init__(constraints, tuple(self.q.shape))

    def data(self) -> dict[str, Tensor]:
        return {"P": self.P, "q": self.q}

    def field(self, x: Tensor) -> Tensor:
        if isinstance(x, dict):
            return self.at_named("field", x)
        return self.sign * (self._times(x) + moved(self.q, x.device))

    def objective(self, x: Tensor) -> float:
        if isinstance(x, dict):
            return self.at_named("objective", x)
        x = widened(x)
        return (x * (0.5 * self._times(x) + moved(self.q, x.device))).sum().item() + self.constant

    def _times(self, x: Tensor) -> Tensor:
        P, flat = self.P.to(x), x.flatten()
        return (P * flat if P.ndim == 1 else P @ flat).reshape(x.shape)

    def _check_curvature(self) -> None:
        P = to_host(self.P)
        if P.ndim == 2 and P.shape[0] and not _is_exactly_symmetric(P):
            difference = abs(P - P.T)
            if difference.max() > torch.finfo(self.P.dtype).eps ** 0.5 * abs(P).max():
                entries = sp.coo_array(difference)
                i, j = (int(axis[entries.data.argmax()]) for axis in entries.coords)
                raise ValueError(
                    f"P must be symmetric, but P[{i}, {j}] = {P[i, j]} and P[{j}, {i}] = {P[j, i]}; "
                    "give both triangles, or use VariationalInequality for a field that is not a gradient"
                )
        diagonal = torch.from_numpy(np.array(P if P.ndim == 1 else P.diagonal()))
        wrong = self.sign * diagonal < -1e-12 * np.abs(diagonal.numpy()).max(initial=0)
        shape = "concave" if self.maximize else "convex"
        refuse(wrong, diagonal, "the diagonal entry P", f"that sign keeps the objective from being {shape}")


def _is_exactly_symmetric(P: Any) -> bool:
    if not sp.issparse(P):
        return np.array_equal(P, P.T)
    columns = P.tocsc()
    return all(np.array_equal(getattr(P, part), getattr(columns, part)) for part in ("indptr", "indices", "data"))
