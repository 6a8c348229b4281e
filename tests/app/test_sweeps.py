"""Sweeps: their table, their exit status, and Hydra's launchers and sweepers."""

import csv
import json
import math
import re
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from torchfp.app.sweep import JobReport, sweep_value
from torchfp.app.sweep_summary import publish_sweep

SMALL = ("solver=mescom", "problem=projection", "problem.rows=60", "problem.columns=8", "max_iter=20")
SWEEP = ("--multirun", "hydra.sweep.dir=sweep")
OPTUNA = ("hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1")


def table():
    with open("sweep/sweep.csv", newline="") as file:
        return list(csv.DictReader(file))


def result(job):
    return json.loads(Path(f"sweep/{job}/result.json").read_text())


def test_a_sweep_ends_with_a_table(command):
    run = command(*SWEEP, *SMALL, "solver.mu=1.0,-1,1.9")
    rows = table()
    assert [(row["solver.mu"], row["status"]) for row in rows] == [
        ("1.0", "max_iter"),
        ("-1", "failed"),
        ("1.9", "max_iter"),
    ]
    assert float(rows[2]["objective"]) == result(2)["objective"] and "problem.rows" not in rows[0]
    assert re.search(r"job +solver\.mu +status .*\n.*\n +1 +-1 +failed\n.*\n\nsweep folder  sweep\n$", run.out)
    assert "error: job 1: solver.mu" in run.err


def test_a_swept_text_stays_text(tmp_path):
    reports = [JobReport("", number, [f"+note={text}"], None) for number, text in enumerate(["007", "1e3", "7"])]
    publish_sweep(reports, tmp_path)
    with open(tmp_path / "sweep.csv", newline="") as file:
        assert [row[1] for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)] == ["note", "'007", "'1e3", 7]


def test_failures_in_joblibs_workers_reach_the_exit_status(command):
    # These jobs fail before they import torch, which would take each worker seconds.
    run = command(*SWEEP, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "resume=absent,gone")
    assert run.code == 2 and [row["status"] for row in table()] == ["failed"] * 2


@pytest.mark.parametrize(("direction", "best_of"), [("minimize", min), ("maximize", max)])
def test_optuna_finds_the_best_job_and_gets_past_a_failed_one(command, direction, best_of):
    keys = (f"hydra.sweeper.direction={direction}", "sweep_metric=distance", "solver.mu=choice(0.1,-1,1.9)")
    run = command(*SWEEP, *OPTUNA, *SMALL, *keys)
    distances = [float(row["distance"]) for row in table() if row["status"] != "failed"]
    assert run.code == 2 and len(set(distances)) == 2
    assert OmegaConf.load("sweep/optimization_results.yaml").best_value == best_of(distances)


def test_a_metric_that_the_result_lacks_is_named(command):
    run = command(*SWEEP, *OPTUNA, *SMALL, "sweep_metric=distanse", "seed=choice(1)")
    assert run.code == 2 and "no distanse; did you mean distance?" in run.err and result(0)["iterations"] == 20


@pytest.mark.parametrize("status", ["diverged", "infeasible"])
def test_a_job_without_an_answer_is_never_the_best(status):
    assert sweep_value(JobReport("", 0, [], None, status, {"objective": -1e300}), "objective", math.inf) == math.inf
