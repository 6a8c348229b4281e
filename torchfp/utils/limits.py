"""The time limit and the signals of the run in progress, for work that is too deep inside it to be handed them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CALLS_PER_CHECK = 256  # so a short formula is always read, and the solver itself reports on the start
_expired: ContextVar[Callable[[], bool]] = ContextVar("expired", default=bool)


class Expired(BaseException):
    """The run's time is up, or a signal has asked it to end. It is no Exception, so that no fallback swallows it."""


@contextmanager
def limited(expired: Callable[[], bool]) -> Iterator[None]:
    """Make `check_limits` raise `Expired` once `expired()` holds, which it asks only every so often."""
    calls = itertools.count(1)
    token = _expired.set(lambda: next(calls) % _CALLS_PER_CHECK == 0 and expired())
    try:
        yield
    finally:
        _expired.reset(token)


def check_limits() -> None:
    if _expired.get()():
        raise Expired
