"""Sorted norms, entropy and formulas that rounding would flatten, against CVXPY or a closed form."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import isotonic_regression, minimize_scalar
from torch.testing import assert_close

import torchfp as fp

rng = np.random.default_rng(0)
C = torch.from_numpy(rng.normal(size=(4, 4)))
ENGINES = [fp.ActiveCuts(), fp.PrimalDual(newton=False)]
WEIGHTS = torch.tensor([1.0, 0.6, 0.5, 0.1], dtype=torch.float64)
X = cp.Variable((4, 4))
DILATION = cp.bmat([[np.zeros((4, 4)), X], [X.T, np.zeros((4, 4))]])
FALLS = -np.diff(WEIGHTS.numpy(), append=0)


@pytest.mark.parametrize("solver", ENGINES)
@pytest.mark.parametrize(
    ("term", "twin"),
    [
        (
            lambda x: (x.sort(dim=0).values.T @ WEIGHTS.flip(0)).sum(),
            sum(cp.dotsort(X[:, j], WEIGHTS.numpy()) for j in range(4)),
        ),
        (lambda x: -x.flatten().topk(3, largest=False).values.sum(), -cp.sum_smallest(X, 3)),
        (lambda x: torch.linalg.svdvals(x)[:2].sum(), cp.lambda_sum_largest(DILATION, 2)),
        (
            lambda x: torch.linalg.svdvals(x) @ WEIGHTS,
            sum(own * cp.lambda_sum_largest(DILATION, k + 1) for k, own in enumerate(FALLS)),
        ),
        (
            lambda x: torch.linalg.eigvalsh(x + x.T).flip(0) @ WEIGHTS,
            sum(own * cp.lambda_sum_largest(X + X.T, k + 1) for k, own in enumerate(FALLS)),
        ),
    ],
)
def test_falling_weights(term, twin, solver):
    result = fp.solve(fp.Minimize(lambda x: (x - C).square().sum() + term(x)), 0 * C, solver=solver)
    best = cp.Problem(cp.Minimize(cp.sum_squares(X - C.numpy()) + twin)).solve("CLARABEL")
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("size", [30, 1200])
def test_a_sorted_norm_with_a_weight_for_each_entry(size):
    y, weights = rng.normal(size=size), np.linspace(1.5, 0.1, size)
    order, expected = np.argsort(-abs(y)), np.zeros(size)
    expected[order] = isotonic_regression(abs(y)[order] - weights, increasing=False).x.clip(0)
    y, weights, expected = map(torch.from_numpy, (y, weights, expected))
    problem = fp.Minimize(lambda x: (x - y).square().sum() / 2 + weights @ x.abs().sort(descending=True).values)
    result = fp.solve(problem, 0 * y)
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert_close(result.x, expected * y.sign(), atol=1e-4, rtol=0)


def test_a_spectral_risk_with_a_weight_for_each_scenario():
    returns, weights = rng.normal(0.02, 0.1, (2000, 2)) * [1, 2], np.linspace(1, 0, 2000) ** 2 / 667
    best = minimize_scalar(lambda t: -weights @ np.sort(returns @ [t, 1 - t]), bounds=(0, 1), options={"xatol": 1e-9})
    R, w = torch.from_numpy(returns), torch.from_numpy(weights)
    problem = fp.Minimize(lambda x: w @ (-R @ x).sort(descending=True).values, fp.Simplex())
    result = fp.solve(problem, w.new_ones(2))
    assert result.status == "solved", result.message
    assert result.objective == pytest.approx(best.fun, rel=1e-6)
    assert fp.verify(problem, result.x).is_solved
    assert not fp.verify(problem, result.x.flip(0)).is_solved


def test_the_derivative_of_a_sorted_norms_prox_averages_over_each_cluster():
    y, seed = (torch.from_numpy(rng.normal(size=200)) for _ in range(2))
    y, weights = y.requires_grad_(), torch.linspace(1.5, 0.1, 200, dtype=y.dtype)
    problem = fp.Minimize(lambda x: (x - y).square().sum() / 2 + weights @ x.abs().sort(descending=True).values)
    (found,) = torch.autograd.grad(fp.solution(problem, 0 * seed), y, seed)
    sizes, order = y.detach().abs().sort(descending=True)
    fit, expected = isotonic_regression(sizes - weights, increasing=False), 0 * seed
    for start, cluster in zip(fit.blocks, order.tensor_split(fit.blocks[1:-1].tolist()), strict=False):
        signs = y.detach()[cluster].sign()
        expected[cluster] = signs * (signs * seed[cluster]).mean() * float(fit.x[start] > 0)
    assert_close(found, expected)


@pytest.mark.parametrize("seed", range(10, 14))
@pytest.mark.parametrize("terms", [lambda p: p * (150 * p).log(), lambda p: torch.xlogy(p, 150 * p)])
def test_the_least_mean_loss_within_a_divergence(seed, terms):
    loss = torch.from_numpy(np.random.default_rng(seed).normal(size=150))
    best = (-loss).softmax(0)
    ball = fp.Sublevel(lambda p: terms(p).sum() - terms(best).sum())
    result = fp.solve(fp.Minimize(lambda p: loss @ p, [fp.Simplex(), ball]), 0 * loss + 1 / 150)
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert result.objective == pytest.approx(float(loss @ best), rel=1e-5)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: F.binary_cross_entropy(z.sigmoid(), y),
        lambda z, y: -(y * z.sigmoid().log() + (1 - y) * (1 - z.sigmoid()).log()).mean(),
        lambda z, y: torch.logaddexp(z.new_zeros(1), (1 - 2 * y) * z).mean(),
        lambda z, y: (1 + ((1 - 2 * y) * z).exp()).log().mean(),
        lambda z, y: F.nll_loss(torch.stack([0 * z, z], 1).softmax(1).log(), y.long()),
    ],
)
def test_a_logistic_loss_from_a_start_where_it_saturates(loss):
    random = np.random.default_rng(0)
    A = torch.from_numpy(random.uniform(100, 900, (200, 3)))
    y = (A[:, 0] + 100 * torch.from_numpy(random.normal(size=200)) > A[:, 1]).double()
    w = cp.Variable(3)
    best = cp.Problem(cp.Minimize(cp.mean(cp.logistic(((1 - 2 * y[:, None]) * A / 100).numpy() @ w)))).solve("CLARABEL")
    result = fp.solve(fp.Minimize(lambda w: loss(A @ w, y)), torch.ones(3, dtype=torch.float64))
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("size", [40, 300])
def test_a_fee_with_market_impact(size):
    random = np.random.default_rng(size)
    B, views, w = 0.1 * random.normal(size=(size, 40)), 0.02 * random.normal(size=size), cp.Variable(size)
    loadings, gains = torch.from_numpy(B), torch.from_numpy(views)

    def cost(x):
        traded = (x - 1 / size).abs()
        return (x @ loadings).square().sum() - gains @ x + 0.01 * traded.sum() + 0.05 * traded.pow(1.5).sum()

    result = fp.solve(fp.Minimize(cost, fp.Hyperplanes(np.ones((1, size)), 1.0)), max_iter=60)
    traded = cp.abs(w - 1 / size)
    twin = cp.sum_squares(w @ B) - views @ w + 0.01 * cp.sum(traded) + 0.05 * cp.sum(traded**1.5)
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(twin), [w.sum() == 1]).solve("CLARABEL"), rel=1e-6)


@pytest.mark.parametrize(("fee", "view"), [(0.1, 0.05), (0.0, 0.0)])
@pytest.mark.parametrize("is_batch", [False, True])
def test_the_derivative_beside_an_entry_that_is_not_traded(fee, view, is_batch):
    views = torch.tensor([1.0, view], dtype=torch.float64, requires_grad=True)

    def answer(m):
        return fp.solution(fp.Minimize(lambda w: w @ w - m @ w + (fee * w.abs() + 0.3 * w.abs() ** 1.5).sum(), shape=2))

    x = torch.vmap(answer)(views[None])[0] if is_batch else answer(views)
    root = np.roots([2, 0.45, fee - 1]).max()  # of the first entry
    assert_close(x, x.new_tensor([root**2, 0]))
    assert_close(torch.autograd.grad(x.sum(), views)[0], x.new_tensor([1 / (2 + 0.225 / root), 0]))


@pytest.mark.parametrize("groups", [60, 10])
def test_the_mean_of_the_largest_squared_errors(groups):
    random, w = np.random.default_rng(1), cp.Variable(5)
    M, y = random.normal(size=(60, 5)), random.normal(size=60)
    errors = cp.sum(cp.reshape((M @ w - y) ** 2, (groups, -1), "C"), 1)
    best = cp.Problem(cp.Minimize(cp.sum_largest(errors, 3) / 3)).solve("CLARABEL")
    A, b = torch.tensor(M), torch.tensor(y)
    result = fp.solve(fp.Minimize(lambda x: (A @ x - b).square().view(groups, -1).sum(1).topk(3)[0].mean()), 0 * A[0])
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert result.objective == pytest.approx(best, rel=1e-7)
