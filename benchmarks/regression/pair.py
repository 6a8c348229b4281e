"""The earlier and the present version, run side by side."""

import functools
import hashlib
import os

from regression.comparison import Run
from regression.side import BENCHMARKS, Side, ask

PATIENCE = 6  # times the limit of a solve, in seconds of the wall clock without a sign of life
PREPARING = 180  # seconds to import, to make the data or to find a reference
ATTEMPTS = 6  # at runs in which neither side compiles or imports


class Pair:
    def __init__(self, before, now, limit, is_timed):
        self.sides, self.limit = (Side(before), Side(now)), limit
        self._cores = sorted(os.sched_getaffinity(0)) if is_timed and hasattr(os, "sched_getaffinity") else None

    def stop(self):
        """A later call starts new processes."""
        for side in self.sides:
            side.stop()

    def names(self, group):
        """The names of a group's works, and its notes. A side that cannot load the group fails at each of them."""
        answers = ask(self.sides, "names", group, patience=PREPARING)
        for answer in answers:
            if not isinstance(answer, Run):
                return answer
        raise SystemExit(f"neither side can load the group {group}: {answers[-1].detail}")

    def reference(self, name):
        """A work's pickled reference, or None if it fails. That of a commit is kept until a benchmark is edited."""
        version = self.sides[0].version
        path = version.root / "references" / _digest() / name
        if version.is_exported and path.exists():
            return path.read_bytes()
        if isinstance(found := self._reference(self.sides[0], name), Run):
            return None if isinstance(found := self._reference(self.sides[1], name), Run) else found
        if version.is_exported:
            path.parent.mkdir(parents=True, exist_ok=True)
            (unfinished := path.with_name(f"{path.name}.{os.getpid()}")).write_bytes(found)
            unfinished.replace(path)
        return found

    def _reference(self, side, name):
        return ask([side], "reference", name, patience=PREPARING)[0]

    def run(self, name, reference):
        """A `Run` of each side, without compilation or imports in its time unless something failed."""
        for _ in range(ATTEMPTS):
            runs = self._run_once(name, reference)
            if not any(run.is_cold for run in runs) or any(run.is_right is False or run.is_broken for run in runs):
                break
        return runs

    def _run_once(self, name, reference):
        answers = dict(zip(self.sides, ask(self.sides, "prepare", name, patience=PREPARING), strict=True))
        ready = [side for side, answer in answers.items() if not isinstance(answer, Run)]
        # A shared host changes its speed by the second. On one core the sides alternate by the millisecond.
        self._pin(self._cores and [self._cores[os.getpid() % len(self._cores)]])
        answers |= zip(ready, ask(ready, "run", reference, self.limit, patience=PATIENCE * self.limit), strict=True)
        self._pin(self._cores)
        return list(answers.values())

    def _pin(self, cores):
        for side in self.sides if cores else ():
            side.pin(cores)


@functools.cache
def _digest():
    sources = b"".join(path.read_bytes() for path in sorted(BENCHMARKS.rglob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]
