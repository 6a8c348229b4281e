"""Images, matrices and geometry."""

import cvxpy as cp
import numpy as np
import torch
from sklearn import datasets

import torchfp as fp
from textbook.common import (
    Case,
    case,
    cvx,
    graph,
    norm,
    over,
    photo,
    psd_gap,
    rng,
    simplex_gap,
    standard,
    with_ones,
)


@case
def tv_2d(T):
    y = photo()[150:182, 150:182] + rng().normal(0, 0.1, (32, 32))
    b, x = T(y), cp.Variable((32, 32))

    def f(x):
        dx, dy = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
        return (x - b).square().sum() / 2 + 0.1 * torch.stack([dx, dy]).norm(dim=0).sum()

    def check(x):
        return np.sum((x - y) ** 2) / 2 + 0.1 * np.hypot(np.diff(x, axis=0)[:, :-1], np.diff(x)[:-1]).sum(), over(
            -x, x - 1
        )

    return Case(fp.Minimize(f, fp.Box(0, 1)), b, cvx(cp.sum_squares(x - y) / 2 + 0.1 * cp.tv(x), x >= 0, x <= 1), check)


@case
def nuclear_completion(T):
    r = rng()
    M, seen = r.normal(size=(20, 2)) @ r.normal(size=(2, 20)), r.random((20, 20)) < 0.5
    X, known = cp.Variable((20, 20)), fp.Box(T(np.where(seen, M, -np.inf)), T(np.where(seen, M, np.inf)))
    return Case(
        fp.Minimize(lambda X: torch.linalg.matrix_norm(X, "nuc"), known),
        None,
        cvx(cp.normNuc(X), X[seen] == M[seen]),
        lambda X: (norm(X, "nuc"), over(abs(X - M)[seen])),
    )


@case
def graphical_lasso(T):
    S = np.corrcoef(datasets.load_wine().data.T)
    C, X = T(S), cp.Variable((13, 13), symmetric=True)
    return Case(
        fp.Minimize(lambda X: -X.logdet() + (C * X).sum() + 0.1 * X.abs().sum(), fp.PSDCone()),
        torch.eye(13),
        cvx(-cp.log_det(X) + cp.trace(S @ X) + 0.1 * cp.sum(cp.abs(X))),
        lambda X: (-np.linalg.slogdet(X)[1] + (S * X).sum() + 0.1 * abs(X).sum(), psd_gap(X)),
    )


@case
def maxcut_sdp(T):
    n, W = 30, graph(30, 0.3)
    L = np.diag(W.sum(1)) - W
    C, X = T(L), cp.Variable((n, n), PSD=True)
    diagonal = fp.Hyperplanes(torch.eye(n * n)[:: n + 1], 1)
    return Case(
        fp.Minimize(lambda X: -(C * X).sum() / 4, [fp.PSDCone(), diagonal]),
        torch.eye(n),
        cvx(-cp.trace(L @ X) / 4, cp.diag(X) == 1),
        lambda X: (-(L * X).sum() / 4, over(psd_gap(X), abs(np.diag(X) - 1))),
    )


@case
def lovasz_theta(T):
    n, E = 25, np.triu(graph(25, 0.3)) > 0
    X = cp.Variable((n, n), PSD=True)
    rows = [fp.Hyperplanes(torch.eye(n * n)[E.ravel()], 0), fp.Hyperplanes(torch.eye(n).view(1, -1), 1)]
    return Case(
        fp.Minimize(lambda X: -X.sum(), [fp.PSDCone(), *rows]),
        torch.eye(n) / n,
        cvx(-cp.sum(X), cp.trace(X) == 1, X[E] == 0),
        lambda X: (-X.sum(), over(psd_gap(X), abs(X[E]), abs(np.trace(X) - 1))),
    )


@case
def d_optimal(T):
    V = with_ones(standard(datasets.load_wine().data)[:, :6])
    A, w = T(V), cp.Variable(len(V))
    return Case(
        fp.Minimize(lambda w: -(A.T * w @ A).logdet(), fp.Simplex()),
        torch.ones(len(V)) / len(V),
        cvx(-cp.log_det(V.T @ cp.diag(w) @ V), w >= 0, cp.sum(w) == 1),
        lambda w: (-np.linalg.slogdet(V.T * w @ V)[1], simplex_gap(w)),
    )


@case
def enclosing_ball(T):
    V = rng().normal(size=(10_000, 10))
    P, c, r = T(V), cp.Variable((1, 10)), cp.Variable()
    return Case(
        fp.Minimize(lambda z: z[-1], fp.Sublevel(lambda z: (P - z[:-1]).norm(dim=1) - z[-1])),
        torch.zeros(11),
        cvx(r, cp.norm(V - np.ones((len(V), 1)) @ c, 2, 1) <= r),
        lambda z: (z[-1], over(norm(V - z[:-1], axis=1) - z[-1])),
    )
