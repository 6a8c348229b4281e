"""Lets processes share one cache of kernels, so that each is compiled once. Importing this turns it on for good.

Numba updates an index and then writes the file that it names. Without a lock, two writers may pick the same name.
"""

import fcntl
import functools
import os

from numba.core.caching import IndexDataCacheFile


def _locked(method):
    @functools.wraps(method)
    def call(cache, *arguments):
        os.makedirs(cache._cache_path, exist_ok=True)
        folder = os.open(cache._cache_path, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            return method(cache, *arguments)
        finally:
            os.close(folder)

    return call


IndexDataCacheFile.load, IndexDataCacheFile.save = map(_locked, (IndexDataCacheFile.load, IndexDataCacheFile.save))
