"""What an operator inside `On` and `Each` sees of x."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.inputs.tensors import to_host
from torchfp.inputs.variables import Variables
from torchfp.linalg.arrays import unit_rows
from torchfp.linalg.linear_maps import sparse_jacobian
from torchfp.operators.affine import AffineFunction
from torchfp.trace import autodiff
from torchfp.trace.autodiff import Function
from torchfp.trace.graph import Graph
from torchfp.trace.matrices import FillsIn, Matrices, affine_graph
from torchfp.utils.devices import moved, widened

OF_COMPLEX = "Constrain a real function of it, as in On(lambda x: x.real, op) or Sublevel(lambda x: x.abs() - 1)"


@dataclass(frozen=True, eq=False)
class View:
    """An affine function of x, which it takes flat or in its shape. Exactly one of `index` and `function` is given."""

    like: Tensor  # x's shape, dtype and device
    shape: tuple[int, ...]
    index: Tensor | None  # distinct flat positions in x
    function: Function | None = None
    variables: Variables | None = None  # only while the view is all of x
    is_whole: bool = False
    is_for_layer: bool = False  # there data may differ by item, and need gradients
    vector_dims: int = 0  # the leading dimensions, which count the vectors of an Each
    axes: tuple[int, ...] | None = None  # how Each has permuted the dimensions that the user knows

    @classmethod
    def whole(cls, like: Tensor, variables: Variables | None = None, is_for_layer: bool = False) -> View:
        index = torch.arange(like.numel(), device=like.device).reshape(like.shape)
        return cls(like.detach(), tuple(like.shape), index, None, variables, True, is_for_layer)

    def __call__(self, x: Tensor) -> Tensor:
        if self.index is not None:
            return x.reshape(-1)[self.index.reshape(-1)].reshape(self.shape)
        assert self.function is not None
        return self.function(x)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def counts(self) -> tuple[int, ...]:
        return self.shape[: self.vector_dims]

    @property
    def own_shape(self) -> tuple[int, ...]:
        """The shape that the operator acts on: that of the part, or of one vector of it."""
        return self.shape[self.vector_dims :]

    @cached_property
    def is_everything(self) -> bool:
        """Whether the view has all entries of x, in their own order."""
        if self.index is None or self.size != self.like.numel():
            return False
        return torch.equal(self.index.flatten(), torch.arange(self.size, device=self.index.device))

    def part(self, part: Any) -> View:
        """The view inside `On(part, …)`."""
        if isinstance(part, str):
            return self._picking(self._positions_of(part))
        if not callable(part):
            return self._picking(self._positions_at(part))
        function = self.variables.taking(part) if self.variables else part
        affine = AffineFunction(function, self.like.new_zeros(self.own_shape))
        if (positions := affine.picked()) is not None:
            return self._picking(positions)
        view = self._mapped(for_each(affine, self.vector_dims), (*self.counts, *affine.shape))
        if self.is_whole and not (self.is_for_layer or affine.has_parameters):  # they need not be found again
            vars(view).update(graph=affine.graph, offset=widened(affine.offset.flatten()))
        return view

    def vectors(self, dim: int) -> View:
        """The view inside `Each(…, dim)`: the vectors lie along its last dimension."""
        if self.variables:
            raise ValueError(f"Each needs one tensor, but x has the variables {self._names}; write On(name, Each(op))")
        if not -len(self.own_shape) <= dim < len(self.own_shape):
            raise ValueError(f"Each's dim is {dim}, but it acts on a tensor of shape {self.own_shape}")
        last = self.vector_dims + dim % len(self.own_shape)
        order = (*(axis for axis in range(len(self.shape)) if axis != last), last)
        axes = order if self.axes is None else tuple(self.axes[axis] for axis in order)
        view = self.arranged(lambda y: y.permute(order), tuple(self.shape[axis] for axis in order))
        return replace(view, vector_dims=len(order) - 1, axes=axes)

    def arranged(self, arrange: Function, shape: tuple[int, ...]) -> View:
        """The view followed by a function that only selects distinct entries, and gives this shape."""
        if self.index is None:
            return self._mapped(arrange, shape)
        return View(self.like, shape, arrange(self.index).contiguous(), **self._kept)

    def oriented(self, values: Tensor) -> Tensor:
        """Values for the view's entries, in its shape, with the dimensions back in the user's order."""
        values = values.reshape(self.shape)
        return values if self.axes is None else values.permute(np.argsort(self.axes).tolist()).contiguous()

    def unoriented(self, values: Tensor) -> Tensor:
        """The inverse of `oriented`."""
        if self.axes is None:
            return values.reshape(self.shape)
        return values.reshape([self.shape[axis] for axis in np.argsort(self.axes)]).permute(self.axes)

    def pulled_back(self, weights: Tensor) -> Tensor:
        """`weights @ K` for rows of weights, without the matrix."""
        if self.index is not None:
            return weights.new_zeros(len(weights), self.like.numel()).index_copy(1, self.index.flatten(), weights)
        with autodiff.recording(torch.zeros_like(self.like, dtype=weights.dtype)) as leaf:
            return autodiff.pull_back(self(leaf), leaf, weights)

    @cached_property
    def graph(self) -> Graph | None:
        """The canonical graph of the affine function, or None if it is a black box."""
        return affine_graph(self, torch.zeros_like(self.like))

    @cached_property
    def matrix(self) -> Any:
        """K in `K @ x.flatten() + offset`, as a CSR array on the host."""
        if self.index is None:
            with contextlib.suppress(FillsIn):
                if graph := self.graph:
                    return sp.csr_array(Matrices({graph.inputs[0]: 0}).of(graph.outputs[0], self.like.numel()))
            return sparse_jacobian(self, widened(self.like.new_zeros(self.like.numel())))
        return unit_rows(to_host(self.index).ravel(), self.like.numel())

    @cached_property
    def offset(self) -> Tensor:
        """The flat value at x = 0 in the device's best precision, differentiable in the tensors that the
        function uses.
        """
        with torch.no_grad():
            exact = widened(self(widened(torch.zeros_like(self.like))).flatten())
        return _with_graph(exact, self(torch.zeros_like(self.like)).flatten())

    def dense_matrix(self) -> Tensor:
        """K as a dense tensor, differentiable in the tensors that the function uses."""
        exact = moved(torch.from_numpy(self.matrix.toarray()), self.like.device)
        if not self.offset.requires_grad:
            return exact
        units = torch.eye(self.like.numel(), dtype=self.like.dtype, device=self.like.device)
        columns = for_each(self, 1)(units) - self(torch.zeros_like(self.like))
        return _with_graph(exact, columns.reshape(len(units), -1).T)

    @property
    def _kept(self) -> dict[str, Any]:
        return {"is_for_layer": self.is_for_layer, "vector_dims": self.vector_dims}

    @property
    def _names(self) -> list[str]:
        return list(self.variables.shapes) if self.variables else []

    def _mapped(self, function: Function, shape: tuple[int, ...]) -> View:
        inner = (lambda x: x.reshape(self.shape)) if self.is_whole else self
        return View(self.like, shape, None, lambda x: function(inner(x)), **self._kept)

    def _picking(self, positions: Tensor) -> View:
        shape, flat = (*self.counts, *positions.shape), positions.flatten()

        def pick(y: Tensor) -> Tensor:
            return y.reshape(*self.counts, -1)[..., flat].reshape(shape)

        # Entries that are picked twice cannot be moved apart, so the projection on the part is none for x.
        return self.arranged(pick, shape) if flat.bincount().max() == 1 else self._mapped(pick, shape)

    def _positions_of(self, name: str) -> Tensor:
        if not self.variables:
            raise ValueError(f"On({name!r}, …) names a variable, but it acts on one tensor; give x as a dict")
        if name not in self.variables.shapes:
            raise ValueError(f"On({name!r}, …) names none of the variables {self._names}")
        if name in self.variables.complex:
            raise ValueError(f"On({name!r}, …) names a complex variable. {OF_COMPLEX}")
        span = self.variables.spans[name]
        return torch.arange(span.start, span.stop, device=self.like.device).reshape(self.variables.shapes[name])

    def _positions_at(self, index: Any) -> Tensor:
        if self.variables:
            raise ValueError(
                f"On's part is the index {index!r:.60}, but x has the variables {self._names}; "
                "write On(name, On(index, op))"
            )
        entries = index if isinstance(index, tuple) else (index,)
        on_host = tuple(to_host(each) if isinstance(each, Tensor) else each for each in entries)
        try:  # NumPy's indexing, unlike torch's, takes slices that run backwards
            positions = np.array(np.arange(math.prod(self.own_shape)).reshape(self.own_shape)[on_host])
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(f"On's part {index!r:.60} is no index into shape {self.own_shape}: {error}") from None
        if positions.size == 0:
            raise ValueError(f"On's part {index!r:.60} picks no entry of a tensor of shape {self.own_shape}")
        return torch.from_numpy(positions).to(self.like.device)


def for_each(function: Callable[[Tensor], Any], dims: int) -> Function:
    """The function mapped over `dims` leading dimensions: by `torch.vmap` where that works, and else one by one."""
    can_batch: bool | None = None  # decided by the first call that succeeds

    def mapped(x: Tensor) -> Tensor:
        nonlocal can_batch
        items, values = x.reshape(-1, *x.shape[dims:]), None
        if can_batch is not False:
            try:
                values = torch.vmap(function)(items.clone())
                can_batch = True
            except (RuntimeError, TypeError, ValueError):  # an error of the function's own comes again below
                values = None
        if values is None:
            each = (function(item.clone()) for item in items)
            values = torch.stack([v if isinstance(v, Tensor) else torch.as_tensor(np.asarray(v)).to(x) for v in each])
            can_batch = bool(can_batch)
        return values.reshape((*x.shape[:dims], *values.shape[1:]))

    return mapped if dims else function


def _with_graph(exact: Tensor, traced: Tensor) -> Tensor:
    return exact + (traced - traced.detach()) if traced.requires_grad else exact
