"""Sparse fits in many variables with no solver named, against planted solutions and peers."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.svm import SVC

import torchfp as fp

SIZE = 240
rng = np.random.default_rng(0)
DENSE = torch.tensor(rng.normal(size=(300, SIZE)) + rng.normal(size=(300, 1)))
SPARSE = (DENSE * torch.tensor(rng.random(DENSE.shape) < 0.2)).to_sparse_csr()
TARGETS, WEIGHTS = torch.tensor(rng.normal(size=300)), torch.tensor(rng.uniform(1, 2, SIZE))
PLANTED = torch.tensor(rng.uniform(0.05, 0.2, SIZE) * rng.choice([-1, 1], SIZE) * (np.arange(SIZE) < 18))
LOSSES = {
    "squares": lambda u: (u - TARGETS).square().sum(),
    "logistic": lambda u: F.softplus(-TARGETS.sign() * u).sum(),
    "huber": lambda u: F.huber_loss(u, TARGETS, reduction="sum"),
    "poisson": lambda u: (u.exp() - TARGETS.abs() * u).sum(),
    "squared hinge": lambda u: (1 - TARGETS.sign() * u).relu().square().sum(),
}
PENALTIES = {
    "l1": lambda w: 3 * w.abs().sum(),
    "weighted": lambda w: (WEIGHTS * w).abs().sum() + w @ w,
    "groups": lambda w: 4 * w.reshape(-1, 3).norm(dim=1).sum(),
    "both": lambda w: 2 * w.reshape(-1, 3).norm(dim=1).sum() + w.abs().sum(),
}


def planted(function, *, push=0.0):
    """With the linear cost that makes PLANTED the minimum. At a kink, autograd's subgradient is the central one."""
    leaf = PLANTED.clone().requires_grad_()
    cost = -torch.autograd.grad(function(leaf), leaf)[0] - push
    return lambda w: function(w) + cost @ w


def assert_planted(result, x=None):
    x = result.x if x is None else x
    assert (result.status, result.method) == ("solved", "ProximalNewton"), result.message
    np.testing.assert_allclose(x, PLANTED, rtol=0, atol=1e-6)
    assert not x[PLANTED == 0].any()


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_with_every_penalty(loss, penalty):
    A = SPARSE if len(loss + penalty) % 2 else DENSE
    problem = fp.Minimize(planted(lambda w: LOSSES[loss](A @ w) + PENALTIES[penalty](w)), shape=SIZE)
    assert_planted(result := fp.solve(problem))
    assert fp.verify(problem, result.x, result.multipliers).is_solved
    assert loss != "squares" or not fp.verify(problem, result.x + 0.1 * PLANTED, result.multipliers).is_solved


@pytest.mark.parametrize("penalty", ["l1", "groups"])
def test_bounds_and_rows_with_their_multipliers(penalty):
    rows, prices, top = DENSE[:3], torch.tensor([2.0, 0.5, 0.0]).double(), PLANTED.max()
    push = prices @ rows + 1.5 * (top == PLANTED)
    f = planted(lambda w: LOSSES["logistic"](DENSE @ w) + PENALTIES[penalty](w), push=push)
    result = fp.solve(fp.Minimize(f, [fp.HalfSpaces(rows, rows @ PLANTED + (prices == 0)), fp.Box(-1, top)]))
    assert_planted(result)
    np.testing.assert_allclose(result.multipliers[0], prices, atol=1e-4)
    assert result.x.max() == top


def test_an_intercept_as_scikit_learn_fits_it():
    labels = (DENSE @ PLANTED + TARGETS > 1).double()

    def loss(v):
        return F.binary_cross_entropy_with_logits(DENSE @ v["w"] + v["b"], labels, reduction="sum") + 9 * v["w"].norm(1)

    result = fp.solve(fp.Minimize(loss, shape={"w": SIZE, "b": 1}))
    peer = LogisticRegression(C=1 / 9, l1_ratio=1, solver="saga", tol=1e-9, max_iter=5000).fit(DENSE, labels)
    assert (result.status, result.method) == ("solved", "ProximalNewton")
    np.testing.assert_allclose(result.x["w"], peer.coef_[0], atol=1e-5)
    assert np.array_equal(result.x["w"] != 0, peer.coef_[0] != 0)


def test_a_multinomial_regression_as_scikit_learn_fits_it():
    X = torch.tensor(np.random.default_rng(1).normal(size=(6000, 100)))
    labels = (X[:, :3] + X[:, 3:6].sin()).argmax(1)

    def loss(v):
        return F.cross_entropy(X @ v["W"] + v["b"], labels, reduction="sum") + 5 * v["W"].square().sum()

    result = fp.solve(fp.Minimize(loss, shape={"W": (100, 3), "b": 3}))
    peer = LogisticRegression(C=0.1, solver="newton-cg", tol=1e-10).fit(X, labels)
    assert (result.status, result.method) == ("solved", "ProximalNewton")
    np.testing.assert_allclose(result.x["W"].T, peer.coef_, atol=1e-4)


@pytest.mark.parametrize("is_typed", [False, True])
def test_the_dual_of_a_kernel_classifier(is_typed):
    X = torch.tensor(np.random.default_rng(2).normal(size=(760, 3)))
    y, K = (X[:, 0] * X[:, 1] + X[:, 2] / 3).sign(), (-torch.cdist(X, X).square()).exp()
    Q, sets = K * y * y[:, None], [fp.Box(0, 1), fp.Hyperplanes(y[None], 0)]
    typed = fp.Minimize(lambda a: a @ Q @ a / 2 - a.sum(), sets)
    result = fp.solve(typed if is_typed else fp.QuadraticProgram(Q, -y.abs(), sets))
    peer, expected = SVC(kernel="precomputed", tol=1e-8).fit(K, y), torch.zeros_like(y)
    expected[peer.support_] = torch.tensor(np.abs(peer.dual_coef_[0]))
    assert (result.status, result.method) == ("solved", "ProximalNewton")
    assert result.objective == pytest.approx(typed.f(expected).item(), rel=1e-7)
    assert np.array_equal(result.x == 0, expected == 0)


def test_a_run_cut_short_has_made_progress_and_goes_on(tmp_path):
    problem = fp.Minimize(planted(lambda w: LOSSES["logistic"](DENSE @ w) + PENALTIES["l1"](w)), shape=SIZE)
    short = fp.solve(problem, max_iter=1, checkpoint=tmp_path / "run.pt")
    assert (short.status, short.method) == ("max_iter", "ProximalNewton")
    assert problem.f(PLANTED) < short.objective < problem.f(0 * PLANTED)
    assert_planted(fp.solve(problem, warm_start=short))
    assert_planted(fp.solve(problem, resume=tmp_path / "run.pt"))


def test_float32_data():
    A, f = DENSE.float(), planted(lambda w: LOSSES["squares"](DENSE.float().double() @ w) + PENALTIES["l1"](w))
    cost, targets = (torch.func.grad(f)(0 * PLANTED) + 2 * TARGETS @ A.double()).float(), TARGETS.float()
    result = fp.solve(fp.Minimize(lambda w: (A @ w - targets).square().sum() + 3 * w.abs().sum() + cost @ w), 0 * cost)
    assert (result.status, result.x.dtype) == ("solved", torch.float32)
    np.testing.assert_allclose(result.x, PLANTED, atol=1e-5)


@pytest.mark.parametrize("size", [20, SIZE])
def test_a_lasso_whose_weight_is_large_has_only_exact_zeros(size):
    A = DENSE[:, :size]
    weight = 2.001 * (TARGETS @ A).abs().max()
    result = fp.solve(fp.Minimize(lambda w: LOSSES["squares"](A @ w) + weight * w.abs().sum()), PLANTED[:size])
    assert result.status == "solved" and not result.x.any()


@pytest.mark.parametrize(("mean", "spread"), [(1.7e9, 3e7), (20240101, 30), (1.7e9, 600), (0, 1e9)])
def test_one_raw_column_hides_no_other(mean, spread):
    X, y = DENSE.clone(), DENSE @ PLANTED + 0.1 * TARGETS
    X[:, 0] = mean + spread * DENSE[:, 0]
    problem = fp.Minimize(lambda w: (X @ w[1:] + w[0] - y).square().mean() / 2 + 0.01 * w[1:].norm(1), shape=SIZE + 1)
    peer = Lasso(0.01, tol=1e-13, max_iter=10**5).fit(X, y)
    result, least = fp.solve(problem), problem.f(torch.tensor(np.r_[peer.intercept_, peer.coef_])).item()
    assert result.status == "solved" and result.objective == pytest.approx(least, rel=1e-6)


def test_a_box_far_from_the_origin():
    B = torch.tensor(np.random.default_rng(3).normal(size=(760, 800)))
    P, x = B @ B.T / 800, B[:, 0].clamp(0, 1)
    q = -P @ (x + 1000) + (x == 0).double() - (x == 1).double()
    result = fp.solve(fp.QuadraticProgram(P, q, fp.Box(1000, 1001)))
    assert (result.status, result.method) == ("solved", "ProximalNewton")
    np.testing.assert_allclose(result.x - 1000, x, atol=1e-6)
