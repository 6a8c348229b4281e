"""Rank 0 runs a solver as it would alone, while the others answer what it asks of their shards.

Ranks that each ran the solver would part ways at the first branch on a clock or on a rounded number. Here only
one of them branches, so they cannot.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch

from torchfp.distributed.team import RankFailure, Team, attempt

T = TypeVar("T")

_shards: ContextVar[Sequence[object] | None] = ContextVar("shards", default=None)


class _ShardCall(NamedTuple):
    shard: int
    method: str
    arguments: tuple[Any, ...]


def is_leading() -> bool:
    """Whether this is rank 0 inside `lead`."""
    return _shards.get() is not None


def announce(team: Team, shard: object, method: str, *arguments: Any) -> None:
    """Inside `lead`, have the other ranks call this method of the shard too. Elsewhere they call it by themselves."""
    shards = _shards.get()
    if shards is not None:
        if shard not in shards:
            raise ValueError("a Sharded that is used during a run must be one of the problem's constraints")
        team.broadcast(_ShardCall(shards.index(shard), method, arguments))


def lead(team: Team, shards: Sequence[object], device: torch.device, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 while the others serve its calls of their `shards`. All get its value or its exception."""
    if team.rank == 0:
        token = _shards.set(shards)
        try:
            value, error = attempt(work)
        finally:
            _shards.reset(token)
        value, failure = team.broadcast((value, error and RankFailure.of(error, 0)))
    else:
        error, message = None, team.broadcast(None)
        while isinstance(message, _ShardCall):
            error, message = _answer(shards, message, device), team.broadcast(None)
        value, failure = message
    if failure:
        failure.throw(error if error and RankFailure.of(error, 0) == failure else None)
    return value


def _answer(shards: Sequence[object], call: _ShardCall, device: torch.device) -> BaseException | None:
    arguments = [each.to(device) if torch.is_tensor(each) else each for each in call.arguments]
    _, error = attempt(lambda: getattr(shards[call.shard], call.method)(*arguments))
    if error is not None and not hasattr(error, "failure"):
        raise error  # rank 0 has not heard of it, so it cannot decide what follows
    return error
