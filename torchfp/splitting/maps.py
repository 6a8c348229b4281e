"""Linear maps between flat tensors on one device."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.devices import moved
from torchfp.distributed.sharded import Sharded
from torchfp.kernels.products import Matrix
from torchfp.linear_maps import LinearMap
from torchfp.operators import RowBlock
from torchfp.splitting.products import LARGE_ENTRIES, Product, products_in
from torchfp.structure.arrays import compact, unit_rows
from torchfp.tensors import csr_tensor, to_host

_RECOVERY_PRODUCTS = 160  # spent on finding a sparse matrix; a map with fuller rows is faster as it was written
_MOST_DENSE = 2**18  # entries of a matrix that is found a row or a column at a time
_ALIKE = 64  # eps: two ways to take the same product differ by less


class Map:
    shape: tuple[int, int]
    products: tuple[Product, ...] = ()

    def times(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def combine(self, y: Tensor) -> Tensor:
        """The product with the transpose."""
        raise NotImplementedError

    def magnitudes(self) -> Map | None:
        """The map of the sizes of its entries, if those are known."""
        return None

    def on_host(self) -> Any:
        """As a SciPy CSR array, if it is held as one or as good as."""
        return None


class Picking(Map):
    """`x[index]`, or x itself. No position occurs twice."""

    def __init__(self, index: Tensor | None, size: int) -> None:
        self.index, self.shape = index, (size if index is None else len(index), size)

    def times(self, x: Tensor) -> Tensor:
        return x if self.index is None else x[self.index]

    def combine(self, y: Tensor) -> Tensor:
        return y if self.index is None else y.new_zeros(self.shape[1]).index_copy_(0, self.index, y)

    def magnitudes(self) -> Map:
        return self

    def on_host(self) -> Any:
        return unit_rows(np.arange(self.shape[1]) if self.index is None else to_host(self.index), self.shape[1])


class Stored(Map):
    """A multiple of a matrix, or of its transpose."""

    def __init__(self, matrix: Matrix, turned: bool = False, factor: float = 1.0) -> None:
        self.matrix, self.turned, self.factor, self.products = matrix, turned, factor, (Product(matrix, turned),)
        self.shape = matrix.shape[turned], matrix.shape[not turned]

    @classmethod
    def of_host(cls, A: Any) -> Stored:
        A = compact(sp.csr_array(A))
        indptr, indices, values = map(torch.from_numpy, (A.indptr, A.indices, A.data))
        return cls(Matrix(csr_tensor(indptr, indices, values, A.shape)))

    def times(self, x: Tensor) -> Tensor:
        return self._scaled(self.products[0](x))

    def combine(self, y: Tensor) -> Tensor:
        return self._scaled(self.products[0](y, backward=True))

    def magnitudes(self) -> Map:
        return Stored(self.matrix.magnitudes(), self.turned, abs(self.factor))

    def on_host(self) -> Any:
        if not self.matrix.is_light:
            return None
        A = to_host(self.matrix.tensor)
        return self._scaled(sp.csr_array(A.T if self.turned else A))

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Of a dense one, in float64."""
        A = self.matrix.tensor
        return self._scaled((A.T if self.turned else A)[rows[:, None], columns].double())

    def _scaled(self, values: Any) -> Any:
        return values if self.factor == 1 else self.factor * values


class Bordered(Map):
    """Rows that hold more than their matrix."""

    def __init__(self, block: RowBlock) -> None:
        self.block, self.shape = block, (block.count, block.shape[0])

    def times(self, x: Tensor) -> Tensor:
        return self.block.values(x).to(x.dtype)

    def combine(self, y: Tensor) -> Tensor:
        return self.block.combine(y).to(y.dtype)


class Spread(Map):
    """This rank's rows of a map whose other rows are on other ranks. Every rank must take each product."""

    def __init__(self, maps: list[Map], size: int, shard: Sharded) -> None:
        self.maps, self.shard, self.counts = maps, shard, [each.shape[0] for each in maps]
        self.shape, self.products = (sum(self.counts), size), tuple(own for each in maps for own in each.products)

    def times(self, x: Tensor) -> Tensor:
        return torch.cat([x[:0], *(each.times(x) for each in self.maps)])

    def combine(self, y: Tensor) -> Tensor:
        pairs = zip(self.maps, y.split(self.counts) if self.maps else (), strict=True)
        share = sum((each.combine(own) for each, own in pairs), y.new_zeros(self.shape[1]))
        return moved(self.shard.team.total(self.shard.for_reduction(share)), y.device).to(y.dtype)

    def magnitudes(self) -> Map:
        return Spread([each.magnitudes() or each for each in self.maps], self.shape[1], self.shard)


class Traced(Map):
    """The linear part of an affine value, through its graph. Nothing of it is stored."""

    def __init__(self, output: Tensor, leaf: Tensor) -> None:
        self.output, self.leaf, self.shape = output, leaf, (output.numel(), leaf.numel())
        self.products = tuple(products_in(output))

    def times(self, x: Tensor) -> Tensor:
        return _pulled(*self.turned, x)

    def combine(self, y: Tensor) -> Tensor:
        return _pulled(self.output, self.leaf, y)

    def prune(self, x: Tensor, y: Tensor) -> None:
        """Leave out the blocks of its matrices that these two vectors, which have no structure, do not meet."""
        _ = self.turned
        for product in self.products:
            product.seen = {}
        self.times(x), self.combine(y)
        for product in self.products:
            product.prune()

    def as_stored(self, probe: Tensor) -> Map:
        """Itself, unless it is a multiple of one of its matrices, which spares the walk through the graph."""
        image = self.times(probe)
        for K in (Stored(product.matrix, turned) for product in self.products for turned in (False, True)):
            if K.shape == self.shape:
                own = K.times(probe)
                factor = (own @ image / (own @ own)).item()
                if (factor * own - image).norm() <= _ALIKE * torch.finfo(image.dtype).eps * image.norm():
                    return Stored(K.matrix, K.turned, factor)
        return self

    @cached_property
    def turned(self) -> tuple[Tensor, Tensor]:
        return autodiff.transposed(self.output, self.leaf)


def map_of(output: Tensor, leaf: Tensor, probe: Tensor) -> Map:
    """The cheapest form of an affine value's linear part. The probe's entries differ from each other."""
    traced, (count, size) = Traced(output, leaf), (output.numel(), leaf.numel())
    large = [product.matrix for product in traced.products if product.matrix.entries >= LARGE_ENTRIES]
    if large and ((stored := traced.as_stored(probe)) is not traced or not all(each.is_light for each in large)):
        return stored
    if count <= size and (picking := _as_picking(traced, probe)) is not None:
        return picking
    if not leaf.is_cpu:
        return traced
    exact = LinearMap.of_graph(output, leaf, traced.turned)
    if min(count, size) <= _RECOVERY_PRODUCTS and count * size <= _MOST_DENSE:
        return Stored.of_host(exact.matrix())
    is_wide = count < size  # the longer side has fewer entries in each line
    found = (LinearMap(exact.backward, exact.forward, (size, count), exact.noise) if is_wide else exact).sparse(
        _RECOVERY_PRODUCTS
    )
    if found is None:
        return traced
    short = found.data.astype(np.float32)  # a difference of equal values must be 0, and not rounding
    found.data = np.where(np.abs(short - found.data) <= exact.noise * np.abs(short), short, found.data)
    return Stored.of_host(found.T if is_wide else found)


def _as_picking(traced: Traced, probe: Tensor) -> Picking | None:
    positions = torch.arange(len(probe), device=probe.device)
    index = traced.times(positions.to(probe.dtype)).long().clamp(0, len(probe) - 1)
    if not traced.times(probe).equal(probe[index]) or traced.combine(torch.ones_like(probe[index])).max() > 1:
        return None
    return Picking(None if index.equal(positions) else index, len(probe))


def _pulled(output: Tensor, leaf: Tensor, weights: Tensor) -> Tensor:
    if not output.requires_grad:
        return weights.new_zeros(leaf.numel())
    seed = weights.reshape(output.shape).to(output.dtype)
    return torch.autograd.grad(output, leaf, seed, retain_graph=True, materialize_grads=True)[0].reshape(-1)
