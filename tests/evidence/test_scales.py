"""Numbers that dwarf others: prohibitive costs, penalties, offsets, big-M rows, small units and rounded matrices."""

import numpy as np
import pytest
import scipy.optimize
import torch
import verdicts
from generated.families import generate, polynomial_fit
from generated.scaled import SCALED

import torchfp as fp
from torchfp.evidence.certificate import is_ray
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
