"""Constraints as their optimality conditions need them: bounds on x, limits on a function of x, and sets.

Everything is flat and in float64, and keeps the graph of the user's tensors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchfp import autodiff
from torchfp.autodiff import Function
from torchfp.evidence.multipliers import MemberMultipliers
from torchfp.layer.implicit import Check, unchanged
from torchfp.layer.prox import Projection
from torchfp.operators import Box, ConvexSet, Cuts, HalfSpaces, Hyperplanes, Margins, Operator, RowBlock, Simplex, Slabs
from torchfp.operators.custom import Sublevel
from torchfp.operators.parts import MappedSet
from torchfp.operators.pieces import Piece
from torchfp.operators.placement import place
from torchfp.operators.views import View, for_each
from torchfp.structure.arrays import ROUNDING, inverse
from torchfp.structure.space import Space, runs_user_code
from torchfp.tensors import as_matrix, to_host
from torchfp.trace.tape import Tape

_ACROSS = 1e-6  # the cosine from which on a direction leaves a member
_LEAST_MEMBERS = 50  # that a family is asked for


class Limits(NamedTuple):
    """`lower <= values(x) <= upper`. A user's function takes x in its shape, and may have kinks."""

    values: Function
    lower: Tensor
    upper: Tensor
    y: Tensor
    is_users: bool = False


class InSet(NamedTuple):
    """`part(x)` lies in the set, which presses on it with the normal y."""

    part: View
    op: ConvexSet
    y: Tensor


class Unknown(NamedTuple):
    """An operator that gives no derivative in its own `tensors`. A black box gives none in x either."""

    name: str
    tensors: list[Tensor]
    is_pressed: bool
    is_black_box: bool

    @property
    def complaint(self) -> str:
        lacking = "no derivative in its own tensors. Detach them, or state" if self.tensors else "no derivative. State"
        return f"lies on a {self.name} that gives {lacking} the constraint as rows, a Projector or a Sublevel in torch"


class Terms:
    """Collects the constraints at x. Rows that are farther from it than `reach` are left out."""

    def __init__(self, space: Space, x: Tensor, reach: float) -> None:
        self.space, self.x, self.reach = space, x, reach
        self.floor, self.ceiling, self.bound_y = x.new_full(x.shape, -math.inf), x.new_full(x.shape, math.inf), 0 * x
        self.limits: list[Limits] = []
        self.sets: list[InSet] = []
        self.families: list[Operator] = []
        self.unknown: list[Unknown] = []
        self.checks: list[Check] = []
        self.noise = 0.0  # the relative error of the sets' derivatives, which may be differences

    def add(self, view: View, op: Operator, multiplier: Any) -> None:
        """An operator that is not a composition, with its multiplier as `Result` has it."""
        op = place(op, view) if view.is_whole else op
        if type(op) is Box:
            lower, upper = (bound.expand(view.shape) for bound in op.bounds(self.x.new_empty(view.shape)))
            self._between(view, lower, upper, self._shaped(view, multiplier))
        elif type(op) is Simplex:
            self._simplex(view, op.total.to(self.x), self._shaped(view, multiplier))
        elif isinstance(op, ConvexSet):
            inner: Any = Piece(view, op).inner
            self._in_set(InSet(view, inner, self._shaped(view, multiplier).flatten()))
        elif isinstance(op, MappedSet) and isinstance(op.op, ConvexSet):
            normal = op.normal_of_part(self.x.reshape(self.space.shape), multiplier)
            self._in_set(InSet(op.part, op.op, self.space.flat(normal)))
        elif type(op) in (HalfSpaces, Hyperplanes, Slabs, Margins):
            assert isinstance(op, RowBlock)
            self._rows(view, op, self.space.flat(multiplier))
        elif not (isinstance(op, Sublevel) and self._sublevel(view, op, multiplier)):
            self.add_unknown(op if view.is_whole else next(Piece(view, op).leaves()), multiplier, type(op).__name__)

    def add_bounds(self, lower: Tensor, upper: Tensor, y: Tensor) -> None:
        self.floor, self.ceiling = torch.maximum(self.floor, lower), torch.minimum(self.ceiling, upper)
        self.bound_y = self.bound_y + y

    def add_unknown(self, leaf: Operator, multiplier: Any, name: str) -> None:
        if isinstance(leaf, RowBlock):
            keys = multiplier.flatten().nonzero()[:, 0]
            multiplier = MemberMultipliers(keys, multiplier.flatten()[keys])
        has_keys, x = isinstance(multiplier, MemberMultipliers), self.space.shaped(self.x)
        members = leaf.members(to_host(multiplier.keys)) if has_keys else None
        y = self.space.flat(multiplier.values if has_keys else multiplier)
        if members is not None:
            self._add_members(members.A, members.lower, members.upper, y)
            self.families.append(leaf)
        tensors = [*leaf.parameters(), *leaf.buffers(), *vars(leaf).values()]
        function = leaf.c if isinstance(leaf, Sublevel) else leaf.violation
        tensors += _tensors_read_by(lambda: self.space.apply(function, x.double().flatten()))
        learned = [each for each in tensors if isinstance(each, Tensor) and each.requires_grad]
        self.unknown.append(Unknown(name, learned, bool(y.any()), members is None))

    def within_reach(self, values: Tensor, lower: Tensor, upper: Tensor, y: Tensor, norms: Tensor | float) -> Tensor:
        """The numbers of the rows that have a multiplier or may get one."""
        return ((y != 0) | ~(torch.minimum(upper - values, values - lower) > self.reach * norms)).nonzero()[:, 0]

    def add_violated(self, x: ndarray) -> bool:
        """Add the members of families that x violates beyond rounding, and tell whether there were any."""
        count = len(self.limits)
        for cuts, slack, rounding in self._members(x, x):
            if (is_violated := slack < -rounding).any():
                self._add_members(cuts.A[is_violated], cuts.lower[is_violated], cuts.upper[is_violated])
        return len(self.limits) > count

    def members_across(self, x: ndarray, direction: ndarray, size: float) -> Any:
        """As unit rows, members of the families that x lies on and the direction leaves. They need no multiplier."""
        found, direction = [sp.csr_array((0, len(x)))], direction / np.abs(direction).max()
        step = self.space.data_eps**0.5 * size * direction
        for cuts, slack, rounding in (*self._members(x, x + step), *self._members(x, x - step)):
            norms = cuts.norms()
            chosen = np.flatnonzero((slack <= rounding) & (np.abs(cuts.A @ direction) > _ACROSS * norms))
            found.append(sp.diags_array(inverse(norms[chosen])) @ sp.csr_array(cuts.A[chosen]))
        return sp.vstack(found, format="csr")

    def _members(self, x: ndarray, probe: ndarray) -> Iterator[tuple[Cuts, ndarray, ndarray]]:
        """Those of each family that the probe violates, with their slack at x and its rounding."""
        for family in self.families:
            cuts: Cuts = self.space.ask(family, partial(_cuts, family), probe)
            values, sizes = cuts.A @ x, abs(cuts.A) @ (np.abs(x) + np.abs(x).mean())
            yield cuts, np.minimum(cuts.upper - values, values - cuts.lower), autodiff.ERROR_GROWTH * ROUNDING * sizes

    def _add_members(self, A: Any, lower: ndarray, upper: ndarray, y: Tensor | None = None) -> None:
        product, y = (
            matrix_product(as_matrix(A, "A").to(self.x.device)),
            self.x.new_zeros(len(lower)) if y is None else y,
        )
        self.limits.append(Limits(product, self.space.flat(lower), self.space.flat(upper), y))

    def _in_set(self, own: InSet) -> None:
        self.sets.append(own)
        if runs_user_code(own.op):
            part, self.noise = own.part(self.x).detach(), self.space.eps**0.5
            self.checks.append(
                unchanged(
                    own.op, partial(Projection(own.op, part, self.space).project, part + own.y.reshape(part.shape))
                )
            )

    def _shaped(self, view: View, multiplier: Tensor) -> Tensor:
        return view.unoriented(self.space.flat(multiplier))

    def _between(self, view: View, lower: Tensor, upper: Tensor, y: Tensor) -> None:
        if view.index is None:
            self.limits.append(Limits(view, lower.flatten(), upper.flatten(), y.flatten()))
            return
        index, pairs = view.index.flatten(), ((lower, -math.inf), (upper, math.inf), (y, 0.0))
        self.add_bounds(*(torch.full_like(self.x, rest).index_copy(0, index, own.flatten()) for own, rest in pairs))

    def _simplex(self, view: View, total: Tensor, normal: Tensor) -> None:
        count = math.prod(view.counts)
        totals = (total.reshape(()) if total.numel() == 1 else total).expand(view.counts).flatten()
        normals = normal.reshape(count, -1)
        of_sums = normals.amax(dim=1)  # a positive entry has no other force, and the rest have less
        self._between(view, 0 * normals, normals + math.inf, normals - of_sums[:, None])
        self.limits.append(Limits(lambda x: view(x).reshape(count, -1).sum(dim=1), totals, totals, of_sums))

    def _rows(self, view: View, block: RowBlock, y: Tensor) -> None:
        lower, upper = (bound.to(y).expand(*view.counts, block.count).flatten() for bound in block.bounds())
        index = torch.arange(block.count, device=y.device)
        if not view.vector_dims:
            with torch.no_grad():  # a map changes what is near
                norms = block.kernels_on(y.device).norms + (math.inf if view.index is None else 0.0)
                index = self.within_reach(block.values(view(self.x)), lower, upper, y, norms)
            lower, upper, y = lower[index], upper[index], y[index]
        if block.is_sparse:
            product = _sparse_product(block.indptr, block.indices, block.entries, index)
        else:
            product = matrix_product(block.entries if view.vector_dims else block.entries[index])

        def values_of(x: Tensor) -> Tensor:
            u = view(x).double().reshape(*view.counts, -1)
            if not isinstance(block, Margins):
                return product(u)
            own = (block.labels * block.softness).expand(block.count) * u[..., -block.count :]
            return product(u[..., : block.width]) + block.bias * u[..., block.width, None] + own[..., index]

        self.limits.append(Limits(values_of, lower, upper, y))

    def _sublevel(self, view: View, op: Sublevel, y: Tensor) -> bool:
        """False if autograd cannot follow c."""
        at_once = for_each(op.c, view.vector_dims)

        def c(x: Tensor) -> Tensor:
            return at_once(x if view.is_whole else view(x).to(x.dtype))

        try:
            with autodiff.recording(self.x) as leaf:
                values = self.space.apply(lambda x: autodiff.call(c, x.clone()), leaf)
            torch.autograd.grad(values.sum(), leaf, retain_graph=True)
        except (RuntimeError, TypeError, AttributeError):
            return False
        y = self.space.flat(y)
        self.limits.append(Limits(c, y - math.inf, 0 * y, y, is_users=True))
        return True


def _cuts(family: Operator, x: Tensor) -> Cuts:
    return family.cuts(x, max(x.numel(), _LEAST_MEMBERS), 0.0)


def matrix_product(A: Tensor, transposed: bool = False) -> Function:
    """With vectors along the last dimension, in float64. Autograd can follow it twice, also for a sparse A."""
    if A.layout == torch.strided:
        A = A.double().mT if transposed else A.double()
        return lambda u: u @ A.T if A.ndim == 2 else (A @ u[..., None])[..., 0]
    if A.layout == torch.sparse_csr and not transposed:
        return _sparse_product(A.crow_indices(), A.col_indices(), A.values(), torch.arange(len(A), device=A.device))
    A = A.to_sparse_coo().coalesce()
    owners, columns = A.indices().flip(0) if transposed else A.indices()
    return _entry_product(owners, columns, A.values().double(), A.shape[transposed])


def _sparse_product(indptr: Tensor, indices: Tensor, entries: Tensor, rows: Tensor) -> Function:
    starts = indptr.long()[rows]
    lengths = indptr.long()[rows + 1] - starts
    owners = torch.repeat_interleave(lengths)
    stored = torch.arange(len(owners), device=rows.device) + (starts - lengths.cumsum(0) + lengths)[owners]
    return _entry_product(owners, indices[stored].long(), entries[stored].double(), len(rows))


def _entry_product(owners: Tensor, columns: Tensor, values: Tensor, count: int) -> Function:
    return lambda u: u.new_zeros(*u.shape[:-1], count).index_add(-1, owners, values * u.index_select(-1, columns))


def _tensors_read_by(run: Callable[[], Any]) -> list[Tensor]:
    """Unless it only detaches them. Its own results are not among them."""
    read, made = list[Tensor](), dict[int, Tensor]()

    def note(name: str, args: Any, result: Any) -> None:
        given = (each for each in tree_leaves(args) if isinstance(each, Tensor) and name != "detach")
        read.extend(each for each in given if each.requires_grad and id(each) not in made)
        made.update((id(each), each) for each in tree_leaves(result) if isinstance(each, Tensor))

    with Tape((), (), observe=note):
        run()
    return read
