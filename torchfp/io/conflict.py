"""The rows and bounds, by name, that make a program infeasible."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from torchfp.inputs.tensors import to_host
from torchfp.io.programs.data import ProgramData
from torchfp.operators.cuts import row_norms

# Rows with the same random projections are the same row, but for a chance that falls with each one.
_PROJECTIONS = 3
# A certificate holds the rows scaled, and perhaps rounded to float32.
_SAME_ROW = 1e-4
# What may be left of a column, relative to its terms, when half-spaces add up to a contradiction.
_CANCELLED = 1e-9
# Reducing the certificate to an irreducible one is optional, and must not outlast a typical solve.
_REDUCTION_SECONDS = 10.0


class Conflict(NamedTuple):
    """One side of a row, or one bound of a variable."""

    kind: str  # "row" or "variable"
    name: str
    relation: str  # "<=" or ">="
    bound: float


def conflicting_rows(program: ProgramData, certificate: Any) -> list[Conflict]:
    """The rows and bounds of an infeasible program that cannot all hold, each with `kind`, `name`, `relation`, `bound`.

    Args:
        program: The program's arrays, from `read_program_data`.
        certificate: `Result.certificate` of solving `program.to_problem()`.
    """
    A, b, sources = sp.csr_array(to_host(certificate.A)), to_host(certificate.b), to_host(certificate.sources)
    kept = _irreducible(A, b)
    size = len(program.q)
    parts = [
        ("row", program.row_names, program.A, program.row_lower, program.row_upper),
        ("variable", program.names, sp.eye_array(size, format="csr"), program.lower, program.upper),
    ]
    found = []
    for source, (kind, names, matrix, lower, upper) in enumerate(parts):
        if (own := kept[sources[kept] == source]).size:
            rows, sides = matching_sides(matrix, lower, upper, A[own], b[own])
            for i, is_upper in sorted(set(zip(rows.tolist(), sides.tolist(), strict=True))):
                name = names[i] if names else f"{'row' if kind == 'row' else 'x'}[{i}]"
                found.append(Conflict(kind, name, "<=" if is_upper else ">=", float((upper if is_upper else lower)[i])))
    return found


def _irreducible(A: Any, b: np.ndarray) -> np.ndarray:
    """The positions of an irreducible infeasible subset of Ax <= b, or of all rows if none is found in time.

    It is the support of a vertex of {y >= 0 : Aᵀy = 0, bᵀy = -1} (Gleeson and Ryan, 1990).
    """
    from scipy.optimize import linprog

    equations = sp.vstack([A.T, sp.csr_array(b[None] / np.abs(b).max())])
    target = np.append(np.zeros(A.shape[1]), -1.0)
    vertex = linprog(
        np.ones(len(b)), A_eq=equations, b_eq=target, method="highs-ds", options={"time_limit": _REDUCTION_SECONDS}
    )
    if vertex.status == 0:
        weights = vertex.x.clip(min=0)
        # HiGHS takes a small remainder for zero, and a row that only cancels it is still needed.
        if (np.abs(A.T @ weights) <= _CANCELLED * (abs(A).T @ weights)).all():
            return np.flatnonzero(weights)
    return np.arange(len(b))


def matching_sides(
    matrix: Any, lower: np.ndarray, upper: np.ndarray, A: Any, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The row of `matrix` for each half-space Ax <= b, and whether it is that row's upper side.

    A certificate tells the constraint of each half-space but not the row, so that is found by its content.
    """
    from scipy.spatial import KDTree

    probes = np.random.default_rng(0).normal(size=(A.shape[1], _PROJECTIONS))
    wanted = _signatures(A @ probes, row_norms(A), b)
    projections, norms = matrix @ probes.astype(matrix.dtype), row_norms(matrix)
    sides = np.vstack([_signatures(-projections, norms, -lower), _signatures(projections, norms, upper)])
    finite = np.flatnonzero(np.isfinite(sides[:, -1]))
    distances, nearest = KDTree(sides[finite]).query(wanted)
    if distances.max() > _SAME_ROW:
        raise ValueError("certificate has a half-space that is no row of this program")
    return finite[nearest] % len(lower), finite[nearest] >= len(lower)


def _signatures(projections: np.ndarray, norms: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The same few numbers for a half-space however it is scaled. Of a row of zeros, only the bound's sign counts."""
    lengths = np.where(norms > 0, norms, 1.0)
    offsets = np.where((norms > 0) | np.isinf(bounds), bounds / lengths, np.sign(bounds))
    return np.column_stack([projections / lengths[:, None], np.arcsinh(offsets)])
