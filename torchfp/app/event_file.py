"""A TensorBoard event file that outlasts a full disk.

TensorBoard's `RecordWriter` frames the events. Its `EventFileWriter`, which torch's `SummaryWriter` uses, writes from
a thread that dies of the first failed write and takes the run with it.
"""

import io
import os
import time
import warnings
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

FLUSH_SECONDS = 2


class EventFile:
    """Events wait in memory until a `flush` succeeds. The file always ends with a whole event."""

    def __init__(self, folder: Path) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        self._path = folder / f"events.out.tfevents.{time.time():017.6f}.{os.getpid()}"
        self._waiting = io.BytesIO()
        self._has_warned = False
        self._flushed_at = time.time()
        RecordWriter(self._waiting).write(
            Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString()
        )

    def add(self, summary: Summary, step: int = 0) -> None:
        RecordWriter(self._waiting).write(Event(wall_time=time.time(), step=step, summary=summary).SerializeToString())
        if time.time() - self._flushed_at > FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        self._flushed_at = time.time()
        try:
            _append(self._path, self._waiting.getvalue())
            self._waiting = io.BytesIO()
        except OSError as error:
            if not self._has_warned:
                advice = "The run goes on, and TensorBoard catches up if space is freed before it ends"
                warnings.warn(f"cannot write {self._path} ({error.strerror}). {advice}", RuntimeWarning, stacklevel=2)
            self._has_warned = True


def _append(path: Path, records: bytes) -> None:
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while records:
                records = records[file.write(records) :]
        except BaseException:
            file.truncate(size)  # TensorBoard reads nothing after a torn record
            raise
