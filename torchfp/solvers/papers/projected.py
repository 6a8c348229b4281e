"""The exact projection on a problem's feasible set, and the base of the methods that need it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchfp.distributed.sharded import Sharded
from torchfp.operators.base import Operator
from torchfp.operators.pieces import Piece, units_of
from torchfp.operators.rows import RowBlock
from torchfp.operators.sets import ConvexSet
from torchfp.problems.base import Problem
from torchfp.problems.quadratic import NearestPoint
from torchfp.solvers.active_cuts import ActiveCuts
from torchfp.solvers.base import Verdict
from torchfp.solvers.loop import solve
from torchfp.solvers.papers.base import Iterate, PaperMethod
from torchfp.solvers.result import Result, Status
from torchfp.structure.space import runs_user_code
from torchfp.utils.devices import HOST, has_float64

# What is asked of the default solver, and what is still accepted where rounding stalls it.
_TOLERANCES = {torch.float64: (1e-12, 1e-7), torch.float32: (1e-6, 1e-3)}


class _ProjectionFailed(Exception):
    pass


def _can_move(unit: Operator) -> bool:
    """Whether an operator can be copied to the host. Users' functions, parts and other ranks are tied to x's device."""
    return not (isinstance(unit, Piece | Sharded) or runs_user_code(unit))


class ExactProjection:
    """The projection on the feasible set: in closed form for one simple set or row, and else by a warm ActiveCuts."""

    def __init__(self, problem: Problem, latest: Result | None) -> None:
        self.constraints, self.latest = problem.constraints, latest
        self.units = list(units_of(problem.operator))

    def __call__(self, point: Tensor) -> Tensor:
        if not self.units:
            return point
        only = self.units[0] if len(self.units) == 1 else None
        if isinstance(only, ConvexSet) or (isinstance(only, RowBlock) and only.count <= 1):
            return only(point)
        if isinstance(only, Piece) and only.is_projection:
            return only(point)
        if not point.isfinite().all():
            raise FloatingPointError("the point to project is not finite")
        asked, accepted = _TOLERANCES[point.dtype]
        problem = NearestPoint(point, self.constraints)
        if not has_float64(point.device) and all(map(_can_move, self.units)):  # the default solver needs it
            problem = problem.on_device(HOST)
        start = self.latest.x if self.latest else problem.point
        self.latest = result = solve(problem, start, solver=ActiveCuts(), tol=asked, warm_start=self.latest)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        close = result.optimality is not None and result.optimality <= accepted >= result.violation
        if result.status == Status.INFEASIBLE or not (result.status == Status.SOLVED or close):
            raise _ProjectionFailed
        return result.x.to(point.device)


@dataclass(frozen=True)
class ProjectedState(Iterate):
    step_size: float
    _: KW_ONLY
    projection: Any = field(default=None, repr=False, metadata={"checkpoint": False})  # the `Result` of the last one
    failed: bool = field(default=False, metadata={"checkpoint": False})


@dataclass(frozen=True)
class ProjectedMethod(PaperMethod[ProjectedState]):
    """A method that projects exactly. A subclass defines `update`, which gives the next x and step size."""

    def init(self, problem: Problem, x0: Tensor) -> ProjectedState:
        self.check(problem, x0)
        return ProjectedState(x0, x0, self.value("step", 1))

    def step(self, problem: Problem, state: ProjectedState, k: int) -> ProjectedState:
        project = ExactProjection(problem, state.projection)
        try:
            x, step_size = self.update(problem, state, k, project)
        except _ProjectionFailed:
            return replace(state, projection=project.latest, failed=True)
        return ProjectedState(x, state.x, step_size, projection=project.latest)

    def update(self, problem: Problem, state: ProjectedState, k: int, project: ExactProjection) -> tuple[Tensor, float]:
        raise NotImplementedError

    def verdict(self, problem: Problem, state: ProjectedState, step: float, tol: float) -> Verdict | None:
        if not state.failed:
            return super().verdict(problem, state, step, tol)
        inner = state.projection
        if inner.status == Status.INFEASIBLE:
            return Verdict(Status.INFEASIBLE, inner.message)
        status = Status.DIVERGED if inner.status == Status.DIVERGED else Status.STALLED
        return Verdict(status, f"A projection on the constraints ended as {inner.status}: {inner.message}")

    def report(self, problem: Problem, state: ProjectedState) -> dict[str, Any]:
        return {"certificate": state.projection.certificate} if state.failed else super().report(problem, state)
