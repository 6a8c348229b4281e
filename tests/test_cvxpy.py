"""torchfp as a solver of CVXPY, against CVXPY's own tests, Clarabel and answers known by hand."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import torchfp as fp

cp = pytest.importorskip("cvxpy")

from cvxpy.tests import solver_test_helpers as standard  # noqa: E402

from torchfp.cvxpy import TorchFP, solving  # noqa: E402

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
STANDARD = [
    getattr(group, name)
    for group in (standard.StandardTestLPs, standard.StandardTestQPs, standard.StandardTestInfeasibleProblems)
    for name in dir(group)
    if name.startswith(("test_lp", "test_qp")) and name != "test_lp_7"  # that one imports the solver SDPA
]
random = np.random.default_rng(0)
A, b, point = random.normal(size=(300, 6)), random.uniform(0.5, 1, 300), random.normal(0, 2, 6)
C, d = random.normal(size=(15, 6)), random.normal(0, 3, 15)


@pytest.fixture
def posed(monkeypatch):
    """The problems that reach `solve`, each with its arguments."""
    calls = []

    def solve(problem, **options):
        calls.append((problem, options))
        return fp.solve(problem, **options)

    monkeypatch.setattr(solving, "solve", solve)
    return calls


def projection():
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [A @ x <= b]), x


@pytest.mark.parametrize("test", STANDARD, ids=lambda test: test.__name__)
def test_cvxpys_standard_tests(test):
    test(TorchFP())


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: cp.Maximize(point @ x + 3),
        lambda x: cp.Minimize(cp.sum_squares(x - point)),
        lambda x: cp.Minimize(3 * cp.sum_squares(C @ x - d) + cp.sum_squares(2 * x - 1) + point @ x),
        lambda x: cp.Minimize(cp.sum_squares(C[:2] @ x - 5) + cp.sum_squares(x[:2] + 1)),
        lambda x: cp.Minimize(cp.quad_form(x, C.T @ C) + 9 * point @ x),
        lambda x: cp.Minimize(cp.sum_squares(C @ x - d) + cp.norm1(x)),
        lambda x: cp.Minimize(cp.sum(cp.huber(C @ x - d))),
    ],
)
def test_values_and_duals_are_clarabels(objective):
    x = cp.Variable(6, bounds=[-0.3, None])
    constraints = [A @ x <= b, cp.sum(x) == 0.1, -2 * x <= 0.2, 3 * x <= 0.4, x <= 5, -4 * x[5] == 0.1]
    problem = cp.Problem(objective(x), constraints)
    problem.solve(solver="CLARABEL", **TIGHT)
    expected = [problem.value, x.value, *(each.dual_value for each in constraints)]
    problem.solve(solver=TorchFP())
    assert problem.status == "optimal" and problem.solver_stats.extra_stats.status == "solved"
    found = [problem.solution.opt_val, x.value, *(each.dual_value for each in constraints)]
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-6)


def test_the_dual_of_an_equation_that_was_substituted(posed):
    x, t = cp.Variable(), cp.Variable()
    link = 2 * t - x == 4
    cp.Problem(cp.Minimize(t**2 + t + x**2), [link, x >= 1]).solve(solver=TorchFP())
    assert posed[0][0].shape == (1,)
    assert_allclose([x.value, t.value, link.dual_value], [1, 2.5, -3])


def test_ill_conditioned_least_squares_are_not_squared(posed):
    matrix, x = np.array([[1, 1], [1, 1 + 1e-5], [1, 1 - 1e-5]]), cp.Variable(2)
    values = matrix @ [1, 2] + [2, -1, -1]  # the residual is orthogonal to both columns
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - values)), [x[0] == 1])
    problem.solve(solver=TorchFP())
    assert posed[0][0].shape == (5,) and problem.status == "optimal"
    assert_allclose(x.value, [1, 2], atol=1e-6)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_rows_keep_their_storage_and_single_ones_become_a_box(posed, is_sparse):
    x = cp.Variable(40)
    rows = sp.eye_array(39, 40) + sp.eye_array(39, 40, k=1) if is_sparse else np.ones((39, 40))
    cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [rows @ x <= 80, 2 * x <= 1]).solve(solver=TorchFP())
    _, inequalities, box = posed[0][0].constraints
    assert (inequalities.count, inequalities.width, inequalities.is_sparse) == (39, 40, is_sparse)
    assert box.upper.tolist() == [0.5] * 40
    assert_allclose(x.value, 0.5)


def test_a_repeated_bound_shares_its_dual():
    x = cp.Variable()
    constraints = [x <= 1, 2 * x <= 2, x <= np.inf]
    cp.Problem(cp.Maximize(3 * x), constraints).solve(solver=TorchFP())
    assert np.array([each.dual_value for each in constraints]) @ [1, 2, 1] == pytest.approx(3)


def test_bounds_that_cross_by_rounding_are_feasible():
    x = cp.Variable()
    assert cp.Problem(cp.Minimize(x), [x >= 0.1, 3 * x <= 0.3]).solve(solver=TorchFP()) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("rows", "bounds"),
    [
        ([[2, 0], [-3, 0]], [2, -6]),
        ([[5, 5], [-2, 0], [0, -3], [1, -1]], [-1, 0, 0, 7]),
        ([[1, 1], [0, 0]], [1, -2]),
        ([[1, 2], [-30, -60], [1, 0]], [1, -60, 4]),
    ],
)
def test_infeasible_comes_with_a_farkas_certificate(rows, bounds):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [np.array(rows) @ x <= bounds])
    assert problem.solve(solver=TorchFP()) == np.inf and problem.status == "infeasible"
    y = problem.constraints[0].dual_value
    assert y.min() >= 0 and y @ bounds < -0.01 and np.abs(y @ rows).max() < 1e-12


@pytest.mark.parametrize(
    ("objective", "constraints", "status"),
    [
        (lambda x: x[0], lambda x: [x <= -np.inf], "infeasible"),
        (lambda x: x[0], lambda x: [x[1] + x[2] <= 0, x[1] + x[2] >= 1], "infeasible"),
        (lambda x: x[0], lambda x: [], "unbounded"),
        (lambda x: cp.square(x[0] - 3 * x[1] + 1) - x[0], lambda x: [x[2] >= x[1] + 5], "unbounded"),
    ],
)
def test_problems_without_an_optimum(objective, constraints, status):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(objective(x)), constraints(x))
    problem.solve(solver=TorchFP())
    assert problem.status == status and x.value is None


def ending_as(monkeypatch, **changes):
    """The first solve ends so, whatever it found."""
    pending = [changes]
    monkeypatch.setattr(
        solving, "solve", lambda *a, **k: replace(fp.solve(*a, **k), **(pending.pop() if pending else {}))
    )


@pytest.mark.parametrize("slope", [1.0, 1e-9, 1e-14])
def test_divergence_alone_is_not_called_unbounded(monkeypatch, slope):
    ending_as(monkeypatch, status=fp.Status.DIVERGED, message="It ran away.")
    x = cp.Variable(2, nonneg=True)
    with pytest.raises(cp.SolverError, match="It ran away"):
        cp.Problem(cp.Maximize(x[0]), [slope * x[0] + x[1] <= 1]).solve(solver=TorchFP())


def test_a_stalled_run_is_inaccurate_only_if_it_is_near(monkeypatch):
    problem, _ = projection()
    ending_as(monkeypatch, status=fp.Status.STALLED)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=TorchFP())
    assert problem.status == "optimal_inaccurate"
    ending_as(monkeypatch, status=fp.Status.STALLED, x=problem.solver_stats.extra_stats.x * 0.99)
    with pytest.raises(cp.SolverError, match="no answer that it can prove"):
        problem.solve(solver=TorchFP())


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"time_limit": 0}])
def test_a_limit_is_not_optimal_and_leaves_no_old_duals(limit):
    problem, _ = projection()
    problem.solve(solver=TorchFP())
    old = problem.constraints[0].dual_value
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=TorchFP(), warm_start=False, **limit)
    assert problem.status == "user_limit" and not np.allclose(problem.constraints[0].dual_value, old)


def test_a_new_instance_starts_from_the_last_result(posed):
    x, target = cp.Variable(6), cp.Parameter(6, value=point)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [A @ x <= b])
    problem.solve(solver=TorchFP())
    first, target.value = problem.solver_stats.extra_stats, point + 0.2
    problem.solve(solver=TorchFP(), tol=1e-9)
    warm = x.value
    problem.solve(solver=TorchFP(), warm_start=False)
    assert posed[1][1]["warm_start"] is first and posed[1][1]["tol"] == 1e-9 and posed[2][1]["warm_start"] is None
    problem.solve(solver="CLARABEL", **TIGHT)
    assert_allclose(warm, x.value, atol=1e-7)


def test_verbose(capsys):
    projection()[0].solve(solver=TorchFP())
    assert capsys.readouterr().out == ""
    projection()[0].solve(solver=TorchFP(), solver_verbose=True)
    assert re.search(r"iteration 1: violation.*Solved to 1e-06", capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize(
    ("constraint", "options", "error", "message"),
    [
        (lambda x: cp.norm2(x) <= 1, {}, cp.SolverError, "linear and quadratic programs.*cones SOC"),
        (lambda x: cp.exp(x) <= 1, {}, cp.SolverError, "cones ExpCone"),
        (lambda x: x == cp.Variable(2, integer=True), {}, cp.SolverError, "mixed-integer"),
        (lambda x: x <= 1, {"eps_abs": 1e-3}, TypeError, "no option 'eps_abs'; it has tol"),
        (lambda x: x <= 1, {"tol": -1}, ValueError, "tol must"),
        (lambda x: x <= 1, {"max_iter": "many"}, TypeError, "max_iter must"),
    ],
)
def test_what_it_cannot_take_is_refused(constraint, options, error, message):
    x = cp.Variable(2)
    with pytest.raises(error, match=message):
        cp.Problem(cp.Maximize(cp.sum(x)), [constraint(x)]).solve(solver=TorchFP(), **options)


def test_options_do_not_go_to_the_class():
    with pytest.raises(TypeError, match=r"solver=TorchFP\(\), tol="):
        TorchFP(tol=1e-8)


def test_cvxpy_is_optional():
    code = "import sys; sys.modules['cvxpy'] = None; import torchfp; print(torchfp.__version__); torchfp.cvxpy"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == fp.__version__ and "pip install cvxpy" in done.stderr


def test_the_page():
    names = {}
    exec(
        re.search(r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/cvxpy.md").read_text("utf-8"), re.S)[1],
        names,
    )
    x, y, rows = names["x"].value, names["rows"].dual_value, names["A"]
    assert names["problem"].status == "optimal" and (rows @ x).max() <= 1 + 1e-6 and y.min() >= 0
    assert np.abs(2 * (x - names["point"]) + y @ rows).max() < 1e-6 and abs(y @ (rows @ x - 1)) < 1e-6


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: cp.pos(1 - cp.multiply(np.sign(A[:, 0]), r)),
        lambda r: cp.abs(2 * r - b),
        lambda r: cp.maximum(r, -r / 9),
    ],
)
def test_the_bounds_that_cvxpy_infers_are_not_used(loss):
    x, solver = cp.Variable(6, bounds=[-np.inf, 0.5]), TorchFP()
    projection()[0].solve(solver=solver)
    problem = cp.Problem(cp.Minimize(cp.sum(loss(A @ x)) + cp.sum_squares(x - point)))
    assert problem.solve("CLARABEL", **TIGHT) == pytest.approx(problem.solve(solver=solver), rel=1e-7)


def assert_like_clarabel(problem, x=None):
    problem.solve(solver="CLARABEL", **TIGHT)
    status, value, expected = problem.status, problem.value, None if x is None else x.value
    problem.solve(solver=TorchFP())
    assert (problem.status, problem.value) == (status, pytest.approx(value, rel=1e-6, abs=1e-8))
    if x is not None:
        assert_allclose(x.value, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("others", "status"),
    [
        (lambda x: [], "optimal"),
        (lambda x: [x == np.zeros(0)], "optimal"),
        (lambda x: [cp.Constant(1) <= 2], "optimal"),
        (lambda x: [cp.Constant(3) <= 2], "infeasible"),
        (lambda x: [cp.Constant(3) == 2], "infeasible"),
        (lambda x: [cp.Variable(2) >= 1], "optimal"),
    ],
)
def test_empty_constraints(others, status):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(4), [x >= np.zeros(0), *others(x)])
    problem.solve(solver=TorchFP())
    assert (problem.status, problem.value) == (status, 4 if status == "optimal" else np.inf)


def turned(eigenvalues):
    vectors = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    return vectors * eigenvalues @ vectors.T


@pytest.mark.parametrize("weight", [1, 1e4])
@pytest.mark.parametrize(
    "P",
    [
        np.diag([-5e-11, 0.04, 0.09]),
        np.array([[-5e-11, 0, 0], [0, 0.04, 0.01], [0, 0.01, 0.09]]),
        np.array([[0, 1e-6, 0], [1e-6, 0.04, 0.01], [0, 0.01, 0.09]]),
        turned([-9e-11, 1e-4, 2e-4]),
        cp.psd_wrap(np.diag([-1e-9, 0.04, 0.09])),
    ],
)
def test_a_p_that_cvxpy_accepts_as_semidefinite(P, weight):
    x = cp.Variable(3, nonneg=True)
    objective = weight * (cp.quad_form(x, P) - np.array([0, 0.02, 0.03]) @ x)
    assert_like_clarabel(cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1]), x)


def test_a_rounded_p_does_not_hide_that_there_is_no_minimum():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([-5e-11, 1, 1])) + cp.sum(x)), [x[1] >= 0])
    problem.solve(solver=TorchFP())
    assert problem.status == "unbounded"


def test_an_indefinite_p_that_is_called_semidefinite_is_not_solved():
    x = cp.Variable(3, bounds=[-1, 1])
    with pytest.raises(ValueError, match="P must be positive semidefinite"):
        cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(turned([-0.1, 1, 2]))))).solve(solver=TorchFP())


@pytest.mark.parametrize("side", [5, 40])
@pytest.mark.parametrize(
    "objective",
    [lambda x, y: 0, lambda x, y: cp.sum(x), lambda x, y: x[0, 0], lambda x, y: cp.square(y - 2)],
    ids=["none", "sum", "entry", "another variable"],
)
def test_fixed_variables_with_redundant_sums(objective, side):
    table, x, y = np.random.default_rng(0).random((side, side)), cp.Variable((side, side)), cp.Variable()
    constraints = [x == table, cp.sum(x, 0) == table.sum(0), cp.sum(x, 1) == table.sum(1), y >= 1]
    assert_like_clarabel(cp.Problem(cp.Minimize(objective(x, y)), constraints), x)
