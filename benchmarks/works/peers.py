"""Other solvers on min ½xᵀPx + qᵀx over lower <= Ax <= upper, and ours."""

import numpy as np
import scipy.sparse as sp
from harness import Contender

import torchfp as fp


def solved(problem, **options):
    result = fp.solve(problem, **options)
    if result.status != "solved":
        raise RuntimeError(result.message)
    return result


def daqp_on(system, **options):
    def solve(data, _):
        import daqp

        return daqp.solve(*data, iter_limit=10**6, **options)[0]

    return Contender("DAQP", solve, convert=system)


def piqp_on(system, tolerances=(1e-6, 1e-7, 1e-8, 1e-9, 1e-10)):
    def convert(data):
        P, q, A, b = system(data)
        columnwise = sp.csc_matrix if sp.issparse(A) else np.asfortranarray
        return columnwise(P), q, None, None, columnwise(A), None, b

    def solve(data, tolerance):
        import piqp

        solver = piqp.SparseSolver() if sp.issparse(data[0]) else piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 10
        if sp.issparse(data[0]):  # with far more rows than variables, eliminating them is the faster form
            settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_cond
        solver.setup(*data)
        solver.solve()
        return np.array(solver.result.x)

    return Contender("PIQP", solve, tolerances, convert)


def _sparse(system):
    def convert(data):
        P, q, A, b = system(data)
        return sp.csc_matrix(sp.triu(P)), q, sp.csc_matrix(A), b

    return convert


def osqp_on(system, tolerances=(1e-4, 1e-5, 1e-6, 1e-7, 1e-8)):
    def solve(data, tolerance):
        import osqp

        P, q, A, b = data
        solver = osqp.OSQP()
        options = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": 10**5, "verbose": False}
        solver.setup(P, q, A, np.full(len(b), -np.inf), b, **options)
        return solver.solve().x

    return Contender("OSQP", solve, tolerances, _sparse(system))


def clarabel_on(system):
    def solve(data, tolerance):
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        return np.array(clarabel.DefaultSolver(*data, [clarabel.NonnegativeConeT(len(data[3]))], settings).solve().x)

    return Contender("Clarabel", solve, (1e-7, 1e-8, 1e-9, 1e-10, 1e-12), _sparse(system))
