"""A projection on 20,000 x 200 dense rows, written in CVXPY: OMP_NUM_THREADS=1 python benchmarks/through_cvxpy.py

Times are CPU seconds, as medians over the seeds. A peer gets the loosest tolerance that leaves x within 1e-6.
"""

import statistics
import time

import cvxpy as cp
from works import dense

import torchfp as fp
from torchfp.cvxpy import TorchFP

ROWS, COLUMNS, SEEDS, ACCURACY = 20_000, 200, (0, 1, 2), 1e-6
PATIENCE_SECONDS = 30  # for an answer that is still inaccurate; a tighter setting only takes longer
CLARABEL_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
SOLVERS = {
    "TorchFP": (TorchFP(), [{}]),
    "Clarabel": (
        "CLARABEL",
        [{**dict.fromkeys(CLARABEL_TOLERANCES, 10.0**-k), "max_threads": 1} for k in range(7, 13)],
    ),
    "OSQP": ("OSQP", [{"eps_abs": 10.0**-k, "eps_rel": 10.0**-k, "max_iter": 10**5} for k in range(3, 9)]),
}


def through_cvxpy(data, solver, options):
    """The seconds of CVXPY's compilation, those of the solver with its interface, and x."""
    x = cp.Variable(len(data.q))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x + data.q)), [data.A @ x <= data.b])
    began = time.process_time()
    compiled, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
    middle = time.process_time()
    problem.unpack_results(chain.solve_via_data(problem, compiled, solver_opts=dict(options)), chain, inverse)
    return middle - began, time.process_time() - middle, x.value


def directly(data):
    began = time.process_time()
    x = fp.solve(dense.projection(data)).x
    return 0.0, time.process_time() - began, x


def report(name, run, cases):
    """Print the times if every answer is accurate. Return whether a tighter setting is not worth trying."""
    times = []
    for data, truth in cases:
        compiling, solving, x = run(data)
        if not (error := dense.error(data, truth, x)) <= ACCURACY:
            print(f"{name}: off by {error:.0e} after {solving:.2f} s", flush=True)
            return solving > PATIENCE_SECONDS
        times.append((compiling, solving, compiling + solving))
    compiling, solving, total = map(statistics.median, zip(*times, strict=True))
    print(f"{name}: compiling {compiling:.2f} s, solving {solving:.3f} s, in all {total:.2f} s", flush=True)
    return True


def main():
    cases = [(data, dense.truth(data)) for data in (dense.instance(ROWS, COLUMNS, "projection", s) for s in SEEDS)]
    directly(cases[0][0])  # loads the kernels
    through_cvxpy(cases[0][0], TorchFP(), {})
    report("torchfp without CVXPY", directly, cases)
    for name, (solver, settings) in SOLVERS.items():
        for options in settings:
            if report(f"{name} {options}", lambda data, s=solver, o=options: through_cvxpy(data, s, o), cases):
                break


if __name__ == "__main__":
    main()
