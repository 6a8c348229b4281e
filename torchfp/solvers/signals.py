"""Making sure that SIGINT and SIGTERM end a run, and holding them back until it can stop in good order."""

from __future__ import annotations

import signal
import threading
from typing import Any


class Signals:
    """A context in which SIGINT, and with `terminate` SIGTERM, only set a flag. A second Ctrl-C calls `impatient`."""

    def __init__(self, terminate: bool, impatient: Any = signal.default_int_handler) -> None:
        self._numbers = [signal.SIGINT, signal.SIGTERM] if terminate else [signal.SIGINT]
        self._impatient = impatient
        self._before: dict[signal.Signals, Any] = {}
        self._caught: set[int] = set()

    def caught(self) -> bool:
        return bool(self._caught)

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():  # no other thread may set a handler
            for number in self._numbers:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._before[number] = signal.signal(number, self._note)

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)
        for number, handler in self._before.items():
            if number in self._caught and callable(handler) and handler is not signal.default_int_handler:
                handler(number, None)  # the user's own handler still hears of it

    def _note(self, number: int, frame: object) -> None:
        self._caught.add(number)
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, self._impatient)


class Interrupts(Signals):
    """A context in which Ctrl-C raises as usual, and sets the flag too.

    Foreign code discards what is raised inside its callbacks, as Numba's compiler and every finaliser do.
    """

    def __init__(self) -> None:
        super().__init__(terminate=False)

    def __enter__(self) -> None:
        if callable(signal.getsignal(signal.SIGINT)):
            super().__enter__()

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: object) -> None:
        try:
            self._before[signal.SIGINT](number, frame)
        except KeyboardInterrupt:
            self._caught.add(number)
            raise
