"""The support vector machine over ranks: x is (w, ξ), where w is shared and each ξᵢ stays with its row."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchfp.distributed.sharded import Sharded, shards_of
from torchfp.distributed.team import Team
from torchfp.operators.base import Extrapolation, Operator
from torchfp.operators.margins import Margins
from torchfp.utils.devices import widened

_NORMS = (torch.linalg.vector_norm, torch.linalg.norm)
_OLD_NORMS = (torch.norm, Tensor.norm)
_PRODUCTS = (torch.dot, Tensor.dot, torch.matmul, Tensor.matmul, Tensor.__matmul__)


class SplitVector(Tensor):
    """This rank's view of a long vector: the first `shared` entries, which all hold, and then its own.

    Entrywise operations give another. Sums, 2-norms, distances and inner products are those of the whole vector,
    at one small all_reduce each, so a method that is written for one process runs as it is. An index gives a
    plain tensor.
    """

    team: Team
    shared: int

    @staticmethod
    def of(values: Tensor, team: Team, shared: int) -> SplitVector:
        vector = values.as_subclass(SplitVector)
        vector.team, vector.shared = team, shared
        return vector

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        like = next((each for each in (*args, *kwargs.values()) if isinstance(each, SplitVector)), None)
        args, kwargs = plain(args), {name: plain(value) for name, value in kwargs.items()}
        if like is None:  # inside a list, as for torch.cat
            return func(*args, **kwargs)
        terms = _terms(func, args, kwargs)
        if terms is not None:
            own = terms if like.team.rank == 0 else terms[like.shared :]
            total = like.team.total(own.sum())
            return (total.sqrt() if func in (*_NORMS, *_OLD_NORMS, torch.dist) else total).to(args[0].dtype)
        value = func(*args, **kwargs)
        is_entrywise = isinstance(value, Tensor) and func is not Tensor.__getitem__
        return cls.of(value, like.team, like.shared) if is_entrywise and value.shape == plain(like).shape else value


def split_of(operator: Operator) -> ShardedMargins | None:
    """The sharded SVM constraints within an operator, if it has any."""
    return next((shard for shard in shards_of(operator) if isinstance(shard, ShardedMargins)), None)


def plain(value: Any) -> Any:
    """The value, with each `SplitVector` in it as an ordinary tensor."""
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value.as_subclass(Tensor) if isinstance(value, SplitVector) else value


def _terms(func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor | None:
    """What a reduction over the whole vector adds up, in the best precision; None for any other operation."""
    is_bare = len(args) == 1 and all(value in (None, False, "fro", 2) for value in kwargs.values())
    if func in (*_NORMS, *_OLD_NORMS) and is_bare:
        return widened(args[0]).square()
    if func in (torch.sum, Tensor.sum) and is_bare and args[0].is_floating_point():
        return widened(args[0])
    if func is torch.dist and len(args) == 2 and not kwargs:
        return widened(args[0] - args[1]).square()
    if func in _PRODUCTS and args[0].ndim == args[1].ndim == 1:
        return widened(args[0]) * args[1]
    return None


class ShardedMargins(Sharded):
    """The SVM's constraints over ranks. Only the move of w is sent, so traffic does not grow with the rows."""

    def __init__(self, margins: Margins, group: Any = None) -> None:
        super().__init__(margins, group)
        self.shared = margins.shape[0] - margins.count

    def split(self, x: Tensor) -> SplitVector:
        return SplitVector.of(plain(x), self.team, self.shared)

    def violation(self, x: Tensor) -> float:
        return super().violation(plain(x))

    def extrapolate(self, x: Tensor, relaxation: float = 1.0) -> Extrapolation:
        return super().extrapolate(self.split(x), relaxation)

    def sweep(self, x: Tensor) -> Any:
        return super().sweep(self.split(x))

    def leaves(self) -> Iterator[Operator]:
        raise TypeError(
            "the constraints of a sharded SupportVectorMachine cannot be projected on or used in another problem; "
            "solve it with the default solver or a cutter method such as MESCoM"
        )

    def _own_move(self, x: Tensor) -> Tensor:
        return super()._own_move(plain(x))

    def _mean(self, move: Tensor, error: BaseException | None, private: float = 0.0) -> tuple[Tensor, float]:
        weights, slacks = widened(plain(move)).split([self.shared, len(move) - self.shared])
        mean, mean_square = super()._mean(weights, error, (slacks @ slacks).item())
        return self.split(torch.cat([mean, slacks / self.team.size])), mean_square
