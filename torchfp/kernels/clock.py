"""A clock that stands still while kernels are compiled or loaded from disk."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event


class KernelClock:
    def __init__(self) -> None:
        self._compiler = event.TimingListener()

    @property
    def kernel_seconds(self) -> float:
        """The time spent so far on compiling and loading kernels."""
        return self._compiler.duration if self._compiler.done else 0.0

    def now(self) -> float:
        return time.perf_counter() - self.kernel_seconds

    @contextlib.contextmanager
    def running(self, on_first_compilation: Callable[[], None]) -> Iterator[KernelClock]:
        # Numba holds its lock both to load and to compile, but announces only the second as compiling.
        with (
            event.install_listener("numba:compiler_lock", self._compiler),
            event.install_listener("numba:compile", _FirstStart(on_first_compilation)),
        ):
            yield self


class _FirstStart(event.Listener):
    def __init__(self, action: Callable[[], None]) -> None:
        self._actions = [action]

    def on_start(self, details: Any) -> None:
        if self._actions:
            self._actions.pop()()

    def on_end(self, details: Any) -> None:
        pass
