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
    """The answer in x of a search in whitened variables, for rows and bounds; None if their columns are well scaled."""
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
    if last.evidence is None or last.evidence.multipliers is None:
        return None
    of_bounds, *of_rows = map(flat_host, last.evidence.multipliers)
    y = sum(of_rows, rows.y) * rows.norms
    return Round(Solution(constraints.inside_bounds(T @ last.solution.x), y, of_bounds / scales), replace(rows, y=y))


def _whitening(A: Matrix, H: Curvature, is_free: ndarray) -> Matrix | None:
    """T, or None if needless: an inverse Cholesky factor on the densest free columns, and powers of 2 elsewhere."""
    A, F = sp.csc_array(A), sp.csc_array((0, A.shape[1]) if H.factor is None else H.factor)
    squares = (A * A).sum(axis=0)
    of_rows, of_hessian = inverse(np.array([squares.max(), H.sizes.max()]))
    sizes = np.sqrt(of_rows * squares + of_hessian * H.sizes)
    scales = 2.0 ** np.round(np.log2(inverse(sizes).clip(min=1.0)))
    order = np.argsort(-np.diff(A.indptr), kind="stable")
    chosen = order[(is_free & (sizes > 0))[order]][:CHEAP_SIZE]
    gram = of_rows * dense(A[:, chosen].T @ A[:, chosen])
    gram += of_hessian * dense(H.to_sparse()[chosen][:, chosen] + F[:, chosen].T @ F[:, chosen])
    gram *= scales[chosen] * scales[chosen, None]
    factor, failed = scipy.linalg.lapack.dpotrf(gram + ROUNDING * np.diag(gram.diagonal()) * len(gram) ** 0.5)
    block = scales[chosen, None] * (scipy.linalg.lapack.dtrtri(factor)[0] if len(chosen) else factor)
    if failed or max(scales.max(), norm_inf(block)) <= FAR:
        return None
    T = sp.diags_array(scales, format="lil")
    T[np.ix_(chosen, chosen)] = block
    return sp.csr_array(T) / 2.0 ** np.round(np.log2(max(squares.max() or H.sizes.max(), 1.0)) / 2)


def _in_new_variables(structure: Structure, T: Matrix, sets: list[Operator]) -> Problem | None:
    field = structure.field
    if isinstance(field, QuadraticField):
        P = T.T @ field.H.to_sparse() @ T
        return QuadraticProgram((P + P.T) / 2, T.T @ flat_host(field(0 * field.origin)), sets)
    if not (field.potential and field.potential.is_exact and structure.space.device.type == "cpu"):
        return None
    matrix, objective = as_matrix(best_format(T), "T"), field.potential
    return Minimize(lambda w: objective(matrix @ w), sets)
