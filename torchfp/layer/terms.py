"""Constraints as their optimality conditions need them: bounds on x, ranges of a function of x, and sets.

Everything is flat and in float64, and keeps the graph of the user's tensors.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchfp.evidence.multipliers import MemberMultipliers
from torchfp.inputs.tensors import as_matrix, to_host
from torchfp.inputs.variables import is_complex
from torchfp.layer.implicit import Check, unchanged
from torchfp.layer.linearization import MARGIN, STEPS
from torchfp.layer.sets import SetBlock
from torchfp.linalg.arrays import ROUNDING, norm_inf
from torchfp.operators import Box, ConvexSet, Cuts, HalfSpaces, Hyperplanes, Margins, Operator, RowBlock, Simplex, Slabs
from torchfp.operators.custom import Sublevel
from torchfp.operators.parts import IndexedSet, MappedSet
from torchfp.operators.pieces import Piece
from torchfp.operators.placement import Placing, place
from torchfp.operators.views import View, for_each
from torchfp.structure.space import Space, runs_user_code
from torchfp.trace import autodiff
from torchfp.trace.autodiff import Function
from torchfp.trace.tape import Tape

_ACROSS = 1e-6  # the cosine from which on a direction leaves a member


class RangeConstraint(NamedTuple):
    """`lower <= values(x) <= upper`. A user's function takes x in its shape, and may have kinks."""

    values: Callable[..., Tensor]
    lower: Tensor
    upper: Tensor
    y: Tensor
    is_users: bool = False


class SetConstraint(NamedTuple):
    """`part(x)` lies in the set, whose multiplier is the normal y."""

    part: View
    op: ConvexSet
    y: Tensor


class OpaqueConstraint(NamedTuple):
    """An operator that gives no derivative in its own `tensors`. A black box gives none in x either."""

    name: str
    tensors: list[Tensor]
    has_multiplier: bool
    is_black_box: bool

    @property
    def complaint(self) -> str:
        lacking = "no derivative in its own tensors. Detach them, or state" if self.tensors else "no derivative. State"
        return f"lies on a {self.name} that gives {lacking} the constraint as rows, a Projector or a Sublevel in torch"


class ConstraintTerms:
    """Collects the constraints at x, which has about this `size`. Rows that are out of its `reach` are left out."""

    def __init__(
        self,
        view: View,
        x: Tensor,
        size: float,
        tol: float,
        operators: Iterable[Operator],
        multipliers: Iterable[Any],
        follows_sublevels: bool = True,
    ) -> None:
        """`view` is that of the whole x, and the `multipliers` are as `Result` has them."""
        self.space, self.x, self.size, self.reach = Space(view.like), x, size, tol**0.5 * size
        self.follows_sublevels = follows_sublevels
        self.floor, self.ceiling, self.bound_y = x.new_full(x.shape, -math.inf), x.new_full(x.shape, math.inf), 0 * x
        self.ranges: list[RangeConstraint] = []
        self.sets: list[SetConstraint] = []
        self.families: list[Operator] = []
        self.unknown: list[OpaqueConstraint] = []
        self.checks: list[Check] = []
        self.noise = 0.0  # the relative error of the sets' derivatives, which may be differences
        variables: Any = view.variables
        for operator, entry in zip(operators, multipliers, strict=True):
            entries = entry if isinstance(entry, list) else [entry]
            for (part, op), y in zip(_placed(operator, view), entries, strict=True):
                self._add(
                    part, op, variables.pack(y, "y") if variables and (isinstance(y, dict) or is_complex(y)) else y
                )
        self.has_black_box = any(own.is_black_box for own in self.unknown)

    def _add(self, view: View, op: Operator, multiplier: Any) -> None:
        op = place(op, view) if view.is_whole else op
        if type(op) is Box:
            lower, upper = (bound.expand(view.shape) for bound in op.bounds(self.x.new_empty(view.shape)))
            self._between(view, lower, upper, self._shaped(view, multiplier))
        elif type(op) is Simplex:
            self._simplex(view, op.total.to(self.x), self._shaped(view, multiplier))
        elif isinstance(op, IndexedSet) and view.is_whole:
            part = view.arranged(lambda x: x.flatten()[op.index], op.index.shape)
            self._in_set(part, op.op, part(self.space.flat(multiplier)))
        elif isinstance(op, ConvexSet):
            inner: Any = Piece(view, op).inner
            self._in_set(view, inner, self._shaped(view, multiplier))
        elif isinstance(op, MappedSet) and isinstance(op.op, ConvexSet):
            normal = op.normal_of_part(self.x.reshape(self.space.shape), multiplier)
            self._in_set(op.part, op.op, self.space.flat(normal))
        elif type(op) in (HalfSpaces, Hyperplanes, Slabs, Margins):
            assert isinstance(op, RowBlock)
            self._rows(view, op, self.space.flat(multiplier))
        elif not (isinstance(op, Sublevel) and self.follows_sublevels and self._sublevel(view, op, multiplier)):
            self._unknown(op if view.is_whole else next(Piece(view, op).leaves()), multiplier, type(op).__name__)

    def members(self, x: ndarray, direction: ndarray) -> list[RangeConstraint]:
        """The members of the families that x violates, or lies on while the direction leaves them."""
        found, direction = [], direction / (norm_inf(direction) or 1.0)
        for family, sign in itertools.product(self.families, (1, -1)):
            probe = x + sign * self.space.data_eps**0.5 * self.size * direction
            cuts: Cuts = self.space.ask(family, partial(family.cuts, limit=max(len(x), STEPS), threshold=0.0), probe)
            A, lower, upper, values = cuts.A, cuts.lower, cuts.upper, cuts.A @ x
            # A bound that x meets to rounding moves onto x, so that the conditions find it active too.
            rounding = MARGIN * ROUNDING * (abs(A) @ (abs(x) + abs(x).mean()))
            lower, upper = (np.where(abs(side - values) <= rounding, values, side) for side in (lower, upper))
            slack = np.minimum(upper - values, values - lower)
            is_new = (slack < 0) | ((slack == 0) & (abs(A @ direction) > _ACROSS * cuts.norms()))
            if is_new.any():
                found.append(self._constant(*(each[is_new] for each in (A, lower, upper, 0 * values))))
        return found

    def _unknown(self, leaf: Operator, multiplier: Any, name: str) -> None:
        if isinstance(leaf, RowBlock):
            keys = multiplier.flatten().nonzero()[:, 0]
            multiplier = MemberMultipliers(keys, multiplier.flatten()[keys])
        has_keys, x = isinstance(multiplier, MemberMultipliers), self.space.shaped(self.x)
        members = leaf.members(to_host(multiplier.keys)) if has_keys else None
        y = self.space.flat(multiplier.values if has_keys else multiplier)
        if members is not None:
            self.ranges.append(self._constant(members.A, members.lower, members.upper, y))
            self.families.append(leaf)
        tensors = [*leaf.parameters(), *leaf.buffers(), *vars(leaf).values()]
        function = leaf.c if isinstance(leaf, Sublevel) else leaf.violation
        tensors += _tensors_read_by(lambda: self.space.apply(function, x.double().flatten()))
        learned = [each for each in tensors if isinstance(each, Tensor) and each.requires_grad]
        self.unknown.append(OpaqueConstraint(name, learned, bool(y.any()), members is None))

    def _constant(self, A: Any, *vectors: Any) -> RangeConstraint:
        lower, upper, y = map(self.space.flat, vectors)
        return RangeConstraint(matrix_product(as_matrix(A, "A").to(y.device)), lower, upper, y)

    def _in_set(self, view: View, op: ConvexSet, y: Tensor) -> None:
        self.sets.append(SetConstraint(view, op, y.flatten()))
        if runs_user_code(op):
            block, self.noise = SetBlock(op, view(self.x), self.space), self.space.eps**0.5
            self.checks.append(unchanged(op, partial(block.nearest, y)))

    def _shaped(self, view: View, multiplier: Tensor) -> Tensor:
        return view.unoriented(self.space.flat(multiplier))

    def _between(self, view: View, lower: Tensor, upper: Tensor, y: Tensor) -> None:
        if view.index is None:
            self.ranges.append(RangeConstraint(view, lower.flatten(), upper.flatten(), y.flatten()))
            return
        index = view.index.flatten()
        self.floor = self.floor.scatter_reduce(0, index, lower.flatten(), "amax")
        self.ceiling = self.ceiling.scatter_reduce(0, index, upper.flatten(), "amin")
        self.bound_y.index_add_(0, index, y.flatten())

    def _simplex(self, view: View, total: Tensor, normal: Tensor) -> None:
        count = math.prod(view.counts)
        totals = (total.reshape(()) if total.numel() == 1 else total).expand(view.counts).flatten()
        normals = normal.reshape(count, -1)
        of_sums = normals.amax(dim=1)  # a positive entry has no other multiplier, and the rest have less
        self._between(view, 0 * normals, normals + math.inf, normals - of_sums[:, None])
        self.ranges.append(RangeConstraint(lambda x: view(x).reshape(count, -1).sum(dim=1), totals, totals, of_sums))

    def _rows(self, view: View, block: RowBlock, y: Tensor) -> None:
        lower, upper = (bound.to(y).expand(*view.counts, block.count).flatten() for bound in block.bounds())
        is_near = y.new_ones(block.count, dtype=torch.bool)
        if not view.vector_dims and view.index is not None:  # a map would change what is near
            values, norms = block.values(view(self.x)), block.kernels_on(y.device).norms
            is_near = (y != 0) | ~(torch.minimum(upper - values, values - lower) > self.reach * norms)
            lower, upper, y = lower[is_near], upper[is_near], y[is_near]
        if block.is_sparse:
            is_kept = is_near.repeat_interleave(lengths := block.indptr.diff().long())
            owners = torch.repeat_interleave(lengths[is_near])
            product = _entry_product(owners, block.indices[is_kept], block.entries[is_kept], int(is_near.sum()))
        else:
            product = matrix_product(block.entries if view.vector_dims else block.entries[is_near])

        def values_of(x: Tensor) -> Tensor:
            u = view(x).double().reshape(*view.counts, -1)
            if not isinstance(block, Margins):
                return product(u)
            own = (block.labels * block.softness).expand(block.count) * u[..., -block.count :]
            return product(u[..., : block.width]) + block.bias * u[..., block.width, None] + own[..., is_near]

        self.ranges.append(RangeConstraint(values_of, lower, upper, y))

    def _sublevel(self, view: View, op: Sublevel, y: Tensor) -> bool:
        """Add c(x) <= 0 as a range constraint. False if autograd cannot follow c."""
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
        self.ranges.append(RangeConstraint(c, y - math.inf, 0 * y, y, is_users=True))
        return True


def _placed(operator: Operator, view: View) -> Iterator[tuple[View, Operator]]:
    """The operators inside it in the order of their multipliers, each with what it sees of x."""
    for leaf in operator.leaves():
        yield from _placed(leaf.op, leaf.inside(view)) if isinstance(leaf, Placing) else [(view, leaf)]


def matrix_product(A: Tensor) -> Function:
    """With vectors along the last dimension, in float64. Autograd can follow it twice, also for a sparse A."""
    if A.layout == torch.strided:
        A = A.double()
        return lambda u: (u[..., None, :] @ A.mT)[..., 0, :]
    A = A.to_sparse_coo().coalesce()
    owners, columns = A.indices()
    return _entry_product(owners, columns, A.values(), len(A))


def _entry_product(owners: Tensor, columns: Tensor, values: Tensor, count: int) -> Function:
    return lambda u: u.new_zeros(*u.shape[:-1], count).index_add(-1, owners, values * u.index_select(-1, columns))


def _tensors_read_by(run: Callable[[], Any]) -> list[Tensor]:
    """The tensors with a graph that a function reads, other than its own results and those that it only detaches."""
    read, made = list[Tensor](), dict[int, Tensor]()

    def note(name: str, args: Any, result: Any) -> None:
        given = (each for each in tree_leaves(args) if isinstance(each, Tensor) and name != "detach")
        read.extend(each for each in given if each.requires_grad and id(each) not in made)
        made.update((id(each), each) for each in tree_leaves(result) if isinstance(each, Tensor))

    with Tape((), (), observe=note):
        run()
    return read
