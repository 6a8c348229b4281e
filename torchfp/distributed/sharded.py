"""An operator of which each rank holds a part."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.distributed.leading import announce, is_leading
from torchfp.distributed.team import Team, attempt
from torchfp.inputs.tensors import as_tensor, flat_host, norm
from torchfp.labels.alignment import require_one_order
from torchfp.operators.base import Operator, Sweep, SweptOperator, as_operators, extrapolation_factor, worst
from torchfp.operators.compositions import Cyclic
from torchfp.operators.cuts import Cuts, largest
from torchfp.operators.rows import RowBlock
from torchfp.utils.devices import moved, widened


class ShardLayout(NamedTuple):
    """What all ranks hold, and how members are numbered: a key is `first + stride·(the key in its own operator)`."""

    firsts: list[int]  # for each leaf on this rank
    stride: int
    rows: int | None  # in all, if every leaf is a row block; a key is then the number of a row
    has_members: bool
    is_dense: bool


class Sharded(SweptOperator):
    """The constraints of all ranks together. Like any collective, `solve` or a direct call must be made on all ranks.

    Applying it extrapolates each rank's sweep and then their mean, as `StringAveraging` does with a string a rank.

    Args:
        op: This rank's part: an operator or a list of them, of any size, even empty.
        group: The process group. The default one is started from torchrun's variables if it does not exist; without
            them there is one rank.
    """

    _shares_device = False  # whether every rank's x is known to be on the same kind of device

    def __init__(self, op: Operator | Iterable[Operator], group: Any = None) -> None:
        super().__init__()
        parts = as_operators(op, "op")
        self.local: Operator = parts[0] if len(parts) == 1 else Cyclic(parts)
        if shards_of(self.local):
            raise ValueError("op must be this rank's own constraints, but holds another Sharded")
        self.variable_labels = require_one_order(parts)
        self.needs_shape = self.local.needs_shape
        self.team = Team(group)
        self.point_dtype = torch.float64  # the one in which users' functions expect x
        self._census: ShardLayout | None = None

    def sweep(self, x: Tensor) -> Sweep:
        x = as_tensor(x, "x")
        announce(self.team, self, "sweep", x)
        own, error = attempt(lambda: self._own_move(x))
        move, mean_square = self._mean(torch.zeros_like(x) if error else own, error)
        length = norm(move)
        sigma = extrapolation_factor(x, length, 2 * mean_square - length * length)
        return Sweep(x.add(move, alpha=sigma).to(x.dtype), (sigma * length) * (sigma * length))

    def violation(self, x: Tensor) -> float:
        announce(self.team, self, "violation", x)
        own, error = attempt(lambda: worst(leaf.violation(point) for leaf, point in self._visits(x)))
        violation = self.team.largest(np.nan if error else own)
        if np.isnan(violation) and self.team.any(error is not None)[0]:
            self.team.fail(error)
        return violation

    def cuts(self, x: Tensor, limit: int, threshold: float = 0.0) -> Cuts:
        return self._on_all(self._cuts, x, limit, threshold)

    def nearby(self, x: Tensor, reach: float, limit: int, known: np.ndarray) -> Cuts:
        """The rows of all ranks that lie within `reach` of x and are not `known`. It needs `holds_rows`."""
        return self._on_all(self._nearby, x, reach, limit, known)

    def members(self, keys: np.ndarray) -> Cuts | None:
        return self._on_all(self._members, keys) if self.census.has_members else None

    def leaves(self) -> Iterator[Operator]:
        yield self if self.census.has_members else Tangents(self)

    def with_members(self, change: Callable[[Operator], Operator]) -> Operator:
        twin = self._twin()
        twin.local = change(self.local)
        twin.needs_shape, twin._census = twin.local.needs_shape, None
        return twin

    def refresh(self) -> None:
        if not is_leading():  # a solve inside a run's step need not check the data again
            self.local.refresh()

    def begin(self, point_dtype: torch.dtype, shares_device: bool = False) -> None:
        """Prepare for a run, on all ranks at once."""
        self.point_dtype, self._shares_device, self._census = point_dtype, shares_device, self._count()

    def for_reduction(self, share: Tensor) -> Tensor:
        """This rank's summand, on the kind of device that all ranks use for it; on different kinds they would hang.

        That is the CPU unless all are known to share one: a rank with an empty shard cannot tell the others' device.
        """
        return widened(share if self._shares_device else share.cpu())

    @property
    def census(self) -> ShardLayout:
        if self._census is None:
            self._census = self._count()
        return self._census

    @property
    def holds_rows(self) -> bool:
        """Whether every rank has row blocks and nothing else."""
        return self.census.rows is not None

    @property
    def is_sparse(self) -> bool:
        return not self.census.is_dense

    def own_multipliers(self, keys: Tensor, values: Tensor) -> list[tuple[Operator, Tensor, Tensor]]:
        """For each leaf on this rank, the members among `keys` that are its own, under its own keys."""
        shares = []
        for leaf, first in zip(self.local.leaves(), self.census.firsts, strict=True):
            own, own_keys = map(torch.from_numpy, self._select(leaf, first, keys.numpy()))
            shares.append((leaf, own_keys, values[own.to(values.device)]))
        return shares

    @property
    def shape(self) -> tuple[int, ...] | None:
        return self.local.shape

    def check_shape(self, shape: tuple[int, ...]) -> None:
        self.local.check_shape(shape)

    @property
    def data_dtype(self) -> torch.dtype | None:
        return self.local.data_dtype

    def _own_move(self, x: Tensor) -> Tensor:
        return (self.local.extrapolate(x).point - x).detach()

    def _mean(self, move: Tensor, error: BaseException | None, private: float = 0.0) -> tuple[Tensor, float]:
        """The means of the ranks' moves and squared lengths. `private` is the square of what does not travel."""
        flat = self.for_reduction(move.flatten())
        square = (flat @ flat).item() + private
        sums = self.team.total(torch.cat([flat, flat.new_tensor([square, error is not None])]))
        if sums[-1]:
            self.team.fail(error)
        sums /= self.team.size
        return moved(sums[:-2], move.device).reshape(move.shape), sums[-2].item()

    def _on_all(self, method: Any, *arguments: Any) -> Cuts:
        announce(self.team, self, method.__name__, *arguments)
        cuts = method(*arguments)
        return cuts if is_leading() else self.team.broadcast(cuts)

    def _cuts(self, x: Tensor, limit: int, threshold: float) -> Cuts | None:
        return self._deepest(x, limit, lambda leaf, point, first: leaf.cuts(point, limit, threshold))

    def _nearby(self, x: Tensor, reach: float, limit: int, known: np.ndarray) -> Cuts | None:
        return self._deepest(
            x, limit, lambda leaf, point, first: leaf.nearby(point, reach, limit, self._select(leaf, first, known)[1])
        )

    def _deepest(self, x: Tensor, limit: int, find: Callable[[Any, Tensor, int], Cuts]) -> Cuts | None:
        """The `limit` deepest cuts of all ranks, on rank 0. Depths travel first, so that only those rows are sent."""
        firsts = self.census.firsts

        def scan() -> tuple[Cuts, np.ndarray]:
            found = [find(*visit, first) for visit, first in zip(self._visits(x), firsts, strict=True)]
            own = self._keyed(found, x.numel())
            values = own.A @ flat_host(x)
            with np.errstate(divide="ignore", invalid="ignore"):
                return own, np.maximum(own.lower - values, values - own.upper) / own.norms()

        own, depths = self.team.jointly(scan)
        offers = self.team.gather(depths)
        kept = self.team.broadcast(_best_of(offers, limit) if offers else None)[self.team.rank]
        return self._gathered(own[kept])

    def _members(self, keys: np.ndarray) -> Cuts | None:
        def find() -> Cuts:
            pairs = zip(self.local.leaves(), self.census.firsts, strict=True)
            return self._keyed([leaf.members(self._select(leaf, first, keys)[1]) for leaf, first in pairs], 0)

        return self._gathered(self.team.jointly(find))

    def _gathered(self, own: Cuts) -> Cuts | None:
        parts = self.team.gather(own)
        return _joined(parts) if parts else None

    def _keyed(self, by_leaf: Sequence[Cuts | None], size: int) -> Cuts:
        census, parts = self.census, []
        for cuts, first in zip(by_leaf, census.firsts, strict=True):
            if cuts is not None:
                keys = first + census.stride * cuts.keys if census.has_members and cuts.keys is not None else None
                parts.append(replace(cuts, keys=keys))
        return _joined(parts or [Cuts.none(size)])

    def _select(self, leaf: Operator, first: int, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own_keys, remainder = np.divmod(keys - first, self.census.stride)
        own = (own_keys >= 0) & (remainder == 0)
        if isinstance(leaf, RowBlock):
            own &= own_keys < leaf.count
        return own, own_keys[own]

    def _visits(self, x: Tensor) -> Iterator[tuple[Operator, Tensor]]:
        for leaf in self.local.leaves():
            yield leaf, x if isinstance(leaf, RowBlock) else x.to(self.point_dtype)

    def _count(self) -> ShardLayout:
        leaves = list(self.local.leaves())
        own = (
            [leaf.count if isinstance(leaf, RowBlock) else None for leaf in leaves],
            all(type(leaf).members is not Operator.members for leaf in leaves),
            any(isinstance(leaf, RowBlock) and not leaf.is_sparse for leaf in leaves),
        )
        by_rank, has_members, is_dense = zip(*self.team.everyone(own), strict=True)
        counts, before = list(itertools.chain(*by_rank)), sum(map(len, by_rank[: self.team.rank]))
        if None in counts:
            firsts, stride, rows = list(range(len(counts))), len(counts), None
        else:
            firsts, stride, rows = [0, *itertools.accumulate(counts)], 1, sum(counts)
        return ShardLayout(firsts[before : before + len(leaves)], stride, rows, all(has_members), any(is_dense))


class Tangents(Operator):
    """A `Sharded` seen as one operator without `members`, of which the default solver can only take cuts."""

    def __init__(self, shard: Sharded) -> None:
        super().__init__()
        self.shard = shard

    def forward(self, x: Tensor) -> Tensor:
        return self.shard(x)

    def violation(self, x: Tensor) -> float:
        return self.shard.violation(x)

    def cuts(self, x: Tensor, limit: int, threshold: float = 0.0) -> Cuts:
        return self.shard.cuts(x, limit, threshold)


def shards_of(operator: Operator) -> list[Sharded]:
    """Every `Sharded` within an operator."""
    return [module for module in operator.modules() if isinstance(module, Sharded)]


def _best_of(offers: list[np.ndarray], limit: int) -> list[np.ndarray]:
    """For each rank, the positions of its depths that are among the `limit` largest of all."""
    best, ends = largest(np.concatenate(offers), limit, -np.inf), np.cumsum([0, *map(len, offers)])
    return [best[(start <= best) & (best < stop)] - start for start, stop in itertools.pairwise(ends)]


def _joined(parts: list[Cuts]) -> Cuts:
    parts = [part for part in parts if len(part)] or [max(parts, key=lambda part: part.A.shape[1])]
    if len(parts) == 1:
        return parts[0]
    matrices, keys = [part.A for part in parts], [part.keys for part in parts if part.keys is not None]
    is_sparse = any(map(sp.issparse, matrices))
    return Cuts(
        sp.vstack(list(map(sp.csr_array, matrices)), format="csr") if is_sparse else np.concatenate(matrices),
        np.concatenate([part.lower for part in parts]),
        np.concatenate([part.upper for part in parts]),
        np.concatenate(keys) if len(keys) == len(parts) else None,
    )
