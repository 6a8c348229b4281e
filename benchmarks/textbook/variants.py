"""Problems on which a solver may take a wrong turn: coinciding points, powers, faint smoothing, eigenvalues."""

import cvxpy as cp
import numpy as np
import torch

import torchfp as fp

from .common import Case, case, cvx, factor_model, norm, over, psd_gap, rng


@case
def facilities(T, seed=0):
    r = rng(seed)
    sites, w, (i, j) = r.uniform(0, 10, (12, 2)), r.random((5, 12)) * (r.random((5, 12)) < 0.5), np.triu_indices(5, 1)
    v, S, W, X = r.random(len(i)), T(sites), T(w), cp.Variable((5, 2))
    V = T(v)
    to_sites = sum(w[k] @ cp.norm(sites - X[k][None], axis=1) for k in range(5))
    return Case(
        fp.Minimize(lambda x: (W * (x[:, None] - S).norm(dim=-1)).sum() + V @ (x[i] - x[j]).norm(dim=1)),
        T(np.zeros((5, 2))),
        cvx(to_sites + v @ cp.norm(X[i] - X[j], axis=1)),
        lambda x: ((w * norm(x[:, None] - sites, axis=-1)).sum() + v @ norm(x[i] - x[j], axis=1), 0),
    )


@case
def facilities_one_by_one(T, seed=0):
    r = rng(seed)
    sites, X = r.uniform(0, 10, (8, 2)), cp.Variable((5, 2))
    w, v, S = r.random((5, 8)) * (r.random((5, 8)) < 0.6), np.triu(r.random((5, 5)), 1), T(sites)

    def cost(x, sites, norm):
        to_sites = sum(float(w[i, j]) * norm(x[i] - sites[j]) for i, j in np.argwhere(w))
        return to_sites + sum(float(v[i, j]) * norm(x[i] - x[j]) for i, j in np.argwhere(v))

    return Case(
        fp.Minimize(lambda x: cost(x, S, torch.linalg.norm)),
        T(np.zeros((5, 2))),
        cvx(cost(X, sites, cp.norm)),
        lambda x: (cost(x, sites, norm), 0),
    )


@case
def correlation_l1(T, seed=0, n=20):
    g = rng(seed).uniform(-1, 1, (n, n))
    g = (g + g.T) / 2
    np.fill_diagonal(g, 1)
    G, X = T(g), cp.Variable((n, n), PSD=True)
    return Case(
        fp.Minimize(lambda x: (x - G).abs().sum(), [fp.PSDCone(), fp.On(lambda x: x.diagonal(), fp.Box(1, 1))]),
        T(np.eye(n)),
        cvx(cp.sum(cp.abs(X - g)), cp.diag(X) == 1),
        lambda x: (abs(x - g).sum(), over(psd_gap(x), abs(x.diagonal() - 1))),
    )


@case
def market_impact(T, n=200, k=10):
    mu, f, d = factor_model(n, k)
    (M, F, D), x = map(T, (mu, f, d)), cp.Variable(n)
    return Case(
        fp.Minimize(
            lambda w: (w @ F).square().sum() + D @ w**2 - M @ w + 0.05 * (w.abs() ** 1.5).sum(),
            [fp.Hyperplanes(T(np.ones((1, n))), 1), fp.Sublevel(lambda w: w.abs().sum() - 1.6)],
        ),
        T(np.full(n, 1 / n)),
        cvx(
            cp.sum_squares(x @ f) + d @ x**2 - mu @ x + 0.05 * cp.sum(cp.abs(x) ** 1.5),
            cp.sum(x) == 1,
            cp.norm1(x) <= 1.6,
        ),
        lambda w: (
            norm(w @ f) ** 2 + d @ w**2 - mu @ w + 0.05 * (abs(w) ** 1.5).sum(),
            over(abs(w.sum() - 1), abs(w).sum() - 1.6),
        ),
    )


@case
def pursuit_denoising(T, seed=0, m=60, n=200):
    r = rng(seed)
    a = r.normal(size=(m, n)) / m**0.5
    b = a @ (r.normal(size=n) * (r.random(n) < 0.05)) + 0.01 * r.normal(size=m)
    A, B, x, radius = T(a), T(b), cp.Variable(n), 0.01 * m**0.5
    return Case(
        fp.Minimize(lambda x: x.abs().sum(), fp.Sublevel(lambda x: (A @ x - B).norm() - radius)),
        T(np.zeros(n)),
        cvx(cp.norm1(x), cp.norm(a @ x - b) <= radius),
        lambda x: (abs(x).sum(), over(norm(a @ x - b) - radius)),
    )


@case
def battery(T, seed=0, hours=96):
    r, t = rng(seed), np.arange(hours)
    price, load = 1.2 + np.sin(t / 4) + 0.2 * r.random(hours), 2 + np.cos(t / 4 + 1) + r.random(hours)
    P, L, u = T(price), T(load), cp.Variable(hours)
    return Case(
        fp.Minimize(
            lambda u: P @ (L + u).relu() + 0.05 * u.abs().sum() + 5 * (L + u).max() + 0.1 * u.diff().norm(),
            [fp.Box(-2, 2), fp.On(lambda u: 5 + u.cumsum(0), fp.Box(0, 10))],
        ),
        T(np.zeros(hours)),
        cvx(
            price @ cp.pos(load + u) + 0.05 * cp.norm1(u) + 5 * cp.max(load + u) + 0.1 * cp.norm(cp.diff(u)),
            cp.abs(u) <= 2,
            cp.abs(cp.cumsum(u)) <= 5,
        ),
        lambda u: (
            price @ np.maximum(load + u, 0) + 0.05 * abs(u).sum() + 5 * max(load + u) + 0.1 * norm(np.diff(u)),
            over(abs(u) - 2, abs(u.cumsum()) - 5),
        ),
    )


@case
def faintly_smoothed(T, eps=1e-12, n=100):
    y = np.repeat(rng().normal(size=5), n // 5) + 0.2 * rng(1).normal(size=n)
    Y, x = T(y), cp.Variable(n)
    return Case(
        fp.Minimize(lambda x: (x - Y).square().sum() + torch.sqrt(x.diff() ** 2 + eps).sum()),
        T(np.zeros(n)),
        cvx(cp.sum_squares(x - y) + cp.sum(cp.norm(cp.vstack([cp.diff(x), np.full(n - 1, eps**0.5)]), axis=0))),
        lambda x: (norm(x - y) ** 2 + np.sqrt(np.diff(x) ** 2 + eps).sum(), 0),
    )


@case
def largest_eigenvalue(T, seed=0, n=12, k=8):
    a = rng(seed).normal(size=(k + 1, n, n))
    a = a + a.transpose(0, 2, 1)
    A, x = T(a), cp.Variable(k)
    return Case(
        fp.Minimize(lambda x: torch.linalg.eigvalsh(A[0] + torch.einsum("k,kij->ij", x, A[1:]))[-1]),
        T(np.zeros(k)),
        cvx(cp.lambda_max(a[0] + sum(x[i] * a[i + 1] for i in range(k)))),
        lambda x: (np.linalg.eigvalsh(a[0] + np.tensordot(x, a[1:], 1))[-1], 0),
    )


@case
def robust_pca(T, seed=0, n=15):
    r = rng(seed)
    m = r.normal(size=(n, 2)) @ r.normal(size=(2, n)) + 5 * r.normal(size=(n, n)) * (r.random((n, n)) < 0.08)
    M, X = T(m), cp.Variable((n, n))
    return Case(
        fp.Minimize(lambda x: torch.linalg.matrix_norm(x, "nuc") + (M - x).abs().sum() / n**0.5),
        T(np.zeros((n, n))),
        cvx(cp.normNuc(X) + cp.sum(cp.abs(m - X)) / n**0.5),
        lambda x: (norm(x, "nuc") + abs(m - x).sum() / n**0.5, 0),
    )


@case
def unscaled_groups(T, seed=0, groups=8, decades=2):
    r = rng(seed)
    a = r.normal(size=(6 * groups, 4 * groups)) * np.repeat(10 ** r.uniform(-decades, decades, groups), 4)
    b = a @ (r.normal(size=(groups, 4)) * (r.random((groups, 1)) < 0.5)).ravel() + r.normal(size=len(a))
    A, B, X = T(a), T(b), cp.Variable((groups, 4))
    return Case(
        fp.Minimize(lambda x: (A @ x.flatten() - B).square().sum() + 5 * x.norm(dim=1).sum()),
        T(np.zeros((groups, 4))),
        cvx(cp.sum_squares(a @ cp.vec(X, "C") - b) + 5 * cp.sum(cp.norm(X, axis=1))),
        lambda x: (norm(a @ x.ravel() - b) ** 2 + 5 * norm(x, axis=1).sum(), 0),
    )
