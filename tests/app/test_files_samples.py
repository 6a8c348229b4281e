"""Public files through the command, against their published outcomes."""

import csv

import numpy as np
import pytest
from published import MPS_OPTIMA

SVM_OPTIMA = {"heart_scale": 60.75144114, "a1a": 322.28810871, "w8a": 3959.38286547, "mushrooms": 7.05428508}


@pytest.fixture
def solve(command, outside_data):
    return lambda problem, name, *more: command(f"problem={problem}", f"problem.path='{outside_data / name}'", *more)


@pytest.mark.parametrize("name", MPS_OPTIMA)
def test_mps_optimum(solve, name):
    result = solve("file", f"mps/{name}").result
    assert result["status"] == "solved"
    assert result["objective"] == pytest.approx(MPS_OPTIMA[name], rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(("name", "status"), [("galenet", "infeasible"), ("gas11", "diverged")])
def test_mps_without_a_solution(solve, name, status):
    assert solve("file", f"mps/highs_{name}.mps").result["status"] == status


@pytest.mark.parametrize(
    ("name", "cause"), [("highs_semi-continuous.mps", "semi-continuous"), ("qpsreader_milp.mps", "integer")]
)
def test_mps_refusal_names_the_cause(solve, name, cause):
    run = solve("file", f"mps/{name}")
    assert (run.code, run.folders, run.err.count("\n")) == (2, [], 1)
    assert cause in run.err.partition(name)[2]


@pytest.mark.parametrize("name", ["highs_silly-names.mps", "qpsreader_rim_obj.qps"])
def test_every_column_is_read(solve, outside_data, name):
    text = (outside_data / "mps" / name).read_text()
    records = text.partition("\nCOLUMNS\n")[2].partition("\nRHS\n")[0].splitlines()
    columns = list(dict.fromkeys(line.split()[0] for line in records if line.strip()))
    with (solve("file", f"mps/{name}").folder / "solution.csv").open() as file:
        assert [row["name"] for row in csv.DictReader(file)] == columns


@pytest.mark.parametrize("name", ["HS35", "DUALC1", "QPCBLEND"])
def test_qp_optimum(solve, outside_data, name):
    with (outside_data / "qp" / "optima.csv").open() as file:
        (optimum,) = (float(row["optimum"]) for row in csv.DictReader(file) if row["name"] == name)
    result = solve("file", f"qp/{name}.qps.gz", "tol=1e-8").result
    assert result["status"] == "solved"
    assert result["objective"] == pytest.approx(optimum, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", SVM_OPTIMA)
def test_svm_optimum(solve, name):
    result = solve("svm", f"svmlight/{name}").result
    assert result["status"] == "solved"
    assert result["objective"] == pytest.approx(SVM_OPTIMA[name], rel=1e-6)


def test_wide_sparse_text(solve):
    run = solve("svm", "svmlight/news20.bz2", "problem.positive=1")
    data = run.result["data"]
    assert run.result["status"] == "solved"
    assert (data["samples"], data["features"], data["classes"]) == (15935, 62061, 20)
    assert run.solution.shape == (62061,)
    assert np.count_nonzero(run.solution) > 1000
