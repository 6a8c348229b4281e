"""Sparse factorisations, and when to avoid them."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchfp.kernels.fill import column_counts
from torchfp.linalg.arrays import Matrix
from torchfp.trace.reuse import reused

_HOPELESS_WORK, _NOTICEABLE_WORK = 2e11, 2e8  # multiplications in one factorisation
_NEARLY_DENSE = 0.01  # of the cube of the size
_LARGE = 1000  # rows and columns; below it even a full factorisation is quick
_LOW_DEGREE, _PRUNINGS = 3, 8  # neighbours, up to which eliminating a node adds no more links than it removes
_WORTH_PRUNING = 0.05  # of the nodes
_NARROW_BAND = 120  # columns
_DENSE_ROW = 10  # times the root of the size, which is where minimum-degree orderings call a row dense


def fills_in(hessian: Matrix | None, A: Matrix | None = None) -> bool:
    """Whether the factors of [[hessian, Aᵀ], [A, 0]] would be nearly dense and slow, as they are on a random graph."""
    parts = [matrix for matrix in (hessian, A) if matrix is not None and _is_large(matrix)]
    if all(map(_is_narrow_band, parts)):
        return False
    hessian = hessian if sp.issparse(hessian) else None
    graph = _saddle_pattern(hessian, A) if A is not None and sp.issparse(A) else hessian
    assert graph is not None
    pattern = graph.indptr, graph.indices
    return reused("fill", pattern, lambda: _is_costly(graph) and _is_costly(_without_low_degree(graph)), most=2)


def _is_costly(graph: Matrix) -> bool:
    front = _front(graph)
    work = front @ front
    # This order overstates the work on a grid, whose front stays narrow, but not where the front takes in everything.
    return bool(work > _HOPELESS_WORK or work > max(_NOTICEABLE_WORK, _NEARLY_DENSE * len(front) ** 3))


def _without_low_degree(graph: Matrix) -> Matrix:
    """The graph after eliminating its nodes of low degree. Those cause no fill, yet they widen the estimated front."""
    random = np.random.default_rng(0)
    for _ in range(_PRUNINGS):
        graph = sp.csr_array(graph + sp.eye_array(graph.shape[0], dtype=bool))
        ranks = np.where(np.diff(graph.indptr) <= _LOW_DEGREE + 1, random.random(graph.shape[0]), np.inf)
        is_eliminated = (ranks < np.inf) & (ranks == np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1]))
        if is_eliminated.all() or is_eliminated.mean() < _WORTH_PRUNING:
            break
        links = graph[~is_eliminated][:, is_eliminated]
        graph = graph[~is_eliminated][:, ~is_eliminated] + links @ links.T
    return graph


def factor_work(A: Matrix) -> float:
    """Roughly the multiplications in one factorisation with these sparse rows under a diagonal Hessian."""
    return reused("factor work", (A.indptr, A.indices, A.shape), lambda: _factor_work(A))


def _factor_work(A: Matrix) -> float:
    graph = _without_low_degree(_saddle_pattern(None, A))
    ordinary = np.flatnonzero(~_is_dense_row(graph))
    work = float((front := _front(graph)) @ front)
    if not _NOTICEABLE_WORK < work < _NEARLY_DENSE * len(front) ** 3:  # on a random graph, ordering takes long itself
        return work
    graph = sp.csc_array(graph[ordinary][:, ordinary], dtype=float)
    # SciPy gives the minimum-degree order only with a factorisation, so this one drops all that it can.
    dominant = graph + sp.eye_array(len(ordinary), format="csc") * graph.nnz
    order = sla.spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c.argsort()
    graph = graph[order][:, order]
    counts = column_counts(graph.indptr, graph.indices)
    return float(counts @ counts)


def _front(graph: Matrix) -> np.ndarray:
    """The size of the front at each step of an elimination in reverse Cuthill-McKee order."""
    ordinary = np.flatnonzero(~_is_dense_row(graph))
    if not len(ordinary):
        return np.arange(graph.shape[0], dtype=float)
    graph = graph if len(ordinary) == graph.shape[0] else graph[ordinary][:, ordinary]
    first = position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    filled = np.flatnonzero(np.diff(graph.indptr))
    first[filled] = np.minimum(position[filled], np.minimum.reduceat(position[graph.indices], graph.indptr[filled]))
    return np.cumsum(np.bincount(first, minlength=len(first)) - 1.0)


def factor_without_pivoting(matrix: Matrix) -> Any:
    """The LU factors of a definite or quasi-definite matrix, in an order chosen for its symmetric pattern."""
    matrix = sp.csc_array(matrix)
    ordering = "COLAMD" if _is_dense_row(matrix).any() else "MMD_AT_PLUS_A"  # minimum degree crawls on dense rows
    return sla.splu(matrix, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


def _saddle_pattern(hessian: Matrix | None, A: Matrix) -> Matrix:
    """The sparsity pattern of [[H, Aᵀ], [A, 0]]."""
    columns, (count, size) = A.tocsc(), A.shape
    indptr = np.r_[columns.indptr, A.nnz + A.indptr[1:]]
    indices = np.r_[columns.indices + size, A.indices]
    graph = sp.csr_array((np.ones(len(indices), dtype=bool), indices, indptr), shape=(count + size,) * 2)
    if hessian is None:
        return graph
    indptr = np.pad(hessian.indptr, (0, count), mode="edge")
    return graph + sp.csr_array((np.ones(hessian.nnz, dtype=bool), hessian.indices, indptr), shape=graph.shape)


def _is_large(matrix: Matrix) -> bool:
    return sp.issparse(matrix) and sum(matrix.shape) > _LARGE


def _is_narrow_band(matrix: Matrix) -> bool:
    """Whether every row, and with it the entry of the diagonal that a square matrix has, spans few columns."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    if len(rows) == 0:
        return True
    low, high = (extreme.reduceat(matrix.indices, matrix.indptr[rows]) for extreme in (np.minimum, np.maximum))
    if matrix.shape[0] == matrix.shape[1]:
        low, high = np.minimum(low, rows), np.maximum(high, rows)
    return bool((high - low).max() <= _NARROW_BAND)


def _is_dense_row(matrix: Matrix) -> np.ndarray:
    """Which rows are so full that an ordering puts them last, where they cause no fill."""
    return np.diff(matrix.indptr) > _DENSE_ROW * matrix.shape[0] ** 0.5
