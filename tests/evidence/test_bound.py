"""`result.bound` against optimal values that peers or formulas give."""

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.linear_model import Lasso

import torchfp as fp

rng = np.random.default_rng(0)
A, b, c = rng.normal(size=(60, 300)), rng.normal(size=60), rng.normal(size=300)


def linear_program(**options):
    sign, least = -1 if options else 1, scipy.optimize.linprog(c, A, b, bounds=(0, 1)).fun
    problem = fp.QuadraticProgram(None, sign * c, [fp.HalfSpaces(A, b), fp.Box(0, 1)], constant=5, **options)
    return problem, sign * least + 5


def lasso():
    X, y = torch.tensor(A), torch.tensor(b)
    problem = fp.Minimize(lambda w: (X @ w - y).square().mean() / 2 + 0.1 * w.abs().sum() + 3, shape=300)
    return problem, problem.f(torch.tensor(Lasso(0.1, fit_intercept=False, tol=1e-13).fit(A, b).coef_)).item()


def projection():
    return fp.NearestPoint(c, fp.Hyperplanes(A, b)), np.square(np.linalg.lstsq(A, A @ c - b)[0]).sum() / 2


@pytest.mark.parametrize("solver", [fp.ActiveCuts(), fp.PrimalDual(newton=False)])
@pytest.mark.parametrize("make", [linear_program, lasso, projection])
def test_it_is_tight_at_a_solution(make, solver):
    problem, least = make()
    result = fp.solve(problem, solver=solver)
    assert least - 1e-5 * abs(least) <= result.bound <= least + 1e-11 * abs(least)
    assert fp.verify(problem, result.x, result.multipliers).bound == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("make", [linear_program, lasso, projection])
def test_it_is_true_at_a_limit_and_closes_in(make):
    problem, least = make()
    early, late = (fp.solve(problem, solver=fp.PrimalDual(), max_iter=steps) for steps in (2, 12))
    assert late.status == "max_iter" and early.bound < late.bound <= least


@pytest.mark.parametrize("limit", [10, None])
def test_a_maximum_is_bounded_from_above(limit):
    problem, most = linear_program(maximize=True)
    result = fp.solve(problem, solver=fp.PrimalDual() if limit else None, max_iter=limit)
    assert most - 1e-9 <= result.bound <= most + (1e3 if limit else 1e-6)


def test_a_classifier_has_one():
    problem = fp.SupportVectorMachine(A[:, :9], np.sign(b))
    solved, early = fp.solve(problem), fp.solve(problem, max_iter=1)
    assert solved.bound == pytest.approx(solved.objective, rel=1e-6)
    assert early.bound <= solved.objective


def test_there_is_none_without_a_proof_of_convexity():
    result = fp.solve(fp.Minimize(lambda x: (x**4 - 2 * x**2 + 0.5 * x).sum(), fp.Box(0.5, 2)), [1.0])
    assert result.status == "solved" and result.bound is None


def test_a_slope_lost_in_rounding_gives_none_that_is_false():
    X, y = torch.tensor(np.vander(20240101 + np.linspace(0, 30, 60), 2)), torch.tensor(b + np.linspace(0, 1, 60))
    least = np.polyfit(np.arange(60), y, 1, full=True)[1][0]
    for limit in range(1, 8):
        bound = fp.solve(fp.Minimize(lambda w: (X @ w - y).square().sum(), shape=2), max_iter=limit).bound
        assert bound is None or bound <= least * (1 + 1e-7)
