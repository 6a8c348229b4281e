"""ESCoM against SupPy on the 2021 paper's problem, and SECM against a bare NumPy loop around the same kernel."""

import math
import time
from typing import NamedTuple

import numpy as np
from harness import Contender, Work

import torchfp as fp
from torchfp.kernels import rows as kernels

ACCURACY, SECM_ITERATIONS = 1e-6, 2000


class Method(NamedTuple):
    name: str
    options: dict
    arguments: tuple = ()

    def __str__(self):
        return f"{self.name} {self.options}"


def min_norm_instance(seed, rows=5000, columns=1250):
    random = np.random.default_rng(seed)
    return random.uniform(-5, 5, (rows, columns)), np.zeros(rows), random.uniform(0, 1, columns)


def escom(A, b, x0):
    problem = fp.NearestPoint(np.zeros(len(x0)), [fp.HalfSpaces(A, b), fp.Box(-1, 1)])
    table_2 = (1e-4, fp.PowerDecay(1, 0.01), fp.PowerDecay(1, 0.1), 1.2)
    return fp.solve(problem, x0, solver=fp.ESCoM(*table_2, stop=fp.StopWhen(distance=ACCURACY))).x.numpy()


def suppy_methods(rows):
    """The solution is the only feasible point, so any feasibility method finds it; the box is not needed."""
    halves = np.array_split(np.arange(rows), 2)
    blocks = [np.isin(np.arange(rows), block) / len(block) for block in np.array_split(np.arange(rows), 50)]
    for relaxation in (1.6, 1.8, 1.9, 1.4, 1.2, 1.0):
        yield Method("ExtrapolatedLandweberHalfspace", {"relaxation": relaxation})
        yield Method("AdaptiveStepLandweberHalfspace", {"relaxation": relaxation})
    for relaxation in (1.5, 1.0, 1.3, 1.4, 1.6, 1.7, 1.9):
        yield Method("SequentialAMSHalfspace", {"algorithmic_relaxation": relaxation})
    yield Method("SimultaneousAMSHalfspace", {"algorithmic_relaxation": 1.9})
    yield Method("BlockIterativeAMSHalfspace", {"algorithmic_relaxation": 1.9}, (blocks,))
    yield Method("StringAveragedAMSHalfspace", {"algorithmic_relaxation": 1.9}, (halves,))


def suppy(data, method, patience=math.inf):
    """Steps are taken by hand, which spares it the pass over the data that its `solve` adds to each."""
    from suppy import feasibility

    began, (A, b, x) = time.perf_counter(), data
    algorithm, x = getattr(feasibility, method.name)(A, b, *method.arguments, **method.options), x.copy()
    while np.linalg.norm(x) > ACCURACY and time.perf_counter() - began < patience:
        x = algorithm.project(x)
    return x


def fastest_suppy_method():
    data, fastest, least = min_norm_instance(0), None, 10.0
    suppy(data, next(suppy_methods(len(data[0]))), 0.5)  # the import must not count against the first
    for method in suppy_methods(len(data[0])):
        began = time.perf_counter()
        x = suppy(data, method, least)
        if (seconds := time.perf_counter() - began) < least and np.linalg.norm(x) <= ACCURACY:
            fastest, least = method, seconds
    yield fastest


def equilibrium_instance(seed, n=200, m=100):
    random = np.random.default_rng(seed)
    N, M, C = (random.uniform(0, 1, (rows, n)) for rows in (n, n, m))
    B = N.T @ N + n * np.eye(n)
    return B + M.T @ M + n * np.eye(n), B, C, np.ones(n)


def bare_secm(A, B, C, x, iterations):
    """The paper's iteration and its stopping rule around the sweep kernel, with no checks and no history."""
    matrix, inverse = A + B, 1 / np.linalg.norm(C, axis=1)
    lower, upper = np.full(len(C), -np.inf), np.zeros(len(C))
    for k in range(1, iterations + 1):
        end = x.copy()
        squared_steps = kernels.sweep(C, lower, upper, inverse, 1.0, None, end)
        move = x - end
        squared_move = move @ move
        sigma = 0.5 + squared_steps / (2 * squared_move) if squared_move else 1.0
        d = sigma * move + 0.3 / (k + 1) ** 0.4 * (matrix @ x)
        length = math.sqrt(d @ d)
        factor = 0.5 / (k + 1) ** 0.6 / max(1.0, length)
        x, previous = x - factor * d, x
        if factor * length / (math.sqrt(previous @ previous) + 1) <= 1e-9:
            break
    return x


def secm(A, B, C, x, iterations):
    solver = fp.SECM(1, fp.PowerDecay(0.3, 0.4), fp.PowerDecay(0.5, 0.6), stop=fp.StopWhen(relative_step=1e-9))
    problem = fp.AffineEquilibrium(A, B, None, fp.HalfSpaces(C, 0))
    result = fp.solve(problem, x, solver=solver, max_iter=iterations)
    assert result.iterations == iterations
    return result.x.numpy()


def works(folder):
    return {
        "escom": Work(
            "ESCoM on its paper's problem, 5,000 × 1,250",
            min_norm_instance,
            lambda data: 0,
            lambda data, solution, x: np.linalg.norm(x - solution),
            Contender("torchfp", lambda data, _: escom(*data)),
            [Contender("SupPy", suppy, fastest_suppy_method())],
            target=15,
        ),
        "secm": Work(
            f"{SECM_ITERATIONS:,} iterations of SECM, 100 × 200",
            equilibrium_instance,
            lambda data: bare_secm(*data, SECM_ITERATIONS),
            lambda data, last, x: np.abs(x - last).max(),
            Contender("torchfp", lambda data, _: secm(*data, SECM_ITERATIONS)),
            [Contender("a bare NumPy loop", lambda data, _: bare_secm(*data, SECM_ITERATIONS))],
            target=1 / 2,
            accuracy=1e-10,
        ),
    }
