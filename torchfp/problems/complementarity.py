"""Complementarity problems, linear or not, with bounds on either side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchfp.inputs.sources import Source
from torchfp.inputs.tensors import Data, as_finite_tensor, as_learned_matrix, require_finite
from torchfp.inputs.variables import Variables
from torchfp.labels.alignment import match_variables
from torchfp.operators import Box, On, Operator
from torchfp.problems.base import Shape
from torchfp.problems.functions import VariationalInequality
from torchfp.trace.autodiff import Function
from torchfp.utils.devices import moved_like


class Complementarity(VariationalInequality):
    """Find x between the bounds with F(x) >= 0 where x is at `lower`, F(x) <= 0 at `upper`, and F(x) = 0 between.

    Args:
        F: A function, or a pair (M, q) for Mx + q with M dense or sparse. It need not be monotone.
        lower, upper: Bounds, which may be infinite or None. Over named variables each may be a dict of them.
        shape: The shape of x, or a dict of shapes for named variables. None leaves it to x0 or the constraints.
    """

    M: Tensor | None = None
    q: Tensor | None = None

    def __init__(
        self, F: Function | tuple[Data, Data], lower: Data = 0, upper: Data = None, shape: Shape = None
    ) -> None:
        if isinstance(F, tuple | list) and len(F) == 2:
            size = self._take_pair(*F)
            F, shape = self._affine, size if shape is None else shape
        elif not callable(F):
            raise TypeError(f"F must be a function or a pair (M, q), but is of type {type(F).__name__}")
        self._named = [bound for bound in (lower, upper) if isinstance(bound, Mapping)]
        super().__init__(F, _bounds(lower, upper), shape)

    def data(self) -> dict[str, Tensor]:
        return {} if self.M is None or self.q is None else {"M": self.M, "q": self.q}

    def flatten_functions(self, variables: Variables) -> None:
        """Check the bounds' names, and wrap a function F. A matrix acts on the flat tensor as it is."""
        for bounds in self._named:
            if bounds.keys() != variables.shapes.keys():
                raise ValueError(f"a bound must have the variables {list(variables.shapes)}, but has {list(bounds)}")
        if self.M is None:
            super().flatten_functions(variables)

    def _take_pair(self, M: Any, q: Any) -> int:
        matched, self.variable_labels = match_variables(M=M, q=q)
        self._take(M=Source(M, "M", as_learned_matrix, matched[0]), q=Source(q, "q", as_finite_tensor, matched[1]))
        assert self.M is not None and self.q is not None
        require_finite(self.M, "M")
        if self.M.ndim != 2 or self.M.shape[0] != self.M.shape[1]:
            raise ValueError(f"M must be a square matrix, but has shape {tuple(self.M.shape)}")
        if self.q.shape != (len(self.M),):
            raise ValueError(f"q must have shape ({len(self.M)},) to go with M, but has {tuple(self.q.shape)}")
        return len(self.q)

    def _affine(self, x: Tensor) -> Tensor:
        data = {**self.data(), **self.learned}
        M, q = (moved_like(data[name], x) for name in ("M", "q"))
        return (M @ x if M.layout == torch.strided else torch.sparse.mm(M, x[:, None])[:, 0]) + q


def _bounds(lower: Data, upper: Data) -> list[Operator]:
    names = {name: None for bound in (lower, upper) if isinstance(bound, Mapping) for name in bound}

    def of(name: str) -> Box:
        return Box(*(bound.get(name) if isinstance(bound, Mapping) else bound for bound in (lower, upper)))

    return [On(name, of(name)) for name in names] or [Box(lower, upper)]
