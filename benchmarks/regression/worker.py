"""The process that runs works with one version of torchfp: `python -m regression.worker SOCKET ROOT LOCK`."""

import contextlib
import faulthandler
import functools
import gc
import importlib
import io
import pickle
import signal
import sys
import time
import traceback
import warnings
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock, Timeout
from numba.core import event

from regression.comparison import Run


class Compilations(event.Listener):
    """Counts the times that Numba compiles a kernel or loads one from disk, and holds a lock meanwhile."""

    def __init__(self, lock, still_alive):
        self.count, self.lock, self.still_alive = 0, FileLock(lock), still_alive

    def on_start(self, _):
        self.count += 1
        while True:
            self.still_alive()
            with contextlib.suppress(Timeout):
                return self.lock.acquire(timeout=1)

    def on_end(self, _):
        self.lock.release()


class Worker:
    def __init__(self, compilations):
        self.compilations = compilations
        event.register("numba:compiler_lock", compilations)

    def names(self, group):
        with contextlib.redirect_stdout(io.StringIO()) as notes:
            return [f"{group}/{name}" for name in _works(group)], notes.getvalue()

    def reference(self, name):
        work = _work(name)
        return pickle.dumps(work.reference(_instance(work)))

    def prepare(self, name):
        self.work = _work(name)
        self.data = _instance(self.work)
        return "ready"

    def run(self, reference, limit):
        loaded, began = self._loaded(), time.process_time()
        result = self.work.solve(self.data, limit)
        seconds, is_cold = time.process_time() - began, self._loaded() != loaded
        if is_cold:
            gc.collect()
            gc.freeze()  # or every collection would walk through what was loaded
        if reference is None:
            raise RuntimeError("the reference failed on both sides")
        return replace(_judged(self.work, self.data, pickle.loads(reference), result, seconds), is_cold=is_cold)

    def _loaded(self):
        return len(sys.modules), self.compilations.count


@functools.cache
def _works(group):
    works = importlib.import_module(f"regression.groups.{group}").works()
    gc.freeze()
    return works


def _work(name):
    group, _, own = name.partition("/")
    return _works(group)[own]


def _instance(work):
    torch.set_default_dtype(torch.float32)  # a work may have changed it
    torch.manual_seed(0)
    data = work.instance()
    gc.collect()
    return data


def _judged(work, data, reference, result, seconds):
    status = str(result.status)
    if status == "solved":
        fault = work.fault(data, reference, result)
    elif status == "infeasible":
        fault = "the problem is feasible" if work.is_feasible(data, reference) else ""
    else:
        return Run(status, seconds, detail=result.message)
    return Run(status, seconds, not fault, fault)


def _raised(error):
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{'/'.join(Path(place.filename).parts[-2:])}:{place.lineno}"
    return Run("raised", detail=f"{type(error).__name__} at {where}: {' '.join(str(error).split()):.300}")


def main(connection, root, lock):
    faulthandler.enable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process
    warnings.simplefilter("ignore")
    np.seterr(all="ignore")
    torch.set_num_threads(1)
    # Time limits and the solvers' timed choices must not depend on the load of the machine.
    time.perf_counter = time.process_time
    imported = Path(importlib.import_module("torchfp").__file__).resolve().parent
    if imported != (root / "torchfp").resolve():
        raise SystemExit(f"imported {imported} in place of {root / 'torchfp'}")
    worker = Worker(Compilations(lock, lambda: connection.send(None)))
    connection.send(None)
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            method, *arguments = connection.recv()
            try:
                answer = getattr(worker, method)(*arguments)
            except Exception as error:
                answer = _raised(error)
            connection.send(answer)


if __name__ == "__main__":
    main(Connection(int(sys.argv[1])), Path(sys.argv[2]), sys.argv[3])
