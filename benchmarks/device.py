"""An iteration of MESCoM and of PrimalDual on a device, beside the same one on the CPU.

python benchmarks/device.py cuda

For `sim`, the simulated device of the tests, it counts launches and syncs instead of seconds.
"""

import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sweep import dense_instance

import torchfp as fp
from torchfp.experiments import scans
from torchfp.experiments.base import Setup
from torchfp.experiments.mnist_svm import MnistSvm
from torchfp.utils.devices import has_float64

ITERATIONS = 50


def mnist_fold(setup):
    return MnistSvm().load(setup).load_case(0).build()


def dense_rows(rows, columns, setup):
    A, b, point = map(setup.tensor, dense_instance(rows, columns))
    return fp.NearestPoint(point, fp.HalfSpaces(A, b))


def tomography(side, setup):
    A = scans.scan_matrix(side, side // 2, setup.dtype).to(setup.device)
    return scans.penalty_problem(A, scans.noisy_rays(A, scans.phantom(side)), side)


WORKS = {
    "MNIST, one fold": (mnist_fold, fp.MESCoM()),
    "100,000 x 100 dense rows": (partial(dense_rows, 100_000, 100), fp.MESCoM()),
    "tomography, 128 x 128": (partial(tomography, 128), fp.PrimalDual()),
}


def run(problem, solver, counts):
    """x, and the milliseconds, launches and syncs of each iteration after the first, which prepares the rows.

    PrimalDual waits for the device only now and then, so only means tell its time.
    """
    readings = []

    def read(_):
        readings.append((1e3 * time.perf_counter(), counts["launch"], counts["sync"]))

    x = fp.solve(problem, solver=solver, max_iter=ITERATIONS, callbacks=read).x
    return x.cpu(), np.diff(readings, axis=0).T


def main(device):
    counts = Counter()
    if device == "sim":
        sys.path.append(str(Path(__file__).parents[1] / "tests"))
        from simulated_device import counts
    for name, (make, solver) in WORKS.items():
        for dtype in [torch.float64] * has_float64(torch.device(device)) + [torch.float32]:
            expected, (on_host, _, _) = run(make(Setup(dtype=dtype)), solver, counts)
            x, (there, launches, syncs) = run(make(Setup(dtype=dtype, device=device)), solver, counts)
            cost = f"{there.mean():.2f} ms, and {on_host.mean():.2f} ms on the CPU"
            if device == "sim":
                cost = f"{launches.mean():.0f} launches (most {launches.max():.0f}), "
                cost += f"{syncs.mean():.0f} syncs (most {syncs.max():.0f})"
            print(f"{name}, {dtype}: {cost}; x differs by {(x - expected).norm() / expected.norm():.0e}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "cuda")
