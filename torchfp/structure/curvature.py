"""The Jacobian of a field, in the cheapest form that holds it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from torchfp.inputs.tensors import flat_host, to_host
from torchfp.linalg.arrays import SPARSE_BELOW, Matrix, best_format, dense, diagonal_matrix, unit_rows
from torchfp.linalg.linear_maps import LinearMap
from torchfp.linalg.sparsity import factor_without_pivoting, fills_in
from torchfp.operators.cuts import row_norms
from torchfp.structure.jacobian import Jacobian
from torchfp.structure.space import Space
from torchfp.trace.reuse import reused

Product = Callable[[ndarray], ndarray]

DENSE_JACOBIAN_LIMIT = 1500  # variables; beyond it only products are taken
_BANDWIDTHS = (2, 8)
_BANDED_SIZE = 200  # variables; a smaller Jacobian is built faster than its bands are tried
_DENSE_FACTOR_SIZE = 300  # variables, up to which a dense factorisation beats a sparse one
_SPARSE_PRODUCTS = 600  # spent on finding a sparse Jacobian; with fuller rows, products are cheaper than the matrix
_MOSTLY = 0.6  # of the variables; a dense block over fewer is cheaper to keep as a sparse matrix
_SIZE_PROBES = 6  # products that estimate the rows of a Jacobian that is never built


@dataclass(frozen=True)
class ThinProduct:
    """`left @ right`, as one of a `Curvature`'s products."""

    left: Matrix
    right: Matrix

    def __call__(self, vector: ndarray) -> ndarray:
        return self.left @ (self.right @ vector)


@dataclass(frozen=True)
class Curvature:
    """A square matrix on the host, as `diag(diagonal) + matrix + Σ products`.

    `products` are known only as functions, and `hidden` estimates the size of each of their rows. If there is a
    `factor` F, the one product is FᵀF.
    """

    diagonal: ndarray
    matrix: Matrix | None = None
    products: tuple[Product, ...] = ()
    hidden: ndarray | float = 0.0
    symmetric: bool = True
    factor: Matrix | None = None

    @classmethod
    def of_matrix(cls, matrix: Matrix, symmetric: bool = True) -> Curvature:
        diagonal, size = np.array(matrix.diagonal()), matrix.shape[0]
        if np.count_nonzero(matrix.data if sp.issparse(matrix) else matrix) == np.count_nonzero(diagonal):
            return cls(diagonal)
        is_block = sp.issparse(matrix) and size > _DENSE_FACTOR_SIZE and size >= np.count_nonzero(diagonal) / _MOSTLY
        return cls(np.zeros(size), matrix if is_block and symmetric else best_format(matrix), symmetric=symmetric)

    @property
    def is_diagonal(self) -> bool:
        return self.matrix is None and not self.products

    @property
    def low_rank(self) -> tuple[Matrix, Matrix] | None:
        """Thin matrices L and R whose product is the sum of `products`, or None."""
        if self.factor is not None:
            return self.factor.T, self.factor
        thin = self.products[0] if len(self.products) == 1 else None
        return (thin.left, thin.right) if isinstance(thin, ThinProduct) else None

    def __matmul__(self, vector: ndarray) -> ndarray:
        total = self.diagonal * vector
        if self.matrix is not None:
            total += self.matrix @ vector
        for product in self.products:
            total += product(vector)
        return total

    def __add__(self, other: Curvature) -> Curvature:
        matrices = [matrix for matrix in (self.matrix, other.matrix) if matrix is not None]
        return Curvature(
            self.diagonal + other.diagonal,
            matrices[0] + matrices[1] if len(matrices) == 2 else next(iter(matrices), None),
            self.products + other.products,
            self.hidden + other.hidden,
            self.symmetric and other.symmetric,
            factor=other.factor if not self.products else None if other.products else self.factor,
        )

    def with_factor(self, F: Matrix) -> Curvature:
        """This matrix plus FᵀF."""
        columns = F.T
        product = (lambda vector: columns @ (F @ vector),)
        return self + Curvature(0 * self.diagonal, None, product, np.asarray((F * F).sum(axis=0)), factor=F)

    @cached_property
    def multiplied_out(self) -> Curvature:
        """The same matrix, with a factor's FᵀF as a part of `matrix`."""
        if (F := self.factor) is None:
            return self
        total = F.T @ F + (self.to_sparse() if sp.issparse(F) else self.to_dense())
        return Curvature.of_matrix(sp.csr_array(total) if sp.issparse(total) else total)

    def without_factor(self) -> Curvature:
        return self if self.factor is None else replace(self, products=(), hidden=0.0, factor=None)

    def shifted(self, diagonal: ndarray | float) -> Curvature:
        return replace(self, diagonal=self.diagonal + diagonal) if np.any(diagonal) else self

    def on_symmetric_matrices(self, mirror: ndarray) -> Curvature:
        """The same matrix on the subspace x = `x[mirror]`, and a positive multiple of the identity on its complement.

        log det, for one, is concave only over symmetric matrices.
        """
        if self.is_diagonal:
            return self

        def mean(rows: Matrix) -> Matrix:
            return (rows + rows[mirror]) / 2

        size = len(self.diagonal)
        typical = float(np.mean(np.abs(mean(self @ mean(np.cos(np.arange(size)))))))
        if self.products:
            product = (lambda vector: mean(self @ mean(vector)) + typical * (vector - mean(vector)),)
            return Curvature(np.zeros(size), None, product, self.sizes, self.symmetric)
        is_sparse = getattr(self.matrix, "nnz", size**2) < SPARSE_BELOW * size**2
        matrix, identity = (
            (self.to_sparse(), sp.eye_array(size, format="csr")) if is_sparse else (self.to_dense(), np.eye(size))
        )
        matrix = mean(mean(matrix).T) + typical * (identity - mean(identity))
        return replace(self, diagonal=np.zeros(size), matrix=best_format(sp.csr_array(matrix) if is_sparse else matrix))

    def to_dense(self) -> ndarray:
        """The diagonal and the matrix, without the products."""
        size = len(self.diagonal)
        total = np.zeros((size, size)) if self.matrix is None else np.array(dense(self.matrix))
        total.flat[:: size + 1] += self.diagonal
        return total

    def to_sparse(self) -> Matrix:
        if self.matrix is not None and not self.diagonal.any():
            return sp.csr_array(self.matrix)
        total = diagonal_matrix(self.diagonal)
        return total if self.matrix is None else total + sp.csr_array(self.matrix)

    @cached_property
    def sizes(self) -> ndarray:
        """The size of each row: its diagonal entry if the matrix is symmetric, and else about its norm."""
        if self.matrix is None:
            return np.abs(self.diagonal) + self.hidden
        if self.symmetric:
            return np.abs(self.diagonal + self.matrix.diagonal()) + self.hidden
        return np.abs(self.diagonal) + row_norms(self.matrix) + self.hidden

    @cached_property
    def cholesky(self) -> ndarray | None:
        """The lower Cholesky factor of the symmetric part, without the products. None unless that is
        positive definite.
        """

        def factored() -> ndarray | None:
            if self.symmetric or self.matrix is None:
                matrix = self.to_dense()
            else:  # in place, since fresh memory costs as much as the factorisation
                matrix = dense(self.matrix + self.matrix.T)
                matrix *= 0.5
                matrix.flat[:: len(matrix) + 1] += self.diagonal
            factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            return None if failed else factor

        is_large = len(self.diagonal) > _DENSE_FACTOR_SIZE
        return reused("Cholesky factor", (self.diagonal, self.matrix), factored, most=2) if is_large else factored()

    @cached_property
    def least_curvatures(self) -> ndarray | None:
        """The pivots of a factorisation of the symmetric part, or its margins of diagonal dominance.

        They are all positive only if that part is positive definite. None if they would be costly to find.
        """
        if self.products:
            return None if self.factor is None else self.without_factor().least_curvatures
        if self.matrix is None:
            return self.diagonal
        if not sp.issparse(self.matrix) or len(self.diagonal) <= _DENSE_FACTOR_SIZE:
            return np.zeros_like(self.diagonal) if self.cholesky is None else self.cholesky.diagonal() ** 2
        if not (self.diagonal + self.matrix.diagonal() > 0).all():
            return np.zeros_like(self.diagonal)
        matrix = self.to_sparse()
        matrix = matrix if self.symmetric else (matrix + matrix.T) / 2
        dominance = 2 * matrix.diagonal() - abs(matrix).sum(axis=1)
        if (dominance > 0).all():
            return dominance
        if fills_in(matrix):
            return None
        try:
            factor = factor_without_pivoting(matrix)
        except RuntimeError:  # exactly singular
            return np.zeros_like(self.diagonal)
        return factor.U.diagonal()[factor.perm_c] * np.array_equal(factor.perm_r, factor.perm_c)


def curvature_of(jacobian: Jacobian, space: Space, symmetric: bool) -> Curvature | None:
    """A `Jacobian` as a `Curvature` on the host. None if it is not finite."""
    if jacobian.diagonal is not None:
        return Curvature(flat_host(jacobian.diagonal)) if jacobian.diagonal.isfinite().all() else None
    if held := jacobian.held and jacobian.held():
        return held

    def product(vector: ndarray) -> ndarray:
        return flat_host(jacobian.product(space.flat(vector)))

    def rows() -> ndarray:
        return to_host(jacobian.matrix())

    if jacobian.is_full and space.size <= _BANDED_SIZE:
        return _tidied(matrix, symmetric, jacobian.noise) if np.isfinite(matrix := rows()).all() else None
    return probe_curvature(product, rows, space.size, symmetric, jacobian.noise, jacobian.exact)


def probe_curvature(
    product: Product,
    rows: Callable[[], ndarray],
    size: int,
    symmetric: bool,
    noise: float,
    exact: LinearMap | None = None,
) -> Curvature | None:
    """Find the structure of a Jacobian from products with it. None if it is not finite.

    `rows()` builds it in full; `noise` is the relative error of a product. Any sparse pattern is found from `exact`
    products, and a narrow band from others.
    """
    rng = np.random.default_rng(0)
    vector = rng.choice([-1.0, 1.0], size) * rng.uniform(1, 2, size)
    image = product(vector)
    if not np.isfinite(image).all():
        return None
    diagonal = product(np.ones(size))
    if (np.abs(diagonal * vector - image) <= noise * np.abs(diagonal * vector)).all():
        return Curvature(diagonal.copy())
    for bandwidth in _BANDWIDTHS if size > _BANDED_SIZE and not exact else ():
        band = _banded(product, size, bandwidth)
        if (np.abs(band @ vector - image) <= noise * (abs(band) @ np.abs(vector))).all():
            return _tidied(band, symmetric, noise)
    if exact is not None and size > _BANDED_SIZE and (found := _sparse(exact, np.flatnonzero(image))) is not None:
        return _tidied(found, symmetric, noise) if np.isfinite(found.data).all() else None
    if size <= DENSE_JACOBIAN_LIMIT:
        matrix = rows()
        return _tidied(matrix, symmetric, noise) if np.isfinite(matrix).all() else None
    probes = rng.choice([-1.0, 1.0], (_SIZE_PROBES, size))
    images = np.array([product(probe) for probe in probes])
    mismatch = abs(probes[0] @ images[1] - probes[1] @ images[0])
    symmetric = symmetric or bool(mismatch <= noise * np.linalg.norm(images[0]))
    return Curvature(np.zeros(size), None, (product,), np.sqrt((images**2).mean(0)), symmetric)


def _sparse(exact: LinearMap, filled: ndarray) -> Matrix | None:
    """The Jacobian as a CSR array, if it is sparse or its nonzero rows `filled` are few. Otherwise None."""
    size = exact.shape[0]
    is_block = len(filled) <= min(DENSE_JACOBIAN_LIMIT, _MOSTLY * size)
    found = None if is_block and len(filled) <= _BANDED_SIZE else exact.sparse(min(len(filled) // 2, _SPARSE_PRODUCTS))
    if found is None and is_block:
        return sp.csr_array(unit_rows(filled, size).T @ sp.csr_array(exact.rows(filled)))
    return found


def _banded(product: Product, size: int, bandwidth: int) -> Matrix:
    """The Jacobian if it has this bandwidth, from 2·bandwidth + 1 products (Curtis, Powell and Reid, 1974)."""
    period, index = 2 * bandwidth + 1, np.arange(size)
    images = np.array([product((index % period == colour).astype(float)) for colour in range(period)])
    offsets = range(-bandwidth, bandwidth + 1)
    rows = [index[max(0, -offset) : size - max(0, offset)] for offset in offsets]
    diagonals = [images[(row + offset) % period, row] for row, offset in zip(rows, offsets, strict=True)]
    return sp.diags_array(diagonals, offsets=list(offsets), format="csr")


def _tidied(matrix: Matrix, symmetric: bool, noise: float) -> Curvature:
    if not symmetric:
        symmetric = bool((row_norms(matrix - matrix.T) <= noise * row_norms(matrix)).all())
    if symmetric:
        matrix = (matrix + matrix.T) / 2
    return Curvature.of_matrix(sp.csr_array(matrix) if sp.issparse(matrix) else matrix, symmetric)
