"""Problems as functions of a vector p, a matrix A and a positive number t, for `solution` under vmap."""

import torch
import torch.nn.functional as F

import torchfp as fp


def data(size, *counts):
    return torch.randn(*counts, size), torch.randn(*counts, size + 2, size), 0.5 + torch.rand(counts) / 2


def solved(f, constraints, x0):
    return fp.solution(fp.Minimize(f, constraints), x0)


def portfolio(p, A, t):
    sets, held = [fp.Simplex(), fp.Box(upper=t)], A[0].softmax(0)
    return solved(lambda w: (A @ w).square().mean() - p @ w + t / 4 * (w - held).abs().sum(), sets, held)


def program(p, A, t):
    rows = [fp.HalfSpaces(A[1:], t / 4), fp.Hyperplanes(A[:1], t[None] / 9)]
    return fp.solution(fp.QuadraticProgram(A.T @ A, 3 * p, rows))


def linear(p, A, t):
    return fp.solution(fp.QuadraticProgram(None, p, [fp.Slabs(A, -t, 1), fp.Box(-2, 2)]))


def hinges(p, A, t):
    return solved(lambda x: (x - p).square().sum() / 2 + (t - A @ x).relu().sum() + F.huber_loss(x, -p), None, p)


def largest(p, A, t):
    return solved(lambda x: (x - p).square().sum() + (A @ x).max() + torch.maximum(x, t * p).sum(), None, p)


def tail(p, A, t):
    return solved(lambda w: w @ w - p @ w / 9 + t * (A @ w).topk(2).values.mean(), fp.Simplex(), p)


def turnover(p, A, t):
    limit = fp.Sublevel(lambda x: (x - A[0]).abs().sum() - t)
    return fp.solution(fp.NearestPoint(p, [limit, fp.L1Ball(A[0].abs().sum() + t / 2)]))


def norms(p, A, t):
    return solved(lambda x: (x - p).square().sum() + t * (A @ x - 1).norm() + x[:2].norm(), fp.Ball(A[0] / 9, t), p)


def smooth(p, A, t):
    limit = fp.Sublevel(lambda x: x.exp().mean() - 1 - t / 9)
    return solved(lambda x: F.softplus(A @ x).sum() + (x - p).square().sum() + t * x.abs().sum(), limit, 0 * p)


def utility(p, A, t):
    return solved(lambda w: p @ w + (A @ w).logsumexp(0) - t * w.log().sum(), fp.Simplex(), torch.ones_like(p))


def entropy(p, A, t):
    return solved(lambda w: t * (w * w.log()).sum() - 3 * p @ w, [fp.Simplex(), fp.Box(upper=t)], torch.ones_like(p))


def named(p, A, t):
    def f(v):
        return (v["plan"] - A[:2]).square().sum() + (v["x"] - v["plan"][0] - p).square().sum()

    sets = [
        fp.On("plan", fp.Each(fp.Simplex(t))),
        fp.On(lambda v: A[2:] @ v["x"] - t, fp.Box(upper=0)),
        fp.On("x", fp.SecondOrderCone()),
    ]
    found = solved(f, sets, {"plan": 0 * A[:2], "x": 0 * p})
    return found["x"] + found["plan"][1]


def market(p, A, t):
    M = A.T @ A + A[2:] - A[2:].T
    return fp.solution(fp.Complementarity(lambda x: M @ x + t * x**3 + p), torch.ones_like(p))


CASES = portfolio, program, linear, hinges, largest, tail, turnover, norms, smooth, utility, entropy, named, market
