"""A problem's field and its derivatives, on flat float64 vectors of the host."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp import autodiff
from torchfp.operators import Cutter, Operator, Projector, PSDCone, Sublevel, TriangleInequalities
from torchfp.problems import Equilibrium, Minimize, NearestPoint, Problem, QuadraticProgram
from torchfp.solvers.active_cuts.arrays import peak
from torchfp.solvers.active_cuts.curvature import Curvature, probe_curvature
from torchfp.solvers.active_cuts.smoothing import Smoothing
from torchfp.tensors import flat_host, to_host

_WRAPPERS = (Cutter, Projector, Sublevel)


@dataclass(frozen=True)
class Space:
    """The shape, dtype and device in which the user sees x."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    def tensor(self, x: ndarray, dtype: torch.dtype | None = None) -> Tensor:
        return torch.from_numpy(x).reshape(self.shape).to(self.device, dtype or self.dtype)

    def argument(self, operator: Operator, x: ndarray) -> Tensor:
        """x for an operator: in float64, unless it runs the user's code, which may close over float32 tensors."""
        is_ours = type(operator).__module__.startswith("torchfp.")
        return self.tensor(x, torch.float64 if is_ours and not isinstance(operator, _WRAPPERS) else None)

    def rounded(self, x: ndarray) -> ndarray:
        return x if self.dtype == torch.float64 else x.astype(np.float32).astype(np.float64)


class AffineField:
    """offset + H(x - origin), known exactly."""

    is_affine = is_gradient = True

    def __init__(self, H: Curvature, origin: ndarray, offset: ndarray, constant: float = 0.0) -> None:
        self.H, self.origin, self.offset, self.constant = H, origin, offset, constant

    def __call__(self, x: ndarray) -> ndarray:
        return self.offset + self.H @ (x - self.origin)

    def curvature(self, x: ndarray) -> Curvature:
        return self.H

    def potential(self, x: ndarray, value: ndarray) -> float:
        return float((value + self.offset) @ (x - self.origin)) / 2 + self.constant


class UserField:
    """A field that only the user's function knows. It is never called outside the bounds."""

    is_affine = False

    def __init__(self, problem: Problem, space: Space, lower: ndarray, upper: ndarray) -> None:
        self.problem, self.space, self.lower, self.upper = problem, space, lower, upper
        self.is_gradient = isinstance(problem, Minimize)
        self.smoothing: Smoothing | None = None
        self._objectives: list[tuple[ndarray, float | None]] = []  # at the latest points, which are asked for again
        has_symmetry = any(isinstance(leaf, PSDCone | TriangleInequalities) for leaf in problem.operator.leaves())
        self._is_symmetric = self.is_gradient and has_symmetry

    def __call__(self, x: ndarray) -> ndarray:
        value = self._evaluate(x)
        if not np.isfinite(value).all() and np.isfinite(self._evaluate(x.copy())).all():
            raise FloatingPointError("the function gave a non-finite value at a point where it also gives a finite one")
        return value

    def curvature(self, x: ndarray) -> Curvature | None:
        jacobian = self._jacobian(x)
        return jacobian.on_symmetric_matrices() if jacobian is not None and self._is_symmetric else jacobian

    def _jacobian(self, x: ndarray) -> Curvature | None:
        """The Jacobian by autograd or, for functions that autograd cannot follow, by differences."""
        with contextlib.suppress(RuntimeError, TypeError):
            with autodiff.recording(self.space.tensor(x)) as leaf, self.smoothing or contextlib.nullcontext():
                output = self.problem.traced_field(leaf)
            if output.requires_grad:
                return traced_curvature(output, leaf, self.is_gradient)
        return differenced_curvature(self, x, self.lower, self.upper, self.is_gradient, self.space.eps)

    def potential(self, x: ndarray, value: ndarray) -> float | None:
        known = next((pair for pair in self._objectives if pair[0] is x), None)
        known = known or (x, self.problem.objective(self.space.tensor(x)))
        self._objectives = [known, *(pair for pair in self._objectives if pair[0] is not x)][:3]
        return known[1]

    def _evaluate(self, x: ndarray) -> ndarray:
        """NaN outside the function's domain, where the gradient of a logarithm would be finite."""
        point = self.space.tensor(x)
        with self.smoothing or contextlib.nullcontext():
            value = flat_host(self.problem.field(point)).copy()
        level = self.problem.f(point.clone(), point.clone()) if type(self.problem) is Equilibrium else None
        level = self.potential(x, value) if level is None else torch.as_tensor(level).sum().item()
        return value if level is None or np.isfinite(level) else value * np.nan


Field = AffineField | UserField


def field_of(problem: Problem, space: Space, x0: ndarray, lower: ndarray, upper: ndarray) -> Field:
    zeros = np.zeros_like(x0)
    method = type(problem).field  # a subclass with a field of its own is not what its base class says
    if method is QuadraticProgram.field and isinstance(problem, QuadraticProgram):
        P = to_host(problem.P).astype(np.float64, copy=False)
        P = -P if problem.maximize else P
        H = Curvature(P.copy()) if P.ndim == 1 else Curvature.of_matrix(P)
        return AffineField(H, zeros, problem.sign * flat_host(problem.q), problem.sign * problem.constant)
    if method is NearestPoint.field and isinstance(problem, NearestPoint):
        return AffineField(Curvature(zeros + 1), flat_host(problem.point), zeros)
    if problem.seeks_feasibility:  # any point will do, so head for the one nearest to the start
        return AffineField(Curvature(zeros + 1), x0, zeros)
    return UserField(problem, space, lower, upper)


def traced_curvature(output: Tensor, leaf: Tensor, symmetric: bool) -> Curvature | None:
    """The Jacobian of an output that has a graph back to the leaf."""
    source, argument = output, leaf
    if not symmetric:  # autograd multiplies from the left; differentiating that once more gives Jv
        with autodiff.recording(torch.zeros_like(output)) as argument:
            (source,) = torch.autograd.grad(output, leaf, argument, create_graph=True)

    def product(vector: ndarray) -> ndarray:
        return flat_host(autodiff.pull_back(source, argument, torch.from_numpy(vector)[None]))

    def rows() -> ndarray:
        return to_host(autodiff.pull_back(output, leaf, torch.eye(leaf.numel(), dtype=leaf.dtype)).double())

    return probe_curvature(product, rows, leaf.numel(), symmetric, 100 * torch.finfo(leaf.dtype).eps)


def differenced_curvature(
    function: Callable[[ndarray], ndarray], x: ndarray, lower: ndarray, upper: ndarray, symmetric: bool, eps: float
) -> Curvature | None:
    value, length = function(x), eps**0.5 * (peak(x) or 1.0)
    room_above = upper - x >= np.minimum(x - lower, length)
    room_below = x - lower >= np.minimum(upper - x, length)

    def one_way(vector: ndarray) -> ndarray:
        if not vector.any():
            return np.zeros_like(x)
        step = length / peak(vector)
        return (function(np.clip(x + step * vector, lower, upper)) - value) / step

    def product(vector: ndarray) -> ndarray:
        forward = np.where(vector > 0, room_above, room_below)  # the rest is differenced backwards
        return one_way(vector * forward) - one_way(-vector * ~forward)

    def rows() -> ndarray:
        return np.column_stack([product(unit) for unit in np.eye(len(x))])

    return probe_curvature(product, rows, len(x), symmetric, 100 * eps**0.5)
