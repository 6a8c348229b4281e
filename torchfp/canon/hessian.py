"""The Hessian of a formula from its summands: Σ Kᵀ diag(φ″) K, products of affine values, and log det."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.canon.summands import Summands
from torchfp.inputs.tensors import flat_host, to_host
from torchfp.linalg.arrays import ROUNDING, Matrix, best_format, dense, diagonal_matrix, entries_of, scale_rows, stack
from torchfp.linalg.gram import gram
from torchfp.splitting.curved import derivatives
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT, Curvature
from torchfp.structure.space import Space
from torchfp.trace.graph import Graph, Node
from torchfp.trace.matrices import FillsIn, Matrices, offsets_of
from torchfp.trace.operations import Degree
from torchfp.trace.tape import call

_SMALLEST_SIZE = 200  # variables; a smaller Hessian is quickly built and factored whole
_FEW = 1 / 4  # of the variables: so many long rows are better kept as a factor than multiplied out
_SHORT_ROW = 50  # entries, on average


class Hessian:
    """The Hessian of a scalar graph. It `is_explicit` if every summand has one of those forms."""

    def __init__(self, graph: Graph, space: Space) -> None:
        self.graph, self.size, size = graph, space.size, space.size
        summands, self._matrices = Summands(graph), Matrices({graph.inputs[0]: 0}, DENSE_JACOBIAN_LIMIT**2)
        self._thin, self._square = dict[Node, Matrix](), dict[Node, Matrix]()
        room = _FEW * size if size > _SMALLEST_SIZE else 0
        self._functions, self._coupled = summands.separable, Coupled(graph, summands.rest, self._matrices, size, room)
        self.is_explicit = self._coupled.is_explicit and self._coupled.fits(size)
        for root in summands.separable:
            K = _matrix(self._matrices, root, size)
            if K is not None and root.numel <= room and not _has_short_rows(K, root.numel**2 + size):
                self._thin[root], room = K, room - root.numel
            elif K is not None and (size <= DENSE_JACOBIAN_LIMIT or _has_short_rows(K)):
                self._square[root] = K if size > _SMALLEST_SIZE or self._matrices.picks(root) is not None else dense(K)
            else:
                self.is_explicit = False

    def curvature(self, x: Tensor) -> Curvature:
        """The Hessian at x on the host. A few long rows, as in a wide fit or a network's links, stay a factor."""
        images = self.graph.of(*self._thin, *self._square).values(x)
        diagonal, parts, factors = np.zeros(self.size), self._coupled.parts(x), self._coupled.factors(x)
        for root, K in (self._thin | self._square).items():
            curvatures = flat_host(derivatives(self._functions[root], images[root])[1])
            if (picks := self._matrices.picks(root)) is not None:
                diagonal += np.bincount(picks, curvatures, len(diagonal))
            elif root in self._thin and (curvatures >= 0).all():
                factors.append(scale_rows(K, np.sqrt(curvatures))[np.flatnonzero(curvatures)])
            else:
                is_gram = not sp.issparse(K) and (curvatures >= 0).all()
                parts.append(gram(K, curvatures) if is_gram else K.T @ scale_rows(K, curvatures))
        H = Curvature(diagonal)
        if parts:
            is_sparse = all(map(sp.issparse, parts))
            total: Matrix = (
                sum(parts, diagonal_matrix(diagonal)) if is_sparse else sum(map(dense, parts), np.diag(diagonal))
            )
            total = (total + total.T) / 2
            H = Curvature.of_matrix(sp.csr_array(total) if is_sparse else total)
        return H.with_factor(best_format(stack(factors))) if factors else H


class Coupled:
    """The Hessian of Σ weights·node over summands that couple entries. It `is_explicit` for products and log det."""

    def __init__(
        self, graph: Graph, summands: dict[Node, Tensor], matrices: Matrices, size: int, room: float = 0
    ) -> None:
        """The log det of a symmetric matrix with at most `room` entries in a triangle is left to `factors`."""
        self.products, self._logdets, self._thin = list[Matrix](), dict[Node, Any](), dict[Node, Any]()
        for node, weights in summands.items():
            if node.name == "logdet" and node.numel == 1 and (u := node.args[0]).degree == Degree.AFFINE:
                if (K := _matrix(matrices, u, size)) is not None:
                    is_thin = u.numel <= 2 * room and weights.item() < 0 and is_symmetric(graph.of(u), K)
                    (self._thin if is_thin else self._logdets)[u] = best_format(K), weights.item()
            elif (product := _of_product(matrices, node, weights, size)) is not None:
                self.products.append(product)
        self.graph = graph.of(*self._logdets, *self._thin)
        self.is_explicit = len(self.products) + len(self.graph.outputs) == len(summands)
        self._reach = [
            (K.shape[0], np.bincount(entries_of(K)[1], minlength=1).max()) for K, _ in self._logdets.values()
        ]

    def fits(self, count: int) -> bool:
        """Whether so many rows and columns of the Hessian are cheap to build."""
        return all(max(count, min(entries, count * each)) <= DENSE_JACOBIAN_LIMIT for entries, each in self._reach)

    def factors(self, x: Tensor) -> list[Matrix]:
        """For each thin log det of X = LLᵀ, the F with ‖Fd‖² = ‖L⁻¹ dX L⁻ᵀ‖² times its weight's size."""
        found, images = [], self.graph.values(x) if self._thin else {}
        for root, (K, weight) in self._thin.items():
            L, failed = torch.linalg.cholesky_ex(images[root].reshape(root.shape[-2:]))
            inverse, (i, j) = (
                to_host(torch.linalg.inv_ex(L).inverse) * (np.nan if failed else 1),
                np.triu_indices(len(L)),
            )
            rows = (inverse[i, :, None] * inverse[j, None]).reshape(len(i), -1)
            found.append(np.sqrt(-weight * (2 - (i == j)))[:, None] * rows @ K)
        return found

    def parts(self, x: Tensor, chosen: ndarray | None = None) -> list[Matrix]:
        """Matrices whose symmetric parts sum to the Hessian at x, in the chosen rows and columns or in all."""
        found = [each if chosen is None else each[chosen][:, chosen] for each in self.products]
        images = self.graph.values(x) if self._logdets else {}
        for root, (K, weight) in self._logdets.items():  # the second derivative is -tr(X⁻¹ dX X⁻¹ dX)
            inverse = to_host(torch.linalg.inv_ex(images[root].reshape(root.shape[-2:])).inverse)
            K = K if chosen is None else K[:, chosen]
            i, j = np.divmod(used := np.flatnonzero(abs(K).sum(axis=1)), len(inverse))
            half, columns = inverse.take(j, 0).take(i, 1), K[used].T
            found.append(columns @ (columns @ (-weight * half * half.T)).T)
        return found


def is_symmetric(graph: Graph, K: Matrix) -> bool:
    """Whether an affine graph, whose Jacobian is K, gives symmetric matrices."""
    transposed = np.arange(K.shape[0]).reshape(graph.outputs[0].shape).swapaxes(-1, -2).ravel()
    return all(abs(each - each[transposed]).max() <= ROUNDING * abs(each).max() for each in (K, *offsets_of(graph)))


def _matrix(matrices: Matrices, node: Node, size: int) -> Matrix | None:
    with contextlib.suppress(FillsIn):
        return matrices.of(node, size)
    return None


def _has_short_rows(K: Matrix, most: float = math.inf) -> bool:
    """Whether KᵀK is sparse, with at most so many entries."""
    return sp.issparse(K) and np.square(np.diff(K.indptr), dtype=float).sum() <= min(_SHORT_ROW * K.nnz, most)


def _of_product(matrices: Matrices, node: Node, weights: Tensor, size: int) -> Matrix | None:
    """2·Aᵀ diag(weights) B, whose symmetric part is the Hessian of Σ weights·(Ax)(Bx). None for any other node."""
    if node.name != "mul" or node.degree != Degree.QUADRATIC or node.dtype.is_complex:
        return None
    A, B = (_matrix(matrices, call(Tensor.expand, each, node.shape), size) for each in node.args)
    if A is None or B is None:
        return None
    is_light = any(sp.issparse(each) and np.diff(each.indptr).max() <= 1 for each in (A, B))
    if not (is_light or size <= DENSE_JACOBIAN_LIMIT or all(map(_has_short_rows, (A, B)))):
        return None
    return A.T @ scale_rows(B, 2 * flat_host(weights))
