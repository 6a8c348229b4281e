"""Regression and classification."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from sklearn import datasets

import torchfp as fp
from textbook.common import (
    Case,
    cancer,
    case,
    cvx,
    diabetes,
    diabetes_raw,
    norm,
    over,
    standard,
)


@case
def lasso(T):
    X, y = diabetes()
    A, b, w = T(X), T(y), cp.Variable(10)
    return Case(
        fp.Minimize(lambda w: (A @ w - b).square().mean() / 2 + 0.1 * w.abs().sum(), []),
        torch.zeros(10),
        cvx(cp.sum_squares(X @ w - y) / 884 + 0.1 * cp.norm1(w)),
        lambda w: (np.mean((X @ w - y) ** 2) / 2 + 0.1 * abs(w).sum(), 0),
    )


@case
def lasso_split(T):
    X, y = diabetes()
    A, b, plain = T(X), T(y), lasso(T)
    return Case(
        fp.Minimize(lambda z: (A @ (z[0] - z[1]) - b).square().mean() / 2 + 0.1 * z.sum(), fp.Box(lower=0)),
        torch.zeros(2, 10),
        plain.reference,
        lambda z: plain.check(z[0] - z[1]),
    )


@case
def lasso_wide(T):
    D = datasets.load_digits().data / 16
    X, y = D[1:501].T, D[0]
    A, b, w = T(X), T(y), cp.Variable(500)
    return Case(
        fp.Minimize(lambda w: (A @ w - b).square().sum() / 2 + 0.1 * w.norm(1), []),
        torch.zeros(500),
        cvx(cp.sum_squares(X @ w - y) / 2 + 0.1 * cp.norm1(w)),
        lambda w: (np.sum((X @ w - y) ** 2) / 2 + 0.1 * abs(w).sum(), 0),
    )


@case
def group_lasso(T):
    X, y = cancer()
    A, b, w = T(X), T(y), cp.Variable((3, 10))
    return Case(
        fp.Minimize(lambda w: (A @ w.flatten() - b).square().mean() + 0.1 * w.norm(dim=0).sum(), []),
        torch.zeros(3, 10),
        cvx(cp.sum_squares(X @ cp.vec(w, "C") - y) / len(y) + 0.1 * cp.sum(cp.norm(w, 2, 0))),
        lambda w: (np.mean((X @ w.ravel() - y) ** 2) + 0.1 * norm(w, axis=0).sum(), 0),
    )


@case
def nnls(T):
    D = datasets.load_digits().data
    X, y = D[1:301].T, D[0]
    A, b, w = T(X), T(y), cp.Variable(300)
    return Case(
        fp.Minimize(lambda w: (A @ w - b).square().sum(), fp.Box(lower=0)),
        torch.zeros(300),
        cvx(cp.sum_squares(X @ w - y), w >= 0),
        lambda w: (np.sum((X @ w - y) ** 2), over(-w)),
    )


@case
def quantile(T):
    X, y = diabetes_raw()
    A, b, w = T(X), T(y), cp.Variable(11)
    return Case(
        fp.Minimize(lambda w: torch.maximum(0.9 * (b - A @ w), -0.1 * (b - A @ w)).mean(), []),
        torch.zeros(11),
        cvx(cp.mean(cp.maximum(0.9 * (y - X @ w), -0.1 * (y - X @ w)))),
        lambda w: (np.maximum(0.9 * (y - X @ w), -0.1 * (y - X @ w)).mean(), 0),
    )


@case
def quantile_lp(T):
    X, y = diabetes_raw()
    m, plain = len(y), quantile(T)
    rows = np.block([[-0.9 * X, -np.eye(m)], [0.1 * X, -np.eye(m)]])
    return Case(
        fp.Minimize(lambda z: z[11:].mean(), fp.HalfSpaces(T(rows), T(np.r_[-0.9 * y, 0.1 * y]))),
        None,
        plain.reference,
        lambda z: plain.check(z[:11]),
    )


@case
def huber(T):
    X, y = diabetes_raw()
    A, b, w = T(X), T(y), cp.Variable(11)

    def check(w):
        r = abs(X @ w - y)
        return np.where(r < 1, r**2 / 2, r - 0.5).mean(), 0

    return Case(
        fp.Minimize(lambda w: F.huber_loss(A @ w, b), []),
        torch.zeros(11),
        cvx(cp.mean(cp.huber(X @ w - y, 1)) / 2),
        check,
    )


def minimax(T, X, y, natural):
    n, one = X.shape[1], np.ones((len(y), 1))
    A, b, w = T(X), T(y), cp.Variable(n)
    reference, check = cvx(cp.norm_inf(X @ w - y)), lambda z: (abs(X @ z[:n] - y).max(), 0)
    if natural:
        return Case(fp.Minimize(lambda w: (A @ w - b).abs().max(), []), torch.zeros(n), reference, check)
    rows = fp.HalfSpaces(T(np.block([[X, -one], [-X, -one]])), T(np.r_[y, -y]))
    return Case(fp.Minimize(lambda z: z[-1], rows), None, reference, check)


def runge():
    t = np.linspace(-1, 1, 10_000)
    return np.polynomial.chebyshev.chebvander(t, 19), 1 / (1 + 25 * t**2)


@case
def chebyshev_fit(T):
    return minimax(T, *runge(), natural=False)


@case
def chebyshev_fit_max(T):
    return minimax(T, *runge(), natural=True)


@case
def svm_hinge(T):
    X, y = cancer()
    A, b, w, c = T(X), T(y), cp.Variable(30), cp.Variable()
    return Case(
        fp.Minimize(lambda z: z[:30] @ z[:30] / 2 + torch.relu(1 - b * (A @ z[:30] + z[30])).sum(), []),
        torch.zeros(31),
        cvx(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(y, X @ w + c)))),
        lambda z: (z[:30] @ z[:30] / 2 + np.maximum(0, 1 - y * (X @ z[:30] + z[30])).sum(), 0),
    )


def logistic(T, scaled):
    X, y = cancer(scaled)
    M = y[:, None] * X
    A, w = T(M), cp.Variable(30)
    return (
        lambda w: F.softplus(-A @ w).mean(),
        w,
        cp.mean(cp.logistic(-M @ w)),
        lambda w: np.logaddexp(0, -M @ w).mean(),
    )


@case
def logistic_ball(T):
    f, w, loss, value = logistic(T, True)
    return Case(
        fp.Minimize(f, fp.L1Ball(5)),
        torch.zeros(30),
        cvx(loss, cp.norm1(w) <= 5),
        lambda w: (value(w), over(abs(w).sum() - 5)),
    )


@case
def poisson(T):
    X, y = diabetes_raw()
    A, b, w = T(X), T(y), cp.Variable(11)
    return Case(
        fp.Minimize(lambda w: ((A @ w).exp() - b * (A @ w)).mean(), []),
        torch.zeros(11),
        cvx(cp.mean(cp.exp(X @ w) - cp.multiply(y, X @ w))),
        lambda w: ((np.exp(X @ w) - y * (X @ w)).mean(), 0),
    )


@case
def convex_regression(T):
    X, y = diabetes()
    n = 80
    X, y = standard(X[:n, [2, 8]]), standard(y[:n])
    i, j = np.nonzero(1 - np.eye(n))
    k, d = np.arange(len(i)), X[j] - X[i]
    entries = np.r_[np.ones(len(i)), -np.ones(len(i)), d[:, 0], d[:, 1]]
    A = sp.csr_array((entries, (np.tile(k, 4), np.r_[i, j, n + 2 * i, n + 2 * i + 1])))
    b, z = T(y), cp.Variable(3 * n)
    return Case(
        fp.Minimize(lambda z: (z[:n] - b).square().sum(), fp.HalfSpaces(T(A), 0)),
        None,
        cvx(cp.sum_squares(z[:n] - y), A @ z <= 0),
        lambda z: (np.sum((z[:n] - y) ** 2), over(A @ z)),
    )


@case
def convex_regression_sublevel(T):
    X, y = diabetes()
    n, plain = 80, convex_regression(T)
    P, b = T(standard(X[:n, [2, 8]])), T(standard(y[:n]))
    below = fp.Sublevel(lambda z: z[:n, None] + (z[n:].view(n, 1, 2) * (P - P[:, None])).sum(2) - z[:n])
    return Case(
        fp.Minimize(lambda z: (z[:n] - b).square().sum(), below), torch.zeros(3 * n), plain.reference, plain.check
    )
