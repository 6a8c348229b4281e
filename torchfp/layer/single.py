"""One problem of any kind: `solve` finds its answer, and the KKT conditions give the derivative."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchfp.evidence.tolerances import Tolerances, norm_inf
from torchfp.inputs.tensors import Data, norm
from torchfp.inputs.variables import Variables
from torchfp.layer.adjoint import Derivative
from torchfp.layer.conditions import FieldFunction, KktConditions, NoDerivative
from torchfp.layer.errors import SolutionError
from torchfp.layer.implicit import new_graph, refusing, surroundings
from torchfp.layer.matrices import DENSE
from torchfp.layer.terms import ConstraintTerms, matrix_product
from torchfp.operators.views import View
from torchfp.problems import AffineEquilibrium, CommonSolution, Equilibrium, Minimize, NearestPoint, Problem
from torchfp.problems.deviations import JointCosts
from torchfp.problems.game import Game
from torchfp.problems.quadratic import QuadraticProgram, require_curvature
from torchfp.solvers import Result, Status, solve
from torchfp.solvers.ranks import team_of
from torchfp.solvers.verify import verify
from torchfp.structure.reading import SHORTEST_LENGTH
from torchfp.structure.space import Space
from torchfp.trace import autodiff
from torchfp.trace.cache import cached
from torchfp.trace.operations import Degree

NOT_VERIFIED = (
    "the point at which autograd's derivatives meet the KKT conditions is no solution. A part of a function may be "
    "hidden from autograd, by .detach(), .item() or NumPy"
)


@autodiff.without_autocast()
@new_graph()
def single_solution(problem: Problem, x0: Data, tol: float, options: dict[str, Any]) -> Any:
    if isinstance(problem, Problem) and team_of(problem) is not None:
        raise ValueError(
            "solution() cannot differentiate a sharded problem, since each rank holds only its share of the "
            "constraints. Use solve() for the answer, or state the problem without Sharded"
        )
    if isinstance(problem, QuadraticProgram) and surroundings.get() is not None:  # its constructor could not see P
        require_curvature(problem.P, problem.maximize)
    result = solve(problem, x0, tol=tol, **options)
    if result.status != Status.SOLVED:
        raise SolutionError(f"the problem has no verified solution ({result.status}). {result.message}", result)
    variables = problem.variables or Variables.for_point(result.x, "x")
    like = variables.pack(result.x, "x") if variables else result.x
    wants_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad(), cached():
        x = _SingleAnswer(problem, result, like.clone(), variables, tol).refined(wants_graph)
    x = x.reshape(like.shape).to(like.dtype)
    return variables.unpack(x) if variables else x


class _SingleAnswer:
    def __init__(self, problem: Problem, result: Result, like: Tensor, variables: Variables | None, tol: float) -> None:
        self.stated, self.variables, self.tol, self.space = problem, variables, tol, Space(like)
        problem = problem.on_device(like.device)
        self.problem = problem.inequality if isinstance(problem, CommonSolution) else problem
        self.x, view = self.space.flat(like), View.whole(like, variables)
        known = result if result.multipliers is not None else verify(self.problem, result.x, tol=tol)
        self.multipliers = known.multipliers or []
        self.tolerance = Tolerances(self.x, tol).tolerance
        size = max(norm_inf(self.x), SHORTEST_LENGTH)
        self.terms = ConstraintTerms(view, self.x, size, tol, self.problem.constraints, self.multipliers)

    def refined(self, wants_graph: bool) -> Tensor:
        conditions = KktConditions(self._field(), terms := self.terms, self.tolerance, "the solution")
        try:
            wants_graph &= conditions.is_learned
        except (RuntimeError, TypeError) as error:
            if not wants_graph:
                return self.x
            raise TypeError(
                f"solution() needs functions that autograd can follow, but they raised: {error}. "
                "Write them in torch, or use solve() for the answer alone"
            ) from error
        if not wants_graph and len(conditions.start.residuals) > 2 * DENSE:
            return self.x  # Newton's steps could cost more than the solver did
        potential = conditions.potential
        try:
            for own in terms.unknown:
                if own.has_multiplier and (own.is_black_box or own.tensors):
                    raise conditions.refusal(f"x {own.complaint}")
            found = Derivative(conditions, wants_graph)
            # Where nothing is hidden from the conditions, they show any point near the start to be a solution.
            is_hidden = terms.has_black_box or (potential and not potential.formula.is_exact)
            if norm(found.x - self.x) > (self.tolerance if is_hidden else terms.reach) and not self._is_solved(found.x):
                raise conditions.refusal(NOT_VERIFIED)
        except NoDerivative as reason:
            return refusing(self.x, conditions.sources, str(reason)) if wants_graph else self.x
        return found.attached(found.x, found.pull_back) if wants_graph else found.x

    def _is_solved(self, x: Tensor) -> bool:
        point = self.space.shaped(x)
        return verify(
            self.stated, self.variables.unpack(point) if self.variables else point, self.multipliers, self.tol
        ).is_solved

    def _field(self) -> FieldFunction:
        problem, kind = self.problem.posed((), self.variables), type(self.problem)
        data = {name: each.to(self.x.device) for name, each in {**problem.data(), **problem.learned}.items()}
        if kind.field is NearestPoint.field:
            return FieldFunction(lambda x: x - data["point"].flatten())
        if kind.field is QuadraticProgram.field and isinstance(problem, QuadraticProgram):
            P, sign = _symmetric_product(data["P"]), problem.sign
            return FieldFunction(lambda x: sign * (P(x) + data["q"].flatten()))
        if kind.field is AffineEquilibrium.field:
            A, B = matrix_product(data["A"]), matrix_product(data["B"])
            return FieldFunction(lambda x: A(x) + B(x) + data["q"])
        if isinstance(problem, Minimize) and problem.is_differentiated:
            return FieldFunction(problem.f, arity=1)
        is_smooth = False
        if kind.field is Equilibrium.field and isinstance(problem, Equilibrium) and problem.subgradient is None:
            # The field of a smooth game is cheaper than its bifunction, which is needed only to read kinks.
            players = problem.players if isinstance(problem, Game) else None
            plan = players.plan(self.space.shaped(self.x)) if isinstance(players, JointCosts) else None
            if not (is_smooth := plan is not None and plan.recorded.outputs[-1].degree < Degree.ROUGH):
                return FieldFunction(problem.f, arity=2)
        return FieldFunction(lambda x: self.space.apply(problem.traced_field, x).double().flatten(), 0, is_smooth)


def _symmetric_product(P: Tensor) -> autodiff.Function:
    """The objective sees only the symmetric part, so the gradient in P is symmetric."""
    if P.ndim < 2:
        return lambda x: P * x
    if not P.requires_grad:
        return matrix_product(P)
    one, other = matrix_product(P), matrix_product(P, transposed=True)
    return lambda x: (one(x) + other(x)) / 2
