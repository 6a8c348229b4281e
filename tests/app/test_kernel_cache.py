"""Kernels where Numba cannot keep them, and the time that compiling them takes."""

import errno
import importlib
import runpy
import shutil
import sys
import threading
import time
from pathlib import Path

import pytest
from numba.core import caching
from processes import on_ranks

from torchfp.kernels import cache

SOURCE = "from torchfp.kernels.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Makes a kernel as a new process would, with its cache under tmp_path."""
    monkeypatch.setattr(cache, "_not_yet_warned", threading.Lock())
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "kernels.py"), run_name=__name__)["twice"]


def refusal(number):
    def refuse(*arguments, **settings):
        raise OSError(number, errno.errorcode[number])

    return refuse


def test_a_kernel_runs_where_no_folder_is_writable(new_kernel, monkeypatch):
    monkeypatch.setattr(caching.tempfile, "TemporaryFile", refusal(errno.EROFS))  # how Numba tries each folder
    twice = new_kernel()
    with pytest.warns(RuntimeWarning, match="NUMBA_CACHE_DIR") as raised:
        assert (twice(2), twice(0.25)) == (4, 0.5)
    assert len(raised) == 1


def test_a_kernel_runs_on_a_full_disk(new_kernel, monkeypatch):
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", refusal(errno.ENOSPC))
    with pytest.warns(RuntimeWarning, match="ENOSPC"):
        assert new_kernel()(2) == 4


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_that_was_cut_short_is_mended(new_kernel, tmp_path, suffix):
    new_kernel()(2)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert new_kernel()(2) == 4
    again = new_kernel()
    assert again(2) == 4 and again.stats.cache_hits


def call_the_copy(folder):
    """In a new process that has torch and Numba already, import the copy of the package in this one's place."""
    for name in [name for name in sys.modules if name.startswith("torchfp")]:
        del sys.modules[name]
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode, caching.config.CACHE_DIR = True, str(folder / "cache")
    caller = importlib.import_module("torchfp.kernels.caller").caller
    value = caller(5)
    assert list((folder / "cache").rglob("caller*.nbi"))
    return value


def test_an_upgrade_compiles_the_callers_of_a_changed_kernel_again(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    kernels = shutil.copytree(Path(cache.__file__).parents[1], tmp_path / "torchfp", ignore=ignored) / "kernels"
    (kernels / "caller.py").write_text(
        "from torchfp.kernels.callee import kernel, twice\n@kernel\ndef caller(x):\n    return twice(x) + 1\n"
    )

    def run(callee):
        (kernels / "callee.py").write_text(callee)
        return on_ranks(0, call_the_copy, tmp_path)[0]

    assert run(SOURCE) == 11
    assert run(SOURCE.replace("2 * x", "3 * x")) == 16


def test_compiling_is_announced_and_is_no_solving_time(command, monkeypatch, new_kernel):
    monkeypatch.setattr(cache._DiskCache, "save_overload", lambda *arguments: time.sleep(0.5))
    Path("mine.py").write_text(
        f"{SOURCE}import torchfp as fp\nconstraints, x0 = fp.Box(0, 1), [0.5]\nfield = lambda x: x * twice(1.0)\n"
    )
    run = command("problem=custom", "problem.path=mine.py", "solver=mescom", "max_iter=2")
    assert run.out.count("compiling kernels") == 1
    assert 0 < run.result["seconds"] < 0.5 <= run.result["kernel_seconds"] < run.result["total_seconds"]
