"""A user's products with large or sparse matrices, taken over by our kernels.

torch transposes a sparse matrix anew in every backward pass, and would copy a float32 one to multiply in float64.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchfp.devices import to_sparse
from torchfp.kernels.products import Matrix
from torchfp.modes import Watching
from torchfp.tensors import csr_tensor

LARGE_ENTRIES = 2**13  # a smaller dense matrix is soon found again from its products
_UNCACHED_ENTRIES = 2**18  # only a larger one is bound by reading its bytes
_PRODUCTS = ("matmul", "__matmul__", "mv", "mm", "_sparse_mm", "linear")


class Product:
    """One use of a matrix."""

    def __init__(self, matrix: Matrix, turned: bool = False) -> None:
        self.matrix, self.turned = matrix, turned
        self.known: dict[bool, tuple[Tensor, Tensor]] | None = None  # while hurried: an exact product for each way
        self.seen: dict[bool, Tensor] | None = None  # while it is pruned: where the vectors are not 0
        self._shape = matrix.shape
        self._block: tuple[Tensor, Tensor] | None = None  # the rows and columns that pruning has left

    def __call__(self, vector: Tensor, backward: bool = False) -> Tensor:
        turned = backward != self.turned
        if self.seen is not None:
            self.seen[turned] = vector != 0
        if self._block is None:
            return self._of_matrix(vector, turned)
        image = self._of_matrix(vector[self._block[not turned]], turned)
        return vector.new_zeros(self._shape[turned]).index_copy_(0, self._block[turned], image)

    def prune(self) -> None:
        """Keep the block of a dense matrix that the vectors seen have met."""
        seen, self.seen, A = self.seen or {}, None, self.matrix.tensor
        if self.matrix.is_sparse or (len(seen) == 2 and all(each.all() for each in seen.values())):
            return
        rows, columns = (seen.get(turned, A.new_zeros(0)).nonzero()[:, 0] for turned in (True, False))
        self.matrix, self._block = Matrix(A[rows[:, None], columns]), (rows, columns)

    def _of_matrix(self, vector: Tensor, turned: bool) -> Tensor:
        matrix = self.matrix
        if self.known is None or matrix.is_sparse or matrix.entries < _UNCACHED_ENTRIES or not vector.is_cpu:
            return matrix.product(vector, turned)
        if turned not in self.known:
            self.known[turned] = vector.clone(), matrix.product(vector, turned)
            return self.known[turned][1].clone()
        near, image = self.known[turned]
        return image + matrix.product((vector - near).float(), turned)


def hurry(products: Iterable[Product], is_on: bool) -> None:
    """Then only the next product is taken in full. Later ones add the change in float32, with half the bytes."""
    for product in products:
        product.known = {} if is_on else None


class Rerouting(Watching):
    """While it is entered, such products are `Product`s, which autograd can differentiate any number of times."""

    def __init__(self) -> None:
        super().__init__()
        self._matrices: dict[tuple[Any, ...], tuple[Tensor, Matrix]] = {}

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        if name not in _PRODUCTS or kwargs or len(args) != 2 or not all(isinstance(each, Tensor) for each in args):
            return func(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            left, right = (args[1], args[0]) if name == "linear" and args[0].ndim == 1 else args
            if name != "linear" or args[0].ndim == 1:
                if _is_taken(left, right):
                    return _Applied.apply(right, self._product(left, False), False)
                if _is_taken(right, left):
                    return _Applied.apply(left.t(), self._product(right, True), False).t()
        return func(*args, **kwargs)

    def _product(self, A: Tensor, turned: bool) -> Product:
        if A.layout == torch.sparse_csc:
            A, turned = csr_tensor(A.ccol_indices(), A.row_indices(), A.values(), A.shape[::-1]), not turned
        elif A.layout == torch.strided and A.T.is_contiguous():
            A, turned = A.T, not turned
        entries = A if A.layout == torch.strided else A._values() if A.is_sparse else A.values()
        key = entries.data_ptr(), A.shape, entries.stride(), A.layout
        if key not in self._matrices:  # A is kept, or another could get its address
            self._matrices[key] = A, Matrix(A.detach() if A.layout == torch.strided else to_sparse(A.detach()))
        return Product(self._matrices[key][1], turned)


def products_in(output: Tensor) -> list[Product]:
    """Those that the graph of a value holds."""
    seen, waiting = set(), [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return [node.product for node in seen if hasattr(node, "product")]


def _is_taken(A: Tensor, vector: Tensor) -> bool:
    is_plain = vector.layout == torch.strided and not torch._C._functorch.is_functorch_wrapped_tensor(vector)
    if A.ndim != 2 or A.grad_fn is not None or not (is_plain and A.is_floating_point() and vector.is_floating_point()):
        return False
    return vector.ndim in (1, 2) if A.layout != torch.strided else vector.ndim == 1 and A.numel() >= LARGE_ENTRIES


class _Applied(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vector: Tensor, product: Product, backward: bool) -> Tensor:
        ctx.product, ctx.is_backward = product, backward
        with torch._C.DisableTorchFunction():
            return product(vector.detach(), backward)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None, None]:
        return _Applied.apply(weights[0], ctx.product, not ctx.is_backward), None, None
