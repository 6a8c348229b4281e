"""Numbers that dwarf others: prohibitive costs, penalties, offsets, big-M rows, small units and rounded matrices."""

from dataclasses import replace
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
import verdicts
from generated.families import generate, polynomial_fit
from generated.scaled import SCALED

import torchfp as fp
from torchfp.evidence.certificate import is_ray
from torchfp.solvers.base import Request
from torchfp.structure.reading import Structure

SHARE = np.linspace(0, 1, 40)
READINGS = 20 + 5 * SHARE + 0.1 * np.random.default_rng(0).normal(size=40)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def least_error(order):
    """Of a line through the readings, wherever their times start."""
    A, slack = np.vander(SHARE, 2), np.eye(40) if order == 1 else np.ones((40, 1))
    cost, rows = np.r_[0, 0, np.ones(slack.shape[1])], np.block([[A, -slack], [-A, -slack]])
    return scipy.optimize.linprog(cost, rows, np.r_[READINGS, -READINGS], bounds=(None, None)).fun


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", dict.fromkeys(SCALED))
def test_a_generated_problem_gets_a_true_verdict_and_bound(family, seed):
    case = generate(seed, [family])[1]
    word, message = verdicts.outcome(case, None)
    assert word == "solved" or (not case.is_solvable and word in ("solved", "infeasible", "stalled")), message


@pytest.mark.parametrize(("origin", "span"), [(1.7e9, 600), (5.4e6, 100), (20240101, 30)])
@pytest.mark.parametrize("order", [1, np.inf])
def test_a_line_over_a_column_far_from_zero(origin, span, order):
    A, y = tensor(np.vander(origin + span * SHARE, 2)), tensor(READINGS)
    result = fp.solve(fp.Minimize(lambda w: (A @ w - y).norm(order), shape=2))
    assert result.status == "solved" and result.objective == pytest.approx(least_error(order), rel=1e-5)


def test_cvxpy_calls_no_far_point_inaccurate():
    cp, TorchFP = pytest.importorskip("cvxpy"), pytest.importorskip("torchfp.cvxpy").TorchFP
    problem = cp.Problem(cp.Minimize(cp.norm1(np.vander(5.4e6 + 100 * SHARE, 2) @ cp.Variable(2) - READINGS)))
    assert problem.solve(solver=TorchFP()) == pytest.approx(least_error(1), rel=1e-4)


def test_a_long_row_is_held_to_its_own_terms_and_named():
    problem = fp.Feasibility([fp.Box(0), fp.HalfSpaces([[1, 1], [1, -1e9]], [50, 0])])
    evidence = fp.verify(problem, [32, 0])
    assert evidence.violation < 1e-6 and not evidence.is_solved
    assert "Constraint 1 is missed most: by 32, in row 1." in evidence.message


def test_a_run_cut_short_names_its_worst_row():
    A = np.random.default_rng(0).normal(size=(30, 300)) * 1e3
    result = fp.solve(fp.NearestPoint(np.ones(300), fp.Hyperplanes(A, 7)), solver=fp.PrimalDual(), max_iter=2)
    misses = np.abs(A @ result.x.numpy() - 7)
    assert f"by {misses.max():.3g}, in row {misses.argmax()}." in result.message


def test_a_penalty_that_cannot_be_avoided_hides_no_supplier():
    costs = tensor(np.random.default_rng(0).uniform(1, 2, 1999))
    problem = fp.Minimize(
        lambda x: costs @ x[1:] + 1e6 * ((2 - x[0]).relu() + (2.5 - x[1:].sum()).relu()), fp.Box(0, 1)
    )
    result = fp.solve(problem, tensor(np.zeros(2000)))
    assert result.status == "solved"
    np.testing.assert_allclose(result.x[1:], (2.5 - costs.argsort().argsort()).clamp(0, 1), atol=1e-3)


def test_a_rounded_covariance_with_short_sales_has_no_minimum():
    random = np.random.default_rng(0)
    P = np.cov(0.2 * (random.normal(size=(60, 200)) + random.normal(size=(60, 1))).T).round(6)
    result = fp.solve(fp.QuadraticProgram(P, -random.uniform(0, 0.01, 200), fp.Hyperplanes(np.ones((1, 200)), 1)))
    assert result.status in ("stalled", "diverged") and result.bound is None


def test_a_derivative_at_the_tip_of_a_norm_excuses_no_residual():
    c = tensor([3, 4])
    problem = fp.Minimize(lambda x: (x - c).square().sum() / 2 + ((x - 1).square().sum() + 1e-40) ** 0.50001)
    assert not fp.verify(problem, [1 + 1e-15, 1]).is_solved


@pytest.mark.parametrize("start", [(1, 0), (0.3, 0.9)])
def test_matching_pennies_is_not_refuted_by_rounding(start):
    payoffs = tensor([[1, -1], [-1, 1]])
    costs = {"a": lambda v: -v["a"] @ payoffs @ v["b"], "b": lambda v: v["a"] @ payoffs @ v["b"]}
    game = fp.Game(costs, [fp.On(name, fp.Simplex()) for name in costs])
    result = fp.solve(game, {name: tensor([share, 1 - share]) for name, share in zip(costs, start, strict=True)})
    assert result.status == "solved"
    np.testing.assert_allclose(torch.cat(list(result.x.values())), 0.5, atol=1e-6)


def test_huge_terms_that_cancel_excuse_no_row():
    A = np.vander(1.7e9 + 600 * SHARE, 2)
    assert not fp.verify(fp.Feasibility(fp.Slabs(A, READINGS - 0.5, READINGS + 0.5)), [0.1, 20 - 1.7e8]).is_solved


def test_zero_does_not_stand_for_an_answer_in_tiny_units():
    problem = fp.QuadraticProgram(np.full(3, 1e12), [1, 2, 3], [fp.Box(0), fp.Hyperplanes(np.ones((1, 3)), 3e-12)])
    assert not fp.verify(problem, [1e-12, 0, 0]).is_solved
    np.testing.assert_allclose(fp.solve(problem).x * 1e12, [2, 1, 0], atol=1e-3)


def test_float32_cannot_hold_coefficients_that_cancel():
    case = generate(42959, [polynomial_fit])[1]
    result = fp.solve(case.problem, case.start)
    assert result.status == "stalled" and "float32" in result.message
    assert "Rounding x to float32" in fp.verify(case.problem, result.x).message


def test_a_fit_to_timestamps_as_a_linear_program_does_not_diverge():
    share = np.linspace(0, 1, 40)
    A, y = np.vander(1.7e9 + 600 * share, 2), 20 + 5 * share + 0.1 * np.random.default_rng(3).normal(size=40)
    rows = fp.HalfSpaces(np.block([[A, -np.eye(40)], [-A, -np.eye(40)]]), np.r_[y, -y])
    problem, start = fp.QuadraticProgram(None, np.r_[0, 0, np.ones(40)], rows), torch.zeros(42, dtype=torch.float64)
    downhill = torch.tensor(np.r_[0, 0, -np.ones(40)])  # it violates every row, at an angle of 1e-9
    assert not is_ray(Structure(problem, start), start, downhill, 1e-6)


@pytest.mark.parametrize("where", ["bare", "on entries", "on a map", "rows on a map", "sharded"])
@pytest.mark.parametrize("solver", [fp.PrimalDual(newton=False), fp.CyclicCutter()])
def test_a_large_coefficient_hides_no_miss_from_any_solver(solver, where):
    row, x0 = fp.HalfSpaces([[1e9, 1.0]], 0), torch.tensor([0.0, 1.0], dtype=torch.float64)
    rows = {
        "bare": row,
        "on entries": fp.On([0, 1], row),
        "on a map": fp.On(lambda x: 1e9 * x[0] + x[1], fp.Box(upper=0)),
        "rows on a map": fp.On(lambda x: 2 * x, row),
        "sharded": fp.Sharded(row),
    }
    result = fp.solve(fp.Feasibility([rows[where], fp.Box([0, -5], [1, 5])]), x0, solver=solver, max_iter=20)
    assert result.status != "solved" or 1e9 * result.x[0] + result.x[1] <= 1e-5


def test_a_negative_diagonal_entry_beside_a_huge_one_is_not_proved_convex():
    result = fp.solve(fp.QuadraticProgram(np.array([1e13, -1.0]), np.zeros(2), fp.Box(-1, 1)))
    assert (result.convexity, result.bound) == ("refuted", None)
    assert result.status != "solved" or result.objective == pytest.approx(-0.5)


@pytest.mark.parametrize("solver", [fp.PrimalDual(newton=False), fp.CyclicCutter()])
def test_a_large_coefficient_hides_no_miss_in_a_map_without_a_matrix(solver):
    x0 = torch.zeros(3000, dtype=torch.float64)
    x0[1] = 1
    sums = fp.On(lambda x: torch.fft.irfft(torch.fft.rfft(x)) + 1e9 * x[0] * x0, fp.Box(upper=0))
    result = fp.solve(fp.Feasibility([sums, fp.On([0], fp.Box(0, 1))]), x0, solver=solver, max_iter=5)
    assert result.status != "solved" or 1e9 * result.x[0] + result.x[1] <= 1e-5


def timestamp_fit(loss, constraints=()):
    """A fit with a column of Unix times and an intercept, and its optimal value from the centred column."""
    random = np.random.default_rng(4)
    X = random.normal(size=(200, 4))
    y, scales = tensor(X.sum(1) + random.normal(size=200)), tensor([1 / 600, 1, 1, 1])
    raw = tensor(X) / scales + tensor([1.7e9, 0, 0, 0])

    def objective(A, weights):
        return lambda v: loss(A @ v[:-1] + v[-1], y).mean() + 0.05 * (weights * v[:-1]).abs().sum()

    centred = fp.solve(fp.Minimize(objective(tensor(X), scales), constraints), tensor(np.zeros(5)))
    return fp.Minimize(objective(raw, 1), constraints), centred.objective


@pytest.mark.parametrize("constraints", [(), fp.On(np.s_[:-1], fp.Box(0))], ids=["free", "nonnegative"])
def test_a_lasso_on_timestamps_is_solved(constraints):
    problem, least = timestamp_fit(lambda z, y: (z - y) ** 2, constraints)
    result = fp.solve(problem, tensor(np.zeros(5)))
    assert result.status == "solved" and result.objective == pytest.approx(least, rel=1e-8)


def test_a_logistic_fit_on_timestamps_reaches_its_minimum():
    problem, least = timestamp_fit(lambda z, y: torch.nn.functional.softplus(-y.sign() * z))
    result = fp.solve(problem, tensor(np.zeros(5)), max_iter=100)
    assert result.status in ("solved", "stalled") and result.objective == pytest.approx(least, rel=1e-8)


def test_no_point_is_solved_for_lack_of_time_to_differentiate():
    problem, start = fp.Minimize(lambda x: (x.exp() - 2 * x).sum()), tensor([0, 0])
    search, solution = fp.ActiveCuts().init(problem, start).search, np.log([2, 2])
    at_solution = replace(search.last, solution=replace(search.guess, x=solution))
    assert search.examine(at_solution).is_solved
    with mock.patch.object(Request, "expired", lambda _: True):
        assert "No time" in search.examine(at_solution).objection


def test_a_float32_trend_that_rounding_spoils_is_not_solved():
    y = torch.tensor(1000 + 10 * np.random.default_rng(0).normal(size=300).cumsum(), dtype=torch.float32)
    problem = fp.Minimize(lambda x: (x - y).square().sum() / 2 + 2e4 * x.diff(n=2).abs().sum())
    result = fp.solve(problem, y)
    assert result.status == "stalled" and "Rounding x to float32" in result.message
    assert not fp.verify(problem, result.x, result.multipliers).is_solved


def test_the_bound_of_a_float32_fit_is_below_the_minimum():
    random = np.random.default_rng(0)
    A = torch.tensor(random.lognormal(0, 0.5, (100, 260)) * 10 ** random.uniform(-2, 4, 260), dtype=torch.float32)
    y = torch.tensor(3 + random.normal(size=100), dtype=torch.float32)
    result = fp.solve(fp.Minimize(lambda w: (A @ w - y).abs().sum() + w.abs().sum() / 4), torch.zeros(260))
    columns = np.c_[A, -A, np.eye(100), -np.eye(100)]
    least = scipy.optimize.linprog(np.r_[np.full(520, 0.25), np.ones(200)], A_eq=columns, b_eq=y.numpy()).fun
    assert least * (1 - 1e-3) <= result.bound <= least * (1 + 1e-9)


@pytest.mark.parametrize("loss", ["absolute", "root"])
def test_a_cone_program_on_raw_columns_is_solved(loss):
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 6))
    y, spreads = X[:, :4].sum(1) + random.standard_t(3, 200), np.array([12, 3e4, 10, 0.003, 3e5, 1])
    A, order = tensor([45, 4e4, 2007, 0.005, 2e5, 0] + spreads * X), 1 if loss == "absolute" else 2
    problem = fp.Minimize(lambda v: (A @ v[:6] + v[6] - tensor(y)).norm(p=order) + v[:6].view(2, 3).norm(dim=1).sum())
    result = fp.solve(problem, tensor(np.zeros(7)))
    w, b = cp.Variable(6), cp.Variable()  # for the standardised columns
    least = cp.Problem(
        cp.Minimize(cp.norm(X @ w + b - y, order) + cp.norm((w / spreads)[:3]) + cp.norm((w / spreads)[3:]))
    ).solve("CLARABEL")
    assert result.status == "solved" and result.objective == pytest.approx(least, rel=2e-6)


@pytest.mark.parametrize("solver", [fp.ActiveCuts(), fp.PrimalDual()])
def test_a_run_ends_when_only_float32_rounding_violates_a_row(solver):
    random = np.random.default_rng(0)
    A, point = (torch.tensor(random.normal(size=size), dtype=torch.float32) for size in ((20, 60), 60))
    result = fp.solve(fp.NearestPoint(1e4 * point, fp.Hyperplanes(A, 7)), solver=solver, max_iter=2000)
    assert result.status == "stalled" and "float32" in result.message
    A, point = A.double(), (1e4 * point).double()
    np.testing.assert_allclose(result.x, point - A.pinverse() @ (A @ point - 7), atol=1e-2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_marginals_whose_sums_differ_by_float32_rounding(dtype):
    random = np.random.default_rng(1)
    a, b = (torch.tensor(random.dirichlet(np.ones(n)), dtype=torch.float32).to(dtype) for n in (30, 33))
    costs = torch.tensor(random.random((30, 33)), dtype=dtype)
    assert abs(a.double().sum() - b.double().sum()) > 1e-9
    sets = [fp.Box(0), fp.On(lambda P: P.sum(1), fp.Box(a, a)), fp.On(lambda P: P.sum(0), fp.Box(b, b))]
    result = fp.solve(fp.Minimize(lambda P: (costs * P).sum() + P.square().sum(), sets), 0 * costs)
    P, rows, columns = cp.Variable((30, 33), nonneg=True), a.double().numpy(), b.double().numpy()
    peer = cp.Problem(
        cp.Minimize(cp.vdot(costs.numpy(), P) + cp.sum_squares(P)), [P.sum(1) == rows, P.sum(0)[1:] == columns[1:]]
    )
    assert result.status == "solved" and result.objective == pytest.approx(peer.solve(cp.CLARABEL), rel=1e-6)


def test_log_cosh_of_residuals_that_overflow_cosh():
    A, x = tensor(np.random.default_rng(0).normal(size=(40, 3))), tensor([900, -2000, 1500])
    result = fp.solve(fp.Minimize(lambda w: (A @ w - A @ x).cosh().log().sum()), 0 * x)
    assert (result.status, result.convexity) == ("solved", "proved") and torch.dist(result.x, x) < 1e-6


def test_the_curvature_of_a_smoothed_kink_hides_no_gap():
    size, random = 300, np.random.default_rng(0)
    B, views = tensor(0.03 * random.normal(size=(size, 30))), tensor(0.02 * random.normal(size=size))

    def problem(hinge):
        def cost(w):
            return (
                (w @ B).square().sum() + 0.1 * w @ w - views @ w + (0.002 * (w - 1).abs() + 0.01 * hinge(w - 1)).sum()
            )

        return fp.Minimize(cost)

    least = fp.solve(problem(torch.relu), 0 * views).objective
    result = fp.solve(problem(lambda u: torch.nn.functional.softplus(1e24 * u) / 1e24), 0 * views + 1, max_iter=20)
    assert result.status != "solved" or result.objective == pytest.approx(least, rel=1e-6)


def test_the_message_tells_what_float32_adds_to_the_objective():
    y = torch.tensor(np.random.default_rng(0).normal(size=300).cumsum() / 10, dtype=torch.float32)
    result = fp.solve(fp.Minimize(lambda x: (x - y).square().sum() / 2 + 50 * x.diff(n=2).abs().sum()), y)
    told = float(result.message.split("float32 adds ")[1].split()[0])
    assert result.status == "solved" and told == pytest.approx(result.objective / result.bound - 1, rel=0.2)
