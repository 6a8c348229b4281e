"""A second search in variables w with x = Tw, where T makes the columns of the rows and the Hessian orthonormal.

A column of dates or map coordinates is all but a multiple of the intercept's, which no diagonal scaling mends.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from torchfp.canon.readings import Lifting
from torchfp.evidence.reformulation import Reformulation
from torchfp.evidence.tolerances import CHEAP_SIZE, FAR, MOST_ENTRIES
from torchfp.inputs.tensors import as_matrix, flat_host
from torchfp.linalg.arrays import ROUNDING, Matrix, best_format, dense, inverse, norm_inf, scale_rows
from torchfp.operators import Box, Operator, RowBlock, Slabs
from torchfp.problems import Minimize, Problem, QuadraticProgram
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.solvers.active_cuts.inner.subproblem import Solution
from torchfp.solvers.active_cuts.rounds import Round
from torchfp.solvers.active_cuts.search import Search
from torchfp.structure.curvature import Curvature
from torchfp.structure.field import QuadraticField
from torchfp.structure.reading import Structure


def whitened_round(search: Search, most_rounds: int) -> Round | None:
    """The solution in x of a search in whitened variables; None if it finds none, or the columns are well scaled."""
    structure, constraints, H = search.structure, search.constraints, search.model.jacobian
    blocks = {source: leaf for source, leaf in enumerate(structure.leaves) if type(leaf) is not Box}
    is_small = all(isinstance(leaf, RowBlock) and leaf.entries.numel() <= MOST_ENTRIES for leaf in blocks.values())
    held, is_free = search.scanner.rows, np.isinf(constraints.floor) & np.isinf(constraints.ceiling)
    if not is_small or H.without_factor().products or _whitening(scale_rows(held.A, held.norms), H, is_free) is None:
        return None
    parts = [WorkingSet.of(structure.whole_block(source), source, pinned=True) for source in blocks]
    rows = WorkingSet.joined(constraints.size, parts)
    A = scale_rows(rows.A, rows.norms)
    if (T := _whitening(A, H, is_free)) is None:
        return None
    scales = np.abs(T.diagonal())
    sets: list[Operator] = [Box(constraints.floor / scales, constraints.ceiling / scales)]
    sets += [Slabs(best_format(A @ T), rows.lower * rows.norms, rows.upper * rows.norms)] if len(rows) else []
    if (problem := _in_new_variables(structure, T, sets)) is None:
        return None
    start = structure.space.flat(0 * scales).cpu()
    reformulation = Reformulation(Structure(problem, start), start, Lifting.PLAIN)
    other = Search(reformulation, replace(search.request, warm_start=None), "auto")
    for _ in range(most_rounds):
        if (last := other.advance()).verdict:
            break
    # Tw cancels, so this search has more rounding than its verifier allows for.
    if last.evidence is None or last.evidence.multipliers is None or not last.evidence.error**2 <= last.evidence.tol:
        return None
    of_bounds, *of_rows = map(flat_host, last.evidence.multipliers)
    y = sum(of_rows, rows.y) * rows.norms
    solution = Solution(constraints.inside_bounds(T @ last.solution.x), y, of_bounds / scales)
    return Round(solution, replace(rows, y=y))


def _whitening(A: Matrix, H: Curvature, is_free: ndarray) -> Matrix | None:
    """T, or None if needless: an inverse Cholesky factor on the densest columns, and powers of 2 elsewhere.

    A bounded column is made orthogonal to the free ones alone, so that its bounds stay bounds.
    """
    A, F = sp.csc_array(A), sp.csc_array((0, A.shape[1]) if H.factor is None else H.factor)
    squares = (A * A).sum(axis=0)
    of_rows, of_hessian = (
        1 / np.quantile(d[d > 0], 0.5, method="lower") if d.any() else 0.0 for d in (squares, H.sizes)
    )
    sizes = np.sqrt(of_rows * squares + of_hessian * H.sizes)
    scales = _power_of_two(inverse(sizes) + (sizes == 0))
    order = np.lexsort((-sizes, -np.diff(A.indptr), ~is_free))
    chosen = order[sizes[order] > 0][:CHEAP_SIZE]
    gram = of_rows * dense(A[:, chosen].T @ A[:, chosen])
    gram += of_hessian * dense(H.to_sparse()[chosen][:, chosen] + F[:, chosen].T @ F[:, chosen])
    gram *= scales[chosen] * scales[chosen, None]
    factor, failed = scipy.linalg.lapack.dpotrf(gram + ROUNDING * np.diag(gram.diagonal()) * len(gram) ** 0.5)
    free = is_free[chosen].sum()
    factor[free:, free:] = np.diag(_power_of_two(np.linalg.norm(factor[free:, free:], axis=0)))
    block = scales[chosen, None] * (scipy.linalg.lapack.dtrtri(factor)[0] if len(chosen) else factor)
    if failed or max(scales.max(), norm_inf(block)) <= FAR * scales.min():
        return None
    T = sp.diags_array(scales, format="lil")
    T[np.ix_(chosen, chosen)] = block
    return sp.csr_array(T) * _power_of_two(np.sqrt(of_hessian or 1.0))


def _power_of_two(sizes: ndarray) -> ndarray:
    return 2.0 ** np.round(np.log2(sizes))


def _in_new_variables(structure: Structure, T: Matrix, sets: list[Operator]) -> Problem | None:
    field = structure.field
    if isinstance(field, QuadraticField):
        P = T.T @ field.H.to_sparse() @ T
        return QuadraticProgram((P + P.T) / 2, T.T @ flat_host(field(0 * field.origin)), sets)
    if not (field.potential and field.potential.is_exact and structure.space.device.type == "cpu"):
        return None
    matrix, objective = as_matrix(best_format(T), "T"), field.potential
    return Minimize(lambda w: objective(matrix @ w), sets)
