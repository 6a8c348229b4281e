"""Finance, information, transport and engineering."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from scipy.special import xlogy
from sklearn import datasets

import torchfp as fp
from textbook.common import (
    Case,
    cancer,
    case,
    cvx,
    factor_model,
    over,
    returns,
    rng,
    simplex_gap,
)


def portfolio(T):
    mu, B, d = factor_model()
    m, Bt, dt, w = T(mu), T(B), T(d), cp.Variable(500)
    return (
        lambda w: 5 * ((w @ Bt).square().sum() + dt @ w**2) - m @ w,
        w,
        5 * (cp.sum_squares(B.T @ w) + d @ w**2) - mu @ w,
        lambda w: 5 * (np.sum((w @ B) ** 2) + d @ w**2) - mu @ w,
    )


@case
def markowitz(T):
    f, w, g, value = portfolio(T)
    return Case(
        fp.Minimize(f, [fp.Simplex(), fp.Box(upper=0.03)]),
        torch.ones(500) / 500,
        cvx(g, w >= 0, w <= 0.03, cp.sum(w) == 1),
        lambda w: (value(w), over(simplex_gap(w), w - 0.03)),
    )


@case
def markowitz_turnover(T):
    f, w, g, value = portfolio(T)
    return Case(
        fp.Minimize(f, [fp.Simplex(), fp.Sublevel(lambda w: (w - 0.002).abs().sum() - 0.3)]),
        torch.ones(500) / 500,
        cvx(g, w >= 0, cp.sum(w) == 1, cp.norm1(w - 0.002) <= 0.3),
        lambda w: (value(w), over(simplex_gap(w), abs(w - 0.002).sum() - 0.3)),
    )


@case
def cvar(T):
    R = returns(10_000, 20)
    A, w, a = T(R), cp.Variable(20), cp.Variable()
    sets = [fp.Box(lower=T(np.r_[np.zeros(20), -np.inf])), fp.Hyperplanes(T([[1] * 20 + [0]]), 1)]
    return Case(
        fp.Minimize(lambda z: z[20] + torch.relu(-A @ z[:20] - z[20]).mean() / 0.05, sets),
        None,
        cvx(a + cp.mean(cp.pos(-R @ w - a)) / 0.05, w >= 0, cp.sum(w) == 1),
        lambda z: (np.sort(-R @ z[:20])[-500:].mean(), simplex_gap(z[:20])),
    )


@case
def risk_parity(T):
    S = np.cov(returns(1000, 100).T)
    C, x = T(S), cp.Variable(100)
    return Case(
        fp.Minimize(lambda x: x @ C @ x / 2 - x.log().mean(), fp.Box(lower=0)),
        torch.ones(100),
        cvx(cp.quad_form(x, S) / 2 - cp.mean(cp.log(x))),
        lambda x: (x @ S @ x / 2 - np.log(x).mean(), over(-x)),
    )


@case
def max_entropy(T):
    X, y = cancer()
    A, b, p = X[:, :10].T, (0.3 * X[y < 0].mean(0))[:10], cp.Variable(len(X))
    return Case(
        fp.Minimize(lambda p: (p * p.log()).sum(), [fp.Simplex(), fp.Hyperplanes(T(A), T(b))]),
        None,
        cvx(-cp.sum(cp.entr(p)), cp.sum(p) == 1, A @ p == b),
        lambda p: (xlogy(p, p).sum(), over(simplex_gap(p), abs(A @ p - b))),
    )


def transport(T, eps, n=40):
    pixels = (
        datasets.load_sample_image("china.jpg").reshape(-1, 3),
        datasets.load_sample_image("flower.jpg").reshape(-1, 3),
    )
    U, V = (rng().choice(p, n) / 255 for p in pixels)
    C = ((U[:, None] - V) ** 2).sum(2)
    A, Ct, P = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))], T(C), cp.Variable((n, n))
    f = (lambda P: (Ct * P).sum() + eps * (P * P.log()).sum()) if eps else (lambda P: (Ct * P).sum())
    g = cp.sum(cp.multiply(C, P)) - (eps * cp.sum(cp.entr(P)) if eps else 0)
    return Case(
        fp.Minimize(f, [fp.Box(lower=0), fp.Hyperplanes(T(A), 1 / n)]),
        torch.ones(n, n) / n**2,
        cvx(g, P >= 0, cp.sum(P, 0) == 1 / n, cp.sum(P, 1) == 1 / n),
        lambda P: ((C * P).sum() + eps * xlogy(P, P).sum(), over(-P, abs(A @ P.ravel() - 1 / n))),
    )


@case
def entropic_ot(T):
    return transport(T, 0.05)


@case
def mpc(T):
    r, n, m, H = rng(), 12, 4, 50
    A, B, start = np.linalg.qr(r.normal(size=(n, n)))[0] * 1.01, r.normal(0, 0.3, (n, m)), r.normal(0, 1, n)
    E = sp.csr_array(sp.kron(sp.eye(H), np.c_[np.eye(n), -B]) - sp.kron(sp.eye(H, k=-1), np.c_[A, np.zeros((n, m))]))
    e, top = np.r_[A @ start, np.zeros(n * (H - 1))], np.r_[np.full(n, 3.0), np.full(m, 0.2)]
    X, U = cp.Variable((H + 1, n)), cp.Variable((H, m))
    return Case(
        fp.Minimize(
            lambda Z: Z[:, :n].square().sum() + 0.1 * Z[:, n:].square().sum(),
            [fp.Hyperplanes(T(E), T(e)), fp.Box(T(-top), T(top))],
        ),
        torch.zeros(H, n + m),
        cvx(
            cp.sum_squares(X[1:]) + 0.1 * cp.sum_squares(U),
            X[0] == start,
            X[1:] == X[:-1] @ A.T + U @ B.T,
            cp.abs(X[1:]) <= 3,
            cp.abs(U) <= 0.2,
        ),
        lambda Z: (np.sum(Z[:, :n] ** 2) + 0.1 * np.sum(Z[:, n:] ** 2), over(abs(E @ Z.ravel() - e), abs(Z) - top)),
    )


@case
def network_flow(T):
    r, n, m = rng(), 300, 2000
    tail = np.r_[np.arange(n), r.integers(n, size=m - n)]
    head = np.r_[np.arange(1, n + 1), tail[n:] + r.integers(1, n, m - n)] % n
    A = sp.csr_array((np.r_[np.ones(m), -np.ones(m)], (np.r_[tail, head], np.tile(np.arange(m), 2))))
    top, c = r.integers(10, 1000, m).astype(float), r.integers(1, 100, m).astype(float)
    b, ct, x = A @ np.floor(top * r.uniform(0, 0.5, m)), T(c), cp.Variable(m)
    return Case(
        fp.Minimize(lambda x: ct @ x, [fp.Hyperplanes(T(A), T(b)), fp.Box(0, T(top))]),
        None,
        cvx(c @ x, A @ x == b, x >= 0, x <= top),
        lambda x: (c @ x, over(abs(A @ x - b), -x, x - top)),
    )
