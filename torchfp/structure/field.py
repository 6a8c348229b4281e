"""A problem's field and objective on flat float64 vectors, with their domain and derivatives."""

from __future__ import annotations

import contextlib
import math
import weakref
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.canon.formula import Formula
from torchfp.canon.hessian import Hessian
from torchfp.inputs.tensors import as_matrix, flat_host, to_host
from torchfp.problems import (
    AffineEquilibrium,
    Complementarity,
    Equilibrium,
    Game,
    Minimize,
    NearestPoint,
    Problem,
    QuadraticProgram,
)
from torchfp.structure import jacobian
from torchfp.structure.aggregates import has_aggregates, with_aggregates
from torchfp.structure.bounds import Bounds
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT, Curvature, curvature_of
from torchfp.structure.domain import Sample, concavity, crosses_pole, is_outside
from torchfp.structure.jacobian import Jacobian, Map
from torchfp.structure.matrices import of_curvature, of_matrix
from torchfp.structure.quadratic import hessian_of
from torchfp.structure.space import Space
from torchfp.trace import autodiff
from torchfp.trace.cache import once
from torchfp.trace.graph import Graph
from torchfp.trace.matrices import FillsIn, Matrices
from torchfp.trace.operations import Degree
from torchfp.trace.poles import PoleWatch
from torchfp.utils.latest import Latest

MISMATCH = (
    "f does not change as its gradient says. A part of f may be hidden from autograd (by .detach(), .item(), NumPy, "
    "torch.tensor([...]) or vector_to_parameters; for a module use torch.func.functional_call), or gradient= is wrong"
)
_VALUE_NOISE = 1e-6  # generous, since f may cancel large terms or compute in float32 inside
_MATCH_STEPS = (1e-2, 1e-4)  # of x's length: a mismatch shows at one unless f is curved on both scales
_MATCH_ROOM = 0.1  # of a slope, for a function that is neither convex nor concave along the step


class Field:
    """The F of the variational inequality ⟨F(x), z - x⟩ >= 0 that a problem states. It is NaN outside its domain.

    `potential` is the objective or bifunction of which autograd makes F, if any. `formula` is what is evaluated: the
    objective, or else F itself.
    """

    diagonal: Tensor | None = None  # the Jacobian, if it is known to be this constant diagonal
    is_affine = False  # proved from the graph
    is_constant = False  # proved from the graph: the objective is linear
    shift = 0.0  # what the diagonal of a rounded P lacks to be semidefinite
    is_smooth = False  # proved from the graph, so that autograd's derivatives are the true ones

    def __init__(self, problem: Problem, space: Space, bounds: Bounds, x: Tensor) -> None:
        self.problem, self.space, self.bounds = problem, space, bounds
        self.is_gradient = isinstance(problem, Minimize)
        self.last_error: BaseException | None = None  # the latest exception that meant "outside"
        self.potential = potential_of(problem, space, bounds, x)
        self.formula = formula_of(problem, space, bounds, x)
        self._replay = self.formula if self.formula and self.formula.is_exact else None
        if self._replay:
            self.is_affine = self._replay.degree <= (Degree.QUADRATIC if self.is_gradient else Degree.AFFINE)
            self.is_smooth = self._replay.degree <= Degree.SMOOTH
            self.is_constant = self.is_gradient and self._replay.degree == Degree.AFFINE
        own = weakref.proxy(self)  # a cycle would keep all the data until the next collection
        self._poles = self._replay.poles(own) if self._replay else PoleWatch(own)
        is_fixed = bounds.floor == bounds.ceiling
        self._fixed = is_fixed if bounds.exist and is_fixed.any() else None
        self._was_full = False
        # The solver and the verifier ask at the same points, and a replay gives the same answers.
        self._values = Latest[tuple[Tensor, float | None]]()
        self._jacobians = Latest[Jacobian]()
        self._on_host: tuple[weakref.ref[Jacobian], Curvature | None] | None = None

    @cached_property
    def _hessian(self) -> Hessian | None:
        graph = self._replay.graph if self._replay and self.is_gradient else None
        return Hessian(graph, self.space) if graph and graph.outputs[-1].numel == 1 else None

    def __call__(self, x: Tensor) -> Tensor:
        return self.evaluate(x)[0]

    def evaluate(self, x: Tensor) -> tuple[Tensor, float | None]:
        """F(x), and the objective if there is one. F is NaN where the objective is, as beyond a logarithm's domain."""
        value, objective = self._values.at(x, self._evaluate) if self._replay else self._evaluate(x)
        return value.clone() if self._replay else value, objective

    def _evaluate(self, x: Tensor) -> tuple[Tensor, float | None]:
        try:
            value, level = self._with_level(x)
        except Exception as error:
            self._note_domain_error(error)
            return x * math.nan, math.nan
        if self._fixed is not None:  # a fixed variable may sit where the slope is infinite
            value = value.masked_fill(self._fixed & ~value.isfinite(), 0.0)
        is_inside = level is None or math.isfinite(level)
        return value if is_inside else value * math.nan, level if self.is_gradient else None

    def _with_level(self, x: Tensor) -> tuple[Tensor, float | None]:
        problem, space = self.problem, self.space
        if not isinstance(problem, Minimize):
            return space.flat(self._replay(x) if self._replay else space.call(problem.field, x)), self.level(x, x)
        if self._replay:
            with autodiff.recording(x) as leaf:
                level = self._replay(leaf)
                return autodiff.gradient(level, leaf, "f", "pass gradient="), level.item()
        value, objective = space.call(problem.field_and_objective, x)
        return space.flat(value), objective

    def level(self, x: Tensor, z: Tensor) -> float | None:
        """What a solution x minimises over z: the objective, or a bifunction's f(x, z). None if there is neither."""
        problem, space = self.problem, self.space
        try:
            if self.potential and self.potential.is_exact:
                return (self.potential(z) if self.is_gradient else self.potential(x, z)).sum().item()
            if not isinstance(problem, Equilibrium):
                return space.call(problem.objective, z) if self.is_gradient else None
            return space.call(lambda z: torch.as_tensor(problem.f(_like(x, z), z.clone())).sum().item(), z)
        except Exception as error:
            self._note_domain_error(error)
            return math.nan

    def jacobian(self, x: Tensor, value: Tensor, values: Map | None = None) -> Jacobian:
        """The Jacobian at x, where F is `value`: autograd's, or finite differences if that fails or is contradicted.

        `values` replaces F in the differences.
        """
        if self.is_smooth:
            return self._jacobians.at(x, lambda x: self._smooth_jacobian(x, value), self.is_affine)
        traced, values = self._derivative(x), values or self
        found = traced and self._without_fixed(traced)
        if found is None or jacobian.is_contradicted(found, values, x, value, self.bounds, self.space.eps):
            return self._differenced(values, x, value)
        return found

    def curvature(self, x: Tensor, value: Tensor, takes_factor: bool, values: Map | None = None) -> Curvature | None:
        """The Jacobian on the host in its cheapest form, or None if not finite. It may keep a factor if so asked."""
        found = self.jacobian(x, value, values)
        if self._on_host is None or self._on_host[0]() is not found:
            self._on_host = weakref.ref(found), curvature_of(found, self.space, self.is_gradient)
        H = self._on_host[1]
        is_kept = (takes_factor and self.bounds.mirror is None) or self.space.size > DENSE_JACOBIAN_LIMIT
        return H if H is None or is_kept else H.multiplied_out

    def _smooth_jacobian(self, x: Tensor, value: Tensor) -> Jacobian:
        traced = self._derivative(x)
        found = self._differenced(self, x, value) if traced is None else self._without_fixed(traced)
        found = replace(found, matrix=cache(found.matrix), is_full=self._was_full or found.is_full)
        found = found.simplified(self.bounds.pattern())
        self.diagonal = found.diagonal if self.is_affine else None
        self._was_full = found.is_full
        return found

    def _derivative(self, x: Tensor) -> Jacobian | None:
        """The Jacobian from the problem's matrix or its graph where those show it, and else by autograd."""
        problem, replay = self.problem, self._replay
        if isinstance(problem, Complementarity) and problem.M is not None:
            return of_matrix(problem.M, self.space)
        if (M := self._matrix_of_field()) is not None:
            return of_matrix(M, self.space)
        if self._hessian and self._hessian.is_explicit:
            with contextlib.suppress(RuntimeError), np.errstate(all="ignore"):
                return of_curvature(self._hessian.curvature(x), self.space)
        if replay is None:
            return self._traced(partial(self.space.apply, problem.traced_field), x, self.is_gradient)
        return self._traced(
            partial(_gradient, replay) if self.is_gradient else lambda x: replay(x).flatten(), x, self.is_gradient
        )

    def _matrix_of_field(self) -> Tensor | None:
        """The matrix of an affine field, unless it would fill in or is better kept as a product of thin matrices."""
        graph = self._replay.graph if self._replay and self.is_affine and not self.is_gradient else None
        if graph is None or has_aggregates(graph, self.space.size):
            return None
        with contextlib.suppress(FillsIn):
            return as_matrix(Matrices({graph.inputs[0]: 0}).of(graph.outputs[-1], self.space.size), "the field")
        return None

    def _differenced(self, values: Map, x: Tensor, value: Tensor) -> Jacobian:
        return self._without_fixed(jacobian.differenced(values, x, value, self.bounds, self.space.data_eps))

    def bifunction_hessian(self, x: Tensor) -> Jacobian | None:
        """The Hessian of an equilibrium's f(x, ·) at x, or None if autograd cannot give it."""
        problem = self.problem
        if not isinstance(problem, Equilibrium):
            return None

        potential = self.potential or Formula.of(problem.f, self.space, self.bounds, x, arity=2)
        found = self._traced(partial(_gradient, partial(potential, x)), x, symmetric=True)
        return found and self._without_fixed(found)

    def leaves_domain(self, x: Tensor, z: Tensor, ends: tuple[Sample, Sample] | None = None) -> bool:
        """Whether a pole lies between x and z. `ends` are the samples at the two, if they are at hand."""
        if self.is_affine:
            return False
        if self._replay and not self._replay.may_hide_poles:
            return self._poles.lies_between(x, z)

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
        with contextlib.suppress(Exception):  # a function that has a value may still refuse a tensor with a graph
            with autodiff.recording(x) as leaf:
                output = function(leaf)
            if output.requires_grad or self.is_affine:
                found = jacobian.traced(output, leaf, symmetric)
                found.product(x)
                if symmetric or not output.requires_grad:
                    return found
                return with_aggregates(found, partial(self._graph_at, x), x, self.problem, self.space)
        return None

    def _graph_at(self, x: Tensor) -> Graph | None:
        """The graph of the field. A black box is traced anew, since it may take another path at each x."""
        if self._replay or not self.formula:
            return self._replay.graph if self._replay else None
        return Formula(self.problem.field, self.space, self.bounds, [x], is_differentiated=False).graph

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

    def _note_domain_error(self, error: Exception) -> None:
        if not is_outside(error):
            raise error
        self.last_error = error


class QuadraticField(Field):
    """The gradient `offset + H(x - origin)` of a `QuadraticProgram` or a `NearestPoint`."""

    def __init__(self, problem: NearestPoint | QuadraticProgram, space: Space, bounds: Bounds, x: Tensor) -> None:
        super().__init__(problem, space, bounds, x)
        self.is_gradient = self.is_affine = self.is_smooth = True
        zeros = torch.zeros_like(bounds.floor)
        if isinstance(problem, NearestPoint):
            self.origin, self.offset, self.constant = space.flat(problem.point), zeros, 0.0
            self.H = Curvature(flat_host(zeros + 1))
            self.shift = 0.0
            self.is_convex = True
            self.is_proved = True
        else:
            self.origin, self.offset = zeros, problem.sign * space.flat(problem.q)
            self.constant = problem.sign * problem.constant
            self.H, self.shift, self.is_convex, self.is_proved = hessian_of(problem)
        if self.H.is_diagonal:
            self.diagonal, self.is_constant = space.flat(self.H.diagonal), not self.H.diagonal.any()
        elif isinstance(problem, QuadraticProgram):
            self._matrix, self._sign = problem.P.to(zeros), problem.sign

    def evaluate(self, x: Tensor) -> tuple[Tensor, float]:
        move = x - self.origin
        value = self.offset + self.matvec(move)
        return value, ((value + self.offset) @ move).item() / 2 + self.constant

    def level(self, x: Tensor, z: Tensor) -> float:
        return self.evaluate(z)[1]

    def jacobian(self, x: Tensor, value: Tensor, values: Map | None = None) -> Jacobian:
        return Jacobian(self.matvec, lambda: self.space.flat(self.H.to_dense()).reshape(len(x), -1), 0.0)

    def curvature(self, x: Tensor, value: Tensor, takes_factor: bool, values: Map | None = None) -> Curvature:
        return self.H

    def matvec(self, vector: Tensor) -> Tensor:
        if self.diagonal is not None:
            return self.diagonal * vector
        if vector.is_cpu and self._matrix.layout != torch.strided:  # SciPy's sparse product is the faster
            return self.space.flat(self.H @ flat_host(vector))
        return self._sign * (self._matrix @ vector)


def field_of(problem: Problem, space: Space, bounds: Bounds, x: Tensor) -> Field:
    """The problem's `Field`, which a solve makes only once."""
    kind: Any = QuadraticField if _is_quadratic(problem) else Field
    return once(problem, ("field", space.shape, space.dtype), partial(kind, problem, space, bounds, x))


def potential_of(problem: Problem, space: Space, bounds: Bounds, x: Tensor) -> Formula | None:
    """The objective or the bifunction, if autograd makes the field of it."""
    if isinstance(problem, Minimize):
        return Formula.of(problem.f, space, bounds, x) if problem.is_differentiated else None
    is_plain = type(problem).field is Equilibrium.field and not isinstance(problem, AffineEquilibrium)
    if is_plain and isinstance(problem, Equilibrium) and problem.subgradient is None and _is_short(problem, space):
        return Formula.of(problem.f, space, bounds, x, arity=2)
    return None


def formula_of(problem: Problem, space: Space, bounds: Bounds, x: Tensor) -> Formula | None:
    """The formula that gives the field: an objective, or else the field itself. None if there is nothing to trace."""
    if isinstance(problem, Minimize):
        return potential_of(problem, space, bounds, x)
    if problem.seeks_feasibility or _is_quadratic(problem) or not _is_short(problem, space):
        return None
    return Formula.of(problem.field, space, bounds, x, is_differentiated=False)


def _is_quadratic(problem: Problem) -> bool:
    """Whether the field is that of a `QuadraticProgram` or a `NearestPoint`, and not a subclass's own."""
    return type(problem).field in (QuadraticProgram.field, NearestPoint.field)


def _is_short(problem: Problem, space: Space) -> bool:
    """Whether the field can be traced. The graph of one call of the costs for each of many players would fill the
    memory.
    """
    return not isinstance(problem, Game) or problem.players.is_short(space.size)


def _gradient(function: Map, x: Tensor) -> Tensor:
    return torch.autograd.grad(function(x), x, create_graph=True)[0]


def _like(x: Tensor, z: Tensor) -> Tensor:
    return x.reshape(z.shape).to(z.dtype, copy=True)
