"""The Hessian of a formula from its summands: Σ Kᵀ diag(φ″) K, products of affine values, and log det."""

from __future__ import annotations

import contextlib

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.canon.summands import Summands
from torchfp.inputs.tensors import flat_host, to_host
from torchfp.linalg.arrays import Matrix, best_format, dense, diagonal_matrix, scale_rows, stack
from torchfp.splitting.curved import derivatives
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT, Curvature
from torchfp.structure.space import Space
from torchfp.trace.graph import Graph, Node
from torchfp.trace.matrices import FillsIn, Matrices
from torchfp.trace.operations import Degree
from torchfp.trace.tape import call

_SMALLEST_SIZE = 200  # variables; a smaller Hessian is quickly built and factored whole
_FEW = 1 / 4  # of the variables: so many long rows are better kept as a factor than multiplied out
_SHORT_ROW = 50  # entries, on average


class Hessian:
    """The Hessian of a scalar graph. It `is_explicit` if every summand has one of those forms."""

    def __init__(self, graph: Graph, space: Space) -> None:
        self.graph, self.space, size = graph, space, space.size
        summands, self._matrices = Summands(graph), Matrices({graph.inputs[0]: 0})
        self._thin, self._square = dict[Node, Matrix](), dict[Node, Matrix]()
        self._functions = summands.separable
        self.products = list[Matrix]()
        self.is_explicit = True
        self._logdets: dict[Node, tuple[Matrix, float]] = {}  # by argument: its matrix, and the weight
        room = _FEW * size if size > _SMALLEST_SIZE else 0
        for root in summands.separable:
            K = self._matrix(root)
            if K is not None and not self._has_short_rows(K) and root.numel <= room:
                self._thin[root], room = K, room - root.numel
            elif K is not None and (size <= DENSE_JACOBIAN_LIMIT or self._has_short_rows(K)):
                self._square[root] = K if size > _SMALLEST_SIZE or self._matrices.picks(root) is not None else dense(K)
            else:
                self.is_explicit = False
        for node, weights in summands.rest.items():
            is_small = node.name == "logdet" and max(node.args[0].numel, size) <= DENSE_JACOBIAN_LIMIT
            if (
                is_small
                and node.numel == 1
                and node.args[0].degree == Degree.AFFINE
                and (K := self._matrix(node.args[0])) is not None
            ):
                self._logdets[node.args[0]] = best_format(K), weights.item()
            elif (product := self._of_product(node, weights)) is None:
                self.is_explicit = False
            else:
                self.products.append(product)

    def curvature(self, x: Tensor) -> Curvature:
        """The Hessian at x on the host. A few long rows, as in a wide fit or a network's links, stay a factor."""
        images = self.graph.of(*self._thin, *self._square, *self._logdets).values(x)
        diagonal, parts, factors = np.zeros(self.space.size), list(self.products), []
        for root, K in (self._thin | self._square).items():
            curvatures = flat_host(derivatives(self._functions[root], images[root])[1])
            if (picks := self._matrices.picks(root)) is not None:
                diagonal += np.bincount(picks, curvatures, len(diagonal))
            elif root in self._thin and (curvatures >= 0).all():
                factors.append(scale_rows(K, np.sqrt(curvatures))[np.flatnonzero(curvatures)])
            else:
                parts.append(K.T @ scale_rows(K, curvatures))
        for root, (K, weight) in self._logdets.items():  # the second derivative is -tr(X⁻¹ dX X⁻¹ dX)
            inverse = to_host(torch.linalg.inv_ex(images[root].reshape(root.shape[-2:])).inverse)
            parts.append(K.T @ (np.einsum("da,bc->abcd", -weight * inverse, inverse).reshape(root.numel, -1) @ K))
        H = Curvature(diagonal)
        if parts:
            is_sparse = all(map(sp.issparse, parts))
            total = sum(parts, diagonal_matrix(diagonal)) if is_sparse else sum(map(dense, parts), np.diag(diagonal))
            total = (total + total.T) / 2
            H = Curvature.of_matrix(sp.csr_array(total) if is_sparse else total)
        return H.with_factor(best_format(stack(factors))) if factors else H

    def _matrix(self, node: Node) -> Matrix | None:
        with contextlib.suppress(FillsIn):
            return self._matrices.of(node, self.space.size)
        return None

    def _has_short_rows(self, K: Matrix) -> bool:
        return sp.issparse(K) and np.square(np.diff(K.indptr), dtype=float).sum() <= _SHORT_ROW * K.nnz

    def _of_product(self, node: Node, weights: Tensor) -> Matrix | None:
        """2·Aᵀ diag(weights) B, whose symmetric part is the Hessian of Σ weights·(Ax)(Bx). None for any other node."""
        if node.name != "mul" or node.degree != Degree.QUADRATIC or node.dtype.is_complex:
            return None
        A, B = (self._matrix(call(Tensor.expand, each, node.shape)) for each in node.args)
        if A is None or B is None:
            return None
        is_light = any(sp.issparse(each) and np.diff(each.indptr).max() <= 1 for each in (A, B))
        if not (is_light or self.space.size <= DENSE_JACOBIAN_LIMIT or all(map(self._has_short_rows, (A, B)))):
            return None
        return A.T @ scale_rows(B, 2 * flat_host(weights))
