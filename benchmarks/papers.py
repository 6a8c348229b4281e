"""ESCoM against SupPy on the 2021 paper's problem, and an iteration of SECM against a bare NumPy loop.

python benchmarks/papers.py [--cpu-time]

It needs the `bench` extra. --cpu-time, with OMP_NUM_THREADS=1, is steadier on a busy machine.
"""

import math
import statistics
import sys
import time

import numpy as np
from suppy import feasibility

import torchfp as fp
from torchfp.kernels import rows as kernels

clock = time.process_time if "--cpu-time" in sys.argv else time.perf_counter
ACCURACY, SEEDS = 1e-6, 5


def timed(action, *arguments):
    began = clock()
    value = action(*arguments)
    return clock() - began, value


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
    for relaxation in (1.5, 1.0, 1.3, 1.4, 1.6, 1.7, 1.9):
        yield feasibility.SequentialAMSHalfspace, (), {"algorithmic_relaxation": relaxation}
    for relaxation in (1.0, 1.2, 1.4, 1.6, 1.8, 1.9):
        yield feasibility.ExtrapolatedLandweberHalfspace, (), {"relaxation": relaxation}
        yield feasibility.AdaptiveStepLandweberHalfspace, (), {"relaxation": relaxation}
    yield feasibility.SimultaneousAMSHalfspace, (), {"algorithmic_relaxation": 1.9}
    yield feasibility.BlockIterativeAMSHalfspace, (blocks,), {"algorithmic_relaxation": 1.9}
    yield feasibility.StringAveragedAMSHalfspace, (halves,), {"algorithmic_relaxation": 1.9}


def suppy(method, A, b, x0, patience=math.inf):
    """Steps are taken by hand, which spares it the pass over the data that its `solve` adds to each."""
    began, (kind, arguments, options) = clock(), method
    algorithm, x = kind(A, b, *arguments, **options), x0.copy()
    while np.linalg.norm(x) > ACCURACY and clock() - began < patience:
        x = algorithm.project(x)
    return x


def escom_against_suppy():
    escom(*min_norm_instance(0, 1000, 200))  # loads the kernels
    instance, fastest, least = min_norm_instance(0), None, 30.0
    for method in suppy_methods(len(instance[0])):
        seconds, x = timed(suppy, method, *instance, least)
        if seconds < least and np.linalg.norm(x) <= ACCURACY:
            fastest, least = method, seconds
    ours, theirs = [], []
    for instance in map(min_norm_instance, range(SEEDS)):
        for times, (seconds, x) in (
            (ours, timed(escom, *instance)),
            (theirs, timed(suppy, fastest, *instance)),
        ):
            assert np.linalg.norm(x) <= ACCURACY
            times.append(seconds)
    ours, theirs = statistics.median(ours), statistics.median(theirs)
    print(f"5,000 x 1,250: ESCoM {ours:.3f} s; {fastest[0].__name__} with {fastest[2]} {theirs:.3f} s")
    print(f"  {theirs / ours:.1f} times faster (target >= 15)")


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
    solver = fp.SECM(
        1, fp.PowerDecay(0.3, 0.4), fp.PowerDecay(0.5, 0.6), stop=fp.StopWhen(relative_step=1e-9)
    )
    problem = fp.AffineEquilibrium(A, B, None, fp.HalfSpaces(C, 0))
    result = fp.solve(problem, x, solver=solver, max_iter=iterations)
    assert result.iterations == iterations
    return result.x.numpy()


def secm_against_a_bare_loop(n=200, m=100, iterations=2000):
    random = np.random.default_rng(0)
    N, M, C = (random.uniform(0, 1, (rows, n)) for rows in (n, n, m))
    B = N.T @ N + n * np.eye(n)
    data = (B + M.T @ M + n * np.eye(n), B, C, np.ones(n))
    assert np.abs(secm(*data, 200) - bare_secm(*data, 200)).max() < 1e-10
    pairs = [[timed(loop, *data, iterations)[0] for loop in (secm, bare_secm)] for _ in range(15)]
    ours, bare = (statistics.median(times) / iterations * 1e6 for times in zip(*pairs, strict=True))
    print(f"n = {n}, m = {m}: a SECM iteration {ours:.1f} µs; the bare loop {bare:.1f} µs")
    print(f"  {ours / bare:.2f} times slower (target <= 2)")


if __name__ == "__main__":
    secm_against_a_bare_loop()
    escom_against_suppy()
