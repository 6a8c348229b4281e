"""Everyday work, typed as a torch user would with no solver named, beside the tool that user would otherwise take.

    DATA=FOLDER python benchmarks/everyday.py [NAME ...]

The folder holds mnist/MNIST/raw as torchvision saves it, LIBSVM's svmlight/news20.bz2, and grids/case10000_goc.m.gz
from the IEEE PES Power Grid Library. The other works make their own data.

Each work runs in a process of its own, on one thread, and counts CPU seconds. A work is a function that returns
`ours` and `peer`. Each of those returns the objective that it reached, or what stands for it; ours raises unless
every solve is `solved`. GOALS has the most that our time may be over the peer's.
"""

import gzip
import multiprocessing
import os
import re
import sys
import time
import warnings
from pathlib import Path

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from scipy import fft, linalg, optimize
from sklearn import datasets, linear_model, preprocessing

import torchfp as fp

DATA = Path(os.environ.get("DATA", "data"))
LIMIT = float(os.environ.get("LIMIT", 30))  # seconds for each solve
T = torch.as_tensor
torch.set_default_dtype(torch.float64)


def solved(problem, x0=None, status="solved", **options):
    result = fp.solve(problem, x0, time_limit=LIMIT, **options)
    assert result.status == status, result.status
    return result


def csr(A):
    A = sp.csr_array(A)
    return torch.sparse_csr_tensor(A.indptr, A.indices, A.data, A.shape)


def mnist(rows):
    def read(name, skip):
        return np.frombuffer(gzip.open(DATA / "mnist/MNIST/raw" / name).read(), np.uint8, offset=skip)

    images, labels = read("train-images-idx3-ubyte.gz", 16), read("train-labels-idx1-ubyte.gz", 8)
    return images.reshape(-1, 784)[rows] / 255, labels[rows].astype(np.int64)


# Few variables matter


def lasso_path(rows=slice(5000)):
    X, y = mnist(rows)
    X, y = X - X.mean(0), y - y.mean()
    A, b, weights = T(X), T(y), abs(X.T @ y).max() / len(y) * np.geomspace(1, 1e-2, 20)

    def loss(weight):
        return lambda w: (A @ w - b).square().mean() / 2 + weight * w.abs().sum()

    def ours():
        last = None
        for weight in weights:
            last = solved(fp.Minimize(loss(weight), shape=784), warm_start=last)
        assert (last.x == 0).sum() > 400, "the zeros are not exact"
        return last.objective

    def peer():
        return loss(weights[-1])(T(linear_model.lasso_path(X, y, alphas=weights, tol=1e-8, max_iter=10**5)[1][:, -1]))

    return ours, peer


def l1_logistic(file="news20.bz2", positive=1, weight=1.0):
    X, y = datasets.load_svmlight_file(str(DATA / "svmlight" / file))
    X, y = preprocessing.normalize(X), np.where(y == positive, 1.0, -1.0)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    A, signs = csr(X), T(y)

    def loss(w):
        return F.softplus(-signs * (A @ w)).sum() + weight * w.abs().sum()

    model = linear_model.LogisticRegression(C=1 / weight, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-6)
    return lambda: solved(fp.Minimize(loss, shape=X.shape[1])).objective, lambda: loss(T(model.fit(X, y).coef_[0]))


def zero_sum_logistic(samples=1000, features=3000, seed=0):
    """Weights that must sum to 0, as for compositions. The peer is our next best engine."""
    random = np.random.default_rng(seed)
    A = T(random.normal(size=(samples, features)))
    signs = (A[:, :10].sum(1) - A[:, 10:20].sum(1) + T(random.normal(size=samples))).sign()
    row = fp.Hyperplanes(np.ones((1, features)), 0.0)
    problem = fp.Minimize(lambda w: F.softplus(-signs * (A @ w)).mean() + 0.02 * w.abs().sum(), row)
    return lambda: solved(problem).objective, lambda: solved(problem, solver=fp.PrimalDual()).objective


# A loss over many samples, of few variables


def multinomial(rows=slice(10_000), ridge=1e-3):
    X, y = mnist(rows)
    A, labels = T(X), T(y)

    def loss(v):
        return F.cross_entropy(A @ v["W"] + v["b"], labels) + ridge / 2 * v["W"].square().sum()

    def peer():
        model = linear_model.LogisticRegression(C=1 / (len(y) * ridge), solver="newton-cg", tol=1e-6).fit(X, y)
        return loss({"W": T(model.coef_.T), "b": T(model.intercept_)})

    return lambda: solved(fp.Minimize(loss, shape={"W": (784, 10), "b": 10})).objective, peer


def tail_risk(scenarios=20_000, assets=200, seed=0):
    random = np.random.default_rng(seed)
    R = 0.01 * random.standard_t(5, (scenarios, 8)) @ (0.4 * random.normal(size=(8, assets)) + np.eye(8, 1))
    R += 0.02 * random.standard_t(5, R.shape) + random.uniform(0, 0.004, assets)
    mean, losses, worst = R.mean(0), T(-R), scenarios // 20
    floor, w, t = np.quantile(mean, 0.7), cp.Variable(assets), cp.Variable()
    sets = [fp.Simplex(), fp.Box(upper=0.15), fp.Slabs(mean[None], floor, None)]
    risk = cp.Minimize(t + cp.sum(cp.pos(-R @ w - t)) / worst)
    model = cp.Problem(risk, [w >= 0, w <= 0.15, cp.sum(w) == 1, mean @ w >= floor])
    problem = fp.Minimize(lambda w: (losses @ w).topk(worst).values.mean(), sets)
    return lambda: solved(problem).objective, lambda: model.solve("CLARABEL")


def budgeted_deviations(samples=3000, features=300, seed=0):
    random = np.random.default_rng(seed)
    X, w = random.normal(size=(samples, features)), cp.Variable(features)
    y = X[:, :30].sum(1) + random.standard_t(3, samples)
    A, b, model = T(X), T(y), cp.Problem(cp.Minimize(cp.norm1(X @ w - y)), [cp.norm1(w) <= 25])
    problem = fp.Minimize(lambda w: (A @ w - b).abs().sum(), fp.Sublevel(lambda w: w.abs().sum() - 25), shape=features)
    return lambda: solved(problem).objective, lambda: model.solve("CLARABEL")


def root_lasso(rows=slice(2000)):
    X, y = mnist(rows)
    X, y, w = X - X.mean(0), y - y.mean(), cp.Variable(784)
    A, b, model = T(X), T(y), cp.Problem(cp.Minimize(cp.norm(X @ w - y) + cp.norm1(w) / 2))
    problem = fp.Minimize(lambda w: (A @ w - b).norm() + w.abs().sum() / 2, shape=784)
    return lambda: solved(problem).objective, lambda: model.solve("CLARABEL")


def dose_limits(side, beams):
    """Beams through a disc. The target must get 60 to 64, and the organ beside it at most 10, which cannot be."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    u, v = (each[u**2 + v**2 < 0.9] for each in (u, v))
    blocks = []
    for angle in np.arange(beams) * 2 * np.pi / beams:
        across, along = u * np.cos(angle) + v * np.sin(angle), v * np.cos(angle) - u * np.sin(angle)
        block = np.exp(-(((across[:, None] - np.linspace(-0.5, 0.5, 80)) / 0.025) ** 2) / 2)
        block *= np.exp(-0.6 * (along + np.sqrt(0.9 - across**2)))[:, None]
        blocks.append(sp.csr_array(block * (block > 1e-3)))
    organ = np.hypot(u, v + 0.1)
    target = (np.hypot(u, v) < 0.4) & (organ > 0.14) & (v > -0.15)
    return sp.hstack(blocks).tocsr(), 60.0 * target, np.where(target, 64.0, np.where(organ < 0.12, 10.0, 45.0))


def dose_compromise(side=160, beams=15):
    D, lower, upper = dose_limits(side, beams)
    A, back, low, high, n = csr(D), D.T.tocsr(), T(lower), T(upper), D.shape[1]

    def miss(x):
        dose = A @ x
        return ((low - dose).relu().square() + (dose - high).relu().square()).mean()

    def both(x):
        dose = D @ x
        off = dose - dose.clip(lower, upper)
        return (off**2).mean(), back @ off * (2 / len(off))

    def peer():
        options = {"maxiter": 20_000, "maxfun": 50_000, "ftol": 1e-13, "gtol": 1e-9}
        return optimize.minimize(both, np.zeros(n), jac=True, bounds=[(0, None)] * n, options=options).fun

    return lambda: solved(fp.Minimize(miss, fp.Box(0), shape=n)).objective, peer


def dose_conflict(side=160, beams=15):
    D, lower, upper = dose_limits(side, beams)
    x = cp.Variable(D.shape[1], nonneg=True)
    model = cp.Problem(cp.Minimize(0), [D @ x <= upper, D[lower > 0] @ x >= 60])
    problem = fp.Feasibility([fp.Slabs(D, lower, upper), fp.Box(0)])
    return lambda: float(bool(solved(problem, status="infeasible"))), lambda: model.solve("CLARABEL") == np.inf


# Maps that must not become matrices, and programs that must be factored


def battery(hours=8760, seed=0):
    price = 80 + 40 * np.sin(np.arange(hours) * np.pi / 12) + 25 * np.random.default_rng(seed).normal(size=hours)
    p, buy, sell, level = T(price), cp.Variable(hours), cp.Variable(hours), cp.Variable(hours + 1)
    rules = [buy >= 0, buy <= 50, sell >= 0, sell <= 50, level >= 0, level <= 200, level[0] == 100]
    model = cp.Problem(cp.Minimize(price @ (buy - sell)), [*rules, cp.diff(level) == 0.95 * buy - sell / 0.95])
    stored = fp.On(lambda v: 100 + (0.95 * v["buy"] - v["sell"] / 0.95).cumsum(0), fp.Box(0, 200))
    shape = {"buy": hours, "sell": hours}
    problem = fp.Minimize(lambda v: p @ (v["buy"] - v["sell"]), [fp.Box(0, 50), stored], shape=shape)
    return lambda: solved(problem).objective, lambda: model.solve("HIGHS")


def mri(side=256, seed=0):
    """The image is complex. The peer is 3,000 steps of Chambolle and Pock's method, tuned by hand."""
    random, (u, v) = np.random.default_rng(seed), np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    truth = (0.6 * (np.hypot(u, v) < 0.8) + 0.4 * (np.hypot(u - 0.3, v) < 0.2)) * np.exp(1j * (u**2 + v**2))
    mask = ((random.random(side) < 0.25) | (abs(fft.fftfreq(side)) < 0.04))[:, None]
    seen = mask * (fft.fft2(truth, norm="ortho") + 0.005 * random.normal(size=(side, side, 2)) @ [1, 1j])
    first, kept, data = fft.ifft2(seen, norm="ortho"), T(mask), T(seen)

    def loss(z):
        edges = torch.stack([z.roll(-1, 0) - z, z.roll(-1, 1) - z])
        return (kept * torch.fft.fft2(z, norm="ortho") - data).abs().square().sum() / 2 + 3e-3 * edges.norm(dim=0).sum()

    def peer(step=3):
        x, y = first, np.zeros((2, side, side), complex)
        for _ in range(3000):
            moved = x - step * (np.roll(y[0], 1, 0) - y[0] + np.roll(y[1], 1, 1) - y[1])
            new = fft.ifft2((fft.fft2(moved, norm="ortho") + step * seen) / (1 + step * mask), norm="ortho")
            x, ahead = new, 2 * new - x
            y += np.stack([np.roll(ahead, -1, 0) - ahead, np.roll(ahead, -1, 1) - ahead]) / (8 * step)
            y /= np.maximum(1, np.linalg.norm(y, axis=0) / 3e-3)
        return loss(T(x))

    return lambda: solved(fp.Minimize(loss), T(first)).objective, peer


def power_flow(path=DATA / "grids/case10000_goc.m.gz"):
    text = re.sub("%.*", "", (gzip.open if path.suffix == ".gz" else open)(path, "rt").read())
    tables = (re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.S)[1] for name in ("bus", "gen", "branch", "gencost"))
    bus, gen, line, cost = (np.loadtxt(table.replace(";", "").splitlines()) for table in tables)
    bus, cost, gen, line = bus[bus[:, 0].argsort()], cost[gen[:, 7] > 0], gen[gen[:, 7] > 0], line[line[:, 10] > 0]

    def at(numbers):
        return sp.eye_array(len(bus)).tocsr()[np.searchsorted(bus[:, 0], numbers)]

    ends, plants = at(line[:, 0]) - at(line[:, 1]), at(gen[:, 0]).T
    flow = sp.diags_array(100 * line[:, 3] / (line[:, 2] ** 2 + line[:, 3] ** 2)) @ ends
    slack, load, rate = int(np.argmax(bus[:, 1] == 3)), bus[:, 2] + bus[:, 4], line[:, 5]
    p, angle, square, linear = cp.Variable(len(gen)), cp.Variable(len(bus)), T(cost[:, 4]), T(cost[:, 5])
    rules = [plants @ p - ends.T @ flow @ angle == load, p >= gen[:, 9], p <= gen[:, 8], angle[slack] == 0]
    rules += [flow @ angle <= rate, flow @ angle >= -rate]
    model = cp.Problem(cp.Minimize(cost[:, 4] @ cp.square(p) + cost[:, 5] @ p), rules)
    sets = [
        fp.Hyperplanes(sp.hstack([plants, -ends.T @ flow]), load),
        fp.On("p", fp.Box(gen[:, 9], gen[:, 8])),
        fp.On("angle", [fp.Slabs(flow, -rate, rate), fp.On(slack, fp.Box(0, 0))]),
    ]
    shape = {"p": len(gen), "angle": len(bus)}
    problem = fp.Minimize(lambda v: square @ v["p"].square() + linear @ v["p"], sets, shape=shape)
    return lambda: solved(problem).objective, lambda: model.solve("CLARABEL")


def split_feasibility(rows=1024, columns=4096, seed=0):
    """The peer is our own engine, named."""
    torch.manual_seed(seed)
    A, signal = torch.randn(rows, columns) / rows**0.5, torch.randn(columns) * (torch.randperm(columns) < rows // 10)
    near = fp.On(lambda x: A @ x, fp.Ball(A @ signal + 0.01 * torch.randn(rows), 0.01 * rows**0.5))
    problem = fp.NearestPoint(torch.zeros(columns), [fp.L1Ball(float(signal.abs().sum())), near])
    return lambda: solved(problem).objective, lambda: solved(problem, solver=fp.PrimalDual()).objective


# The same problem again


def control(masses=6, horizon=30, seed=0):
    """200 steps of predictive control, in closed loop. The value is the sum of the squared moves."""
    import osqp

    random, nx, nu = np.random.default_rng(seed), 2 * masses, masses // 2
    rates = np.zeros((nx + nu, nx + nu))
    rates[:masses, masses:nx], rates[masses:nx, nx:] = np.eye(masses), np.eye(masses)[:, ::2]
    rates[masses:nx, :masses] = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A, B = np.hsplit(linalg.expm(rates / 2)[:nx], [nx])
    first, noise, At, Bt = random.uniform(-1, 1, nx), random.uniform(-0.1, 0.1, (200, nx)), T(A.T), T(B.T)

    def closed_loop(move):
        x, total = first, 0
        for push in noise:
            u = move(x)
            x, total = A @ x + B @ u + push, total + u @ u
        return total

    def ours():
        last = None

        def move(x):
            nonlocal last
            laws = fp.On(lambda v: v["x"] - torch.cat([T(x)[None], v["x"][:-1]]) @ At - v["u"] @ Bt, fp.Box(0, 0))
            sets = [fp.On("x", fp.Box(-4, 4)), fp.On("u", fp.Box(-0.5, 0.5)), laws]
            shape = {"x": (horizon, nx), "u": (horizon, nu)}
            problem = fp.Minimize(lambda v: v["x"].square().sum() + 0.1 * v["u"].square().sum(), sets, shape=shape)
            last = solved(problem, warm_start=last)
            return last.x["u"][0].numpy()

        return closed_loop(move)

    def peer():
        top, states = np.repeat([4, 0.5], [horizon * nx, horizon * nu]), horizon * nx
        laws = sp.hstack([sp.eye(states) - sp.kron(sp.eye(horizon, k=-1), A), -sp.kron(sp.eye(horizon), B)])
        low, high, solver = np.r_[np.zeros(states), -top], np.r_[np.zeros(states), top], osqp.OSQP()
        P, rows = sp.diags(np.where(top == 4, 2, 0.2)).tocsc(), sp.vstack([laws, sp.eye(len(top))]).tocsc()
        solver.setup(P, 0 * top, rows, low, high, eps_abs=1e-8, eps_rel=1e-8, verbose=False)

        def move(x):
            low[:nx] = high[:nx] = A @ x
            solver.update(l=low, u=high)
            return solver.solve().x[states : states + nu].copy()

        return closed_loop(move)

    return ours, peer


def rebalancing(assets=2000, factors=40, seed=0):
    random = np.random.default_rng(seed)
    B = np.c_[random.normal(0.16, 0.04, assets), 0.03 * random.normal(size=(assets, factors - 1))]
    own, sectors = random.uniform(0.15, 0.4, assets) ** 2, np.eye(10)[random.integers(10, size=assets)].T
    views = random.normal(0, 0.02, assets) + random.normal(0, 0.004, (50, assets)).cumsum(0)
    sets, loadings, risks = [fp.Simplex(), fp.Box(upper=0.02), fp.HalfSpaces(sectors, 0.12)], T(B), T(own)

    def cost(view, held):
        return lambda x: 5 * ((x @ loadings).square().sum() + risks @ x**2) - view @ x + 0.002 * (x - held).abs().sum()

    def ours():
        last, held = None, torch.ones(assets) / assets
        for view in T(views):
            last = solved(fp.Minimize(cost(view, held), sets), warm_start=last)
            held = last.x
        return last.objective

    def peer():
        w, view, held = cp.Variable(assets), cp.Parameter(assets), cp.Parameter(assets, value=np.ones(assets) / assets)
        total = 5 * (cp.sum_squares(B.T @ w) + own @ cp.square(w)) - view @ w + 0.002 * cp.norm1(w - held)
        model = cp.Problem(cp.Minimize(total), [w >= 0, w <= 0.02, cp.sum(w) == 1, sectors @ w <= 0.12])
        for view.value in views:
            model.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
            held.value = w.value
        return model.value

    return ours, peer


GOALS = {lasso_path: 3, l1_logistic: 3, multinomial: 1.5, tail_risk: 0.1, dose_compromise: 2, dose_conflict: 1}
GOALS |= {
    battery: 2,
    mri: 1,
    power_flow: 1,
    split_feasibility: 2,
    control: 3,
    rebalancing: 0.33,
    zero_sum_logistic: 0.5,
    budgeted_deviations: 0.5,
    root_lasso: 0.5,
}
WITHIN = {"control": 1e-4, "rebalancing": 1e-3}  # of the peer's value, on either side; an objective may be lower


def timed(function):
    began = time.process_time()
    return float(function()), time.process_time() - began


def run(work, send):
    ours, peer = work()
    send(timed(peer))
    try:
        send(timed(ours))
    except Exception as error:
        send((f"{type(error).__name__}: {error}"[:60], np.inf))


def race(name, work, goal):
    """Whether the goal is met."""
    reader, writer = multiprocessing.Pipe(False)
    child = multiprocessing.get_context("fork").Process(target=run, args=(work, writer.send))
    child.start()
    writer.close()
    expected, theirs = reader.recv()
    try:
        value, ours = reader.recv() if reader.poll(1.5 * LIMIT) else ("no answer", np.inf)
    except EOFError:
        value, ours = "died", np.inf
    child.kill()
    child.join()
    off = np.inf if isinstance(value, str) else (value - expected) / abs(expected)
    is_right = abs(off) <= WITHIN[name] if name in WITHIN else -1e-2 < off <= 1e-5
    outcome = value if isinstance(value, str) else f"off by {off:+.0e}"
    print(
        f"{name:18}{ours:7.2f} s, peer {theirs:6.2f} s: {ours / theirs:6.2f} times, goal {goal:<5}{outcome}", flush=True
    )
    return is_right and ours <= goal * theirs


def main(works):
    warnings.simplefilter("ignore")
    works = {name: each for name, each in works.items() if name in (sys.argv[1:] or works)}
    for A in torch.randn(90, 300), csr(np.random.default_rng(0).random((90, 300)).round()):
        fp.solve(fp.Minimize(lambda x, A=A: (A @ x - 1).square().sum() + x.abs().sum(), shape=300))
    for solver in fp.Auto(), fp.PrimalDual():  # these solves load the kernels
        for A in torch.eye(5) + 1, csr(np.eye(5) + 1):
            fp.solve(
                fp.Minimize(lambda x: (x - 3).square().sum() + x.abs().sum(), fp.HalfSpaces(A, 1.0)), solver=solver
            )
    missed = [name for name, (work, goal) in works.items() if not race(name, work, goal)]
    print(f"{len(works) - len(missed)} of {len(works)} goals met; missed {missed}")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main({work.__name__: (work, goal) for work, goal in GOALS.items()})
