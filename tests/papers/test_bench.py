"""The methods and problems as choices of the command, `compare`, `reference`, and docs/extending.md."""

import csv
import json
import pkgutil
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from formulas import METHODS
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfp as fp
from torchfp.experiments.affine_equilibrium import RandomEquilibrium
from torchfp.experiments.base import Setup
from torchfp.experiments.min_norm import MinNorm

DOCS = Path(__file__).parents[2] / "docs"
SMALL = ("problem=min_norm", "problem.rows=40", "problem.columns=8", "problem.planted=true", "plots=false")


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def result_of(folder):
    return json.loads((folder / "result.json").read_text())


def test_every_method_is_a_choice_with_its_class_defaults_and_is_in_the_table():
    table, found = (DOCS / "methods.md").read_text(), set()
    for path in (DOCS.parent / "conf" / "solver").glob("*.yaml"):
        config = OmegaConf.create({"seed": 0, "solver": OmegaConf.load(path)})
        settings = OmegaConf.to_container(config.solver, resolve=True)
        if (kind := pkgutil.resolve_name(settings.pop("_target_"))) in METHODS:
            found.add(kind)
            schedules = {key: fp.PowerDecay(**value) for key, value in settings.items() if isinstance(value, dict)}
            assert kind(**settings | schedules) == kind()
            assert f"| `{path.stem}`, `{kind.__name__}` |" in table
    assert found == set(METHODS)


@pytest.mark.parametrize("experiment", [MinNorm(60, 12, planted=True), RandomEquilibrium(20, 12, planted=True)])
def test_a_planted_solution_is_the_solution_and_needs_the_constraints(experiment):
    case = experiment.load(Setup()).load_case(0)
    problem = case.build()
    result = fp.solve(problem, tol=1e-10)
    assert case.measure(problem, result.x)["distance_to_solution"] < 1e-7
    assert result.x.norm() > 0.5 and problem.field(result.x).norm() > 0.5


@pytest.mark.parametrize(
    ("arguments", "status", "iterations"),
    [
        ("experiment=escom_2021", "stopped", range(15, 40)),
        ("experiment=secm_2022", "stopped", range(350, 420)),
        ("experiment=mescom_2024", "stopped", range(5, 200)),
        ("experiment=inertial_tseng_2020", "stopped", [20]),
        ("experiment=inertial_seg_2020 max_iter=50", "max_iter", [50]),
        ("problem=min_norm problem.feasibility=true solver=eccm solver.order=strings", "solved", range(2, 200)),
        ("problem=river_basin solver=tseng solver.step=5 solver.stop.step=0.1", "stopped", range(2, 200)),
    ],
)
def test_single_runs(torchfp_command, arguments, status, iterations):
    code, folder, errors = torchfp_command(*arguments.split(), "plots=false")
    assert code == 0, errors
    assert result_of(folder)["status"] == status and result_of(folder)["iterations"] in iterations


def test_a_saved_config_runs_again(torchfp_command):
    _, first, _ = torchfp_command("experiment=secm_2022", "problem.columns=9", "plots=false")
    code, second, errors = torchfp_command("--config-path", str(first), "hydra.run.dir=runs/again")
    assert code == 0, errors
    np.testing.assert_array_equal(np.load(first / "solution.npy"), np.load(second / "solution.npy"))


def test_reference_logs_the_true_error(torchfp_command):
    _, folder, _ = torchfp_command(*SMALL, "solver=mescom", "max_iter=20", "reference=true", "log_every=1")
    curves, metrics = EventAccumulator(str(folder)).Reload(), result_of(folder)["metrics"]
    size = max(1, fp.solve(MinNorm(40, 8, planted=True).load(Setup()).load_case(0).build()).x.norm().item())
    assert metrics["true_error"] * size == pytest.approx(metrics["distance_to_solution"], abs=1e-7)
    errors, distances = ([e.value for e in curves.Scalars(tag)] for tag in ("true_error", "distance_to_solution"))
    assert len(errors) == 20 and np.allclose(np.array(errors) * size, distances, atol=1e-5)


def test_compare_measures_what_a_single_run_does(torchfp_command):
    code, folder, errors = torchfp_command("compare", *SMALL, "max_iter=70", "solvers=[secm,'hsdm mu=0.5']")
    assert code == 0, errors
    case = MinNorm(40, 8, planted=True).load(Setup()).load_case(0)
    solution = fp.solve(case.build(), tol=1e-10).x
    curves = rows_of(folder / "curves.csv")
    for row, solver in zip(rows_of(folder / "comparison.csv"), (fp.SECM(), fp.HSDM(0.5)), strict=True):
        x = fp.solve(case.build(), case.x0, solver=solver, max_iter=70).x
        assert float(row["true_error"]) == pytest.approx((x - solution).norm() / max(1, solution.norm()))
        own = [point for point in curves if point["solver"] == row["solver"]]
        assert (own[0]["iteration"], own[-1]["iteration"]) == ("1", "70")
        assert np.all(np.diff([float(point["seconds"]) for point in own]) > 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", *SMALL, "solvers=[mescon]"], "did you mean mescom"),
        (["compare", *SMALL, "solvers=['mescom nu=1']"], "there is no key solver.nu"),
        (["compare", *SMALL, "solvers=[]"], "solvers must be a list of names"),
        (["compare", *SMALL, "solver=mescom"], "takes solvers="),
        (["compare", *SMALL, "solvers=[mescom,eccm]"], "ECCM cannot solve this NearestPoint"),
        (["experiment=inertial_seg_2020", "reference=true"], "there is no reference: T does not fix"),
        (["reproduce", "2023"], "there is no experiment 2023"),
        (["reproduce", "--repeats=0"], "--repeats must be at least 1"),
    ],
)
def test_bad_input_is_named(torchfp_command, arguments, message):
    code, _, errors = torchfp_command(*arguments)
    assert code == 2 and message in errors and "Traceback" not in errors


def test_the_page_on_extending(torchfp_command):
    blocks = re.findall(r"```(python|sh)\n(.*?)```", (DOCS / "extending.md").read_text(), re.DOTALL)
    folders = []
    for language, code in blocks:
        if language == "sh":
            status, folder, errors = torchfp_command(*shlex.split(code.replace("\\\n", ""))[1:])
            assert status == 0, errors
            folders.append(folder)
        elif code.startswith("# mine.py"):
            Path("mine.py").write_text(code)
        else:
            exec(code, {"__name__": "example"})
    errors = {row["solver"]: float(row["true_error"]) for row in rows_of(folders[0] / "comparison.csv")}
    assert len(errors) == 5 and 0 < errors["mine.HeavyBall"] < 0.2
    assert errors["mine.HeavyBall"] != errors["mine.HeavyBall momentum=0"]
    assert (folders[0] / "comparison.png").is_file() and "true_error" in result_of(folders[1])["metrics"]
