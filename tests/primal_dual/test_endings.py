"""How a run ends where there is no answer, or only a wrong one; and how it goes on later."""

import numpy as np
import pytest
import scipy.optimize
import torch
import wide_problems as wide
from wide_problems import DENSE, IMAGE

import torchfp as fp

ALONE = fp.PrimalDual(newton=False)
X, A = torch.tensor(IMAGE.ravel()), torch.tensor(DENSE)
CLASHES = {
    "rows": [fp.Hyperplanes(DENSE, 1.0), fp.HalfSpaces(DENSE[:5].sum(0, keepdims=True), [4.5])],
    "bounds": [fp.Hyperplanes(np.abs(DENSE), -0.1), fp.Box(0)],
    "ball": [fp.Hyperplanes(DENSE, 1.0), fp.Ball(0.0, 3.0)],
    "simplex": [fp.On(lambda x: x.cumsum(0), fp.Box(lower=1.5)), fp.Simplex()],
    "boxes": [fp.Box(0, 1), fp.Box(2, 3)],
}


@pytest.mark.parametrize("name", CLASHES)
def test_infeasible_comes_with_a_certificate(name):
    result = fp.solve(fp.Minimize(lambda x: (x - X).abs().sum(), CLASHES[name]), X, solver=ALONE)
    assert result.status == "infeasible", result.message
    proof = result.certificate
    assert (proof.weights > 0).all() and proof.weights @ proof.b < -1e-3
    assert (proof.weights @ proof.A.to_dense()).abs().max() < 1e-12


def test_unbounded():
    problem = fp.Minimize(lambda x: (A @ x).abs().sum() - x.sum(), fp.Box(0))
    assert fp.solve(problem, X, solver=ALONE).status == "diverged"


DECEPTIVE = {
    "saddle": lambda x: (x - X).square().sum() - 2 * (A[0] @ (x - X)).square() / (A[0] @ A[0]),
    "hidden part": lambda x: (x - X).square().sum() + x.detach().sum(),
    "light term": lambda x: 1e5 * (A @ (x - X)).square().sum() + 1e-6 * (x - 1).square().sum(),
}


@pytest.mark.parametrize("name", DECEPTIVE)
def test_a_point_that_only_looks_optimal_does_not_pass(name):
    problem = fp.Minimize(DECEPTIVE[name], fp.Box(-3, 3))
    result = fp.solve(problem, X, solver=ALONE, max_iter=30)
    assert result.status in ("stalled", "max_iter")


COSTS = torch.tensor(np.random.default_rng(0).uniform(1, 2, (12, 12)))


@pytest.mark.parametrize("penalty", [torch.abs, torch.square])
@pytest.mark.parametrize("weight", [1e6, 1e12])
def test_a_heavy_term_does_not_drown_a_linear_cost(penalty, weight):
    c = COSTS[0]
    problem = fp.Minimize(lambda x: weight * penalty(x.sum() - 1) + c @ x, fp.Box(0))
    result = fp.solve(problem, 0 * c, solver=ALONE)
    assert result.status == "solved" or weight > 1e6
    assert result.status != "solved" or result.x[c.argmin()] > 0.999


@pytest.mark.parametrize(("weight", "scale"), [(1e4, 1), (1, 100)])
def test_a_heavy_hinge_that_ends_at_0_is_no_measure_of_the_objective(weight, scale):
    """The samples are separable, so the answer is that of hard margins, whose dual SciPy solves."""
    M = scale * 16 * DENSE
    root = np.linalg.cholesky(M @ M.T)
    best = M.T @ scipy.optimize.nnls(root.T, np.linalg.solve(root, np.ones(len(M))))[0]
    problem = fp.Minimize(lambda w: w.square().sum() / 2 + weight * (1 - torch.tensor(M) @ w).relu().sum())
    result = fp.solve(problem, 0 * X, solver=ALONE)
    assert result.status == "solved" and result.objective == pytest.approx(best @ best / 2, rel=1e-5)
    assert not fp.verify(problem, 1.001 * result.x, result.multipliers).is_solved


SPIKES = torch.zeros_like(X).index_fill(0, torch.tensor([3, 90, 200]), 1.0)


@pytest.mark.parametrize("is_one_term", [False, True])
def test_nor_is_an_exact_penalty(is_one_term):
    stacked, weights = torch.cat([torch.eye(len(X)), A]), torch.tensor([1.0] * len(X) + [1e5] * len(A)).double()
    targets = torch.cat([0 * X, A @ SPIKES])

    def f(x):
        return (
            weights @ (stacked @ x - targets).abs()
            if is_one_term
            else x.abs().sum() + 1e5 * (A @ (x - SPIKES)).abs().sum()
        )

    result = fp.solve(fp.Minimize(f), 0 * X, solver=ALONE)
    assert result.status == "solved" and result.objective == pytest.approx(3, rel=1e-5)


LIGHT_PARTS = {  # each is least at X, which meets the rows
    "curved": lambda x: (x - X).cosh().mean(),
    "coupled": lambda x: torch.cat([x - X, X - x]).logsumexp(0),
}


@pytest.mark.parametrize("light", LIGHT_PARTS)
def test_nor_does_a_penalty_at_the_start_lend_its_size_to_a_smooth_part(light):
    problem = fp.Minimize(lambda x: LIGHT_PARTS[light](x) + 1e6 * (A @ (x - X)).abs().sum(), fp.Box(-3, 3))
    result = fp.solve(problem, 0 * X, solver=ALONE, tol=1e-4, max_iter=1000)
    assert result.status != "solved" or result.objective == pytest.approx(problem.objective(X), rel=1e-3)


@pytest.mark.parametrize("light", LIGHT_PARTS)
def test_nor_do_the_slack_pieces_of_a_maximum(light):
    problem = fp.Minimize(lambda x: LIGHT_PARTS[light](x) + 1e6 * torch.cat([A @ x - 9, 0 * x[:1]]).max())
    assert fp.verify(problem, X, tol=1e-4).is_solved
    for start in X, X + 0.5:
        result = fp.solve(problem, start, solver=ALONE, tol=1e-4, max_iter=20)
        assert result.optimality > 1e-4 or result.objective == pytest.approx(problem.objective(X), rel=1e-4)


def test_stiff_entries_do_not_drown_the_others():
    P, best = np.diag(np.where(np.arange(len(X)) < 30, 1e8, 1.0)) + DENSE.T @ DENSE, 0.25 + X / 2
    problem = fp.QuadraticProgram(P, -P @ best.numpy(), fp.Box(0, 1))
    wrong = best + 0.2 * (torch.arange(len(X)) == 99)
    at_best, beside = (fp.solve(problem, start, solver=ALONE, tol=1e-4, max_iter=1) for start in (best, wrong))
    assert at_best.optimality <= 1e-4 < beside.optimality
    assert not fp.verify(problem, wrong, at_best.multipliers, tol=1e-4).is_solved


def test_a_small_signal_is_not_taken_for_0():
    problem = fp.Minimize(lambda x: x.abs().sum(), fp.Hyperplanes(A, 1e-5 * A @ SPIKES))
    result = fp.solve(problem, 0 * X, solver=ALONE, tol=1e-4)
    assert result.status == "solved" and torch.allclose(1e5 * result.x, SPIKES, rtol=0, atol=1e-3)


@pytest.mark.parametrize("prohibitive", [1e6, 1e12])
def test_prohibitive_costs_do_not_drown_the_others(prohibitive):
    costs = COSTS.where(COSTS < 1.7, prohibitive)
    margins = [fp.On(lambda x, dim=dim: x.sum(dim), fp.Box(1, 1)) for dim in (0, 1)]
    result = fp.solve(fp.Minimize(lambda x: (costs * x).sum(), [fp.Box(0), *margins]), 0 * costs, solver=ALONE)
    best = costs[scipy.optimize.linear_sum_assignment(costs)].sum().item()
    assert result.status == "solved" or prohibitive > 1e6
    assert result.status != "solved" or result.objective == pytest.approx(best, rel=1e-5)


def test_multipliers_cannot_make_a_wrong_point_pass():
    problem, x0 = wide.with_objective("variation")
    result = fp.solve(problem, x0, solver=ALONE)
    assert not fp.verify(problem, result.x + 1e-3 * torch.tensor(wide.SIGNS > 0), result.multipliers).is_solved
    other = fp.Minimize(lambda x: problem.f(x) + 0.01 * x.sum(), fp.Box(0))
    assert not fp.verify(other, result.x, result.multipliers).is_solved


def test_what_it_cannot_take_is_named():
    problem = fp.NearestPoint(X, [fp.Box(0), fp.Sublevel(lambda x: x.exp().sum() - 300)])
    with pytest.raises(ValueError, match=r"PrimalDual cannot take this problem: constraints\[1\] holds a Sublevel"):
        fp.solve(problem, solver=fp.PrimalDual())
    with pytest.raises(TypeError, match="newton must be True or False, but is 'no'"):
        fp.PrimalDual("no")


@pytest.mark.parametrize("later", [ALONE, None])
def test_a_warm_start_keeps_the_multipliers(later):
    problem, x0 = wide.with_objective("blur")
    cold = fp.solve(problem, x0, solver=ALONE)
    warm = fp.solve(problem, solver=later, warm_start=cold)
    assert (warm.status, warm.method) == ("solved", "PrimalDual") and warm.iterations < cold.iterations / 10


def test_a_checkpoint_goes_on(tmp_path):
    (problem, x0), options = wide.with_objective("blur"), {"solver": ALONE, "checkpoint": tmp_path / "run.pt"}
    cut = fp.solve(problem, x0, max_iter=60, **options)
    assert cut.status == "max_iter" and 1e-6 < cut.optimality < 0.1
    result = fp.solve(problem, x0, resume=True, **options)
    assert result.status == "solved" and result.history["optimality"][60] < 0.1
    np.testing.assert_allclose(result.x, IMAGE, rtol=0, atol=1e-5)


def tiled(problem, count):
    return fp.Minimize(lambda x: sum(problem.f(each) for each in x), fp.Box(0)), torch.ones(count, 16, 16).double()


def test_the_default_chooses_and_says_why():
    problem, x0 = wide.with_objective("variation")
    small, large = fp.solve(problem, x0), fp.solve(*tiled(problem, 7))
    assert small.method.startswith("ActiveCuts") and "256 variables are cheap" in small.reason
    assert (large.status, large.method) == ("solved", "PrimalDual") and "1,792 kinks" in large.reason
    np.testing.assert_allclose(large.x, np.tile(IMAGE, (7, 1, 1)), rtol=0, atol=1e-5)
    assert fp.verify(tiled(problem, 7)[0], large.x).is_solved
    assert not fp.verify(tiled(problem, 7)[0], large.x + 0.01).is_solved


def test_a_wide_linear_program_with_dense_kinks_goes_to_products():
    M = torch.tensor(np.random.default_rng(0).normal(size=(90, 1600)))
    planted = (torch.arange(1600) < 4).double()
    result = fp.solve(fp.Minimize(lambda x: x.sum() + 100 * (M @ (x - planted)).abs().sum(), fp.Box(0)), 0 * planted)
    assert (result.status, result.method) == ("solved", "PrimalDual")
    assert torch.allclose(result.x, planted, rtol=0, atol=1e-6)
