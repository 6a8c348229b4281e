"""Numba's cache of compiled kernels, made optional: without it a run is slower to start, but it runs."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, NullCache

_DAMAGE = (EOFError, pickle.UnpicklingError)  # what a file that was cut short raises
_SOURCES = [hashlib.sha256(file.read_bytes()).digest() for file in sorted(Path(__file__).parent.glob("*.py"))]
_not_yet_warned = threading.Lock()  # taken by the first warning, and never given back


def with_cache(compiled: Any, function: Callable[..., Any]) -> Any:
    """Give a kernel a disk cache. Numba's `cache=True` raises where no folder is writable, and when the
    disk is full.
    """
    try:
        compiled._cache = _DiskCache(function)
    except RuntimeError:
        compiled._cache = _NoCache()
    return compiled


class _DiskCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # A compiled kernel contains the kernels that it calls, but Numba watches only the file that defines it.
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _SOURCES)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (OSError, *_DAMAGE):
            with contextlib.suppress(OSError):
                self.flush()  # an empty index, so that the kernel can be saved anew
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except (OSError, *_DAMAGE) as error:
            # The index is written first, and may now point at the data file of an older kernel.
            with contextlib.suppress(OSError):
                self.flush()
            _warn_once(f"{self.cache_path}: {getattr(error, 'strerror', None) or error}")


class _NoCache(NullCache):
    def save_overload(self, signature: Any, result: Any) -> None:
        _warn_once("neither the package's folder nor the home folder is writable")


def _warn_once(reason: str) -> None:
    if _not_yet_warned.acquire(blocking=False):
        warnings.warn(
            f"compiled kernels cannot be kept ({reason}), so every run compiles them again. "
            "Set NUMBA_CACHE_DIR to a folder that can take them",
            RuntimeWarning,
            stacklevel=2,
        )
