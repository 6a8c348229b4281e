"""Textbook problems as one would type them, against CVXPY with Clarabel.

    OMP_NUM_THREADS=1 python benchmarks/gallery.py [--variants | lasso huber:f32 ...]

Times are CPU seconds, and CVXPY's include its compilation. It exits with 1 if an answer is not solved and right.
"""

import statistics
import sys
import time

import cvxpy as cp
import torch
from textbook import CASES, converter

import torchfp as fp

IN_FLOAT32 = "lasso nnls huber chebyshev_fit logistic_ball poisson markowitz risk_parity max_entropy entropic_ot mpc"
ALLOWED = {torch.float64: (1e-5, 1e-5), torch.float32: (1e-4, 1e-3)}  # the relative error and the violation
SHIFT = 0.05  # seconds, added to both times so that the smallest problems do not decide the mean
TIME_LIMIT = 15


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def run(label):
    """Whether the answer is solved and right, our time, and CVXPY's."""
    name, _, single = label.partition(":")
    dtype = torch.float32 if single else torch.float64
    case = CASES[name](converter(dtype))
    optimum, theirs = timed(lambda: case.reference.solve(cp.CLARABEL))
    result, ours = timed(lambda: fp.solve(case.problem, case.x0, time_limit=TIME_LIMIT))
    (value, violation), (most_error, most_violation) = case.check(result.x.double().numpy()), ALLOWED[dtype]
    is_right = abs(value / optimum - 1) <= most_error and violation <= most_violation
    return result.status == "solved" and is_right, ours, theirs


def main(labels):
    for label in ("lasso", "convex_regression", "logistic_ball"):  # they load the kernels and what is imported late
        run(label)
    ratios, right = [], 0
    for label in labels:
        is_right, ours, theirs = run(label)
        ratios.append((ours + SHIFT) / (theirs + SHIFT))
        right += is_right
        print(
            f"{label:28}{'right' if is_right else 'WRONG OR UNSOLVED':18}{ours:6.2f} s, CVXPY {theirs:.2f} s",
            flush=True,
        )
    mean = statistics.geometric_mean(ratios)
    print(f"{right} of {len(ratios)} solved and right. Over CVXPY's time: mean {mean:.2f}, worst {max(ratios):.1f}")
    return int(right < len(ratios))


if __name__ == "__main__":
    variants = [name for name, make in CASES.items() if make.__module__.endswith("variants")]
    usual = [name for name in CASES if name not in variants] + [f"{name}:f32" for name in IN_FLOAT32.split()]
    sys.exit(main([*variants, "robust_pca:f32"] if sys.argv[1:] == ["--variants"] else sys.argv[1:] or usual))
