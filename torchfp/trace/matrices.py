"""The Jacobian of an affine node as a matrix on the host, multiplied out from its operations unless it fills in."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.inputs.tensors import flat_host, to_host
from torchfp.linalg.arrays import Matrix, padded, scale_rows, sparse_stack
from torchfp.linalg.linear_maps import LinearMap
from torchfp.trace import autodiff, operations
from torchfp.trace import spellings as spellings  # the rules must be registered
from torchfp.trace.graph import Graph, Node, ancestors, substituted
from torchfp.trace.operations import Degree
from torchfp.trace.products import Product, with_products
from torchfp.trace.reuse import digest, reused
from torchfp.trace.rewriting import canonical
from torchfp.trace.tape import record
from torchfp.utils.devices import to_sparse, widest_dtype
from torchfp.utils.limits import check_limits

# Besides a matrix, a map may be held as a vector with the column of each row's single 1, or -1 for a row of zeros.
# Either may lack columns of zeros at its end.
Map = Any

FEW_ENTRIES = 2**18  # a matrix with no more is always built
_FILL = 16  # times the entries of its factors, beyond which a product is better kept apart
_RECOVERY_PRODUCTS = 160  # for the sparse matrix of an operation that has no rule here


class FillsIn(Exception):
    """A matrix would be too dense. `node` lies between the two factors, or is None if one operation's matrix is."""

    def __init__(self, node: Node | None) -> None:
        self.node = node


class Matrices:
    """Jacobians of affine nodes. `leaves` maps each variable node to its first column; other leaves are constant."""

    def __init__(self, leaves: Mapping[Node, int], most_entries: int = FEW_ENTRIES) -> None:
        self.most_entries = most_entries
        self._maps: dict[Node, Map | None] = {leaf: first + np.arange(leaf.size) for leaf, first in leaves.items()}
        self._keys: dict[Node, bytes | None] = {leaf: str(first).encode() for leaf, first in leaves.items()}

    def of(self, node: Node, size: int = 0) -> Matrix:
        """The node's Jacobian, dense or CSR, with at least `size` columns. It may share the user's memory."""
        for each in ancestors([node], self._keys):
            check_limits()
            self._keys[each] = self._key_of(each)
        if node not in self._maps:
            key, build = self._keys[node], partial(self._build, node)
            self._maps[node] = (
                build() if key is None else reused("matrix", (key, self.most_entries), build, lambda K: K)
            )
        found = self._maps[node]
        matrix = sp.csr_array((node.size, 0)) if found is None else _as_matrix(found)
        return _widened(matrix, max(size, matrix.shape[1]))

    def picks(self, node: Node) -> ndarray | None:
        """The column of each row's single 1, if the node only selects entries, and else None. Call `of` first."""
        found = self._maps[node]
        return found if found is not None and _is_picks(found) and found.min(initial=0) >= 0 else None

    def _build(self, node: Node) -> Map | None:
        for each in ancestors([node], self._maps):
            check_limits()
            depends = any(self._maps[operand] is not None for operand in each.operands)
            self._maps[each] = self._map_of(each) if depends and each.is_linear else None
        return self._maps[node]

    def _key_of(self, node: Node) -> bytes | None:
        """A digest of all that the node's matrix depends on, which is not the constants that are merely added."""
        if not (node.varies and node.is_linear):
            return b""
        is_added = node.name in operations.LINEAR
        data = [each.value for each in node.operands if not (each.varies or (is_added and each.is_numeric))]
        if any(self._keys[each] is None for each in node.operands):
            return None
        arguments = substituted(
            [node.args, *node.kwargs.items()], lambda each: (self._keys[each], each.shape, each.dtype)
        )
        return digest([f"{node.name}{node.part}{node.shape}{node.dtype}{arguments}", *data])

    def _map_of(self, node: Node) -> Map:
        maps = {each: own for each in node.operands if (own := self._maps[each]) is not None}
        first = next(iter(maps))
        is_one_kind = len({each.dtype.is_complex for each in (node, *maps)}) == 1
        if node.name in operations.RESHAPING and first.size == node.size:
            return maps[first]
        if node.name in operations.GATHERING and is_one_kind:
            return _product(sources_of(node, list(maps)), _stacked(list(maps.values())), first)
        if node.name in ("add", "sub", "neg") and is_one_kind:
            signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.name]
            terms = [(sign, each) for sign, each in zip(signs, node.args, strict=True) if each in maps]
            return _sum([_scaled(_broadcast(maps[each], each, node), sign) for sign, each in terms])
        if node.name in ("mul", "div") and not node.dtype.is_complex:
            other = node.args[1 if node.args[0] is first else 0]
            factors = flat_host(other.value.expand(node.shape)) if isinstance(other, Node) else other
            with np.errstate(all="ignore"):
                return _scaled(
                    _broadcast(maps[first], first, node), factors if node.name == "mul" else 1 / np.float64(factors)
                )
        return _sum([_product(local_matrix(node, each, self.most_entries), own, each) for each, own in maps.items()])


def sources_of(node: Node, operands: list[Node]) -> ndarray:
    """For each entry of a gathering node, its position in the concatenated operands, or -1 if it is from none."""
    ends = list(itertools.accumulate((each.size for each in operands), initial=1))
    numbers = _numbers(ends[-1])
    given = {each: _typed(numbers[start:end], each) for each, start, end in zip(operands, ends, ends[1:], strict=False)}
    found = node.apply(lambda each: given[each] if each in given else _blank(each))
    return flat_host(_as_real(found)).astype(np.int64) - 1


def local_matrix(node: Node, operand: Node, most_entries: int) -> Matrix:
    """The Jacobian of one linear operation in one operand."""
    is_real = not (node.dtype.is_complex or operand.dtype.is_complex)
    room = max(most_entries, _FILL * (node.size + operand.size))
    if node.name in operations.SCATTERING and is_real:
        with autodiff.recording(_blank(operand)) as leaf:
            value = node.apply(lambda each: leaf if each is operand else _blank(each))
            (targets,) = torch.autograd.grad((value * _numbers(node.size + 1)[1:].reshape(node.shape)).sum(), leaf)
        return sp.csr_array(_as_matrix(flat_host(targets).astype(np.int64) - 1, node.size).T)
    if node.name in ("mv", "mm", "bmm") and is_real:
        return _of_product(node, operand is node.args[1], room)
    if node.name == "convolution" and operand is node.args[0] and is_real:
        return _of_convolution(node, room)
    if is_long_sum(node):
        raise FillsIn(None)
    with autodiff.recording(_as_real(operand.zeros()).flatten()) as leaf:
        value = node.apply(
            lambda each: _typed(leaf, each) if each is operand else each.zeros() if each.varies else each.value
        )
        exact = LinearMap.of_graph(_as_real(value), leaf)
    found = exact.matrix() if node.size * operand.size <= room else exact.sparse(_RECOVERY_PRODUCTS)
    if found is None:
        raise FillsIn(None)
    return found


def affine_graph(function: Callable[[Tensor], Tensor], x: Tensor) -> Graph | None:
    """The function's canonical graph in the device's best precision, or None unless that shows it to be affine."""
    graph = record(function, x)
    graph = canonical(graph, widest_dtype(x.device))
    return with_products(graph) if not graph.escapes and graph.outputs[-1].degree == Degree.AFFINE else None


def is_long_sum(node: Node) -> bool:
    """Whether the node is a cumulative sum whose triangular matrix is too large to build."""
    return node.name == "cumsum" and node.numel * node.shape[node.args[1]] > FEW_ENTRIES and not node.dtype.is_complex


def offsets_of(graph: Graph) -> list[ndarray]:
    """The flat outputs where the inputs are 0."""
    values = graph.values(*(each.zeros() for each in graph.inputs))
    return [flat_host(values[node]) for node in graph.outputs]


def _of_product(node: Node, is_on_right: bool, room: int) -> Matrix:
    A = node.args[0 if is_on_right else 1].value
    if isinstance(node.op, Product):
        A = to_host(node.op.matrix.tensor).T if node.op.transposed else to_host(node.op.matrix.tensor)
    else:
        A = to_host(A if A.layout == torch.strided else to_sparse(A.detach()))
    if node.name == "mv" and is_on_right:
        return (sp.csr_array(A) if sp.issparse(A) else A).astype(np.float64, copy=False)
    copies = node.shape[-1] if is_on_right else node.shape[0 if node.name == "mv" else -2]
    if copies * _entries(A) > room:
        raise FillsIn(None)
    eye = sp.eye_array(copies)
    factors = A if node.name == "bmm" else [A[:, None] if node.name == "mv" else A]
    blocks = [
        sp.kron(sp.coo_array(each), eye, "csr") if is_on_right else sp.kron(eye, each.T, "csr") for each in factors
    ]
    return sp.csr_array(blocks[0] if len(blocks) == 1 else sp.block_diag(blocks))


def _of_convolution(node: Node, room: int) -> Matrix:
    """The sparse matrix of a convolution, as a sum over the kernel's taps, each of which selects entries."""
    u, kernel, _, *options = node.args
    weights, axis = kernel.value.detach().cpu().double(), 0 if options[3] else 1
    taps = list(np.ndindex(weights.shape[axis], *weights.shape[2:]))
    if len(taps) * node.size > room:
        raise FillsIn(None)
    numbers, parts = _numbers(u.size + 1)[1:].reshape(u.shape), []
    for channel, *place in taps:
        check_limits()
        unit = torch.zeros_like(weights)
        unit.select(axis, channel)[(slice(None), *place)] = 1
        picks = flat_host(node.op(numbers, unit, None, *options).round()).astype(np.int64) - 1
        parts.append(_scaled(picks, flat_host(node.op(torch.ones_like(numbers), unit * weights, None, *options))))
    return _widened(_sum(parts), u.size)


@lru_cache(maxsize=2)
def _numbers(count: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.arange(count, dtype=torch.float64, device="cpu")


def _typed(flat: Tensor, like: Node) -> Tensor:
    return (torch.complex(*flat.reshape(-1, 2).unbind(1)) if like.dtype.is_complex else flat).reshape(like.shape)


def _as_real(value: Tensor) -> Tensor:
    return torch.view_as_real(value.resolve_conj()) if value.is_complex() else value


def _blank(node: Node) -> Tensor:
    """A stand-in for a node's value on the host: zeros for numbers, and the true value for masks and indices."""
    if not node.is_numeric:
        return node.value.cpu()
    return torch.zeros(node.shape, dtype=torch.complex128 if node.dtype.is_complex else torch.float64, device="cpu")


def _is_picks(found: Map) -> bool:
    return isinstance(found, ndarray) and found.ndim == 1


def _entries(found: Map) -> int:
    return found.nnz if sp.issparse(found) else found.size


def _as_matrix(found: Map, size: int = 0) -> Matrix:
    if not _is_picks(found):
        return _widened(found, max(size, found.shape[1]))
    is_kept, shape = found >= 0, (len(found), max(size, found.max(initial=-1) + 1))
    ends = np.concatenate([[0], is_kept.cumsum()])
    return sp.csr_array((np.ones(ends[-1]), found[is_kept], ends), shape=shape)


def _widened(matrix: Matrix, size: int) -> Matrix:
    if size == matrix.shape[1]:
        return matrix
    return padded(sp.csr_array(matrix) if size > 2 * matrix.shape[1] else matrix, size)


def _alike(maps: list[Map]) -> list[Matrix]:
    matrices = list(map(_as_matrix, maps))
    size = max(each.shape[1] for each in matrices)
    return [_widened(each, size) for each in matrices]


def _stacked(maps: list[Map]) -> Map:
    if len(maps) == 1:
        return maps[0]
    if all(map(_is_picks, maps)):
        return np.concatenate(maps)
    matrices = _alike(maps)
    return sparse_stack(matrices) if any(map(sp.issparse, matrices)) else np.concatenate(matrices)


def _sum(maps: list[Map]) -> Map:
    if len(maps) == 1:
        return maps[0]
    first, *others = _alike(maps)
    return sum(others, first)


def _scaled(found: Map, factors: Any) -> Map:
    if np.ndim(factors) == 0:
        return found if factors == 1 else _as_matrix(found) * factors
    return scale_rows(_as_matrix(found), factors)


def _broadcast(found: Map, operand: Node, node: Node) -> Map:
    if operand.size == node.size:
        return found
    numbers = np.arange(operand.size).reshape(*operand.shape, -1)
    return _product(np.broadcast_to(numbers, (*node.shape, numbers.shape[-1])).ravel(), found, operand)


def _product(left: Map, right: Map, between: Node) -> Map:
    if _is_picks(right):
        if _is_picks(left):
            return np.where(left < 0, -1, right[left])
        if right[0] == 0 and (np.diff(right) == 1).all():
            return left
        right = _as_matrix(right)
        return (sp.csr_array(left) if right.shape[1] > 2 * right.shape[0] else left) @ right
    lengths = np.diff(right.indptr) if sp.issparse(right) else np.full(len(right), right.shape[1])
    entries = lengths[left].sum() if _is_picks(left) else left.shape[0] * right.shape[1]
    entries = min(entries, lengths[left.indices].sum()) if sp.issparse(left) and sp.issparse(right) else entries
    if entries > max(FEW_ENTRIES, _FILL * (_entries(left) + _entries(right))):
        raise FillsIn(between)
    return right[left] if _is_picks(left) and left.min() >= 0 else _as_matrix(left, right.shape[0]) @ right
