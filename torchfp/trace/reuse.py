"""A cache of matrices, scalings and factorisations that one solve leaves for a solve warm started from its result.

Each is keyed by a digest of the present values of all the data that it depends on, so nothing stale is found.
"""

from __future__ import annotations

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from xxhash import xxh3_128_digest

from torchfp.inputs.tensors import to_host
from torchfp.utils.devices import to_sparse

T = TypeVar("T")

_MOST_RESULTS = 8  # that keep a store, so that a long list of results holds no long list of factorisations
_LARGE_BYTES = 2**20  # such an array is digested only once in a solve


class Store:
    """The cache of one result. `earlier` has the last solve's entries and `now` this one's, by kind and key."""

    def __init__(self) -> None:
        self.earlier: dict[str, dict[Hashable, tuple[Any, Hashable]]] = {}
        self.now: dict[str, dict[Hashable, tuple[Any, Hashable]]] = {}
        self.digests: dict[Hashable, tuple[np.ndarray, bytes]] = {}
        self.lock = threading.Lock()

    def leave_with(self, result: Any) -> None:
        """Attach the store to a result, for as long as that lives and is among the latest few."""
        _stores[id(result)] = self
        weakref.finalize(result, _stores.pop, id(result), None)
        if len(_stores) > _MOST_RESULTS:
            _stores.popitem(last=False)


_stores = OrderedDict[int, Store]()
_store: ContextVar[Store | None] = ContextVar("store", default=None)


@contextmanager
def reusing(result: Any) -> Iterator[Store]:
    """Make this result's store the current one, or a new store if it has none or another thread is using it."""
    if (store := _stores.get(id(result))) is None or not store.lock.acquire(blocking=False):
        (store := Store()).lock.acquire()
    store.earlier, store.now, token = store.now, {}, _store.set(store)
    try:
        yield store
    finally:
        _store.reset(token)
        store.earlier, store.digests = {}, {}
        store.lock.release()


def reused(
    kind: str, data: Any, compute: Callable[[], T], holds: Callable[[T], Any] | None = None, most: int | None = None
) -> T:
    """The value of `compute`, which depends on nothing but the data.

    Args:
        data: What `digest` takes.
        holds: Gives those arrays of a value that may be the user's own, who may since have written to them.
        most: How many values of this kind are kept.
    """
    if (store := _store.get()) is None or (key := digest(data)) is None:
        return compute()
    kept = store.now.setdefault(kind, {})
    if key not in kept:
        found = store.earlier.get(kind, {}).pop(key, None)
        if found is None or (holds and digest(holds(found[0])) != found[1]):
            found = (value := compute()), holds and digest(holds(value))
        kept[key] = found
        if most and len(kept) > most:
            del kept[next(iter(kept))]
    return kept[key][0]


def digest(data: Any) -> bytes | None:
    """A hash of arrays, tensors, sparse matrices, plain values and lists of those. None if a tensor is
    not on the host.
    """
    if isinstance(data, Tensor):
        if not data.is_cpu:
            return None
        data = to_host(data) if data.layout == torch.strided else to_host(to_sparse(data.detach()))
    if isinstance(data, np.ndarray):
        return _of_array(data)
    if isinstance(data, list | tuple):
        parts = list(map(digest, data))
        return None if None in parts else xxh3_128_digest(b"".join(parts) + b"list")  # type: ignore[arg-type]
    if sp.issparse(data):
        return digest([data.data, data.indices, data.indptr, f"{data.format}{data.shape}"])
    return xxh3_128_digest(repr(data).encode())


def _of_array(array: np.ndarray) -> bytes:
    layout = f"{array.dtype.char}{array.shape}{array.strides}".encode()
    store = _store.get()
    place = (array.__array_interface__["data"][0], layout) if store and array.nbytes >= _LARGE_BYTES else None
    if store and place in store.digests:
        return store.digests[place][1]
    found = xxh3_128_digest(xxh3_128_digest(array.ravel("K").data) + layout)
    if store and place:
        store.digests[place] = array, found  # holding the array keeps its address taken
    return found
