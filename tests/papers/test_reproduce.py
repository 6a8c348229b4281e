"""The papers' experiments, at the sizes that a test can afford."""

import pytest

from torchfp.app.reproduce import escom_2021, inertial_2020, mescom_2024, secm_2022
from torchfp.app.reproduce.base import Scale, printed
from torchfp.experiments.affine_equilibrium import RandomEquilibrium
from torchfp.experiments.common_solution import CommonSolutionExample
from torchfp.experiments.min_norm import MinNorm
from torchfp.experiments.mnist_svm import MnistSvm

pytestmark = pytest.mark.filterwarnings("ignore::torchfp.HypothesisWarning")


def test_escom_needs_the_fewest_iterations():
    for line in printed("2021-table-3")[:5]:
        efforts = escom_2021.race(Scale(), MinNorm(line["m"], line["n"]), list(escom_2021.methods().values()))
        escom, *others = (effort["iterations"] for effort in efforts)
        assert all(escom < other for other in others)


@pytest.mark.parametrize(("step", "alpha", "count"), [(0.5, 0.2, 1674), (0.5, 0.3, 2443), (0.9, 0.2, 2928)])
def test_the_2022_cells_with_long_steps(step, alpha, count):
    found = secm_2022.cell(Scale(), RandomEquilibrium(operators="subgradient"), {"lambda": step, "alpha": alpha})
    assert found["iterations"] == pytest.approx(count, rel=0.03)


def test_the_2022_cells_with_short_steps_need_a_start_of_length_1():
    found = secm_2022.cell(Scale(), RandomEquilibrium(100, 500, "subgradient", "unit"), {})
    assert found["iterations"] == pytest.approx(2009, rel=0.03)


def test_example_4_2_takes_the_known_steps():
    assert [row["iterations"] for row in inertial_2020.example_2(Scale()).rows] == [11, 20, 8, 17]


@pytest.mark.parametrize(("planted", "limit"), [(False, 28 / 29), (True, 1)])
def test_example_4_1_is_not_called_solved(planted, limit):
    instance = next(Scale().instances(CommonSolutionExample(1, planted)))
    result = Scale().solve(instance, inertial_2020.FIRST, 1000)
    assert result.status == "max_iter" and result.x.item() == pytest.approx(limit, abs=1e-3)
    assert (result.violation > 0.02) != planted


def test_the_2024_protocol_scores_each_solver(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHFP_DATA", str(tmp_path))
    monkeypatch.setattr(mescom_2024, "MnistSvm", lambda: MnistSvm(size=1000, folds=2))
    monkeypatch.setattr(mescom_2024, "printed", lambda name: printed(name)[::29])
    found = mescom_2024.table_1(Scale())
    assert [row["printed_accuracy"] for row in found.rows] == [0.9325, 0.9323]
    assert all(0.75 < row["accuracy"] < 1 for row in found.rows) and "FALLBACK" in found.note


def test_the_command_writes_a_table_and_a_plot_for_each_experiment(torchfp_command):
    names = ["2020-figure-2", "2021-figure-4", "2022-table-3", "2024-figure-1"]
    code, folder, errors = torchfp_command("reproduce", *names, "--max-iter=30", "--repeats=1")
    assert code == 0, errors
    assert sorted(path.name for path in folder.iterdir()) == [f"{n}.{e}" for n in names for e in ("csv", "png")]
    assert '"printed"' in (folder / "2022-table-3.csv").read_text()
