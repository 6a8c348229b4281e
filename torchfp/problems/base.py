"""What every problem has: constraints, and a direction field that autograd may supply."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchfp.inputs.sources import Holder, Source
from torchfp.inputs.tensors import Data, as_tensor, common_dtype, is_transformed, require_count, require_finite
from torchfp.inputs.variables import Variables
from torchfp.labels.alignment import Labels, match_point, require_one_order
from torchfp.operators.base import Operator, as_operators
from torchfp.operators.compositions import Cyclic
from torchfp.operators.placement import place
from torchfp.operators.views import View
from torchfp.trace import autodiff
from torchfp.utils.devices import HOST, common_device, moved, promoted, to_sparse

T = TypeVar("T")
Constraints = Operator | Iterable[Operator] | None
Shape = int | Sequence[int] | Mapping[str, int | Sequence[int]] | None


class Problem(Holder):
    """Find a common fixed point x of the constraints with ⟨field(x), z - x⟩ >= 0 for every other one z.

    Args:
        constraints: An operator, a list of them, or None.
        shape: The shape of x, or a dict of shapes for named variables. None leaves it to x0 or the constraints.
    """

    variable_labels: Labels | None = None  # of each axis of x, if any data came from pandas
    variables: Variables | None = None  # if they are named, and `shape` or a point has told how
    learned: Mapping[str, Tensor] = {}  # of `data`, which has no graph, the originals that have one
    is_posed = False  # whether this is the form that `pose` makes for solvers

    def __init__(self, constraints: Constraints, shape: Shape = None) -> None:
        self._constrain(as_operators(constraints, "constraints"))
        self.variable_labels = require_one_order(self.constraints, self.variable_labels, type(self).__name__)
        if isinstance(shape, Mapping):
            self.variables = Variables({key: _sizes(own, f"shape[{key!r}]") for key, own in shape.items()}, "shape")
            shape = self.variables.size
        self._shape = None if shape is None else _sizes(shape, "shape")

    def posed(self, constraints: Sequence[Operator], variables: Variables | None) -> Self:
        """A copy with these constraints, whose functions take the variables as one flat tensor."""
        twin = copy.copy(self)
        twin._constrain(tuple(constraints))
        twin.variables, twin.is_posed = variables, True
        if variables:
            if self._shape not in (None, (variables.size,)):
                raise ValueError(
                    f"the variables {list(variables.shapes)} have {variables.size} entries in all, "
                    f"but the problem's x has shape {self._shape}"
                )
            twin._shape = (variables.size,)
            twin.flatten_functions(variables)
        return twin

    def flatten_functions(self, variables: Variables) -> None:
        """Replace each function of the named variables by one of the flat tensor. `posed` calls this on its copy."""

    def at_named(self, method: str, x: Mapping[str, Data]) -> Any:
        """The value of the method of this name at a dict of variables. A field comes back as such a dict."""
        posed, flat = pose(self, x, "x")
        value = getattr(posed, method)(flat)
        return posed.variables.unpack(value) if posed.variables and isinstance(value, Tensor) else value

    def field(self, x: Tensor) -> Tensor:
        """∇f(x), F(x) or a diagonal subgradient, without a graph."""
        raise NotImplementedError

    def traced_field(self, x: Tensor) -> Tensor:
        """The field at a leaf x, with a graph where autograd can build one."""
        return self.field(x)

    def objective(self, x: Tensor) -> float | None:
        """The objective at x, or None for a problem without one."""
        return None

    def violation(self, x: Tensor) -> float:
        """The largest distance from x to any one constraint, or its first-order estimate."""
        return self.at_named("violation", x) if isinstance(x, dict) else self.operator.violation(x)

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
        return torch.zeros(self.shape, dtype=self._dtype() or torch.float64, device=HOST)

    def start(self, x0: Data = None) -> Tensor:
        """Read and check all data, and return a copy of x0 in the common dtype and on the data's device."""
        self.refresh()
        x = moved(self.default_start(), self.device_with(None)) if x0 is None else as_tensor(x0, "x0")
        x = require_finite(x, "x0").detach()
        if x.numel() == 0:
            raise ValueError(f"x0 has no entries: its shape is {tuple(x.shape)}")
        self.check_shape(tuple(x.shape))
        return self.converted(x)

    def refresh(self) -> None:
        """Read and check the data again, also those of the constraints."""
        Holder.reread(self)
        for name, tensor in self.data().items():
            require_finite(tensor, name)
        self.operator.refresh()

    def reread(self) -> None:
        super().reread()
        self.operator.reread()

    def converted(self, x: Tensor) -> Tensor:
        """A copy of x in the common dtype and on the data's device."""
        return promoted(moved(x, self.device_with(x)), self._dtype()).clone(memory_format=torch.contiguous_format)

    def device_with(self, x: Data) -> torch.device:
        """The device on which the problem is solved from x. A missing x counts as on torch's default device."""
        given = (*(x.values() if isinstance(x, Mapping) else [x]), *self.data().values())
        devices = [*(each.device for each in given if isinstance(each, Tensor)), self.operator.data_device]
        return common_device([*devices, torch.empty(0).device if x is None else None]) or HOST

    def on_device(self, device: torch.device) -> Self:
        """This problem if all its data are on the device, and else a copy whose data are."""
        constraints = tuple(constraint.on_device(device) for constraint in self.constraints)
        strays = {name: each for name, each in self.data().items() if each.device != device}
        if constraints == self.constraints and not strays:
            return self
        twin = copy.copy(self)
        twin._constrain(constraints)
        vars(twin).update({name: moved(each, device) for name, each in strays.items() if vars(self).get(name) is each})
        return twin

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if self._shape is not None and shape != self._shape:
            raise ValueError(f"x0 has shape {shape}, but the problem's x has shape {self._shape}")
        self.operator.check_shape(shape)

    def _take(self, **sources: Source) -> None:
        """Hold the data under these names, and follow their changes."""
        self._hold(**{name: source.tensor for name, source in sources.items()})
        self._follow(**sources)

    def _hold(self, **tensors: Tensor) -> None:
        given = {**self.learned, **tensors}  # under vmap a tensor does not show that it has a graph
        self.learned = {name: each for name, each in given.items() if each.requires_grad or is_transformed()}
        for name, tensor in tensors.items():
            setattr(self, name, to_sparse(tensor.detach()) if tensor.is_sparse else tensor.detach())

    def _constrain(self, constraints: tuple[Operator, ...]) -> None:
        self.constraints = constraints
        self.operator: Operator = constraints[0] if len(constraints) == 1 else Cyclic(constraints)

    def _dtype(self) -> torch.dtype | None:
        return common_dtype([self.operator.data_dtype, *(tensor.dtype for tensor in self.data().values())])


class Feasibility(Problem):
    """Find any common fixed point of the constraints.

    Args:
        constraints: An operator, a list of them, or None.
        shape: The shape of x, or a dict of shapes for named variables. None leaves it to x0 or the constraints.
    """

    def field(self, x: Tensor) -> Tensor:
        return self.at_named("field", x) if isinstance(x, dict) else torch.zeros_like(x)


def pose(problem: Problem, x0: Data, name: str = "x0") -> tuple[Problem, Data]:
    """The problem and x0 as solvers take them: one tensor for x, each `On` and `Each` placed, and all on one device.

    They are returned unchanged if that needs nothing done. `name` is x0's in messages.
    """
    x0 = match_point(name, x0, problem.variable_labels)
    device, variables = problem.device_with(x0), problem.variables
    variables = variables or Variables.for_point(x0, name)
    is_placed = variables is not None or problem.operator.needs_shape
    if device != HOST or is_placed:
        problem.reread()  # what is made of the data here is made before `start` reads them
    if device != HOST:
        problem = problem.on_device(device)
    if not is_placed:
        return problem, x0
    read = variables.pack_finite if variables else as_tensor
    x = moved(problem.default_start(), device) if x0 is None else read(x0, name)
    if problem.is_posed:
        return problem, x
    x = problem.converted(x)
    with torch.no_grad(), autodiff.without_autocast():
        view = View.whole(x, variables)
        constraints = []
        for position, constraint in enumerate(problem.constraints):
            try:
                constraints.append(place(constraint, view))
            except (TypeError, ValueError) as error:
                if error.args and type(error) in (TypeError, ValueError):
                    error.args = (f"constraints[{position}]: {error.args[0]}", *error.args[1:])
                raise
    return problem.posed(constraints, variables), x


def from_start(work: Callable[[Data], T], problem: Problem, x0: Data) -> T:
    """`work(x0)`. A missing x0 is in float64, unless the problem's functions turn out to need float32."""
    try:
        return work(x0)
    except autodiff.MixedDtypes:
        if x0 is not None:
            raise
    x = moved(problem.default_start().float(), problem.device_with(None))
    return work(problem.variables.unpack(x) if problem.variables else x)


def _sizes(shape: int | Sequence[int], name: str) -> tuple[int, ...]:
    return tuple(require_count(size, name, least=1) for size in (shape if isinstance(shape, Sequence) else (shape,)))
