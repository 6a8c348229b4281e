"""The default solver's engines take turns by counted work."""

import time

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from sklearn.linear_model import Lasso

import torchfp as fp


@pytest.mark.parametrize("solver", [None, fp.PrimalDual()])
def test_the_answer_does_not_depend_on_the_clock(monkeypatch, solver):
    """With repeated columns there are many solutions, so another course would show."""
    random, real, found = np.random.default_rng(0), time.perf_counter, []
    A, y = torch.tensor(random.normal(size=(60, 110))).repeat(1, 2), torch.tensor(random.normal(size=60)).sign()
    problem, start = fp.Minimize(lambda x: F.softplus(-y * (A @ x)).sum() + 3 * x.abs().sum()), A[0] * A[1].flip(0)
    for slowness in (1e-3, 1e4):
        monkeypatch.setattr(time, "perf_counter", lambda slowness=slowness: slowness * real())
        found.append(fp.solve(problem, start, solver=solver))
    assert found[0].status == "solved" and found[0].x.equal(found[1].x)


def test_a_slow_engine_hands_over(monkeypatch):
    monkeypatch.setattr(fp.ActiveCuts, "work", lambda self, state: 1e3)
    planted = torch.linspace(-1, 2, 300, dtype=torch.float64)
    problem = fp.Minimize(lambda x: (x - planted).diff().cosh().sum() + (x - planted).square().sum(), fp.Ball(0, 99))
    result = fp.solve(problem, 3 * planted.flip(0))
    assert (result.status, result.method) == ("solved", "PrimalDual") and "ActiveCuts was slow" in result.reason
    assert torch.allclose(result.x, planted, rtol=0, atol=1e-5)


def transport(size, demand=1.0):
    random, ones, eye = np.random.default_rng(0), np.ones((1, size)), sp.eye_array(size)
    A, shares = sp.vstack([sp.kron(eye, ones), sp.kron(ones, eye)]).tocsr(), random.dirichlet(np.ones(size), 2)
    return random.random(size**2), A, np.r_[shares[0], demand * shares[1]]


def test_a_linear_program_ends_at_a_vertex():
    costs, A, b = transport(40)
    result = fp.solve(fp.QuadraticProgram(None, costs, [fp.Hyperplanes(A, b), fp.Box(0)]))
    assert (result.status, result.method) == ("solved", "ActiveCuts: simplex (HiGHS)")
    assert result.objective == pytest.approx(scipy.optimize.linprog(costs, A_eq=A, b_eq=b).fun, rel=1e-9)
    assert result.x.count_nonzero() < 80
    np.testing.assert_allclose(costs + result.multipliers[0].numpy() @ A + result.multipliers[1].numpy(), 0, atol=1e-12)


@pytest.mark.parametrize(("demand", "status"), [(1.01, "infeasible"), (1 + 1e-13, "solved")])
def test_a_linear_program_whose_rows_miss_each_other(demand, status):
    costs, A, b = transport(20, demand)
    result = fp.solve(fp.QuadraticProgram(None, costs, [fp.Hyperplanes(A, b), fp.Box(0)]))
    assert (result.status, result.method) == (status, "ActiveCuts: simplex (HiGHS)")


def test_a_network_with_little_fill_is_factored():
    """A tree with a few more lines, whose front in a banded order is wide."""
    random, size = np.random.default_rng(0), 22_000
    tails = np.r_[np.arange(1, size), random.integers(size, size=300)]
    heads = np.r_[random.integers(np.arange(1, size)), random.integers(size, size=300)]
    A = (sp.eye_array(size).tocsr()[tails] - sp.eye_array(size).tocsr()[heads]).T[1:]
    assert "Engine: ActiveCuts" in fp.explain(
        fp.NearestPoint(np.ones(len(tails)), [fp.Hyperplanes(A, 1), fp.Box(-9e4)])
    )


def test_warm_dense_rounds_count_as_cheap_and_keep_their_turn():
    random = np.random.default_rng(0)
    A = random.uniform(-5, 5, (10_000, 1000))
    b = np.linalg.norm(A, axis=1) * random.uniform(0.1, 1, len(A))
    result = fp.solve(fp.NearestPoint(random.normal(0, 2, 1000), fp.HalfSpaces(A, b)))
    assert result.status == "solved" and "had a turn" not in result.reason


@pytest.mark.parametrize("in_constraint", [False, True])
def test_dense_rows_under_a_cone_are_not_factored(in_constraint):
    """Both have the solution of the lasso whose weight and residual they are given."""
    random = np.random.default_rng(0)
    X = random.normal(size=(400, 220))
    y = X[:, :9].sum(1) + random.normal(size=400)
    best = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    A, b, miss = torch.tensor(X), torch.tensor(y), np.linalg.norm(X @ best - y)
    if in_constraint:
        problem = fp.Minimize(lambda x: x.abs().sum(), fp.On(lambda x: A @ x, fp.Ball(b, miss)), shape=220)
    else:
        problem = fp.Minimize(lambda x: (A @ x - b).norm() + 40 / miss * x.abs().sum(), shape=220)
    result = fp.solve(problem)
    assert (result.status, result.method) == ("solved", "PrimalDual") and "cones" in result.reason
    np.testing.assert_allclose(result.x, best, atol=1e-5)


def test_affine_sublevels_make_a_linear_program():
    costs, A, b = transport(20)
    rows, C = torch.tensor(b).split(20), torch.tensor(costs).reshape(20, 20)
    sets = [fp.Sublevel(c) for c in (torch.neg, lambda X: X.sum(1) - rows[0], lambda X: rows[1] - X.sum(0))]
    result = fp.solve(fp.Minimize(lambda X: (C * X).sum(), sets), 0 * C)
    assert (result.status, result.method) == ("solved", "ActiveCuts: simplex (HiGHS)")
    assert result.objective == pytest.approx(scipy.optimize.linprog(costs, A_eq=A, b_eq=b).fun, rel=1e-9)


def test_an_engine_at_its_own_limit_returns_its_best_point(monkeypatch):
    """Tangents cannot show where the entropy's domain ends, so the last iterate lies beyond it."""
    monkeypatch.setattr(fp.ActiveCuts, "default_max_iter", 30)
    t, start = torch.tensor([[0.4, -3.0, 0.2, -0.2], [0.5, 0.6, 0.4, 0.7]], dtype=torch.float64)
    problem = fp.Minimize(lambda x: torch.maximum(x + t, x * x.log()).mean() + (x - t).square().sum(), fp.Box(-2, 2))
    result = fp.solve(problem, start)
    assert result.status == "max_iter" and result.objective < problem.objective(start)
