"""Sparse quadratic programs from files, such as those of Maros and Mészáros.

In each of the folder's sets optima.csv lists them, with the columns `name` and `optimum`.
"""

import csv

import numpy as np
import scipy.sparse as sp
from harness import Contender, Work

from torchfp.io import read_program_data
from works.peers import solved

SETS = {"qp": ".qps.gz", "qp_singular": ".mat"}
SHIFT = 0.01  # seconds


def shifted_geometric_mean(times):
    return float(np.exp(np.log(np.array(times) + SHIFT).mean()) - SHIFT)


def hessian(program):
    return sp.diags_array(program.P) if program.P.ndim == 1 else program.P


def error(data, optimum, x):
    """The objective must be right to 1e-5, and no constraint may be more than 1e-6 away."""
    program, A = data[0], sp.csr_array(data[0].A)
    objective, values = x @ (hessian(program) @ x) / 2 + program.q @ x + program.constant, A @ x
    norms = np.maximum(sp.linalg.norm(A, axis=1), 1e-300)
    rows = np.maximum(program.row_lower - values, values - program.row_upper) / norms
    violation = max(rows.max(), np.maximum(program.lower - x, x - program.upper).max())
    return max(abs(objective - optimum) / max(1, abs(optimum)), 10 * violation)


def for_piqp(data):
    program, A = data[0], sp.csr_array(data[0].A)
    lower, upper = program.row_lower, program.row_upper
    equal = lower == upper
    rows = (sp.csc_matrix(A[equal]), lower[equal], sp.csc_matrix(A[~equal]), lower[~equal], upper[~equal])
    return sp.csc_matrix(hessian(program)).sorted_indices(), program.q, *rows, program.lower, program.upper


def piqp_solve(arguments, tolerance):
    import piqp

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = tolerance
    solver.setup(*arguments)
    solver.solve()
    return np.array(solver.result.x)


def listed(folder):
    """The file and the optimum of each program, by name."""
    for name, suffix in SETS.items():
        if folder is not None and (folder / name / "optima.csv").exists():
            with open(folder / name / "optima.csv") as table:
                for row in csv.DictReader(table):
                    yield row["name"], (folder / name / f"{row['name']}{suffix}", float(row["optimum"]))


def works(folder):
    if not (optima := dict(listed(folder))):
        return {}
    work = Work(
        f"{len(optima)} sparse quadratic programs",
        lambda name: (read_program_data(optima[name][0]), optima[name][1]),
        lambda data: data[1],
        error,
        Contender("torchfp", lambda data, _: solved(data[0].to_problem()).x.numpy()),
        [Contender("PIQP", piqp_solve, (1e-6, 1e-7, 1e-8, 1e-9), for_piqp)],
        target=1 / 2,
        accuracy=1e-5,
        seeds=list(optima),
        average=shifted_geometric_mean,
    )
    return {"sparse-qp": work}
