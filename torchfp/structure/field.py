"""A problem's field and objective on flat float64 vectors, with their domain and derivatives."""

from __future__ import annotations

import contextlib
import math
import weakref
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.problems import (
    Complementarity,
    Equilibrium,
    Game,
    Minimize,
    NearestPoint,
    Problem,
    QuadraticProgram,
    VariationalInequality,
)
from torchfp.structure import jacobian
from torchfp.structure.aggregates import with_aggregates
from torchfp.structure.bounds import Bounds
from torchfp.structure.curvature import Curvature, curvature_of
from torchfp.structure.degrees import AFFINE, QUADRATIC, ROUGH, SMOOTH, Degrees
from torchfp.structure.domain import Sample, concavity, crosses_pole, excusing, is_outside
from torchfp.structure.jacobian import Jacobian, Map
from torchfp.structure.latest import Latest
from torchfp.structure.low_rank import LowRank, Split
from torchfp.structure.matrices import of_matrix
from torchfp.structure.poles import PoleWatch
from torchfp.structure.quadratic import hessian_of
from torchfp.structure.space import Space
from torchfp.tensors import flat_host, to_host

MISMATCH = (
    "f does not change as its gradient says. A part of f may be hidden from autograd (by .detach(), .item(), NumPy, "
    "torch.tensor([...]) or vector_to_parameters; for a module use torch.func.functional_call), or gradient= is wrong"
)
_VALUE_NOISE = 1e-6  # generous, since f may cancel large terms or compute in float32 inside
_MATCH_STEPS = (1e-2, 1e-4)  # of x's length: a mismatch shows at one of them unless f bends on both scales
_MATCH_ROOM = 0.1  # of a slope, for a function that is neither convex nor concave along the step


class Field:
    """Known only through the user's code. Values are NaN outside the domain."""

    diagonal: Tensor | None = None  # the Jacobian, if it is known to be this constant diagonal
    is_affine = False  # for certain, by the operations that it is made of
    is_smooth = False  # the same for autograd's derivatives being the true ones

    def __init__(self, problem: Problem, space: Space, bounds: Bounds) -> None:
        self.problem, self.space, self.bounds = problem, space, bounds
        self.is_gradient = isinstance(problem, Minimize)
        self.last_error: BaseException | None = None  # the latest exception that meant "outside"
        self._poles = PoleWatch(self)
        is_fixed = bounds.floor == bounds.ceiling
        self._fixed = is_fixed if bounds.exist and is_fixed.any() else None
        self._is_read, self._was_full, self._low_rank = False, False, None
        # The solver and the verifier ask at the same points, and a smooth function gives the same answers.
        self._values, self._jacobians, self._splits = (
            Latest[tuple[Tensor, float | None]](),
            Latest[Jacobian](),
            Latest[Split | None](),
        )
        self._on_host: tuple[weakref.ref[Jacobian], Curvature | None] | None = None
        if (
            isinstance(problem, Minimize)
            and problem.is_differentiated
            and self._fixed is None
            and bounds.mirror is None
        ):
            self._low_rank = LowRank(problem.f, space, bounds)

    def __call__(self, x: Tensor) -> Tensor:
        return self.evaluate(x)[0]

    def evaluate(self, x: Tensor) -> tuple[Tensor, float | None]:
        """The field and the objective. The gradient of a logarithm is finite beyond its domain, so both decide."""
        value, objective = self._values.at(x, self._evaluate) if self.is_smooth else self._evaluate(x)
        return value.clone() if self.is_smooth else value, objective

    def _evaluate(self, x: Tensor) -> tuple[Tensor, float | None]:
        try:
            value, level = self._with_level(x)
            self._read(x)
        except Exception as error:
            self._excuse(error)
            return x * math.nan, math.nan
        if self._fixed is not None:  # a fixed variable may sit where the slope is infinite
            value = value.masked_fill(self._fixed & ~value.isfinite(), 0.0)
        is_inside = level is None or math.isfinite(level)
        return value if is_inside else value * math.nan, level if self.is_gradient else None

    def _read(self, x: Tensor) -> None:
        """Once, at a point where the function has been seen to work."""
        problem, is_read, self._is_read = self.problem, self._is_read, True
        if is_read or self.space.eps > torch.finfo(x.dtype).eps:
            return
        if isinstance(problem, Minimize) and problem.is_differentiated:
            function, highest = problem.f, QUADRATIC
        elif isinstance(problem, VariationalInequality) and type(problem).field is VariationalInequality.field:
            function, highest = problem.F, AFFINE
        elif isinstance(problem, Game) and type(problem).field is Game.field:
            function, highest = problem.players.at, QUADRATIC
        else:
            return

        def degree_at(point: Tensor) -> int:
            with autodiff.recording(point) as leaf, Degrees(leaf) as degrees:
                value = autodiff.trace(function, leaf.clone())
            return degrees.of(value)

        degree = ROUGH
        with excusing(RuntimeError, TypeError):  # F need not bear autograd
            degree = self.space.call(degree_at, x)
        self.is_affine, self.is_smooth = degree <= highest, degree <= SMOOTH

    def _with_level(self, x: Tensor) -> tuple[Tensor, float | None]:
        problem, space = self.problem, self.space
        if not isinstance(problem, Minimize):
            return space.flat(space.call(problem.field, x)), self.level(x, x)
        value, objective = space.call(problem.field_and_objective, x)
        return space.flat(value), objective

    def level(self, x: Tensor, z: Tensor) -> float | None:
        """What a solution x minimises over z: the objective, or a bifunction's f(x, z). None if there is neither."""
        problem, space = self.problem, self.space
        try:
            if not isinstance(problem, Equilibrium):
                return space.call(problem.objective, z) if self.is_gradient else None
            return space.call(lambda z: torch.as_tensor(problem.f(_like(x, z), z.clone())).sum().item(), z)
        except Exception as error:
            self._excuse(error)
            return math.nan

    def jacobian(self, x: Tensor, value: Tensor, values: Map | None = None) -> Jacobian:
        """Autograd's, or else differences if there is none or the field's `values` contradict it."""
        if self.is_smooth:
            return self._jacobians.at(x, lambda x: self._smooth_jacobian(x, value), self.is_affine)
        traced, values = self._traced(self.problem.traced_field, x, self.is_gradient), values or self
        found = traced and self._without_fixed(traced)
        if found is None or jacobian.is_contradicted(found, values, x, value, self.bounds, self.space.eps):
            return self._differenced(values, x, value)
        return found

    def split(self, x: Tensor) -> Split | None:
        """The Hessian at x as a rest and a factor, if it has that form."""
        low_rank = self._low_rank
        is_sought = self.is_smooth and low_rank and low_rank.may_exist
        return self._splits.at(x, low_rank.split, self.is_affine) if low_rank and is_sought else None

    def _checked_split(self, x: Tensor, value: Tensor, values: Map | None) -> Split | None:
        """The same for a function that is not known to be smooth, unless its `values` contradict it."""
        split = self._low_rank.split(x) if self._low_rank and self._low_rank.may_exist else None
        if split is None:
            return None
        rest, F = split

        def product(vector: Tensor) -> Tensor:
            return rest.product(vector) + self.space.flat(F @ flat_host(vector) @ F)

        whole = replace(rest, product=product)
        return None if jacobian.is_contradicted(whole, values or self, x, value, self.bounds, self.space.eps) else split

    def curvature(self, x: Tensor, value: Tensor, takes_factor: bool, values: Map | None = None) -> Curvature | None:
        """The Jacobian on the host, in its cheapest form. None if it is not finite."""
        if split := takes_factor and (self.split(x) if self.is_smooth else self._checked_split(x, value, values)):
            rest = self._hosted(split.rest)
            if rest is not None and not rest.products and math.isfinite(split.factor.sum()):
                return rest.with_factor(split.factor)
        return self._hosted(self.jacobian(x, value, values))

    def _hosted(self, found: Jacobian) -> Curvature | None:
        if self._on_host is None or self._on_host[0]() is not found:
            self._on_host = weakref.ref(found), curvature_of(found, self.space, self.is_gradient)
        return self._on_host[1]

    def _smooth_jacobian(self, x: Tensor, value: Tensor) -> Jacobian:
        M = self.problem.M if isinstance(self.problem, Complementarity) else None
        traced = self._traced(self.problem.traced_field, x, self.is_gradient) if M is None else of_matrix(M, self.space)
        found = self._differenced(self, x, value) if traced is None else self._without_fixed(traced)
        found = replace(found, matrix=cache(found.matrix), is_full=self._was_full).simplified(self.bounds.pattern())
        self.diagonal, self._was_full = found.diagonal if self.is_affine else None, found.is_full
        return found

    def _differenced(self, values: Map, x: Tensor, value: Tensor) -> Jacobian:
        return self._without_fixed(jacobian.differenced(values, x, value, self.bounds, self.space.data_eps))

    def bifunction_hessian(self, x: Tensor) -> Jacobian | None:
        """Of an equilibrium's f(x, ·) at x, where it can be had."""
        problem = self.problem
        if not isinstance(problem, Equilibrium):
            return None

        def slope(z: Tensor) -> Tensor:
            return torch.autograd.grad(autodiff.trace(problem.f, _like(x, z), z.clone()), z, create_graph=True)[0]

        found = self._traced(slope, x, symmetric=True)
        return found and self._without_fixed(found)

    def leaves_domain(self, x: Tensor, z: Tensor, ends: tuple[Sample, Sample] | None = None) -> bool:
        """Whether a pole lies between x and z. `ends` are the samples at the two, if they are at hand."""
        if self.is_affine:
            return False

        def sample(t: float) -> Sample:
            value, objective = self.evaluate(self.bounds.clip(x.lerp(z, t)))
            return Sample(t, (value @ (z - x)).item(), objective)

        left, right = ends or (sample(0), sample(1))
        noise = _VALUE_NOISE * abs(left.value or 0.0)
        return self._poles.lies_between(x, z) or crosses_pole(sample, left, right, noise)

    def matches_values(self, x: Tensor, length: float) -> bool:
        """Whether f rises by something between what its slopes at the two ends of a short step predict.

        A mismatch counts only if it shows on both sides of x, which a pole or a bump on one side does not explain.
        """
        if self.is_smooth or not self.is_gradient:
            return True
        (value, before), direction = self.evaluate(x), length * self.bounds.pattern()

        def fits(step: float) -> bool:
            move = self.bounds.short_of(x, step * direction) - x
            at_end, after = self.evaluate(x + move)
            low, high = sorted(((value @ move).item(), (at_end @ move).item()))
            if not (math.isfinite(low + high) and move.any()):
                return True
            terms = value.abs() @ x.abs() + (at_end - value).abs().max() / move.abs().max() * (x @ x)
            noise = max(_VALUE_NOISE, autodiff.ERROR_GROWTH * self.space.eps) * (abs(before or 0.0) + terms.item())
            ends = Sample(0, low - _MATCH_ROOM * abs(low), before), Sample(1, high + _MATCH_ROOM * abs(high), after)
            return concavity(*ends, noise) <= 0

        return all(fits(step) or fits(-step) for step in _MATCH_STEPS)

    def _traced(self, function: Map, x: Tensor, symmetric: bool) -> Jacobian | None:
        def trace(point: Tensor) -> tuple[Tensor, Tensor]:
            with autodiff.recording(point) as leaf:
                return function(leaf), leaf

        with contextlib.suppress(RuntimeError, TypeError):  # autograd cannot follow every function twice
            output, leaf = self.space.call(trace, x)
            if output.requires_grad or self.is_affine:
                found = jacobian.traced(output, leaf, symmetric)
                found.product(x)
                return found if symmetric else with_aggregates(found, output, leaf, self.problem, self.space)
        return None

    def _without_fixed(self, found: Jacobian) -> Jacobian:
        fixed = self._fixed
        if fixed is None:
            return found
        return Jacobian(
            lambda vector: found.product(vector.masked_fill(fixed, 0.0)).masked_fill(fixed, 0.0),
            lambda: found.matrix().masked_fill(fixed | fixed[:, None], 0.0),
            found.noise,
            found.exact and found.exact.without(to_host(fixed)),
        )

    def _excuse(self, error: Exception) -> None:
        if not is_outside(error):
            raise error
        self.last_error = error


class QuadraticField(Field):
    """`offset + H(x - origin)`, known exactly. `shift` is what H's diagonal got for the rounding of a saved P."""

    def __init__(self, problem: NearestPoint | QuadraticProgram, space: Space, bounds: Bounds) -> None:
        super().__init__(problem, space, bounds)
        self.is_gradient = self.is_affine = self.is_smooth = True
        zeros = torch.zeros_like(bounds.floor)
        if isinstance(problem, NearestPoint):
            self.origin, self.offset, self.constant = space.flat(problem.point), zeros, 0.0
            self.H, self.shift, self.is_convex = Curvature(flat_host(zeros + 1)), 0.0, True
        else:
            self.origin, self.offset = zeros, problem.sign * space.flat(problem.q)
            self.constant = problem.sign * problem.constant
            self.H, self.shift, self.is_convex = hessian_of(problem)
        if self.H.is_diagonal:
            self.diagonal = space.flat(self.H.diagonal)
        elif isinstance(problem, QuadraticProgram):
            self._matrix, self._sign = problem.P.to(zeros), problem.sign

    def evaluate(self, x: Tensor) -> tuple[Tensor, float]:
        move = x - self.origin
        value = self.offset + self.times(move)
        return value, ((value + self.offset) @ move).item() / 2 + self.constant

    def level(self, x: Tensor, z: Tensor) -> float:
        return self.evaluate(z)[1]

    def jacobian(self, x: Tensor, value: Tensor, values: Map | None = None) -> Jacobian:
        return Jacobian(self.times, lambda: self.space.flat(self.H.to_dense()).reshape(len(x), -1), 0.0)

    def curvature(self, x: Tensor, value: Tensor, takes_factor: bool, values: Map | None = None) -> Curvature:
        return self.H

    def times(self, vector: Tensor) -> Tensor:
        if self.diagonal is not None:
            return self.diagonal * vector
        if vector.is_cpu and self._matrix.layout != torch.strided:  # SciPy's sparse product is the faster
            return self.space.flat(self.H @ flat_host(vector))
        return self._sign * (self._matrix @ vector) + self.shift * vector


def field_of(problem: Problem, space: Space, bounds: Bounds) -> Field:
    # A subclass with a field of its own is not what its base class says.
    is_known = type(problem).field in (QuadraticProgram.field, NearestPoint.field)
    if is_known and isinstance(problem, QuadraticProgram | NearestPoint):
        return QuadraticField(problem, space, bounds)
    return Field(problem, space, bounds)


def _like(x: Tensor, z: Tensor) -> Tensor:
    return x.reshape(z.shape).to(z.dtype, copy=True)
