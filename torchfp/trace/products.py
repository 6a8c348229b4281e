"""Products with a user's large or sparse matrices, computed by our kernels in place of torch's.

torch transposes a sparse matrix anew in every backward pass, and would copy a float32 one to multiply in float64.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from xxhash import xxh3_128_digest

from torchfp.inputs.tensors import csr_tensor
from torchfp.kernels.products import Matrix
from torchfp.trace.graph import Graph, Node
from torchfp.trace.reuse import reused
from torchfp.trace.rewriting import LARGE_ENTRIES
from torchfp.utils.devices import to_sparse

_UNCACHED_ENTRIES = 2**18  # only a larger matrix is bound by reading its bytes
_KEPT = 8  # products with such matrices


class Product:
    """The operation of one node that multiplies by a constant matrix, or by its transpose if `transposed`."""

    def __init__(self, matrix: Matrix, transposed: bool = False) -> None:
        self.matrix, self.transposed = matrix, transposed
        self.anchors: dict[bool, tuple[Tensor, Tensor]] | None = None  # for incremental products, by direction
        self.seen: dict[bool, Tensor] | None = None  # while it is pruned: where the vectors are not 0
        self._shape = matrix.shape
        self._block: tuple[Tensor, Tensor] | None = None  # the rows and columns that pruning has left

    @classmethod
    def of(cls, A: Tensor) -> Product:
        """The product with A, which is not copied if it or its transpose is row-major or CSR."""
        A = A.detach()
        if A.layout == torch.sparse_csc:
            return cls(
                Matrix(csr_tensor(A.ccol_indices(), A.row_indices(), A.values(), A.shape[::-1])), transposed=True
            )
        if A.layout != torch.strided:
            return cls(Matrix(to_sparse(A)))
        return cls(Matrix(A.T), transposed=True) if A.T.is_contiguous() else cls(Matrix(A))

    def __call__(self, matrix: Tensor, vector: Tensor) -> Tensor:
        """The product with the vector, which autograd can differentiate any number of times. `matrix` is ignored."""
        return _Applied.apply(vector, self, False) if vector.requires_grad else self.matvec(vector)

    def matvec(self, vector: Tensor, backward: bool = False) -> Tensor:
        """The product without a graph; with the transpose if `backward`."""
        transposed = backward != self.transposed
        if self.seen is not None:
            self.seen[transposed] = (vector != 0).reshape(len(vector), -1).any(1)
        if self._block is None:
            return self._of_matrix(vector, transposed)
        image = self._of_matrix(vector[self._block[not transposed]], transposed)
        return vector.new_zeros(self._shape[transposed], *vector.shape[1:]).index_copy_(
            0, self._block[transposed], image
        )

    def prune(self) -> None:
        """Keep only the rows and columns of a dense matrix at which the vectors in `seen` were not 0."""
        seen, self.seen, A = self.seen or {}, None, self.matrix.tensor
        if self.matrix.is_sparse or (len(seen) == 2 and all(each.all() for each in seen.values())):
            return
        rows, columns = (seen.get(transposed, A.new_zeros(0)).nonzero()[:, 0] for transposed in (True, False))
        self.matrix, self._block = Matrix(A[rows[:, None], columns]), (rows, columns)

    def _of_matrix(self, vector: Tensor, transposed: bool) -> Tensor:
        matrix = self.matrix
        if matrix.is_sparse or matrix.entries < _UNCACHED_ENTRIES or not vector.is_cpu:
            return matrix.product(vector, transposed)
        if self.anchors is None:  # a method, the verifier, a replay and the next solve often ask for the same product
            data = matrix.tensor, transposed, str(vector.shape), xxh3_128_digest(vector.numpy().tobytes())
            return reused("product", data, partial(matrix.product, vector, transposed), most=_KEPT).clone()
        if transposed not in self.anchors:
            self.anchors[transposed] = vector.clone(), matrix.product(vector, transposed)
            return self.anchors[transposed][1].clone()
        near, image = self.anchors[transposed]
        return image + matrix.product((vector - near).float(), transposed).to(vector.dtype)


def set_incremental(products: Iterable[Product], is_on: bool) -> None:
    """While on, the first product Av is exact, and a later Aw is Av + A(w - v) with that term in float32."""
    for product in products:
        product.anchors = {} if is_on else None


@contextmanager
def in_float32(products: Sequence[Product]) -> Iterator[None]:
    """Take products with large dense matrices in float32. For those that only guide a search."""
    for product in products:
        product.anchors = dict.fromkeys((False, True), (torch.zeros((), device="cpu"),) * 2)
    try:
        yield
    finally:
        set_incremental(products, False)


def with_products(graph: Graph, takes_dense: bool = False) -> Graph:
    """The graph with a new `Product` for each use of a sparse matrix, or of a large one in another dtype than x.

    `takes_dense` adds the other large matrices, for a method that takes very many products.
    """
    copies = {node: node for node in graph.inputs}
    for node in graph.nodes:
        copies[node] = copy = node.with_operands(copies.__getitem__)
        A = node.args[0] if node.name in ("mv", "mm") else None
        if A is None or A.varies or A.dtype.is_complex:
            continue
        is_large = A.numel >= LARGE_ENTRIES and (takes_dense or (node.name == "mv" and A.dtype != node.dtype))
        if is_large or A.value.layout != torch.strided:
            product = (
                Product(node.op.matrix, node.op.transposed) if isinstance(node.op, Product) else Product.of(A.value)
            )
            copies[node] = Node(node.name, node, product, copy.args)
        elif node.name == "mv" and A.numel >= _UNCACHED_ENTRIES:
            copies[node] = Node(node.name, node, partial(_shared, Product.of(A.value)), copy.args)
    return Graph(graph.inputs, [copies[node] for node in graph.outputs], graph.escapes)


def _shared(product: Product, matrix: Tensor, vector: Tensor) -> Tensor:
    """A product that others may have taken already. Under autograd it is torch's own, which `vmap` can batch."""
    return matrix @ vector if vector.requires_grad else product.matvec(vector)


class _Applied(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vector: Tensor, product: Product, backward: bool) -> Tensor:
        ctx.product, ctx.is_backward = product, backward
        return product.matvec(vector.detach(), backward)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None, None]:
        return _Applied.apply(weights[0], ctx.product, not ctx.is_backward), None, None
