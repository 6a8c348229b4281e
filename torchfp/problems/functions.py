"""Problems stated by the user's own function."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchfp.inputs.tensors import require_callable
from torchfp.inputs.variables import Variables
from torchfp.problems.base import Constraints, Problem, Shape
from torchfp.trace import autodiff
from torchfp.trace.autodiff import Function

_REMEDY = "pass gradient="


class Minimize(Problem):
    """Minimise a convex function over the constraints.

    Args:
        f: A torch function of x that returns a scalar.
        constraints: An operator, a list of them, or None.
        gradient: Returns ∇f(x) in x's shape. By default autograd supplies it.
        shape: The shape of x, or a dict of shapes for named variables. None leaves it to x0 or the constraints.
    """

    def __init__(
        self, f: Function, constraints: Constraints = None, gradient: Function | None = None, shape: Shape = None
    ) -> None:
        super().__init__(constraints, shape)
        self.f = require_callable(f, "f")
        self.gradient = None if gradient is None else require_callable(gradient, "gradient")

    def flatten_functions(self, variables: Variables) -> None:
        self.f = variables.taking(self.f)
        self.gradient = self.gradient and variables.mapping(self.gradient, "gradient")

    @property
    def is_differentiated(self) -> bool:
        """Whether f alone states the problem. A subclass may have a field or an objective of its own."""
        return (
            self.gradient is None and type(self).field is Minimize.field and type(self).objective is Minimize.objective
        )

    def objective(self, x: Tensor) -> float:
        if isinstance(x, dict):
            return self.at_named("objective", x)
        value = autodiff.require_scalar(autodiff.call(self.f, x.detach().clone()), "f")
        return float(value.detach() if isinstance(value, Tensor) else value)

    def field(self, x: Tensor) -> Tensor:
        if isinstance(x, dict):
            return self.at_named("field", x)
        if self.gradient is not None:
            return autodiff.call_like(self.gradient, x, "gradient")
        with autodiff.recording(x) as leaf:
            return self._differentiate(leaf, create_graph=False)

    def field_and_objective(self, x: Tensor) -> tuple[Tensor, float]:
        """∇f(x) and f(x), from one call of f if autograd supplies the gradient."""
        if not self.is_differentiated:
            return self.field(x), self.objective(x)
        with autodiff.recording(x) as leaf:
            value = autodiff.call(self.f, leaf.clone())
            gradient = autodiff.gradient(value, leaf, "f", _REMEDY)
            return gradient, float(value.detach() if isinstance(value, Tensor) else value)

    def traced_field(self, x: Tensor) -> Tensor:
        if self.gradient is not None:
            return _traced(self.gradient, x, "gradient")
        return self._differentiate(x, create_graph=True)

    def _differentiate(self, x: Tensor, create_graph: bool) -> Tensor:
        return autodiff.gradient(autodiff.call(self.f, x.clone()), x, "f", _REMEDY, create_graph)


class VariationalInequality(Problem):
    """Find a feasible x with ⟨F(x), z - x⟩ >= 0 for every feasible z.

    Args:
        F: A monotone function that returns a tensor of x's shape.
        constraints: An operator, a list of them, or None.
        shape: The shape of x, or a dict of shapes for named variables. None leaves it to x0 or the constraints.
    """

    def __init__(self, F: Function, constraints: Constraints = None, shape: Shape = None) -> None:
        super().__init__(constraints, shape)
        self.F = require_callable(F, "F")

    def flatten_functions(self, variables: Variables) -> None:
        self.F = variables.mapping(self.F, "F")

    def field(self, x: Tensor) -> Tensor:
        return self.at_named("field", x) if isinstance(x, dict) else autodiff.call_like(self.F, x, "F")

    def traced_field(self, x: Tensor) -> Tensor:
        return _traced(self.F, x, "F")


class Equilibrium(Problem):
    """Find a feasible x with f(x, z) >= 0 for every feasible z (Blum and Oettli, 1994).

    Args:
        f: A scalar torch function with f(x, x) = 0 that is convex in its second argument.
        constraints: An operator, a list of them, or None.
        subgradient: Returns a subgradient of f(x, ·) at x, which is the field. By default autograd supplies it.
        shape: The shape of x, or a dict of shapes for named variables. None leaves it to x0 or the constraints.
    """

    def __init__(
        self,
        f: Callable[[Tensor, Tensor], Tensor],
        constraints: Constraints = None,
        subgradient: Function | None = None,
        shape: Shape = None,
    ) -> None:
        super().__init__(constraints, shape)
        self.f = require_callable(f, "f")
        self.subgradient = None if subgradient is None else require_callable(subgradient, "subgradient")

    def flatten_functions(self, variables: Variables) -> None:
        self.f = variables.taking(self.f)
        self.subgradient = self.subgradient and variables.mapping(self.subgradient, "subgradient")

    def field(self, x: Tensor) -> Tensor:
        if isinstance(x, dict):
            return self.at_named("field", x)
        if self.subgradient is not None:
            return autodiff.call_like(self.subgradient, x, "subgradient")
        with autodiff.recording(x) as leaf:
            return self._differentiate(leaf.detach().clone(), leaf, create_graph=False)

    def traced_field(self, x: Tensor) -> Tensor:
        if self.subgradient is not None:
            return _traced(self.subgradient, x, "subgradient")
        return self._differentiate(x.clone(), x.clone(), create_graph=True)

    def _differentiate(self, x: Tensor, y: Tensor, create_graph: bool) -> Tensor:
        value = autodiff.call(self.f, x, y.clone())
        return autodiff.gradient(value, y, "f(x, y) in y", "pass subgradient=", create_graph)


def _traced(function: Function, x: Tensor, name: str) -> Tensor:
    return autodiff.shaped_like(autodiff.call(function, x.clone()), x, name)
