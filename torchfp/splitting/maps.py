"""Linear maps between flat tensors on one device."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.distributed.sharded import Sharded
from torchfp.inputs.tensors import csr_tensor, to_host
from torchfp.kernels.products import Matrix
from torchfp.linalg.arrays import best_format, compact, unit_rows
from torchfp.operators import RowBlock
from torchfp.trace import autodiff, operations
from torchfp.trace.graph import Graph, Node
from torchfp.trace.matrices import FEW_ENTRIES, FillsIn, Matrices
from torchfp.trace.products import Product, with_products
from torchfp.trace.rewriting import LARGE_ENTRIES
from torchfp.trace.tape import call
from torchfp.utils.devices import moved

_ALIKE = 64  # eps: two ways to take the same product differ by less


class Map:
    """A linear map K, with `matvec` for Kx and `rmatvec` for Kᵀy."""

    shape: tuple[int, int]
    products: tuple[Product, ...] = ()

    def matvec(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def rmatvec(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def rmatvec_each(self, rows: Tensor) -> Tensor:
        return torch.stack([self.rmatvec(y) for y in rows])

    def magnitudes(self) -> Map | None:
        """The map |K| of the entries' absolute values, or None if those are not known."""
        return None

    def on_host(self) -> Any:
        """K as a SciPy CSR array, if it has few entries for each row and column. Otherwise None."""
        return None

    def matrix_on_host(self) -> Any:
        """K as a dense or sparse array, however many entries it has. None if it is not stored."""
        return self.on_host()

    def picks(self) -> tuple[ndarray, ndarray] | None:
        """The column and value of each row's entry, if every row has one and no column has two. Otherwise None."""
        K = self.on_host() if self.shape[0] <= self.shape[1] else None
        if K is None or not ((np.diff(K.indptr) == 1).all() and K.data.all() and np.bincount(K.indices).max() == 1):
            return None
        return K.indices.astype(int), K.data.astype(float)


class Picking(Map):
    """`x[index]`, or x itself. No position occurs twice."""

    def __init__(self, index: Tensor | None, size: int) -> None:
        self.index, self.shape = index, (size if index is None else len(index), size)

    def matvec(self, x: Tensor) -> Tensor:
        return x if self.index is None else x[self.index]

    def rmatvec(self, y: Tensor) -> Tensor:
        return y if self.index is None else y.new_zeros(self.shape[1]).index_copy_(0, self.index, y)

    def magnitudes(self) -> Map:
        return self

    def on_host(self) -> Any:
        return unit_rows(np.arange(self.shape[1]) if self.index is None else to_host(self.index), self.shape[1])


class Stored(Map):
    """A multiple of a matrix, or of its transpose."""

    def __init__(self, matrix: Matrix, transposed: bool = False, factor: float = 1.0) -> None:
        self.matrix = matrix
        self.transposed = transposed
        self.factor = factor
        self.products = (Product(matrix, transposed),)
        self.shape = (matrix.shape[1], matrix.shape[0]) if transposed else (matrix.shape[0], matrix.shape[1])

    @classmethod
    def of_host(cls, A: Any) -> Stored:
        A = best_format(A) if isinstance(A, ndarray) and A.size > FEW_ENTRIES // 4 else sp.csr_array(A)
        if not sp.issparse(A):
            return cls(Matrix(torch.from_numpy(np.ascontiguousarray(A))))
        A = compact(A)
        indptr, indices, values = map(torch.from_numpy, (A.indptr, A.indices, A.data))
        return cls(Matrix(csr_tensor(indptr, indices, values, A.shape)))

    def matvec(self, x: Tensor) -> Tensor:
        return self._scaled(self.products[0].matvec(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._scaled(self.products[0].matvec(y, backward=True))

    def rmatvec_each(self, rows: Tensor) -> Tensor:
        """Kᵀy for each row y, in one pass over a dense matrix."""
        A = self.matrix.tensor
        if self.matrix.is_sparse or A.dtype != rows.dtype:
            return super().rmatvec_each(rows)
        return self._scaled(rows @ (A.T if self.transposed else A))

    def magnitudes(self) -> Map:
        return Stored(self.matrix.magnitudes(), self.transposed, abs(self.factor))

    def on_host(self) -> Any:
        if not self.matrix.is_light:
            return None
        A = to_host(self.matrix.tensor)
        return self._scaled(sp.csr_array(A.T if self.transposed else A))

    def matrix_on_host(self) -> Any:
        A = to_host(self.matrix.tensor).astype(float, copy=False)
        return self._scaled(A.T if self.transposed else A)

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Those rows and columns of a dense K, in float64."""
        A = self.matrix.tensor
        return self._scaled((A.T if self.transposed else A)[rows[:, None], columns].double())

    def _scaled(self, values: Any) -> Any:
        return values if self.factor == 1 else self.factor * values


class Bordered(Map):
    """The rows of a block that has columns beyond its stored matrix, as `Margins` has."""

    def __init__(self, block: RowBlock) -> None:
        self.block, self.shape = block, (block.count, block.shape[0])

    def matvec(self, x: Tensor) -> Tensor:
        return self.block.values(x).to(x.dtype)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.block.combine(y).to(y.dtype)


class Spread(Map):
    """This rank's rows of a map whose other rows are on other ranks. Every rank must take each product."""

    def __init__(self, maps: list[Map], size: int, shard: Sharded) -> None:
        self.maps, self.shard, self.counts = maps, shard, [each.shape[0] for each in maps]
        self.shape = (sum(self.counts), size)
        self.products = tuple(own for each in maps for own in each.products)

    def matvec(self, x: Tensor) -> Tensor:
        return torch.cat([x[:0], *(each.matvec(x) for each in self.maps)])

    def rmatvec(self, y: Tensor) -> Tensor:
        pairs = zip(self.maps, y.split(self.counts) if self.maps else (), strict=True)
        share = sum((each.rmatvec(own) for each, own in pairs), y.new_zeros(self.shape[1]))
        return moved(self.shard.team.total(self.shard.for_reduction(share)), y.device).to(y.dtype)

    def magnitudes(self) -> Map:
        return Spread([each.magnitudes() or each for each in self.maps], self.shape[1], self.shard)


class Unstored(Map):
    """A linear function of flat vectors, such as a convolution or an FFT. Autograd gives the transpose."""

    graph: Graph | None

    def __init__(self, function: Callable[[Tensor], Tensor], like: Tensor) -> None:
        with autodiff.recording(torch.zeros_like(like)) as self._leaf:
            self.function, self._output = function, function(self._leaf)
        self.shape, self.graph = (self._output.numel(), len(like)), None

    @classmethod
    def of(cls, affine: Graph) -> Unstored:
        """The linear part of an affine graph."""
        graph = with_products(_without_constants(affine), takes_dense=True)
        found = cls(graph, graph.inputs[0].zeros().flatten())
        found.graph = affine
        found.products = tuple(node.op for node in graph.nodes if isinstance(node.op, Product))
        return found

    def matvec(self, x: Tensor) -> Tensor:
        return self.function(x).detach().reshape(-1)

    def rmatvec(self, y: Tensor) -> Tensor:
        if not self._output.requires_grad:
            return y.new_zeros(self.shape[1])
        seed = y.reshape(self._output.shape).to(self._output.dtype)
        return autodiff.vjp(self._output, self._leaf, seed)

    @property
    def has_sparse_equations(self) -> bool:
        """Whether a few more variables make it sparse, as for a running sum or a mean."""
        plain = operations.GATHERING | operations.SCATTERING | operations.names("add sub neg mul div cumsum input")
        return self.graph is not None and all(node.name in plain for node in self.graph.nodes if node.varies)

    def prune(self, x: Tensor, y: Tensor) -> None:
        """Drop the rows and columns of its matrices that products with the generic vectors x and y do not touch."""
        for product in self.products:
            product.seen = {}
        self.matvec(x)
        self.rmatvec(y)
        for product in self.products:
            product.prune()

    def as_stored(self, probe: Tensor) -> Map:
        """A `Stored` if the probe shows the map to be a multiple of one of its matrices, and else the map itself."""
        image = self.matvec(probe)
        for K in (Stored(product.matrix, transposed) for product in self.products for transposed in (False, True)):
            if K.shape == self.shape:
                own = K.matvec(probe)
                factor = (own @ image / (own @ own)).item()
                if (factor * own - image).norm() <= _ALIKE * torch.finfo(image.dtype).eps * image.norm():
                    return Stored(K.matrix, K.transposed, factor)
        return self


def stored(K: Map) -> Map:
    """K multiplied out, if it only adds sparse maps to one stored matrix, as an intercept does. Otherwise K itself."""
    if not (isinstance(K, Unstored) and K.graph and len(K.products) == 1 and K.shape[0] in K.products[0].matrix.shape):
        return K
    with contextlib.suppress(FillsIn):
        A = Matrices({K.graph.inputs[0]: 0}).of(K.graph.outputs[-1], K.shape[1])
        return Stored.of_host(A) if sp.issparse(A) else Stored(Matrix(torch.from_numpy(A)))
    return K


def map_of(graph: Graph, matrices: Matrices, probe: Tensor) -> Map:
    """The cheapest form of an affine graph's linear part. The probe's entries differ from each other."""
    node, size = graph.outputs[-1], len(probe)
    constants = [
        each.args[0] for each in graph.nodes if each.name in ("mv", "mm") and each.args[0].numel >= LARGE_ENTRIES
    ]
    if any(each.name == "constant" for each in constants):
        unstored = Unstored.of(graph)
        large = [product.matrix for product in unstored.products if product.matrix.entries >= LARGE_ENTRIES]
        if large:
            simplest = unstored.as_stored(probe)
            if simplest is not unstored or not all(each.is_light for each in large):
                return simplest
    if probe.is_cpu or all(each.name in operations.GATHERING or not each.varies for each in graph.nodes):
        with contextlib.suppress(FillsIn):
            K, picks = matrices.of(node, size), matrices.picks(node)
            if picks is not None and np.bincount(picks).max() == 1:
                return Picking(
                    None if np.array_equal(picks, np.arange(size)) else torch.from_numpy(picks).to(probe.device), size
                )
            if probe.is_cpu:
                return Stored.of_host(K)
    return Unstored.of(graph)


def _without_constants(graph: Graph) -> Graph:
    """An affine graph's linear part. The constants are dropped and not subtracted, so they cause no rounding error."""
    copies = {node: node for node in graph.inputs}
    for node in graph.nodes:
        copies[node] = copy = node.with_operands(copies.__getitem__)
        if node.name in ("add", "sub") and len(varying := [each for each in copy.operands if each.varies]) == 1:
            is_negated = node.name == "sub" and varying[0] is copy.args[1]
            copies[node] = call(_as_summand, varying[0], is_negated, node.dtype, node.shape)
        elif node.name in operations.LINEAR:
            copies[node] = copy.with_operands(
                lambda each: Node.constant(each.zeros()) if each.is_numeric and not each.varies else each
            )
    return graph.of(copies[graph.outputs[-1]])


def _as_summand(u: Tensor, is_negated: bool, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    return (-u if is_negated else u).to(dtype).expand(shape)
