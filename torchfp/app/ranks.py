"""A job on several ranks: all of them solve, and rank 0 alone prints and writes."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch

import torchfp as fp
from torchfp.distributed.sharded import shards_of
from torchfp.distributed.team import Team

WORLD = Team()
_MAY_DIFFER = ("source", "warning")  # nodes may keep the same data in different places


@contextlib.contextmanager
def only_rank_0_prints() -> Iterator[None]:
    if WORLD.rank == 0:
        yield
        return
    with open(os.devnull, "w") as void, contextlib.redirect_stdout(void), contextlib.redirect_stderr(void):
        yield


def choose_gpu(device: object) -> None:
    """Make `device=cuda` mean the GPU of this local rank."""
    if device == "cuda" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        own, count = int(os.environ["LOCAL_RANK"]), torch.cuda.device_count()
        if own >= count:
            raise ValueError(f"device=cuda needs a GPU for each rank, but this node has {count}")
        torch.cuda.set_device(own)


def require_same_data(data: Mapping[str, Any]) -> None:
    """Raise on all ranks unless they loaded the same data: one may have fallen back on a sample."""
    loaded = WORLD.everyone({(name, str(data[name])) for name in data if name not in _MAY_DIFFER})

    def compare() -> None:
        for rank, own in enumerate(loaded):
            if own != loaded[0]:
                raise ValueError(
                    f"the ranks loaded different data: {dict(loaded[0] - own)} on rank 0, "
                    f"but {dict(own - loaded[0])} on rank {rank}"
                )

    WORLD.first(compare)


def on_all_ranks(problem: fp.Problem) -> fp.Problem:
    """The problem, marked so that the ranks share one run and one checkpoint even if it has nothing to split."""
    if WORLD.size > 1 and not shards_of(problem.operator):
        warnings.warn("this problem has no Sharded constraints, so rank 0 solves it alone", stacklevel=2)
        problem.team = WORLD  # type: ignore[attr-defined]
    return problem
