"""A TensorBoard event file that outlasts a full disk.

torch's `SummaryWriter` writes from a thread, which dies of the first failed write and takes the run with it.
"""

from __future__ import annotations

import io
import os
import secrets
import socket
import time
import warnings
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

FILE_VERSION = "brain.Event:2"


class EventFile:
    """Events wait in memory until a `flush` succeeds. The file always ends with a whole one."""

    def __init__(self, folder: Path) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        name = f"{time.time():017.6f}.{socket.gethostname()}.{os.getpid()}.{secrets.token_hex(2)}"
        self.path = folder / f"events.out.tfevents.{name}"
        self._waiting = io.BytesIO()
        self._written_bytes = 0
        self._has_warned = False
        self._add(Event(wall_time=time.time(), file_version=FILE_VERSION))

    def add(self, summary: Summary, step: int = 0, moment: float | None = None) -> None:
        self._add(Event(wall_time=moment or time.time(), step=step, summary=summary))

    def flush(self) -> None:
        try:
            self._append(self._waiting.getvalue())
        except OSError as error:
            if not self._has_warned:
                warnings.warn(
                    f"cannot write {self.path} ({error.strerror}). The run goes on, and TensorBoard catches up "
                    "if space is freed before it ends",
                    RuntimeWarning,
                    stacklevel=2,
                )
            self._has_warned = True
        else:
            self._waiting = io.BytesIO()

    def _add(self, event: Event) -> None:
        RecordWriter(self._waiting).write(event.SerializeToString())

    def _append(self, records: bytes) -> None:
        with self.path.open("ab", buffering=0) as file:
            try:
                done = 0
                while done < len(records):
                    done += file.write(records[done:])
            except BaseException:
                file.truncate(self._written_bytes)  # TensorBoard reads nothing after a torn record
                raise
        self._written_bytes += len(records)
