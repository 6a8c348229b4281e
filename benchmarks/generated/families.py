"""Families of problems on which a plausible test passes at a wrong point. Each has an answer from NumPy or SciPy."""

import numpy as np
import scipy.optimize
import torch

import torchfp as fp
from generated.case import Case
from generated.kinked import kinked_fit, wide_fit
from generated.planting import DISGUISES, disguise, plant


def near(solution, dtype=torch.float64):
    within = 1e-5 if dtype == torch.float64 else 1e-4  # rounding the data to float32 moves the solution
    return lambda x: np.abs(x.numpy() - solution).max() <= within


def some_dtype(random):
    return torch.float32 if random.random() < 0.25 else torch.float64


def planted(random):
    case, dtype = plant(int(random.integers(2**31))), some_dtype(random)
    for name in random.choice(DISGUISES, int(random.integers(0, 4)), replace=False):
        case = disguise(case, name, random, dtype)
    within = 1e-5 if dtype == torch.float64 else 1e-4
    return Case(f"{case.label} {dtype}", *case.build(dtype), lambda x: case.error(x) <= within)


def masked_simplex(random):
    n, dtype = int(random.choice([3, 8, 100])), some_dtype(random)
    offset = random.choice([0, 1]) * 2.0 ** random.integers(3, 24 if dtype == torch.float64 else 8)
    scores, is_masked = np.round(64 * random.normal(size=n)) / 64, random.random(n) < random.random()
    is_masked[0] = False
    ordered = np.sort(scores[~is_masked])[::-1]
    level = ((ordered.cumsum() - 1) / np.arange(1, len(ordered) + 1)).max()
    point = torch.tensor(np.where(is_masked, -(10.0 ** random.uniform(9, 38)), scores + offset), dtype=dtype)
    simplex = [fp.Simplex()] if random.random() < 0.5 else [fp.Box(0), fp.Hyperplanes(point.new_ones(1, n), 1)]
    if random.random() < 0.5:
        problem = fp.NearestPoint(point, simplex)
    else:
        problem = fp.Minimize(lambda x: x @ x / 2 - point @ x, simplex, shape=n)
    solution = np.where(is_masked, 0, scores - level).clip(min=0)
    return Case(f"n={n} offset={offset:g} {dtype}", problem, point.new_ones(n) / n, near(solution, dtype))


def log_det(random):
    n = int(random.integers(2, 6))
    B = random.normal(size=(n, n + 1)) * random.choice([0.5, 1, 3])
    S = torch.tensor(B @ B.T + np.diag(random.uniform(0.5, 5, n)))
    name, logdet = list(
        {
            "logdet": torch.logdet,
            "det": lambda X: X.det().log(),
            "slogdet": lambda X: X.slogdet()[1],
            "cholesky": lambda X: 2 * torch.linalg.cholesky(X).diag().log().sum(),
            "eigenvalues": lambda X: torch.linalg.eigvalsh(X).log().sum(),
        }.items()
    )[random.integers(5)]
    problem = fp.Minimize(lambda X: (S * X).sum() - logdet(X), fp.PSDCone())
    return Case(f"{name} n={n}", problem, np.diag(random.uniform(0.5, 3, n)), near(np.linalg.inv(S.numpy())))


def matrix_game(random):
    a, b = random.integers(2, 12, 2)
    payoffs, constant = np.round(64 * random.normal(size=(a, b))) / 64, 2.0 ** random.integers(0, 26)
    A, sums = torch.tensor(payoffs + constant), scipy.linalg.block_diag(np.ones(a), np.ones(b))
    problem = fp.VariationalInequality(
        lambda z: torch.cat([-A @ z[a:], A.T @ z[:a]]), [fp.Box(0), fp.Hyperplanes(sums, 1)]
    )

    def is_right(z):
        z = z.numpy()
        return max((payoffs @ z[a:]).max() - (z[:a] @ payoffs).min(), np.abs(sums @ z - 1).max()) <= 1e-5

    return Case(f"{a}x{b} constant={constant:g}", problem, None, is_right)


def polynomial_fit(random):
    dtype, degree = (torch.float32 if random.random() < 0.5 else torch.float64), int(random.integers(3, 13))
    t = np.linspace(0, 1, 120)
    A = torch.tensor(np.vander(t, degree), dtype=dtype)
    b = torch.tensor(np.sin(random.uniform(3, 12) * t) + 0.05 * random.normal(size=120), dtype=dtype)

    def loss(w):
        return np.mean((A.double().numpy() @ w - b.double().numpy()) ** 2)

    least = loss(np.linalg.lstsq(A.double().numpy(), b.double().numpy(), rcond=0)[0])
    problem = fp.Minimize(lambda w: (A @ w - b).square().mean())
    return Case(f"degree={degree} {dtype}", problem, A.new_zeros(degree), lambda w: loss(w.numpy()) <= 1.0001 * least)


def linear_program(random):
    """Some costs are huge or tiny, and the rows are scaled."""
    n = int(random.integers(2, 15))
    A, inside = random.normal(size=(int(random.integers(1, 3 * n)), n)), random.random(n)
    b, cost = A @ inside + random.random(len(A)), random.normal(size=n)
    upper = 10.0 ** random.integers(0, 4, n)
    best = scipy.optimize.linprog(cost, A, b, bounds=np.c_[np.zeros(n), upper]).x
    cost = cost + (best == 0) * 10.0 ** random.integers(0, 12, n)  # that only keeps those variables at 0
    scales = 10.0 ** random.uniform(-5, 5, len(A))
    problem = fp.QuadraticProgram(None, cost, [fp.HalfSpaces(A * scales[:, None], b * scales), fp.Box(0, upper)])
    return Case(f"n={n}", problem, None, lambda x: np.abs(x.numpy() - best).max() <= 1e-5 * max(1, best.max()))


def narrow_passage(random):
    """Two constraints that miss each other a little, or overlap a little, or meet far away."""
    n, margin = int(random.integers(2, 8)), random.choice([-1, 1]) * 10 ** random.uniform(-4, 0)
    w, kind = random.uniform(0.5, 2, n), random.choice(["mean", "logs", "ball", "pole"])
    floor = (w.prod() ** (1 / n)) * n  # the least of w·x where the geometric mean of x is 1
    c, least = {
        "mean": (lambda x: 1 - x.prod() ** (1 / n), floor),
        "logs": (lambda x: -x.log().sum(), floor),
        "ball": (lambda x: (x - 3).norm() - 1, 3 * w.sum() - np.linalg.norm(w)),
        "pole": (lambda x: (1 / x).sum() - 1, np.sqrt(w).sum() ** 2),
    }[kind]
    problem = fp.Feasibility([fp.Box(0), fp.Sublevel(c), fp.HalfSpaces(w[None], [least + margin])])

    def is_right(x):
        return margin > 0 and c(x) <= 1e-5 and w @ x.numpy() <= least + margin + 1e-5

    return Case(
        f"{kind} n={n} margin={margin:.0e}", problem, random.uniform(0.5, 4, n), is_right, margin > 0, margin > 0
    )


def not_convex(random):
    """A point must keep out of a ball. Only the nearest such point may be called solved."""
    n, radius = int(random.integers(2, 5)), random.uniform(0.5, 1.5)
    target = torch.tensor(random.normal(size=n) * random.choice([0, 0.1, 1]))
    c = (lambda x: radius**2 - x @ x) if random.random() < 0.5 else (lambda x: radius - x.norm())
    problem = fp.Minimize(lambda x: (x - target).square().sum(), [fp.Sublevel(c), fp.Box(-5, 5)])
    least = max(radius - target.norm().item(), 0)

    def is_right(x):
        return abs((x - target).norm() - least) <= 1e-5

    return Case(f"n={n}", problem, random.uniform(-2, 2, n), is_right, is_solvable=False)


def no_minimum(random):
    n, kind = int(random.integers(1, 5)), random.choice(["log", "root", "slope"])
    weak = 10 ** random.uniform(-8, 0)
    f = {
        "log": lambda x: -weak * x[0].log() + (x[1:] - 2).square().sum(),
        "root": lambda x: -weak * x[0].sqrt() + (x[1:] - 2).square().sum(),
        "slope": lambda x: -weak * x.sum() + (x - x.mean()).square().sum(),
    }[kind]
    return Case(f"{kind} n={n} {weak:.0e}", fp.Minimize(f, fp.Box(1)), np.full(n, 2.0), lambda x: False, True, False)


def kinks(random):
    size = int(random.integers(2, 30))
    label, problem, solution = kinked_fit(random, size, 2 * int(random.integers(1, 3 * size)))
    return Case(label, problem, None, near(solution))


def wide(random):
    label, problem, solution = wide_fit(random)
    return Case(label, problem, None, near(solution))


FAMILIES = [*10 * [planted], masked_simplex, masked_simplex, log_det, matrix_game, polynomial_fit, linear_program]
FAMILIES += [narrow_passage, narrow_passage, not_convex, no_minimum, kinks, kinks, kinks, kinks, wide]


def generate(seed, families=FAMILIES):
    family = families[seed % len(families)]
    return family.__name__, family(np.random.default_rng(seed))
