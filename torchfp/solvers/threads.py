"""Keeping thread pools from fighting.

torch and the kernels share one OpenMP pool. NumPy and SciPy each bring a BLAS pool of their own, whose threads spin
after every call and take the cores from the next scan.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_saved: list[tuple[Any, int]] = []


@functools.cache
def _pools() -> list[Any]:
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if getattr(pool, "threading_layer", None) == "pthreads"]


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A context with one BLAS thread. It may be nested and entered from several threads: the last one out restores."""
    global _users
    with _lock:
        if _users == 0:
            _saved[:] = [(pool, threads) for pool in _pools() if (threads := pool.get_num_threads()) != 1]
            for pool, _ in _saved:
                pool.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                for pool, threads in _saved:
                    pool.set_num_threads(threads)
