"""The class that CVXPY calls."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.atoms import QuadForm, quad_over_lin
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from torchfp import __version__
from torchfp.cvxpy.program import Program, Rows
from torchfp.cvxpy.semidefinite import nearest_semidefinite
from torchfp.cvxpy.solving import Answer, Attempt
from torchfp.inputs.tensors import require_number

OPTIONS = ("tol", "max_iter", "time_limit")
_CVXPYS_OWN = ("use_quad_obj",)  # it passes this on to every solver


class TorchFP(QpSolver):
    """Solves CVXPY's linear and quadratic programs: `problem.solve(solver=TorchFP(), tol=1e-8)`.

    `tol`, `max_iter` and `time_limit` are as in `torchfp.solve`. `problem.solver_stats.extra_stats` is its `Result`.
    """

    BOUNDED_VARIABLES = False  # until `can_solve` has seen the problem

    def __init__(self, **options: Any) -> None:
        if options:
            name = next(iter(options))
            raise TypeError(f"TorchFP takes no arguments; write problem.solve(solver=TorchFP(), {name}=...)")
        super().__init__()

    def __eq__(self, other: object) -> bool:
        """CVXPY compiles a problem again, and forgets its warm start, unless the solver equals the last one."""
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "TORCHFP"

    def import_solver(self) -> None:
        """Whoever has this class has imported torchfp."""

    def cite(self, data: Any) -> str:
        return f"@misc{{torchfp,\n  title = {{torchfp}},\n  note = {{Version {__version__}}}\n}}"

    def can_solve(self, problem_form: Any) -> bool:
        """True, or else a `SolverError` that says what is wrong, as CVXPY's own refusal would not."""
        if super().can_solve(problem_form):
            self.BOUNDED_VARIABLES = _has_only_own_bounds(getattr(problem_form, "_problem", None))
            return True
        cones = problem_form.cones(quad_obj=problem_form.has_quadratic_objective()) - set(self.SUPPORTED_CONSTRAINTS)
        needs = ", ".join(sorted(cone.__name__ for cone in cones))
        raise SolverError(
            "TorchFP solves linear and quadratic programs, but this problem "
            + (f"needs the cones {needs}; Clarabel takes those" if cones else "has integer variables")
        )

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> tuple[Answer, float, float]:
        """The answer, its objective without the constant, and the seconds that it took."""
        began, cache = time.perf_counter(), {} if solver_cache is None else solver_cache
        attempt, program = Attempt(verbose, **_options(solver_opts or {})), _program(data)
        earlier = cache.pop(self.name(), None)
        answer = attempt.answer(program, earlier if warm_start else None)
        if verbose:
            print(answer.message)
        if answer.status == settings.SOLVER_ERROR:  # CVXPY's own error would lose the reason
            raise SolverError(f"TorchFP found no answer that it can prove. {answer.message}")
        if answer.status in settings.SOLUTION_PRESENT:
            cache[self.name()] = answer.result
        return answer, np.nan if answer.x is None else program.objective(answer.x), time.perf_counter() - began

    def invert(self, solution: tuple[Answer, float, float], inverse_data: Any) -> Solution:
        answer, objective, seconds = solution
        iterations = answer.result.iterations if answer.result else 0
        stats = {settings.SOLVE_TIME: seconds, settings.NUM_ITERS: iterations, settings.EXTRA_STATS: answer.result}
        duals: dict[int, Any] = {}
        for values, kind in zip(answer.duals or (), (self.EQ_CONSTR, self.NEQ_CONSTR), strict=False):
            duals |= get_dual_values(values, extract_dual_value, inverse_data[kind])
        if answer.status not in settings.SOLUTION_PRESENT:
            return failure_solution(answer.status, stats, duals)
        value = objective + inverse_data[settings.OFFSET]
        return Solution(answer.status, value, {inverse_data[self.VAR_ID]: answer.x}, duals, stats)


def _has_only_own_bounds(problem: Any) -> bool:
    """Whether CVXPY would infer no bounds for variables that stand for atoms, so that the solver may take bounds.

    Version 1.9 infers wrong ones wherever an `A @ x` is scaled, which changes the problem. As rows, bounds lose
    nothing.
    """
    return problem is not None and all(issubclass(atom, AffAtom | QuadForm | quad_over_lin) for atom in problem.atoms())


def _options(given: dict[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in given if name not in (*OPTIONS, *_CVXPYS_OWN)]:
        raise TypeError(f"TorchFP has no option {unknown[0]!r}; it has {', '.join(OPTIONS)}")
    if "tol" in given:
        require_number(given["tol"], "tol")
    return {name: given[name] for name in OPTIONS if name in given}


def _program(data: dict[str, Any]) -> Program:
    P, q, lower, upper = (data[key] for key in (settings.P, settings.Q, settings.LOWER_BOUNDS, settings.UPPER_BOUNDS))
    return Program(
        nearest_semidefinite(_by_row((P + P.T) / 2)),
        q,
        Rows(_by_row(data[settings.A]), data[settings.B]),
        Rows(_by_row(data[settings.F]), data[settings.G]),
        np.full(len(q), -np.inf) if lower is None else np.asarray(lower, dtype=float),
        np.full(len(q), np.inf) if upper is None else np.asarray(upper, dtype=float),
    )


def _by_row(matrix: Any) -> sp.csr_array:
    rows = sp.csr_array(matrix.tocsr(copy=True), dtype=float)
    rows.sum_duplicates()
    rows.eliminate_zeros()  # a parameter that is 0 leaves some
    return rows
