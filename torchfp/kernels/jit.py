"""How kernels are compiled, and how many threads they get."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

from torchfp.kernels.cache import with_cache

# Reordered sums let dot products vectorise. The other fast-math flags would break infinite bounds and NaN.
FAST_MATH = {"reassoc", "contract", "nsz"}
_OPTIONS = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}

Kernel = Callable[..., Any]
prange = numba.prange

_PARALLEL_WORK = 200_000  # entries; below this, waking a thread costs more than it saves
_pool_is_free = threading.Lock()  # one of Numba's threading layers aborts when entered twice

# OpenMP's threads do not survive a fork, so a child keeps to the serial kernels.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _pool_is_free.acquire(blocking=False))


def kernel(function: Kernel) -> Kernel:
    return with_cache(numba.njit(**_OPTIONS)(function), function)


def inlined(function: Kernel) -> Kernel:
    """Compile a part of a kernel into its caller, whose constants it then sees."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def parallel_kernel(function: Kernel) -> Kernel:
    return with_cache(numba.njit(parallel=True, **_OPTIONS)(function), function)


def over_range(serial: Kernel, parallel: Kernel, count: int, work: int, *arguments: Any) -> None:
    """Run `serial(0, count, ...)`, or `parallel(parts, count, ...)` on as many threads as torch has."""
    threads = torch.get_num_threads()
    if threads == 1 or work < _PARALLEL_WORK or not _pool_is_free.acquire(blocking=False):
        serial(0, count, *arguments)
        return
    try:
        parts = min(threads, numba.config.NUMBA_NUM_THREADS)
        numba.set_num_threads(parts)
        parallel(parts, count, *arguments)
    finally:
        _pool_is_free.release()
        if torch.get_num_threads() != threads:  # Numba's first launch resets OpenMP's thread count
            torch.set_num_threads(threads)
