"""The cost of a sweep, of screening and of the MNIST job, in units of `torch.mv` with the same data.

python benchmarks/sweep.py
"""

import statistics
import time

import torch

import torchfp as fp


def seconds(action, repeats=1):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def dense_instance(rows, columns):
    torch.manual_seed(0)
    A = torch.rand(rows, columns, dtype=torch.float64).mul_(10).sub_(5)
    b = A.norm(dim=1) * (0.1 + 0.9 * torch.rand(rows, dtype=torch.float64))
    return A, b, 2 * torch.randn(columns, dtype=torch.float64)


def mescom(A, b, point, iterations, screening=True):
    problem = fp.NearestPoint(point, fp.HalfSpaces(A, b, screening=screening))
    return fp.solve(problem, solver=fp.MESCoM(), max_iter=iterations).x


def dense_sweep():
    A, b, point = dense_instance(100_000, 500)
    print(f"compilation or cache loading: {seconds(lambda: mescom(A[:2000], b[:2000], point, 5)):.2f} s")
    block = fp.HalfSpaces(A, b, screening=False)
    product, sweep = seconds(lambda: torch.mv(A, point), 15), seconds(lambda: block(point), 15)
    print(f"torch.mv {product * 1e3:.1f} ms, sweep {sweep * 1e3:.1f} ms: {sweep / product:.2f} (target <= 1)")
    screened = seconds(lambda: mescom(A, b, point, 500), 5)
    print(f"500 screened iterations {screened:.3f} s: {500 * sweep / screened:.1f} times faster (target >= 15)")
    difference = (mescom(A, b, point, 500) - mescom(A, b, point, 500, screening=False)).abs().max()
    print(f"largest difference from the unscreened run: {difference:.1e}")
    tensor_block = fp.HalfSpaces(A, b, backend="tensor")
    print(f"tensor sweep on the CPU: {seconds(lambda: tensor_block(point), 3) / len(b) * 1e6:.2f} µs a row")


if __name__ == "__main__":
    dense_sweep()
