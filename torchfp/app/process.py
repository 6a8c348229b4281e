"""The process that the command runs in: its console, and the cost of its imports."""

from __future__ import annotations

import contextlib
import gc
import importlib
import io
import os
import sys
from collections.abc import Iterator
from types import ModuleType


def say(text: str = "", is_error: bool = False) -> None:
    """Print. A closed pipe, or a log file on a full disk, must not end a run."""
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr if is_error else sys.stdout, flush=True)


@contextlib.contextmanager
def escaping_console() -> Iterator[None]:
    """Show a letter that the console's encoding lacks as an escape, in users' own prints too."""
    streams = [stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    for stream in streams:
        with contextlib.suppress(OSError):
            stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream in streams:
            try:
                stream.flush()
            except OSError:  # Python would try again at its exit, and change the exit status
                with contextlib.suppress(OSError), open(os.devnull, "wb") as void:
                    os.dup2(void.fileno(), stream.fileno())


def import_quickly(name: str) -> ModuleType:
    """Import a large module, and hide what it made from the garbage collector.

    The collector would walk those objects again and again, during the import and at the exit, for a second in all.
    Call it only between jobs: whatever is alive now is hidden too.
    """
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.collect()  # so that no garbage of earlier work is kept for ever
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
