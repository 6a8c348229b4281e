"""The linearised optimality conditions of one problem. They may be singular, and need not be symmetric.

With the Jacobian H of the force, that G of the held constraints and the derivative D of each set's projection, they are

    H d + Gᵀw = a,    G d = b;    and for a set    w = (I - D) s,    (I - D)(G d - c D s) = (I - D) b.

A small system is factored. A large one is known only by its products, of which a fixed number is kept.
Where Krylov's method crawls, as on long chains of constraints, a sparse matrix is sought in those products.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy import ndarray
from numpy.linalg import norm

from torchfp.linear_maps import LinearMap, Products
from torchfp.structure.arrays import inverse
from torchfp.structure.sparsity import fills_in

_DENSE_UNKNOWNS = 1500
_CHUNK_ENTRIES = 2**22  # bounds the memory of the products that fill a matrix
_SINGULAR = 1e-12  # of the largest singular value, after scaling
_WELL_POSED = 1e-9  # an estimate of that ratio from which on elimination is safe
_PROBES = 8  # products that estimate the norms of all rows
_ALIKE = 8.0  # times the median: norms within it differ by chance, and equal scales keep eigenvalues clustered
_WEAKEST = 1e-4  # of the median curvature: a variable scaled by less would swamp every row that it is in
_SLIGHT = 1e-6  # of the field over x's size: less curvature than that says nothing about the scale of forces
_ODD_UNIT = 1e3  # its square is what a variable in such a unit adds to the condition number
_SOFTENING = 1e-6  # of H. Rows that are nearly dependent then show their least singular value, and not its square
_EXACT = 1e-11  # of the target: a factorisation leaves no more, unless it has dropped a direction that matters
_SYMMETRIC = 1e-10
_PASSES, _PASS_ACCURACY, _PASS_PRODUCTS = 4, 1e-8, 5000  # Krylov methods drift if pressed further, so they restart
_KEPT_VECTORS = 40
_STALLED = 0.99  # of the residual: a pass that leaves more has only met the null space, and its move means nothing
_NEGLIGIBLE = 1e-2  # of the target: a smaller part of the solution may rightly be 0
_PATTERN_PRODUCTS = 500  # for finding a sparse matrix
_RIDGE = 1e-12  # for rows that depend on each other; GMRES takes it out again


class Bend(NamedTuple):
    """A set's unknowns, the derivative of its projection, and its c."""

    span: slice
    derivative: Products
    compliance: float


class Solved(NamedTuple):
    weights: ndarray
    left: ndarray  # of the scaled target
    drift: float = 0.0  # how much the weights still changed, over their size, when the method was given up


class Saddle:
    """Vectors have an entry for each of x's, of which some are pinned, and then one for each multiplier."""

    def __init__(self, jacobian: LinearMap, is_pinned: ndarray, bends: Sequence[Bend], least_stiffness: float) -> None:
        self.jacobian, self.size, self.least_stiffness = jacobian, len(is_pinned), least_stiffness
        self.is_pinned, self.all_bends, self.bends = is_pinned, bends, []
        self.is_used = np.r_[~is_pinned, np.ones(jacobian.shape[0] - self.size, dtype=bool)]
        self._random = np.random.default_rng(0)
        for bend in bends:
            probe = self._random.standard_normal((1, bend.span.stop - bend.span.start))
            if np.array_equal(bend.derivative(probe), probe):  # x is inside
                self.is_used[bend.span] = False
            else:
                self.bends.append(bend)
        self.count = int(self.is_used.sum())
        self.is_small = is_small(self.count)

    def with_rows(self, rows: Any) -> Saddle:
        """With further constant constraints, whose multipliers come last."""
        old, total = self.jacobian.shape[0], self.jacobian.shape[0] + rows.shape[0]
        rows = sp.csr_array((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], old))

        def bordered(products: Products) -> Products:
            return lambda v: np.hstack([products(v[:, :old].copy()) + v[:, old:] @ rows, v[:, :old] @ rows.T])

        jacobian = LinearMap(bordered(self.jacobian.forward), bordered(self.jacobian.backward), (total, total), 0.0)
        return Saddle(jacobian, self.is_pinned, self.all_bends, self.least_stiffness)

    def scaled(self, vector: ndarray) -> ndarray:
        """A right side, such that all entries are comparable. Those that no unknown can change are 0."""
        return self.scales * np.where(self.is_used, self._normal_parts(vector[None])[0], 0.0)

    def solve(self, target: ndarray, transposed: bool, enough: float = 0.0, rounding: float = np.inf) -> Solved:
        """A solution of least squares. What it leaves may be as long as `enough`.

        Rows count as dependent only if they are so up to their relative `rounding`.
        """
        right, drift = self.scaled(target)[self.is_used], 0.0
        if not norm(right) > enough:
            found, left = np.zeros_like(right), right
        elif self.is_small:
            matrix = self._matrix.T if transposed else self._matrix
            if self._factors is None:
                found = self._least_squares(matrix, right, rounding)
            else:
                found = scipy.linalg.lu_solve(self._factors, right, trans=int(transposed), check_finite=False)
            left = right - matrix @ found
        else:
            found, left, drift = self._iterate(right, transposed, enough)
        return Solved(
            self._normal_parts(self._spread(found[None]) * self.scales)[0], self._spread(left[None])[0], drift
        )

    @cached_property
    def scales(self) -> ndarray:
        """They bring the rows of H, and then those of G, to about unit length."""
        size, scales = self.size, np.zeros(len(self.is_used))
        is_free = self.is_used[:size]
        scales[:size] = is_free
        curvatures = []
        for least in self.least_stiffness, 1.0:
            norms = (scales * self._row_norms(scales))[:size][is_free]
            curvatures.append(norms)
            norms = _levelled(norms) if norms.max(initial=0) > _SLIGHT * least else np.full_like(norms, least)
            scales[:size][is_free] /= np.sqrt(np.maximum(norms, _WEAKEST * np.median(norms)) if len(norms) else norms)
        is_flat = curvatures[0] <= _SLIGHT**2 * curvatures[0].max(initial=0)
        if 0 < is_flat.sum() < len(is_flat):
            self._suit_units(scales, np.flatnonzero(is_free)[is_flat])
        norms = self._row_norms(scales)
        for bend in self.bends:
            norms[bend.span] = norms[bend.span].max()
        scales[size:] = 1 / _levelled(norms[size:] * (norms[size:] > _SINGULAR * norms[size:].max(initial=0)))
        return scales

    def _suit_units(self, scales: ndarray, flat: ndarray) -> None:
        """A variable without curvature has no unit of its own, so it takes that of the others in its rows."""
        probe = scales.copy()
        probe[flat] = 0
        others = self._row_norms(probe)[self.size :]
        is_shared = others > _SINGULAR * self._row_norms(scales)[self.size :]
        probe[: self.size], probe[self.size :] = 0, is_shared * inverse(others)
        entries = (scales * self._row_norms(probe))[flat]
        scales[flat] /= np.where((entries > 0) & ((entries < 1 / _ODD_UNIT) | (entries > _ODD_UNIT)), entries, 1.0)

    def _row_norms(self, scales: ndarray) -> ndarray:
        images = self.jacobian.backward(self._random.standard_normal((_PROBES, len(scales))) * scales)
        images = np.where(self.is_used, images, 0.0)
        if not np.isfinite(images).all():
            raise FloatingPointError("the derivatives there are not finite")
        return np.sqrt((images**2).mean(axis=0))

    def _spread(self, vectors: ndarray) -> ndarray:
        whole = np.zeros((len(vectors), len(self.is_used)))
        whole[:, self.is_used] = vectors
        return whole

    def _normal_parts(self, vectors: ndarray) -> ndarray:
        vectors = vectors.copy()
        for span, derivative, _ in self.bends:
            vectors[:, span] -= derivative(vectors[:, span])
        return vectors

    def _apply(self, products: Products, vectors: ndarray) -> ndarray:
        moves = self._normal_parts(self._spread(vectors) * self.scales)
        images = products(moves)
        for span, derivative, compliance in self.bends:
            images[:, span] -= derivative(images[:, span] + compliance * moves[:, span])
        return images[:, self.is_used] * self.scales[self.is_used]

    @cached_property
    def _matrix(self) -> ndarray:
        step = max(1, _CHUNK_ENTRIES // len(self.is_used))
        units = np.eye(self.count)
        return np.vstack([self._apply(self.jacobian.backward, units[i : i + step]) for i in range(0, self.count, step)])

    @cached_property
    def _factors(self) -> Any:
        with warnings.catch_warnings(action="ignore"):  # of a singular matrix
            factors = scipy.linalg.lu_factor(self._matrix, check_finite=False)
        return factors if scipy.linalg.lapack.dgecon(factors[0], norm(self._matrix, 1))[0] > _WELL_POSED else None

    def _least_squares(self, matrix: ndarray, right: ndarray, rounding: float) -> ndarray:
        def solved(scales: ndarray) -> ndarray:
            options = {"cond": _SINGULAR, "lapack_driver": "gelsy", "check_finite": False}
            return scales * scipy.linalg.lstsq(scales[:, None] * matrix * scales, scales * right, **options)[0]

        def missed(found: ndarray) -> float:
            return float(norm((right - matrix @ found)[~self._is_x]))

        found = solved(np.ones(self.count))
        if missed(found) <= max(_EXACT, rounding) * norm(right):
            return found
        return min(found, solved(np.where(self._is_x, _SOFTENING**0.5, _SOFTENING**-0.5)), key=missed)

    @cached_property
    def _is_x(self) -> ndarray:
        """For each unknown."""
        return np.flatnonzero(self.is_used) < self.size

    @cached_property
    def _is_symmetric(self) -> bool:
        vectors = self._random.standard_normal((2, len(self.is_used))) * self.scales * self.is_used
        terms = np.where(self.is_used, self.jacobian.backward(vectors), 0.0) * vectors[::-1]
        return abs(terms[0].sum() - terms[1].sum()) <= _SYMMETRIC * norm(terms)

    @cached_property
    def _sparse_factors(self) -> Any:
        """Of the transposed system. None unless they are cheap."""
        backward = self.jacobian.backward
        forward = backward if self._is_symmetric else self.jacobian.forward
        turned = LinearMap(partial(self._apply, backward), partial(self._apply, forward), (self.count,) * 2, _SINGULAR)
        matrix = turned.sparse(_PATTERN_PRODUCTS)
        if matrix is None or fills_in(sp.csr_array(abs(matrix) + abs(matrix.T))):
            return None
        ridge = np.where(self._is_x, _RIDGE, -_RIDGE)
        with contextlib.suppress(RuntimeError):  # it is singular all the same
            return scipy.sparse.linalg.splu(sp.csc_array(matrix + sp.diags_array(ridge)))
        return None

    def _by_factors(self, system: Any, right: ndarray, transposed: bool, enough: float) -> Solved | None:
        """None unless it leaves no more than `enough`, since the ridge would blow up a part in the null space."""
        if self._sparse_factors is None:
            return None
        undo = partial(self._sparse_factors.solve, trans="N" if transposed else "T")
        eased = scipy.sparse.linalg.LinearOperator(system.shape, lambda v: system @ undo(v), dtype=float)
        found = undo(scipy.sparse.linalg.gmres(eased, right, rtol=_SINGULAR, restart=_KEPT_VECTORS, maxiter=2)[0])
        return Solved(found, left) if norm(left := right - system @ found) <= enough else None

    def _drift(self, move: ndarray, found: ndarray, right: ndarray) -> float:
        """Of x's entries or of the multipliers, since either may be far smaller than the other."""
        is_x, least = self._is_x, _NEGLIGIBLE * norm(right)
        return max(float(norm(move[part]) / max(norm(found[part]), least)) for part in (is_x, ~is_x))

    def _iterate(self, right: ndarray, transposed: bool, enough: float) -> Solved:
        products = self.jacobian.backward if transposed or self._is_symmetric else self.jacobian.forward
        system = scipy.sparse.linalg.LinearOperator(
            (self.count, self.count), lambda v: self._apply(products, v.reshape(1, -1))[0], dtype=float
        )
        if self._is_symmetric:
            method = partial(scipy.sparse.linalg.minres, maxiter=_PASS_PRODUCTS)
        else:
            method = partial(scipy.sparse.linalg.gcrotmk, m=_KEPT_VECTORS, maxiter=_PASS_PRODUCTS // _KEPT_VECTORS)
        found, left, drift = np.zeros_like(right), right, 0.0
        for _ in range(_PASSES):
            length = norm(left)
            move = length * method(system, left / length, rtol=max(_PASS_ACCURACY, enough / length / 100))[0]
            share = norm(trial_left := right - system @ (found + move)) / length
            if share < 1:
                found, left = found + move, trial_left
            if norm(left) <= enough:
                return Solved(found, left)
            drift = self._drift(move, found, right) if share < _STALLED else 0.0
            if not share < 1 / 2:
                break
        return self._by_factors(system, right, transposed, enough) or Solved(found, left, drift)


def is_small(unknowns: int) -> bool:
    return unknowns <= _DENSE_UNKNOWNS


def _levelled(norms: ndarray) -> ndarray:
    """Those that are 0, or like the median, are made the median."""
    typical = np.median(norms[norms > 0]) if norms.any() else 1.0
    return np.where((norms > _ALIKE * typical) | ((norms > 0) & (norms < typical / _ALIKE)), norms, typical)
