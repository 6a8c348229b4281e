"""What every problem has: constraints, and a direction field that autograd may supply."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchfp.alignment import Labels, require_one_order
from torchfp.operators.base import Operator, as_operators
from torchfp.operators.compositions import Cyclic
from torchfp.tensors import Data, as_tensor, common_dtype, require_count, require_finite

Constraints = Operator | Iterable[Operator] | None
Shape = int | Sequence[int] | None


class Problem:
    """Find a common fixed point x of the constraints with ⟨field(x), z - x⟩ >= 0 for every other one z."""

    variable_labels: Labels | None = None  # of each axis of x, if any data came from pandas

    def __init__(self, constraints: Constraints, shape: Shape = None) -> None:
        self.constraints = as_operators(constraints, "constraints")
        self.variable_labels = require_one_order(self.constraints, self.variable_labels, type(self).__name__)
        self.operator: Operator = self.constraints[0] if len(self.constraints) == 1 else Cyclic(self.constraints)
        if shape is not None:
            sizes = shape if isinstance(shape, Sequence) else (shape,)
            shape = tuple(require_count(size, "shape", least=1) for size in sizes)
        self._shape = shape

    def field(self, x: Tensor) -> Tensor:
        """∇f(x), F(x) or a diagonal subgradient, without a graph."""
        raise NotImplementedError

    def traced_field(self, x: Tensor) -> Tensor:
        """The field at a leaf x, with a graph where autograd can build one."""
        return self.field(x)

    def objective(self, x: Tensor) -> float | None:
        return None

    def violation(self, x: Tensor) -> float:
        return self.operator.violation(x)

    @property
    def seeks_feasibility(self) -> bool:
        """Whether any feasible point will do. A subclass of `Feasibility` with a field of its own asks for more."""
        return type(self).field is Feasibility.field

    @property
    def shape(self) -> tuple[int, ...] | None:
        return self.operator.shape if self._shape is None else self._shape

    def data(self) -> dict[str, Tensor]:
        """The problem's own tensors by name. With the constraints' they decide the dtype and device."""
        return {}

    def default_start(self) -> Tensor:
        if self.shape is None:
            raise ValueError("x0 is needed: neither the problem nor its constraints tell the shape of x")
        return torch.zeros(self.shape, dtype=self._dtype() or torch.float64)

    def start(self, x0: Data = None) -> Tensor:
        """Check all data, and return a copy of x0 in the common dtype and on the data's device."""
        for name, tensor in self.data().items():
            require_finite(tensor, name)
        x = require_finite(self.default_start() if x0 is None else as_tensor(x0, "x0"), "x0").detach()
        if x.numel() == 0:
            raise ValueError(f"x0 has no entries: its shape is {tuple(x.shape)}")
        self.check_shape(tuple(x.shape))
        self.operator.refresh()
        devices = [x.device, self.operator.data_device, *(tensor.device for tensor in self.data().values())]
        device = next((device for device in devices if device and device.type != "cpu"), x.device)
        return x.to(device, common_dtype([x.dtype, self._dtype()]), copy=True).contiguous()

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if self._shape is not None and shape != self._shape:
            raise ValueError(f"x0 has shape {shape}, but the problem's x has shape {self._shape}")
        self.operator.check_shape(shape)

    def _dtype(self) -> torch.dtype | None:
        return common_dtype([self.operator.data_dtype, *(tensor.dtype for tensor in self.data().values())])


class Feasibility(Problem):
    """Find any common fixed point of the constraints."""

    def field(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)
