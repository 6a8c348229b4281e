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
        x = _refined(problem, result, View.whole(like.clone(), variables), tol, wants_graph)
    x = x.reshape_as(like).to(like.dtype)
    return variables.unpack(x) if variables else x


def _refined(stated: Problem, result: Result, view: View, tol: float, wants_graph: bool) -> Tensor:
    """The flat x that meets the KKT conditions to rounding, or else the solver's, which refuses a derivative."""
    x, problem = view.like.double().flatten(), stated.on_device(view.like.device)
    problem = problem.inequality if isinstance(problem, CommonSolution) else problem
    multipliers = (result if result.multipliers is not None else verify(problem, result.x, tol=tol)).multipliers or []
    terms = ConstraintTerms(view, x, max(norm_inf(x), SHORTEST_LENGTH), tol, problem.constraints, multipliers)
    field = _field_of(problem.posed((), view.variables), terms.space, x)
    conditions = KktConditions(field, terms, Tolerances(x, tol).tolerance, "the solution")
    try:
        wants_graph &= conditions.is_learned
    except (RuntimeError, TypeError) as error:
        if not wants_graph:
            return x
        raise TypeError(
            f"solution() needs functions that autograd can follow, but they raised: {error}. "
            "Write them in torch, or use solve() for the answer alone"
        ) from error
    if not wants_graph and len(conditions.start.residuals) > 2 * DENSE:
        return x  # Newton's steps could cost more than the solver did
    try:
        for own in terms.unknown:
            if own.has_multiplier and (own.is_black_box or own.tensors):
                raise conditions.refusal(f"x {own.complaint}")
        found = Derivative(conditions, wants_graph)
        # Where nothing is hidden from the conditions, they show any point near the start to be a solution.
        is_hidden = terms.has_black_box or (conditions.potential and not conditions.potential.formula.is_exact)
        if norm(found.x - x) > (conditions.reach if is_hidden else terms.reach):
            point = terms.space.shaped(found.x)
            if not verify(
                stated, view.variables.unpack(point) if view.variables else point, multipliers, tol
            ).is_solved:
                raise conditions.refusal(NOT_VERIFIED)
    except NoDerivative as reason:
        return refusing(x, conditions.sources, str(reason)) if wants_graph else x
    return found.attached(found.x, found.pull_back) if wants_graph else found.x


def _field_of(problem: Any, space: Space, x: Tensor) -> FieldFunction:
    """The field, with a graph to the problem's tensors."""
    field = type(problem).field
    data = {name: each.to(x.device) for name, each in (problem.data() | problem.learned).items()}
    if field is NearestPoint.field:
        return FieldFunction(lambda x: x - data["point"].flatten())
    if field is QuadraticProgram.field:
        P = data["P"]
        if P.requires_grad:  # the objective sees only the symmetric part, so the gradient in P is symmetric
            P = P if P.layout == torch.strided else P.to_sparse_coo()
            P = (P + P.t()) / 2
        product = P.mul if P.ndim < 2 else matrix_product(P)
        return FieldFunction(lambda x: problem.sign * (product(x) + data["q"].flatten()))
    if field is AffineEquilibrium.field:
        A, B = matrix_product(data["A"]), matrix_product(data["B"])
        return FieldFunction(lambda x: A(x) + B(x) + data["q"])
    if isinstance(problem, Minimize) and problem.is_differentiated:
        return FieldFunction(problem.f, arity=1)
    is_smooth = False
    if field is Equilibrium.field and problem.subgradient is None:
        # The field of a smooth game is cheaper than its bifunction, which is needed only to read kinks.
        players = getattr(problem, "players", None)
        plan = players.plan(space.shaped(x)) if isinstance(players, JointCosts) else None
        if not (is_smooth := plan is not None and plan.recorded.outputs[-1].degree < Degree.ROUGH):
            return FieldFunction(problem.f, arity=2)
    return FieldFunction(lambda x: space.apply(problem.traced_field, x).double().flatten(), 0, is_smooth)
