"""The time that `explain` takes to read a problem, at one size and at ten times that.

    OMP_NUM_THREADS=1 python benchmarks/reading.py

Times are CPU seconds, the least of two. It exits with 1 if one grows more than twice as fast as the size.
"""

import sys
import time

import torch

import torchfp as fp

torch.set_default_dtype(torch.float64)


def loop_of_kinks(size):
    b = torch.randn(size)
    return fp.Minimize(lambda x: sum((x[i] - x[i - 1] - b[i]).abs() + x[i] ** 2 for i in range(size)), shape=size)


def writes_in_place(size):
    def f(x):
        y = torch.zeros(size)
        for i in range(1, size):
            y[i] = x[i] - x[i - 1]
        return y.abs().sum() + (x - 1).square().sum()

    return fp.Minimize(f, shape=size)


def running_sum(size):
    prices = torch.randn(size)
    return fp.Minimize(lambda x: prices @ x, [fp.Box(-1, 1), fp.On(lambda x: x.cumsum(0), fp.Box(0, 4))], shape=size)


def stored_matrix(size):
    A, b = torch.randn(size, 200), torch.randn(size)
    return fp.Minimize(lambda w: (A @ w[1:] + w[0] - b).abs().mean(), shape=201)


def fourier(size):
    data = torch.randn(size, dtype=torch.complex128)
    return fp.Minimize(lambda x: (torch.fft.fft(x) - data).abs().square().sum() + x.diff().abs().sum(), shape=size)


def centred(size):
    b = torch.randn(size)
    return fp.Minimize(lambda x: (x - x.mean()).abs().sum() + (x - b).square().sum(), shape=size)


SIZES = {
    loop_of_kinks: 100,
    writes_in_place: 100,
    running_sum: 8760,
    stored_matrix: 2000,
    fourier: 2**15,
    centred: 10**4,
}


def seconds(problem):
    began = time.process_time()
    fp.explain(problem)
    return time.process_time() - began


def main():
    ratios = []
    for make, size in SIZES.items():
        small, large = (min(seconds(problem), seconds(problem)) for problem in (make(size), make(10 * size)))
        ratios.append(large / small)
        print(f"{make.__name__:18}{size:7,}: {small:6.3f} s; ten times that: {large:6.3f} s, {ratios[-1]:4.1f} times")
    return int(max(ratios) > 20)


if __name__ == "__main__":
    sys.exit(main())
