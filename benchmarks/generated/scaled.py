"""Families in which some numbers dwarf others: real units and offsets, prohibitive costs, penalties, big-M rows.

An answer is right if its objective and its constraints are, in the user's own units.
"""

import numpy as np
import scipy.optimize
import scipy.sparse as sp
import torch

import torchfp as fp
from generated.case import Case

WITHIN = 1e-5


def some_size(random, *sizes):
    """The larger ones, which lie on both sides of those at which the solver changes its way, are rarer."""
    shares = 1 / np.sqrt(sizes)
    return int(random.choice(sizes, p=shares / shares.sum()))


def reaches(objective, optimum, miss=lambda x: 0.0, within=WITHIN):
    return lambda x: abs(objective(x.numpy()) - optimum) <= within * abs(optimum) and miss(x.numpy()) <= WITHIN


def priced_out(random):
    """An assignment in which some pairs have a prohibitive cost."""
    n, prohibitive = some_size(random, 3, 8, 14, 15, 18, 31, 33, 40), 10.0 ** random.integers(5, 19)
    costs, is_banned = random.uniform(0, 100, (n, n)), random.random((n, n)) < random.uniform(0.1, 0.7)
    np.fill_diagonal(is_banned, False)
    best = costs[scipy.optimize.linear_sum_assignment(np.where(is_banned, np.inf, costs))].sum()
    costs, ones, eye = np.where(is_banned, prohibitive, costs).ravel(), np.ones((1, n)), sp.eye_array(n)
    A = sp.vstack([sp.kron(eye, ones), sp.kron(ones, eye)]).tocsr()
    sets, given = [fp.Hyperplanes(A, 1), fp.Box(0, random.choice([1, np.inf]))], torch.tensor(costs)
    problem = fp.QuadraticProgram(None, costs, sets) if random.random() < 0.5 else fp.Minimize(given.dot, sets)
    is_right = reaches(costs.dot, best, lambda x: np.abs(A @ x - 1).max())
    return Case(f"n={n} cost={prohibitive:g}", problem, None, is_right, optimum=best)


def stiff_trend(random):
    """An l1 trend filter whose weight is so large that the trend is a line."""
    n, level = some_size(random, 20, 90, 110, 190, 300), random.choice([0, 7, 300])
    series, times = level + np.cumsum(0.012 * random.normal(size=n)), np.arange(n)
    rest = series - np.polyval(np.polyfit(times, series, 1), times)
    weight, y = np.abs(rest.cumsum().cumsum()).max() * 10 ** random.uniform(0.3, 3), torch.tensor(series)
    problem = fp.Minimize(lambda x: (x - y).square().sum() / 2 + weight * x.diff(n=2).abs().sum())
    best, rounding = rest @ rest / 2, 1e-15 * weight * np.abs(series).sum()
    is_right = reaches(lambda x: problem.f(torch.tensor(x)).item(), best, within=WITHIN + 100 * rounding / best)
    return Case(f"n={n} level={level} weight={weight:.0e}", problem, y, is_right, optimum=best)


def offset_column(random):
    """A line through readings over years, map northings, dates or Unix times."""
    origins = [(1990, 30), (5.4e6, 100), (20240101, 30), (1.7e9, 600), (1.7e9, 3e7)]
    (origin, span), n = origins[random.integers(len(origins))], some_size(random, 12, 40, 140, 160)
    share, order = np.linspace(0, 1, n), random.choice([1, 2, np.inf])
    y, ones, A = 20 + 5 * share + 0.1 * random.normal(size=n), np.ones((n, 1)), np.vander(origin + span * share, 2)
    B = np.vander((A[:, 0] - origin) / span, 2)
    if order == 2:
        best = np.sum((B @ np.linalg.lstsq(B, y)[0] - y) ** 2)
    else:
        slack = np.eye(n) if order == 1 else ones
        cost, rows = np.r_[0, 0, np.ones(slack.shape[1])], np.block([[B, -slack], [-B, -slack]])
        best = scipy.optimize.linprog(cost, rows, np.r_[y, -y], bounds=(None, None)).fun
    matrix, data = torch.tensor(A), torch.tensor(y)

    def loss(w):
        return (matrix @ w - data).square().sum() if order == 2 else (matrix @ w - data).norm(order)

    problem = fp.Minimize(loss, shape=2)
    if order != 2 and random.random() < 0.5:
        problem = fp.QuadraticProgram(None, cost, fp.HalfSpaces(np.block([[A, -slack], [-A, -slack]]), np.r_[y, -y]))
    is_right = reaches(lambda x: loss(torch.tensor(x[:2])).item(), best, within=1e-4)
    return Case(f"n={n} {origin:g}+{span:g} l{order} {type(problem).__name__}", problem, None, is_right, optimum=best)


def heavy_penalty(random):
    """One order cannot be met, and another goes to the cheapest suppliers."""
    n, penalty = some_size(random, 8, 40, 190, 210, 1400, 2000), 10.0 ** random.integers(3, 10)
    costs, demand = torch.tensor(random.uniform(1, 2, n - 1)), random.uniform(1, 5)

    def objective(x):
        return costs @ x[1:] + penalty * (2 - x[0]).relu() + penalty * (demand - x[1:].sum()).relu()

    best = torch.cat([torch.ones(1), (demand - costs.argsort().argsort().double()).clamp(0, 1)])
    is_right = reaches(lambda x: costs.numpy() @ x[1:], (costs @ best[1:]).item(), lambda x: 1 - x[0])
    problem = fp.Minimize(objective, fp.Box(0, 1))
    return Case(f"n={n} penalty={penalty:g}", problem, 0 * best, is_right, optimum=objective(best).item())


def big_m(random):
    """Plants deliver only as far as they are open, and few or none may be."""
    n, M, is_feasible = some_size(random, 2, 10, 90, 160), 10.0 ** random.integers(4, 11), random.random() < 0.6
    costs, capacity, eye = random.uniform(1, 2, n), random.uniform(5, 10, n), sp.eye_array(n)
    is_open = (random.random(n) < 0.5) & is_feasible
    is_open[0], demand = is_feasible, random.uniform(1, 5)
    links, closed = sp.hstack([eye, -M * eye]).tocsr(), np.r_[np.zeros(n), ~is_open][None]
    rows = [
        fp.HalfSpaces(links, 0),
        fp.HalfSpaces(closed, 0),
        fp.HalfSpaces(-np.r_[np.ones(n), np.zeros(n)][None], -demand),
    ]
    problem = fp.QuadraticProgram(None, np.r_[costs, np.zeros(n)], [*rows, fp.Box(0, np.r_[capacity, np.ones(n)])])
    best = demand * costs[is_open].min() if is_feasible else None
    is_right = reaches(lambda x: costs @ x[:n], best or np.nan, lambda x: max(x[:n] @ ~is_open, demand - x[:n].sum()))
    return Case(f"n={n} M={M:g}", problem, None, is_right, is_feasible, is_feasible, best)


def rounded_matrix(random):
    """A covariance saved with few decimals. No answer may be worse than the unrounded matrix's."""
    n, decimals = some_size(random, 6, 30, 190, 320), int(random.integers(4, 13))
    volatility = random.uniform(0.15, 0.5, n) * np.where(random.random(n) < 0.15, 0.05, 1)
    count = int(n * random.choice([0.3, 0.8, 3])) + 2
    P = np.cov(((random.normal(size=(count, n)) + 0.7 * random.normal(size=(count, 1))) * volatility).T)
    saved, q = P.round(decimals), -0.002 * volatility * random.uniform(0.1, 0.4, n)
    other = fp.solve(fp.QuadraticProgram(P, q, fp.Simplex())).x.numpy()
    least = other @ saved @ other / 2 + q @ other

    def is_right(x):
        return x.numpy() @ saved @ x.numpy() / 2 + q @ x.numpy() <= least + WITHIN * abs(least)

    is_convex = np.linalg.eigvalsh(saved)[0] >= 0
    problem = fp.QuadraticProgram(saved, q, fp.Simplex())
    return Case(f"n={n} decimals={decimals}", problem, None, is_right, True, is_convex, least, may_raise=not is_convex)


def real_units(random):
    """Moles shared among states, a dispatch, and a fit of rates, in units from 1e-12 to 1e9."""
    n, unit = some_size(random, 5, 30, 220, 320), 10.0 ** random.integers(-12, 10)
    kind, a, b = random.choice(["states", "dispatch", "rates"]), *torch.tensor(random.uniform(1, 4, (2, n)))
    if kind == "states":
        problem = fp.Minimize(lambda x: (x * (x / unit).log() + a * x).sum(), fp.Simplex(unit), shape=n)
        solution = unit * (-a).softmax(0)
    elif kind == "dispatch":
        solution = unit * ((3 - a) / b).clamp(0, 0.5)
        sets = [fp.Box(0, unit / 2), fp.Hyperplanes(np.ones((1, n)), solution.sum())]
        problem = fp.Minimize(lambda x: a @ x + b @ x.square() / (2 * unit), sets)
    else:
        A, solution = torch.tensor(random.normal(size=(2 * n, n))) / unit, unit * (a - 2).relu()
        y = A @ solution - A @ torch.linalg.solve(A.T @ A, (a < 2) * b / unit)
        problem = fp.Minimize(lambda x: (A @ x - y).square().sum() / 2, fp.Box(0), shape=n)
    start = torch.full_like(a, unit / n) if random.random() < 0.5 else None

    def is_right(x):
        return (x - solution).abs().max() <= 1e-3 * solution.max() + 1e-9 * unit

    return Case(f"{kind} n={n} unit={unit:g}", problem, start, is_right, optimum=problem.f(solution).item())


def huge_weights(random):
    """An adaptive lasso, whose weights are huge where a first estimate is 0."""
    n, floor = some_size(random, 8, 40, 140, 210), 10.0 ** -random.integers(3, 17)
    X, first = random.normal(size=(3 * n + 20, n)), np.r_[3, -2, 1.5, np.zeros(n - 3)]
    y, weights, best = X @ first + 0.5 * random.normal(size=len(X)), 0.05 / np.maximum(abs(first), floor), np.zeros(n)
    best[:3] = np.linalg.solve(X[:, :3].T @ X[:, :3], X[:, :3].T @ y - len(X) * (weights * np.sign(first))[:3])
    X, y, weights, best = map(torch.tensor, (X, y, weights, best))
    problem = fp.Minimize(lambda w: (X @ w - y).square().mean() / 2 + (weights * w.abs()).sum())
    optimum = problem.f(best).item()
    is_right = reaches(lambda x: problem.f(torch.tensor(x)).item(), optimum)
    return Case(f"n={n} floor={floor:g}", problem, 0 * best, is_right, optimum=optimum)


def thin_margin(random):
    """Goods are bought and sold at a thin margin, up to a row that lies far away."""
    n, margin, limit = some_size(random, 1, 4, 90), 10.0 ** -random.integers(2, 10), 10.0 ** random.integers(3, 11)
    prices, eye = random.uniform(1, 2, n), np.eye(n)
    q, rows = np.r_[prices, -prices * (1 + margin)], np.block([[-eye, eye], [eye, 0 * eye]])
    problem = fp.QuadraticProgram(None, q, [fp.HalfSpaces(rows, np.r_[np.zeros(n), np.full(n, limit)]), fp.Box(0)])
    best = q.sum() * limit
    return Case(
        f"n={n} margin={margin:g} limit={limit:g}", problem, None, reaches(q.dot, best, within=1e-4), optimum=best
    )


SCALED = [priced_out, stiff_trend, offset_column, heavy_penalty, big_m, rounded_matrix, real_units, real_units]
SCALED += [huge_weights, thin_margin]
