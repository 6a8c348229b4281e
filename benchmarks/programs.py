"""Generated sparse programs, degenerate and badly scaled, against PIQP.

    OMP_NUM_THREADS=1 python benchmarks/programs.py [--count 72] [--first 0] [--limit 10]

Times are CPU seconds. Only programs that PIQP solves count. It exits with 1 if an answer is not solved and right.
"""

import argparse
import time

import numpy as np
import piqp
import scipy.sparse as sp
from generated.programs import generate
from works.sparse_qp import SHIFT, for_piqp

import torchfp as fp

ACCURACY = 1e-5  # of the objective


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def objective(program, x):
    return x @ (program.P @ x) / 2 + program.q @ x


def violation(program, x):
    values, norms = program.A @ x, np.maximum(sp.linalg.norm(program.A, axis=1), 1e-300)
    rows = np.maximum(program.row_lower - values, values - program.row_upper) / norms
    return max(rows.max(), np.maximum(program.lower - x, x - program.upper).max())


def by_piqp(arguments, tolerance):
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = tolerance
    solver.setup(*arguments)
    return np.array(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None


def peer(program):
    """The optimum and the time at the loosest tolerance that meets the constraints to 1e-6, or None."""
    arguments = for_piqp([program])
    for tolerance in (1e-6, 1e-7, 1e-8, 1e-9):
        x, seconds = timed(lambda: by_piqp(arguments, tolerance))  # noqa: B023
        if x is None:
            break
        if violation(program, x) <= 1e-6:
            return objective(program, x), seconds
    return None


def ours(program, limit):
    constraints = [fp.Slabs(program.A, program.row_lower, program.row_upper), fp.Box(program.lower, program.upper)]
    return fp.solve(fp.QuadraticProgram(program.P, program.q, constraints), time_limit=limit)


def main(seeds, limit):
    ours(generate(0)[1], 60)  # this loads the kernels
    ratios, right, slow = [], 0, 0
    for seed in seeds:
        label, program = generate(seed)
        if (found := peer(program)) is None:
            print(f"{seed:4} {label:34}PIQP fails")
            continue
        (optimum, theirs), (result, seconds) = found, timed(lambda: ours(program, limit))  # noqa: B023
        x, word = result.x.numpy(), str(result.status)
        is_right = objective(program, x) - optimum <= ACCURACY * max(1, abs(optimum)) and violation(program, x) <= 1e-6
        word = "FALSE solved" if word == "solved" and not is_right else word
        ratios.append((seconds + SHIFT) / (theirs + SHIFT))
        right, slow = right + (word == "solved"), slow + (seconds > 20 * theirs + 1)
        print(f"{seed:4} {label:34}{word:14}{seconds:6.2f} s, PIQP {theirs:.2f} s", flush=True)
    mean = np.exp(np.log(ratios).mean())
    print(
        f"{right} of {len(ratios)} solved and right, in {mean:.2f} times PIQP's time. {slow} took 20 times it plus 1 s"
    )
    return int(right < len(ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=72)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--limit", type=float, default=10, help="seconds for one solve")
    options = parser.parse_args()
    raise SystemExit(main(range(options.first, options.first + options.count), options.limit))
