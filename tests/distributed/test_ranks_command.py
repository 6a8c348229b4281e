"""The command on several ranks."""

import contextlib
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from plain import dense_instance
from processes import PATIENCE, on_ranks, single_composition, started, wait_for

import torchfp as fp
from torchfp.app.cli import main

JOBS = [
    ["problem=projection", "problem.rows=3001", "problem.columns=20"],
    ["problem=min_norm", "problem.rows=301", "problem.columns=20", "problem.planted=true"],
    ["problem=affine_equilibrium", "problem.rows=51", "problem.columns=20", "problem.planted=true"],
    ["problem=isotonic", "problem.size=30"],
    ["problem=tomography", "problem.size=6", "problem.views=3", "problem.noise=0.1", "problem.form=slabs"],
    ["problem=traffic", "problem.origins=3", "problem.links=7"],
    ["problem=river_basin"],
    ["problem=mnist_svm", "problem.size=200", "problem.folds=2"],
    ["problem=file", "problem.path=../arrays"],
    ["problem=svm", "problem.path=../classes.csv", "problem.folds=2"],
]


def command(folder, *arguments):
    """The exit status, and all that was printed."""
    with contextlib.chdir(folder), single_composition(), io.StringIO() as text:
        with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
            code = main([*arguments, "plots=false", "tol=1e-8"])
        return code, text.getvalue()


def run_each_job(folder):
    os.environ["TORCHFP_DATA"] = str(folder / "no data")
    return [command(folder, *job, f"hydra.run.dir={position}") for position, job in enumerate(JOBS)]


def test_built_in_problems_give_the_answer_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHFP_DATA", "")
    one, two = tmp_path / "one", tmp_path / "two"
    one.mkdir(), two.mkdir()
    (tmp_path / "arrays").mkdir()
    A, b, point = dense_instance(501, 10)
    for name, array in {"P": np.eye(10), "q": -point, "A": A, "u": b}.items():
        np.save(tmp_path / "arrays" / name, array)
    np.savetxt(
        tmp_path / "classes.csv",
        np.c_[A[:61], A[:61, :3].argmax(1)],
        delimiter=",",
        header=",".join([*"abcdefghij", "label"]),
        comments="",
    )
    with started(2, run_each_job, two) as ranks:
        run_each_job(one)
        first, second = ranks.values()
    assert second == [(0, "")] * len(JOBS)
    for position, (job, (code, text)) in enumerate(zip(JOBS, first, strict=True)):
        folders = one / str(position), two / str(position)
        expected, found = (json.loads((folder / "result.json").read_text()) for folder in folders)
        assert (code, found["status"]) == (0, "solved"), text
        assert ("rank 0 solves it alone" in text) == (job == ["problem=river_basin"])
        assert found["metrics"] == pytest.approx(expected["metrics"], abs=1e-6)
        assert np.allclose(*(np.load(folder / "solution.npy") for folder in folders), rtol=0, atol=1e-6)


def run_and_fail(folder):
    faulty = ["-m", "problem=custom", "problem.path=mine.py", "problem.args.bad=1,5", "hydra.sweep.dir=sweep"]
    return command(folder, *JOBS[0]), command(folder, *faulty)


def test_ranks_share_a_folder_and_their_errors(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torchfp as fp\n"
        "def problem(bad):\n"
        "    bound = float('nan') if fp.distributed.rank() == bad else 1.0\n"
        "    return fp.NearestPoint([3.0], fp.Sharded(fp.HalfSpaces([[1.0]], [bound])))\n"
    )
    (_, (first_code, first_text)), (_, (second_code, second_text)) = on_ranks(2, run_and_fail, tmp_path)
    (folder,) = (tmp_path / "runs").iterdir()
    assert (folder / "result.json").exists() and len(list(folder.rglob("events.out.*"))) == 1
    assert first_code == second_code == 2 and "error" not in first_text
    assert "mine.py, line 4" in second_text and "b[0] is nan" in second_text
    assert np.load(tmp_path / "sweep/1/solution.npy") == pytest.approx([1])


SLOW_PROBLEM = """
import os, pathlib, time
import numpy as np, torch, torchfp as fp

A, b, point = np.load("data.npz").values()
own, target = fp.distributed.share(len(b)), torch.from_numpy(point)
constraints = fp.Sharded(fp.HalfSpaces(A[own], b[own]))
is_first_attempt = os.environ["TORCHELASTIC_RESTART_COUNT"] == "0"
pathlib.Path(f"pid{fp.distributed.rank()}").write_text(str(os.getpid()))

def field(x):
    time.sleep(0.05 * is_first_attempt)
    return x - target
"""


def loopback_only():
    """torchrun's store listens on every interface, so it gets a network of its own where that is allowed."""
    prefix = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    with contextlib.suppress(OSError):
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    return []


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_torchrun_restarts_a_killed_job_from_its_checkpoint(tmp_path):
    A, b, point = dense_instance(400, 20)
    np.savez(tmp_path / "data.npz", A, b, point)
    (tmp_path / "slow.py").write_text(SLOW_PROBLEM)
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--max-restarts=1"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    job = ["solver=mescom", "problem=custom", "problem.path=slow.py", "max_iter=60", "checkpoint_every=0"]
    with subprocess.Popen(
        [*loopback_only(), *launcher, Path(__file__).parents[2] / "scripts/run.py", *job, "plots=false"],
        cwd=tmp_path,
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as torchrun:
        try:
            wait_for(lambda: any(tmp_path.glob("runs/*/checkpoints/run.pt")) or torchrun.poll() is not None)
            os.kill(int((tmp_path / "pid1").read_text()), signal.SIGKILL)
            text, _ = torchrun.communicate(timeout=2 * PATIENCE)
        finally:
            torchrun.terminate()
    assert torchrun.returncode == 0 and "resuming checkpoints/run.pt" in text, text
    (folder,) = (tmp_path / "runs").iterdir()
    strings = fp.StringAveraging([[fp.HalfSpaces(A[part], b[part])] for part in (slice(200), slice(200, None))])
    expected = fp.solve(fp.NearestPoint(point, strings), torch.zeros(20), solver=fp.MESCoM(), max_iter=60)
    assert np.allclose(np.load(folder / "solution.npy"), expected.x, rtol=0, atol=1e-10)
