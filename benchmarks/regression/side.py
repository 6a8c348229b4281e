"""One version of torchfp in a process of its own, which is started anew after a crash or a hang."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

from regression.comparison import Run

BENCHMARKS = Path(__file__).resolve().parents[1]
THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")
POLL = 0.05  # seconds


class Side:
    def __init__(self, version):
        self.version, self._process = version, None

    def start(self):
        root = self.version.root
        environment = os.environ | {f"{name}_NUM_THREADS": "1" for name in THREADS}
        environment |= {"PYTHONPATH": f"{root}{os.pathsep}{BENCHMARKS}", "PYTHONHASHSEED": "0", "TORCHFP_OFFLINE": "1"}
        if self.version.is_exported:
            environment["NUMBA_CACHE_DIR"] = str(root / "numba")
        self._connection, theirs = multiprocessing.Pipe()
        with theirs:
            # -P keeps the current folder, which may hold another torchfp, out of the path.
            command = [sys.executable, "-P", "-m", "regression.worker", theirs.fileno(), root, self.version.lock]
            self._process = subprocess.Popen(list(map(str, command)), env=environment, pass_fds=[theirs.fileno()])
        self._is_ready = False

    def stop(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._connection.close()
            self._process = None

    def pin(self, cores):
        if self._process is not None:
            with contextlib.suppress(ProcessLookupError):  # the next answer will tell
                os.sched_setaffinity(self._process.pid, cores)

    def send(self, request):
        if self._process is None:
            self.start()
        self._heard_at = time.monotonic()
        with contextlib.suppress(ConnectionError):  # the answer will tell
            self._connection.send(request)

    def poll(self, patience):
        """The answer, None if there is none yet, or a `Run` that tells of a crash or of so many silent seconds."""
        try:
            while self._connection.poll(POLL):
                message, self._heard_at, self._is_ready = self._connection.recv(), time.monotonic(), True
                if message is not None:  # None is a sign of life
                    return message
            if time.monotonic() < self._heard_at + patience:
                return None
            failure = Run("hung", detail=f"no answer in {patience:g} s")
        except (EOFError, ConnectionError):
            failure = Run("crashed", detail=f"exit status {self._process.wait()}")
        self.stop()
        if not self._is_ready:
            raise SystemExit(f"{self.version.label} does not start: {failure.detail}")
        return failure


def ask(sides, *request, patience):
    """Each side's answer to one call of its `Worker`. The sides work at the same time."""
    answers = dict.fromkeys(sides)
    for side in sides:
        side.send(request)
    while waiting := [side for side, answer in answers.items() if answer is None]:
        answers |= {side: side.poll(patience) for side in waiting}
    return list(answers.values())
