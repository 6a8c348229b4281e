"""Timing one contender on one piece of work, in a process of its own, with every answer checked."""

import contextlib
import ctypes
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Contender:
    name: str
    solve: Callable  # (data, setting) -> answer; all of it is timed
    settings: Iterable = (None,)  # loosest first
    convert: Callable = lambda data: data  # to the contender's own format, not timed


@dataclass
class Work:
    title: str
    instance: Callable  # seed -> data
    truth: Callable  # data -> what `error` needs, proved without trusting any contender
    error: Callable  # (data, truth, answer) -> a number that must be at most `accuracy`
    ours: Contender
    peers: Sequence[Contender] = ()
    target: float | None = None  # the fastest peer's time over ours
    accuracy: float = 1e-6
    seeds: Sequence = (0, 1, 2)
    average: Callable = statistics.median


@dataclass
class Outcome:
    contender: str
    setting: str = ""
    seconds: list = field(default_factory=list)  # by seed
    megabytes: float = 0.0  # the peak beyond the data
    first_call: float = 0.0  # includes loading or compiling kernels
    failure: str = ""


def in_own_process(function, *arguments, limit):
    """The last message that `function(send, *arguments)` sends, or None if it falls silent for `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=function, args=(sender.send, *arguments))
    process.start()
    sender.close()
    message = None
    try:
        while receiver.poll(limit):
            message = receiver.recv()
        return None
    except EOFError:
        return message
    finally:
        process.kill()
        process.join()


def measure(work, contender, truths, still_alive):
    """Time the loosest setting that is accurate on every seed."""
    first_call = None
    for setting in contender.settings:
        outcome = Outcome(contender.name, "" if setting is None else str(setting))
        for seed, truth in zip(work.seeds, truths, strict=True):
            data = work.instance(seed)
            converted, times = contender.convert(data), []
            if first_call is None and contender.name.startswith("torchfp"):
                first_call = _run(contender, converted, setting)[0]
            _release_memory()  # so that the first run cannot hide its memory in what an earlier one freed
            time.sleep(0.2)  # the threads of NumPy's BLAS spin for a while after making the data
            while len(times) < 7 and sum(times) < 1:
                still_alive()
                seconds, megabytes, answer = _run(contender, converted, setting)
                times.append(seconds)
                outcome.megabytes = max(outcome.megabytes, megabytes)
            error = work.error(data, truth, answer)
            if not error <= work.accuracy:
                outcome.failure = f"off by {error:.0e} on {seed}"
                break
            outcome.seconds.append(statistics.median(times))
        if not outcome.failure:
            break
    outcome.first_call = first_call or 0.0
    return outcome


def _run(contender, data, setting):
    return timed_with_memory(lambda: contender.solve(data, setting))


def timed_with_memory(work, clock=time.perf_counter):
    """Its seconds, its peak megabytes beyond those before, and its value. Memory is measured on Linux only."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    before, began = _megabytes("VmRSS"), clock()
    answer = work()
    return clock() - began, _megabytes("VmHWM") - before, answer


def _release_memory():
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def _megabytes(name):
    try:
        return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    except OSError:
        return 0.0
