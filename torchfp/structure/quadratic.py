"""The Hessian of a quadratic program, and whether it is convex up to the rounding that its entries show."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray

from torchfp.inputs.tensors import to_host
from torchfp.kernels.krylov import has_negative_curvature, least_eigenvalue
from torchfp.linalg.arrays import EPS, Matrix, norm_inf
from torchfp.problems import QuadraticProgram
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT, Curvature

_COMPUTED_ROUNDING = 1e-7  # of the diagonal: what forming a product such as BᵀB may leave
_EMPTY_DIAGONAL = 1e-6  # of the largest entry, for rows whose own diagonal is 0
_MOST_SHIFT = 1e-2  # of the largest entry. Beyond it, few digits are no excuse: [[1, 2], [2, 1]] is not rounded
_DIGITS = range(3, 16)
_SHARES_OF_THE_BOUND = (1 / 64, 1 / 8, 1.0)  # rounding errors rarely add up, and a smaller shift changes P less


def hessian_of(problem: QuadraticProgram) -> tuple[Curvature, float, bool, bool]:
    """The Hessian H of the objective to minimise, a shift, whether H + shift·I is semidefinite, and whether H is proved
    so.

    The shift is at most what rounding P to the digits that it shows can explain.
    """
    P = to_host(problem.P).astype(np.float64, copy=False)
    P = -P if problem.maximize else P
    H = Curvature(P.copy()) if P.ndim == 1 else Curvature.of_matrix(P)
    if is_proved_semidefinite(H):
        return H, 0.0, True, True
    if H.is_diagonal:
        shift = -H.diagonal.min()
        return (H, shift, True, False) if shift <= _COMPUTED_ROUNDING * H.diagonal.max() else (H, 0.0, False, False)
    if _is_semidefinite(H):
        return H, 0.0, True, False
    bound = min(_rounding_of(P), _MOST_SHIFT * norm_inf(H.sizes))
    for shift in (share * bound for share in _SHARES_OF_THE_BOUND if bound):
        if _is_semidefinite(H.shifted(shift)):
            return H, shift, True, False
    return H, 0.0, False, False


def not_semidefinite(H: Curvature, sign: float) -> str:
    """The message for an indefinite P, which is `sign` times H."""
    size = norm_inf(H.sizes) or norm_inf(H @ np.ones(len(H.diagonal))) or 1.0
    word = "positive" if sign > 0 else "negative"
    if len(H.diagonal) <= DENSE_JACOBIAN_LIMIT:
        least = np.linalg.eigvalsh(H.to_dense())[0]
    else:
        start = torch.from_numpy(np.random.default_rng(0).standard_normal(len(H.diagonal)))
        least = size * least_eigenvalue(lambda v: torch.from_numpy(H @ v.numpy() / size), start)
    return (
        f"P is not semidefinite: it has the eigenvalue {sign * least:.3g}, so a stationary point may be no optimum. "
        f"P must be {word} semidefinite: give it with more digits, or set such eigenvalues to 0"
    )


def is_proved_semidefinite(H: Curvature) -> bool:
    """Whether a factorisation shows the symmetric part semidefinite up to rounding. False if that would be costly."""
    H = H.without_factor()
    return bool(
        (H.diagonal >= 0).all() if H.is_diagonal else not H.products and _is_semidefinite(H, may_estimate=False)
    )


def _is_semidefinite(H: Curvature, may_estimate: bool = True) -> bool:
    matrix: Matrix = H.matrix
    if sp.issparse(matrix) and H.symmetric and not (is_coupled := np.diff(matrix.indptr) > 0).all():
        own = np.flatnonzero(is_coupled)  # the other variables often are most of them
        return bool((H.diagonal >= 0).all()) and _is_semidefinite(
            Curvature(H.diagonal[own], matrix[own][:, own]), may_estimate
        )
    if H.least_curvatures is not None and (H.least_curvatures > 0).all():
        return True
    sizes = np.maximum(H.sizes, _EMPTY_DIAGONAL * norm_inf(H.sizes))
    if H.least_curvatures is not None:
        least = H.shifted(_COMPUTED_ROUNDING * sizes).least_curvatures
        return least is not None and bool((least > 0).all())
    if not may_estimate:
        return False
    roots = np.sqrt(sizes)
    start = torch.from_numpy(np.random.default_rng(0).standard_normal(len(roots)))
    return not has_negative_curvature(
        lambda v: torch.from_numpy(H @ (v.numpy() / roots) / roots), start, _COMPUTED_ROUNDING
    )


def _rounding_of(P: Matrix) -> float:
    """How far rounding to the digits that P shows can have moved an eigenvalue: the largest sum of a row's errors."""
    entries = sp.coo_array(P)
    sizes = np.abs(entries.data[entries.data != 0])
    decades = 10 ** np.floor(np.log10(sizes))
    in_float32 = sizes * np.finfo(np.float32).eps * np.array_equal(sizes.astype(np.float32), sizes)
    # A file has a fixed number of significant digits, or of decimals, which also turns small entries into zeros.
    errors = np.maximum(_last_place(sizes, decades), in_float32)
    by_row = np.bincount(entries.row[entries.data != 0], errors)
    return max(norm_inf(by_row), P.shape[0] * norm_inf(_last_place(sizes, decades.max(keepdims=True)))) / 2


def _last_place(sizes: ndarray, decades: ndarray) -> ndarray:
    """The coarsest place below these decades of which all sizes are whole multiples; 0 if there is none."""
    for digits in _DIGITS:
        place = decades * 10.0 ** (1 - digits)
        if (np.abs(sizes - place * np.round(sizes / place)) <= 2 * EPS * sizes).all():
            return place
    return 0 * decades
