"""A cache that lasts for one call of `solve` or `verify`, since data may change between calls."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import MethodType
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass
class _Scope:
    is_tracing: bool
    known: dict[Hashable, tuple[Any, dict[Hashable, Any]]] = field(default_factory=dict)


_scope: ContextVar[_Scope | None] = ContextVar("scope", default=None)


@contextmanager
def cached(is_tracing: bool = True) -> Iterator[None]:
    """Open a scope for `once`. Without `is_tracing`, every function inside it is treated as a black box."""
    token = _scope.set(_Scope(is_tracing))
    try:
        yield
    finally:
        _scope.reset(token)


def is_tracing() -> bool:
    return (scope := _scope.get()) is None or scope.is_tracing


def once(owner: Any, key: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, kept for this object and key until the scope ends. Outside a scope nothing is kept."""
    if (scope := _scope.get()) is None:
        return compute()
    _, values = scope.known.setdefault(_identity(owner), (owner, {}))  # holding the owner keeps its id unique
    if key not in values:
        values[key] = compute()
    return values[key]


def known(owner: Any) -> list[Any]:
    """All values that `once` holds for this object."""
    scope = _scope.get()
    return list(scope.known.get(_identity(owner), (owner, {}))[1].values()) if scope else []


def _identity(owner: Any) -> Hashable:
    """An id that is the same for each lookup of a bound method, although each makes a new object."""
    return (id(owner.__self__), id(owner.__func__)) if isinstance(owner, MethodType) else id(owner)
