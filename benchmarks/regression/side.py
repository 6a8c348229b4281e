"""One version of torchfp in a process of its own, which is started anew after a crash or a hang."""

import contextlib
import functools
import hashlib
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

from filelock import FileLock

from regression.comparison import Run

BENCHMARKS = Path(__file__).resolve().parents[1]
THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")
PATIENCE = 6  # times the limit of a solve, in seconds of the wall clock without a sign of life
STARTING = 300  # seconds


class Side:
    def __init__(self, version, limit):
        self.version, self.limit, self._process = version, limit, None

    def start(self):
        if self._process is not None:
            return
        root = self.version.root
        environment = os.environ | {f"{name}_NUM_THREADS": "1" for name in THREADS}
        environment |= {"PYTHONPATH": f"{root}{os.pathsep}{BENCHMARKS}", "PYTHONHASHSEED": "0", "TORCHFP_OFFLINE": "1"}
        if self.version.is_exported:
            environment["NUMBA_CACHE_DIR"] = str(root / "numba")
        self._connection, theirs = multiprocessing.Pipe()
        with theirs:
            # -P keeps the current folder, which may hold another torchfp, out of the path.
            command = [sys.executable, "-P", "-m", "regression.worker", str(theirs.fileno()), str(root)]
            self._process = subprocess.Popen(command, env=environment, pass_fds=[theirs.fileno()])
        self._is_ready = False

    def stop(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._connection.close()
            self._process = None

    def names(self, group):
        """The names of a group's works and what it printed, or a `Run` that says why there are none."""
        return self._ask("names", group, patience=STARTING)

    def reference(self, name):
        """A work's pickled reference, or None if it fails. That of a commit is kept until a benchmark is edited."""
        path = self.version.root / "references" / _digest() / name
        if self.version.is_exported and path.exists():
            return path.read_bytes()
        found = self._ask("reference", name, patience=STARTING)
        if isinstance(found, Run):
            return None
        if self.version.is_exported:
            path.parent.mkdir(parents=True, exist_ok=True)
            (unfinished := path.with_name(f"{path.name}.{os.getpid()}")).write_bytes(found)
            unfinished.replace(path)
        return found

    def run(self, name, reference):
        return self._ask("run", name, reference, self.limit, patience=PATIENCE * self.limit)

    def _ask(self, *request, patience):
        self.start()
        if not self._is_ready:
            if isinstance(failure := self._receive(STARTING), Run):
                raise SystemExit(f"{self.version.label} does not start: {failure.detail}")
            self._is_ready = True
        # Numba's cache is not safe for two writers, and runs from several worktrees share a commit's.
        with FileLock(self.version.root / "lock") if self.version.is_exported else contextlib.nullcontext():
            with contextlib.suppress(ConnectionError):  # the answer will tell
                self._connection.send(request)
            return self._receive(patience)

    def _receive(self, patience):
        try:
            while self._connection.poll(patience):
                if (message := self._connection.recv()) is not None:  # None is a sign of life
                    return message
            failure = Run("hung", detail=f"no answer in {patience:g} s")
        except (EOFError, ConnectionError):
            failure = Run("crashed", detail=f"exit status {self._process.wait()}")
        self.stop()
        return failure


@functools.cache
def _digest():
    sources = b"".join(path.read_bytes() for path in sorted(BENCHMARKS.rglob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]
