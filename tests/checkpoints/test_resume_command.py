"""`resume=FOLDER`."""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from processes import started, wait_for

from torchfp.app.cli import main

JOB = ["solver=mescom", "solver.mu=1.5", "problem=projection", "problem.rows=500", "problem.columns=20"]
FOLDS = ["solver=mescom", "problem=svm", "problem.path=data.svm", "problem.folds=3", "max_iter=60"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch, single_composition):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    return main([*arguments, "plots=false"])


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


def same_solution(one, other):
    return np.allclose(*(np.load(f"{folder}/solution.npy") for folder in (one, other)), rtol=0, atol=1e-12)


def test_a_run_goes_further_with_its_own_config():
    run(*JOB, "max_iter=40", "hydra.run.dir=unbroken")
    run(*JOB, "max_iter=10", "hydra.run.dir=short")
    assert run("resume=short", "max_iter=40", "hydra.run.dir=copy") == 0
    assert same_solution("copy", "unbroken") and result("short")["iterations"] == 10
    assert run(*JOB, "resume=short", "max_iter=40") == run("resume=short") == 0
    assert same_solution("short", "unbroken") and result("short")["iterations"] == 40
    assert not list(Path("runs").iterdir())
    assert run(*JOB, "seed=1", "max_iter=3", "checkpoint_every=null", "hydra.run.dir=short") == 0
    assert result("short")["iterations"] == 3 and not list(Path("short").rglob("*.pt"))


def run_in(folder, *arguments):
    os.chdir(folder)
    return run(*arguments)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=lambda each: each.name)
def test_folds_go_on_after_a_signal(number, tmp_path, capsys):
    rows = np.random.default_rng(0).normal(size=(60, 2))
    Path("data.svm").write_text("".join(f"{int(u + v**3 > 0)} 1:{u} 2:{v}\n" for u, v in rows))
    with started(0, run_in, tmp_path, *FOLDS, "checkpoint_every=0", "hydra.run.dir=cut") as job:
        wait_for(Path("cut/checkpoints/fold_02.pt").exists)
        job.signal(number)
        if number == signal.SIGTERM:
            assert job.outcome() == 130 and result("cut")["status"] == "interrupted"
    assert run(*FOLDS, "hydra.run.dir=cut") == 2 and "holds an unfinished run" in capsys.readouterr().err
    assert run("resume=cut", "checkpoint_every=60") == run(*FOLDS, "hydra.run.dir=unbroken") == 0
    assert capsys.readouterr().out.count("resuming") == 2 and same_solution("cut", "unbroken")
    assert result("cut")["metrics"] == pytest.approx(result("unbroken")["metrics"])


def test_what_does_not_fit_is_refused_and_left_alone(capsys):
    def refused(message, *arguments):
        files = [Path("first/config.yaml"), Path("first/result.json"), checkpoint]
        before = [file.read_bytes() for file in files]
        assert run(*arguments) == 2 and before == [file.read_bytes() for file in files]
        error = capsys.readouterr().err
        assert message in error and error.count("\n") == 1

    checkpoint = Path("first/checkpoints/run.pt")
    run(*JOB, "max_iter=5", "hydra.run.dir=first")
    run(*JOB, "max_iter=5", "seed=1", "hydra.run.dir=second")
    refused("absent is not a folder", "resume=absent")
    refused("problem.rows is 500 there, but 600 here", "resume=first", "problem.rows=600")
    refused("solver is torchfp.MESCoM there", "resume=first", "solver=escom")
    refused("seed is 0 there", "resume=first", "seed=1")
    refused("checkpoint_every must be at least 0", "resume=first", "checkpoint_every=-1")
    shutil.copy("second/checkpoints/run.pt", checkpoint)
    refused("run.pt is the checkpoint of another problem", "resume=first", "max_iter=9")
    checkpoint.write_bytes(checkpoint.read_bytes()[:-100])
    refused("run.pt is damaged", "resume=first", "max_iter=9")
