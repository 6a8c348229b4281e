"""The papers' experiments, at the sizes that a test can afford."""

import csv
import json

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::torchfp.HypothesisWarning")


@pytest.fixture
def table(torchfp_command):
    def rows(name, *options):
        code, folder, errors = torchfp_command("reproduce", name, *options)
        assert code == 0, errors
        with (folder / f"{name}.csv").open() as file:
            return list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))

    return rows


@pytest.fixture
def single_run(torchfp_command):
    def result(keys):
        code, folder, errors = torchfp_command(*keys.split(), "plots=false")
        assert code == 0, errors
        return json.loads((folder / "result.json").read_text()) | {"x": np.load(folder / "solution.npy")}

    return result


def test_escom_needs_the_fewest_iterations(table):
    rows = table("2021-table-3", "--repeats=1")
    counts = {name: [row["iterations"] for row in rows if row["method"] == name] for name in ("ESCoM", "HCGM", "HTCGM")}
    assert len(counts["ESCoM"]) >= 5 and (counts["ESCoM"] < np.minimum(counts["HCGM"], counts["HTCGM"])).all()


@pytest.mark.parametrize(("step", "alpha", "count"), [(0.5, 0.2, 1674), (0.5, 0.3, 2443), (0.9, 0.2, 2928)])
def test_the_2022_cells_with_long_steps(single_run, step, alpha, count):
    keys = f"problem.operators=subgradient problem.start=ones solver.step.scale={step} solver.alpha.scale={alpha}"
    assert single_run(f"experiment=secm_2022 {keys}")["iterations"] == pytest.approx(count, rel=0.03)


def test_the_2022_cells_with_short_steps_need_a_start_of_length_1(single_run):
    found = single_run("experiment=secm_2022 problem.operators=subgradient problem.columns=500 problem.start=unit")
    assert found["iterations"] == pytest.approx(2009, rel=0.03)


def test_example_4_2_takes_the_known_steps(table):
    assert [row["iterations"] for row in table("2020-table-2")] == [11, 20, 8, 17]


@pytest.mark.parametrize(("planted", "limit"), [(False, 28 / 29), (True, 1)])
def test_example_4_1_is_not_called_solved(single_run, planted, limit):
    result = single_run(f"experiment=inertial_seg_2020 problem.planted={planted} max_iter=1000")
    assert result["status"] == "max_iter" and result["x"].item() == pytest.approx(limit, abs=1e-3)
    assert (result["violation"] > 0.02) != planted


def test_the_2024_protocol_scores_each_solver(table, torchfp_command):
    rows = table("2024-table-1", "--max-iter=3")
    assert [row["printed_accuracy"] for row in rows[::29]] == [0.9325, 0.9323]
    assert all(0.75 < row["accuracy"] < 1 for row in rows) and "FALLBACK" in torchfp_command.output


def test_the_command_writes_a_table_and_a_plot_for_each_experiment(torchfp_command):
    names = ["2020-figure-2", "2021-figure-4", "2022-table-3", "2024-figure-1"]
    code, folder, errors = torchfp_command("reproduce", *names, "--max-iter=30", "--repeats=1")
    assert code == 0, errors
    assert sorted(path.name for path in folder.iterdir()) == [f"{n}.{e}" for n in names for e in ("csv", "png")]
    assert '"printed"' in (folder / "2022-table-3.csv").read_text()
