"""The nearest point under aᵢᵀx + ‖sᵢ∘x‖ ≤ 1 in 50 variables, as one Sublevel.

    OMP_NUM_THREADS=1 python benchmarks/cones.py [10000 100000 500000]

Times are CPU seconds. Clarabel solves the first size too, and its time leaves out building its matrix.
"""

import resource
import sys
import time

import clarabel
import numpy as np
import scipy.sparse as sp
import torch

import torchfp as fp

SIZE, ACCURACY = 50, 1e-6


def instance(count):
    rng = np.random.default_rng(0)
    return rng.normal(size=SIZE), rng.normal(size=(count, SIZE)), rng.uniform(0.1, 1, (count, SIZE))


def problem(point, A, S):
    A, S = torch.from_numpy(A), torch.from_numpy(S)
    return fp.NearestPoint(point, fp.Sublevel(lambda x: A @ x + (S * x).norm(dim=1) - 1))


def ours(point, A, S):
    began = time.process_time()
    result = fp.solve(problem(point, A, S))
    return result, time.process_time() - began


def residual(point, A, S, result):
    """Of the optimality conditions, by NumPy. The objective's modulus is 1, so it bounds the error in x."""
    x, y = result.x.numpy(), result.multipliers[0].numpy()
    norms, held = np.sqrt(np.einsum("ij,ij,j->i", S, S, x * x)), y > 0
    values, slopes = A @ x + norms - 1, A[held] + S[held] ** 2 * x / norms[held, None]
    return max(np.linalg.norm(x - point + y[held] @ slopes), values.max(), np.abs(values[held]).max())


def with_clarabel(point, A, S, tolerance):
    count, settings = len(A), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    starts = (SIZE + 1) * np.arange(count)[:, None]
    rows = np.r_[np.repeat(starts, SIZE), (starts + 1 + np.arange(SIZE)).ravel()]
    matrix = sp.csc_array((np.r_[A.ravel(), -S.ravel()], (rows, np.tile(np.arange(SIZE), 2 * count))))
    b, cones = np.tile(np.eye(SIZE + 1)[0], count), [clarabel.SecondOrderConeT(SIZE + 1)] * count
    began = time.process_time()
    x = clarabel.DefaultSolver(sp.eye_array(SIZE, format="csc"), -point, matrix, b, cones, settings).solve().x
    return np.array(x), time.process_time() - began


def main(counts):
    ours(*instance(100))  # loads the kernels
    answers = []
    for count in counts:
        result, seconds = ours(*(data := instance(count)))
        answers.append(result.x.numpy())
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{count}: {result.status}, residual {residual(*data, result):.0e}, {seconds:.2f} s, peak {memory:.2f} GB"
        )
    for tolerance in (1e-7, 1e-8, 1e-10):
        x, seconds = with_clarabel(*instance(counts[0]), tolerance)
        error = np.abs(x - answers[0]).max()
        print(f"Clarabel on {counts[0]} at {tolerance}: {error:.0e} away, {seconds:.1f} s")
        if error <= ACCURACY:
            break


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [10_000, 100_000, 500_000])
