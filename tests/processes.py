"""Real processes and process groups on loopback, forked from one server that has paid for the imports."""

import contextlib
import functools
import io
import multiprocessing
import multiprocessing.forkserver
import os
import pickle
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from omegaconf import OmegaConf

PATIENCE = 60  # seconds; reaching it means a hang
_load = OmegaConf.load


@functools.cache
def _context():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["preloaded"])
    paths = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
    with mock.patch.dict(os.environ, PYTHONPATH=paths, OMP_NUM_THREADS="1"):
        multiprocessing.forkserver.ensure_running()
    return context


def _work(function, arguments, rank, size, folder, timeout):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if Path("/proc").is_dir() else "lo0"
    try:
        if size:
            store = dist.FileStore(str(folder / "store"), size)
            dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=timeout))
        outcome = function(*arguments)
    except BaseException as error:
        error.add_note(f"rank {rank}: {traceback.format_exc()}")
        outcome = error
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(outcome))


class Group:
    """`size` ranks that call a function; for size 0, one process without a process group."""

    def __init__(self, folder, size, function, arguments, timeout):
        self.folder = folder
        self.processes = [
            _context().Process(target=_work, args=(function, arguments, rank, size, folder, timeout))
            for rank in range(size or 1)
        ]

    def outcome(self, rank=0):
        """What the rank returned or raised."""
        self.processes[rank].join(PATIENCE)
        assert self.processes[rank].exitcode == 0, f"rank {rank} hung or crashed"
        return pickle.loads((self.folder / f"{rank}.pickle").read_bytes())

    def values(self):
        outcomes = [self.outcome(rank) for rank in range(len(self.processes))]
        if errors := [outcome for outcome in outcomes if isinstance(outcome, BaseException)]:
            raise BaseExceptionGroup("ranks failed", errors)
        return outcomes

    def signal(self, number, rank=0):
        os.kill(self.processes[rank].pid, number)


@contextlib.contextmanager
def started(size, function, *arguments, timeout=60):
    with tempfile.TemporaryDirectory() as folder:
        group = Group(Path(folder), size, function, arguments, timeout)
        try:
            for process in group.processes:
                process.start()
            yield group
        finally:
            for process in filter(lambda each: each.pid, group.processes):
                process.kill()
                process.join()


def on_ranks(size, function, *arguments):
    """Each rank's value."""
    with started(size, function, *arguments) as group:
        return group.values()


@contextlib.contextmanager
def counting_bytes():
    """Gives a list with the bytes of each tensor that this rank sends or receives."""
    sizes = []

    def counted(collective):
        def call(*arguments, **options):
            sizes.extend(each.nbytes for each in (*arguments, *options.values()) if isinstance(each, torch.Tensor))
            return collective(*arguments, **options)

        return call

    names = "all_reduce", "reduce", "broadcast", "all_gather", "gather", "send", "recv"
    with mock.patch.multiple(dist, **{name: counted(getattr(dist, name)) for name in names}):
        yield sizes


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return value


@functools.cache
def _parsed(text):
    return pickle.dumps(_load(io.StringIO(text)))


def _load_once(file):
    if isinstance(file, io.TextIOBase):
        with contextlib.suppress(Exception):  # the error must name the file
            return pickle.loads(_parsed(file.read()))
        file.seek(0)
    return _load(file)


@contextlib.contextmanager
def single_composition():
    """Spares the work that Hydra repeats, which is most of a small job.

    It composes each config once more only to look for `hydra.mode` in it. And for each composition it parses the same
    files, and copies its store of schemas, which it only reads.
    """
    with (
        mock.patch("hydra._internal.hydra.Hydra.get_mode", lambda *arguments, **options: None),
        mock.patch("hydra.core.config_store.ConfigStore.__deepcopy__", lambda store, memo: store, create=True),
        mock.patch.object(OmegaConf, "load", _load_once),
    ):
        yield
