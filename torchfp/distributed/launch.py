"""Finding one's place in a job that torchrun started, and joining its process group."""

from __future__ import annotations

import atexit
import contextlib
import math
import os
import secrets
import sys
import time
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from torchfp.inputs.tensors import require_count
from torchfp.utils import numerals

DEFAULT_TIMEOUT_SECONDS = 600.0
_POLL_SECONDS = 0.01


def rank() -> int:
    """This process's number, from 0. It can be asked before the process group exists."""
    return dist.get_rank() if is_joined() else int(os.environ["RANK"]) if _is_launched() else 0


def world_size() -> int:
    """The number of processes; 1 outside torchrun."""
    return dist.get_world_size() if is_joined() else int(os.environ["WORLD_SIZE"]) if _is_launched() else 1


def share(count: int) -> slice:
    """This rank's part of `count` rows. The parts are in order and differ by one row at most."""
    each, extra = divmod(require_count(count, "count"), world_size())
    start, stop = (position * each + min(position, extra) for position in (rank(), rank() + 1))
    return slice(start, stop)


def is_joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def join() -> None:
    """Start the default process group, if there are other ranks and the user has not started it."""
    if is_joined() or world_size() == 1:
        return
    timeout = timedelta(seconds=timeout_seconds())
    store, position, size = next(dist.rendezvous("env://", timeout=timeout))
    store = dist.PrefixStore(_fresh_prefix(store, position, size, timeout), store)
    # NCCL connects at its first use, so a job on the CPU never touches it.
    has_nccl = torch.cuda.is_available() and dist.is_nccl_available()
    backend = "cpu:gloo,cuda:nccl" if has_nccl else "gloo"
    dist.init_process_group(backend, store=store, rank=position, world_size=size, timeout=timeout)
    atexit.register(_leave)


def calm_gloo() -> None:
    """Keep gloo's polling thread from preempting the others, on Linux.

    With no core to spare, it takes the core from the thread whose lock it needs and spins for a whole time slice.
    A message then takes 4 ms instead of 0.2.
    """
    for thread in Path("/proc/self/task").glob("*") if sys.platform == "linux" else ():
        with contextlib.suppress(OSError):
            if (thread / "comm").read_text().startswith("gloo_tcp_loop"):
                os.sched_setscheduler(int(thread.name), os.SCHED_BATCH, os.sched_param(0))


def timeout_seconds() -> float:
    text = os.environ.get("TORCHFP_RANK_TIMEOUT") or str(DEFAULT_TIMEOUT_SECONDS)
    if 0 < (seconds := numerals.parse(text, ".")) < math.inf:
        return seconds
    raise ValueError(f"TORCHFP_RANK_TIMEOUT must be a positive number of seconds, but is {text!r}")


def _is_launched() -> bool:
    return all(os.environ.get(name) for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))


def _fresh_prefix(store: dist.Store, position: int, size: int, timeout: timedelta) -> str:
    """A prefix for the store's keys that only the ranks of this attempt know.

    torchrun's store may outlive a restart, and gloo would then connect to ranks that have ended. Nodes count
    restarts differently, so each rank asks rank 0 under a name that no earlier process can have used.
    """
    token = f"torchfp/{secrets.token_hex(8)}"
    if position:
        store.set(f"torchfp/asks/{position}", token)
        prefix = store.get(token).decode()
        store.set(f"{prefix}/heard/{position}", "")
        return prefix
    waiting, deadline = set(range(1, size)), time.monotonic() + timeout.total_seconds()
    while waiting := {other for other in waiting if not store.check([f"{token}/heard/{other}"])}:
        if time.monotonic() > deadline:
            raise RuntimeError(f"rank {min(waiting)} did not join")
        for question in (f"torchfp/asks/{other}" for other in waiting):
            if store.check([question]):
                store.set(store.get(question).decode(), token)
        time.sleep(_POLL_SECONDS)
    return token


def _leave() -> None:
    if is_joined():
        dist.destroy_process_group()
