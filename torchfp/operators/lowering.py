"""An operator on a view of x as ordinary leaves over the whole x, and its multipliers as theirs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.inputs.tensors import as_tensor, single_number, to_host
from torchfp.linalg.arrays import diagonal_matrix
from torchfp.operators.base import Operator
from torchfp.operators.cones import PSDCone, SecondOrderCone
from torchfp.operators.custom import Cutter, Sublevel
from torchfp.operators.each import matrix_of, require_fit
from torchfp.operators.parts import IndexedSet, MappedCuts, MappedMembers, MappedSet, with_entries
from torchfp.operators.rows import Hyperplanes, RowBlock, Slabs
from torchfp.operators.sets import Box, ConvexSet, L1Ball, Simplex
from torchfp.operators.views import View, for_each
from torchfp.trace.autodiff import Function
from torchfp.trace.matrices import is_long_sum
from torchfp.utils.devices import moved, widened

_DENSE_SHARE = 0.5  # of the entries; from there on dense rows are smaller than sparse ones, and faster
_SHAPELESS = (L1Ball, PSDCone, SecondOrderCone)


class Lowered(NamedTuple):
    """An operator's `leaves`. `join(x, *multipliers)` makes its multiplier of theirs, and `split` is the reverse."""

    leaves: list[Operator]
    join: Callable[..., Any]
    split: Callable[[Tensor], list[Any]]
    size: int | None = None  # of the operator's multiplier, unless its one leaf has the same


def lower(view: View, op: Operator, inner: Operator) -> Lowered:
    """The leaves that put the view in `op`'s set. `inner` is `op` applied to all the vectors of the view at once."""
    if type(op) is Box:
        return _box(view, _by_entry(view, op.lower), _by_entry(view, op.upper))
    if type(op) is Simplex and not (view.is_everything and view.vector_dims == 0):
        return _simplex(view, op)
    if isinstance(op, RowBlock):
        return _row_block(view, op, next(inner.leaves()))
    if isinstance(op, Sublevel):
        gradient = op.gradient and _gradient_over_x(view, op.gradient)
        c = for_each(op.c, view.vector_dims)
        return Lowered([Sublevel(lambda x: c(view(x)), gradient)], _same, _alone)
    if isinstance(inner, ConvexSet):
        return _set(view, op, inner)
    if type(inner).cuts is not Operator.cuts:
        kind = MappedCuts if type(inner).members is Operator.members else MappedMembers
        return _with_normal(view, kind(view, inner), inner)
    if view.index is None:
        return _with_normal(view, MappedSet(view, inner), inner)
    index = view.index
    return _with_normal(view, Cutter(lambda x: with_entries(x, index, inner.extrapolate(view(x)).point)), inner)


def _box(view: View, lower: Tensor, upper: Tensor) -> Lowered:
    """Bounds on a view. They have an entry for each of its entries, after any batch dimensions of the layer."""
    if view.index is None and not view.is_for_layer and view.graph and any(map(is_long_sum, view.graph.nodes)):
        return _unstored_box(view, lower, upper)
    if view.index is None:
        rows = _rows(view, diagonal_matrix(np.ones(view.size)), lower, upper)
        return Lowered([rows], lambda x, y: view.oriented(y), lambda y: [view.unoriented(y).flatten()], view.size)

    def spread(bound: Tensor, elsewhere: float) -> Tensor:
        assert view.index is not None
        full = bound.new_full((*bound.shape[:-1], view.like.numel()), elsewhere)
        return full.index_copy(-1, view.index.flatten(), bound).reshape((*bound.shape[:-1], *view.like.shape))

    box = Box(spread(lower, -math.inf), spread(upper, math.inf))
    return _with_normal(view, box, box)


class _UnstoredRows(Sublevel):
    """Bounds on a running sum, whose matrix would be dense. Lifting states them on variables for the sums."""

    def __init__(self, c: Function, mapped: MappedSet) -> None:
        super().__init__(c)
        self.mapped = mapped

    def violation(self, x: Tensor) -> float:
        return self.mapped.violation(x)


def _unstored_box(view: View, lower: Tensor, upper: Tensor) -> Lowered:
    sides = torch.cat([upper, -lower]).detach()
    kept = sides.isfinite().nonzero()[:, 0]

    def c(x: Tensor) -> Tensor:
        values = view(x).flatten()
        return (torch.cat([values, -values]) - sides.to(values))[kept]

    def join(x: Tensor, y: Tensor) -> Tensor:
        return view.oriented(torch.sub(*y.new_zeros(len(sides)).index_copy(0, kept, y).chunk(2)))

    def split(y: Tensor) -> list[Any]:
        return [torch.cat([own := view.unoriented(y).flatten(), -own]).relu()[kept]]

    mapped = MappedSet(view, Box(lower.reshape(view.shape), upper.reshape(view.shape)))
    return Lowered([_UnstoredRows(c, mapped)], join, split, view.size)


def _simplex(view: View, simplex: Simplex) -> Lowered:
    count, length = math.prod(view.counts), math.prod(view.own_shape)
    if view.vector_dims:
        totals = require_fit(simplex.total, view.counts, "Simplex's total").flatten()
    elif view.is_for_layer and simplex.total.numel() > 1:
        totals = simplex.total.reshape(-1, 1)
    else:
        totals = single_number(simplex.total, "total")[None]
    zeros = view.like.new_zeros(view.size)
    signs, totals = _box(view, zeros, zeros + math.inf), moved(totals, zeros.device)
    sums = sp.csr_array((np.ones(view.size), np.arange(view.size), length * np.arange(count + 1)))

    def join(x: Tensor, of_signs: Tensor, of_sums: Tensor) -> Tensor:
        return signs.join(x, of_signs) + view.oriented(of_sums.repeat_interleave(length))

    def split(normal: Tensor) -> list[Any]:
        vectors = view.unoriented(normal).reshape(count, length)
        of_sums = vectors.amax(dim=1)  # a positive entry has only the sum's multiplier, and the rest have less
        return [*signs.split(view.oriented(vectors - of_sums[:, None])), of_sums]

    return Lowered([*signs.leaves, _rows(view, sums, totals, totals)], join, split, view.size)


def _row_block(view: View, op: RowBlock, block: Any) -> Lowered:
    leaf = block if view.is_everything else _rows(view, matrix_of(block), *block.bounds())
    return Lowered([leaf], lambda x, y: y.reshape(*view.counts, op.count), _alone)


def _set(view: View, op: Operator, inner: ConvexSet) -> Lowered:
    if view.index is None:
        return _with_normal(view, MappedSet(view, inner), inner)
    fits = view.shape == view.like.shape or type(inner) in (*_SHAPELESS, Simplex)
    return _with_normal(view, inner if view.is_everything and fits else IndexedSet(view.index, inner), inner)


def _with_normal(view: View, leaf: Operator, inner: Operator) -> Lowered:
    """The `Lowered` of a leaf whose multiplier is a normal vector over the whole x, or names a family's members."""

    def join(x: Tensor, normal: Any) -> Any:
        if not isinstance(normal, Tensor):
            return normal
        if view.index is not None:
            return view.oriented(view(normal))
        return view.oriented(MappedSet(view, inner).normal_of_part(x, normal))

    def split(normal: Tensor) -> list[Any]:
        return [view.pulled_back(widened(view.unoriented(normal).reshape(1, -1)))[0]]

    return Lowered([leaf], join, split, view.size)


def _rows(view: View, A: Any, lower: Tensor, upper: Tensor) -> RowBlock:
    """The block `lower <= A @ view(x).flatten() <= upper`, for a dense tensor or a CSR array A."""
    is_equation, device = lower is upper, view.like.device
    if view.index is not None:
        matrix = _padded(view, A)
    elif view.offset.requires_grad or (isinstance(A, Tensor) and (A.requires_grad or A.ndim > 2)):
        A = widened(moved(as_tensor(A, "A"), device))
        matrix, shift = A @ view.dense_matrix(), A @ view.offset
    else:
        A, K = to_host(A) if isinstance(A, Tensor) else A, view.matrix
        matrix, shift = A @ K, moved(torch.from_numpy(A @ to_host(view.offset)), device)
        if sp.issparse(matrix) and matrix.nnz >= _DENSE_SHARE * math.prod(matrix.shape):
            matrix = matrix.toarray()
    if view.index is None:
        lower, upper = moved(lower, device) - shift, moved(upper, device) - shift
    return (Hyperplanes(matrix, upper) if is_equation else Slabs(matrix, lower, upper)).on_device(device)


def _padded(view: View, A: Any) -> Any:
    """A's columns at the view's positions, with zeros elsewhere."""
    assert view.index is not None
    size, index = view.like.numel(), view.index.flatten()
    if isinstance(A, Tensor):
        if A.requires_grad or A.ndim > 2 or view.size >= _DENSE_SHARE * size:
            return A.new_zeros(*A.shape[:-1], size).index_copy_(-1, index.to(A.device), A)
        A = sp.csr_array(to_host(A))
    return sp.csr_array((A.data, to_host(index)[A.indices], A.indptr), shape=(A.shape[0], size))


def _by_entry(view: View, bound: Tensor) -> Tensor:
    bound = moved(bound, view.like.device)
    if view.is_for_layer and not view.vector_dims and bound.ndim > len(view.shape):
        items = bound.shape[: bound.ndim - len(view.shape)]
        return bound.expand((*items, *view.shape)).reshape(*items, -1)
    return (bound if bound.numel() == view.size else bound.expand(view.shape)).reshape(-1)


def _gradient_over_x(view: View, gradient: Function) -> Function:
    own_size, each = math.prod(view.own_shape), for_each(gradient, view.vector_dims)

    def over_x(x: Tensor) -> Tensor:
        rows = as_tensor(each(view(x)), "the value of gradient").to(x)
        if rows.numel() % view.size:
            raise ValueError(
                f"gradient must return subgradients of the part's shape {view.own_shape}, "
                f"but returned shape {tuple(rows.shape[view.vector_dims :])}"
            )
        return view.pulled_back(torch.block_diag(*rows.reshape(math.prod(view.counts), -1, own_size)))

    return over_x


def _same(x: Tensor, multiplier: Any) -> Any:
    return multiplier


def _alone(multiplier: Any) -> list[Any]:
    return [multiplier]
