import dataclasses
import json
import subprocess
import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from tensorboard.plugins.hparams import metadata

import torchfp as fp
from torchfp.app import cli, console, torchrun
from torchfp.app.sweep import figures_of
from torchfp.app.targets import instantiate
from torchfp.experiments.base import Setup
from torchfp.experiments.projection import Projection

SMALL = ("solver=mescom", "problem=projection", "problem.rows=60", "problem.columns=8", "max_iter=20")
SCRIPT = Path(__file__).parents[2] / "scripts" / "run.py"


def test_help_lists_the_choices_without_importing_torch(tmp_path):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", SCRIPT, "--help"], cwd=tmp_path, capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "mescom" in done.stdout and "river_basin" in done.stdout
    assert "hydra" in imported
    assert not imported & {"torch", "numpy", "tensorboard", "matplotlib"}


def test_the_command_gives_the_librarys_answer(command):
    run = command(*SMALL, "solver.mu=1.5", "solver.beta.scale=0.6", "solver.phi=0", "seed=3")
    experiment, setup = Projection(60, 8), Setup(seed=3)
    problem = fp.NearestPoint(experiment.point(setup), fp.HalfSpaces(*experiment.row_range(setup, 0, 60)))
    expected = fp.solve(problem, solver=fp.MESCoM(1.5, fp.PowerDecay(0.6, 1), 0.0), max_iter=20)
    np.testing.assert_allclose(run.solution, expected.x, atol=1e-12)
    result = run.result
    assert (result["format_version"], result["status"], result["iterations"]) == (1, "max_iter", 20)
    assert result["objective"] == pytest.approx(expected.objective)
    assert result["violation"] == pytest.approx(expected.violation)
    assert result["data"] == {"source": "generated", "rows": 60, "columns": 8}
    assert "max_iter after 20 iterations" in run.out and run.folder.name in run.out


def test_verify_adds_the_distance_from_the_solution_and_changes_nothing_else(command):
    Path("corner.py").write_text(
        "import torchfp as fp\nproblem = fp.NearestPoint([2, 1], fp.HalfSpaces([[0, 1], [1, 1]], 0))"
    )
    keys = ("problem=custom", "problem.path=corner.py")
    plain, run = (command(*keys, "solver=mescom", "max_iter=20", f"verify={each}") for each in (False, True))
    evidence = run.result["evidence"]
    assert run.result.keys() - plain.result.keys() == {"evidence"}
    assert all(run.result[name] == plain.result[name] for name in ("status", "message", "optimality", "objective"))
    assert not evidence["is_solved"] and evidence["message"] in run.out
    assert 0.3 < evidence["optimality"] / np.abs(run.solution - [0.5, -0.5]).max() < 3
    assert figures_of(run.result)["verified_optimality"] == evidence["optimality"]
    assert command(*keys, "verify=true").result["evidence"]["is_solved"]


def test_the_command_explains_on_request(command):
    plain, run = (command(*SMALL, "solver=auto", f"explain={each}") for each in (False, True))
    assert "Convexity: proved" in run.out and "Engine: ActiveCuts" in run.out and "Convexity" not in plain.out
    assert run.result["convexity"] == plain.result["convexity"] == "proved"


def test_the_saved_config_repeats_the_run(command):
    first = command(*SMALL, "seed=5", "dtype=float32")
    again = command("--config-path", str(first.folder))
    assert first.solution.dtype == np.float32
    np.testing.assert_array_equal(again.solution, first.solution)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("solver=mescon", "no solver=mescon; did you mean mescom?"),
        ("solver.nu=1", "no key solver.nu"),
        ("solver.beta.scael=1", "no key solver.beta.scael; did you mean scale?"),
        ("solver.mu=big", "solver.mu must be a number, got 'big'"),
        ("solver.mu=-1", "solver.mu "),
        ("solver.beta=fast", "solver.beta must be"),
        ("solver.mu=1,2", "add --multirun"),
        ("problem.rows=2.5", "problem.rows must be a whole number"),
        ("problem.rows=0", "problem.rows must be at least 1, got 0"),
        ("problem._target_=no.such", "cannot import no.such"),
        ("toll=1", "no key toll; did you mean tol?"),
        ("mu=1.5", "solver.KEY"),
        ("time-limit=5", "did you mean time_limit?"),
        ("tolerance=5", "no key tolerance; choose from"),
        ("problem.tol=0.1", "no key problem.tol"),
        ("--tol=0.1", "no flag --tol=0.1; a key is set as KEY=VALUE"),
        ("problem=my_file.py", "add problem.path=FILE to problem=file, svm or custom"),
        ("problem.path=loans.csv", "no key problem.path"),
        ("tol=nan", "tol must be a finite number"),
        ("tol=${nowhere}", "nowhere"),
        ("max_iter=true", "max_iter must be a whole number or null"),
        ("tol=0", "tol must be above 0, got 0"),
        ("seed=-1", "seed must be at least 0"),
        ("python_path=[[1]]", "python_path must be a list, each entry a path"),
        ("dtype=half", "dtype must be 'float32' or 'float64'"),
        ("device=abacus", "device=abacus cannot be used"),
        ("mescom", "write KEY=VALUE"),
    ],
)
def test_a_mistake_gives_one_line_and_no_folder(command, tmp_path, argument, message):
    key = argument.partition("=")[0]
    run = command(*(each for each in SMALL if not each.startswith(f"{key}=")), argument)
    assert run.code == 2
    assert len(run.err.splitlines()) == 1 and message in run.err
    assert not list(tmp_path.glob("runs/*"))


def test_a_sweep_goes_on_after_a_bad_job(command):
    run = command("--multirun", *SMALL, "solver.mu=1.0,-1,1.9")
    assert run.code == 2 and run.err.count("error:") == 1
    assert [OmegaConf.load(folder / "config.yaml").solver.mu for folder in run.folders] == [1.0, 1.9]
    assert not np.array_equal(*(np.load(folder / "solution.npy") for folder in run.folders))


def test_two_jobs_in_one_second_get_two_folders(command, monkeypatch):
    class StoppedClock:
        now = staticmethod(lambda: datetime(2024, 1, 1))

    monkeypatch.setattr(torchrun, "datetime", StoppedClock)
    first, second = command(*SMALL).folder, command(*SMALL).folder
    assert first != second
    assert first.name[:19] == second.name[:19] == "2024-01-01_00-00-00"


def test_hydra_moves_the_run_folder(command, tmp_path):
    assert command(*SMALL, "hydra.run.dir=elsewhere").folder == tmp_path / "elsewhere"
    assert "earlier run" in command(*SMALL, "hydra.run.dir=elsewhere").err


def test_every_kind_of_setting_is_a_hyperparameter_of_one_run(command):
    run = command(*SMALL, "+tags=[a,2]")
    assert len(list(run.folder.rglob("events.*"))) == 1
    content = run.events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    logged = metadata.parse_session_start_info_plugin_data(content).hparams
    assert json.loads(logged["tags"].string_value) == ["a", 2]
    assert logged["solver.beta.scale"].number_value == 0.5
    assert logged["solver"].string_value == "MESCoM"
    assert "only recorded: tags\n" in run.err


def test_curves_are_thinned_and_end_at_the_result(command):
    run = command(*SMALL[:-1], "max_iter=1003")
    curves = {name: run.events.Scalars(name) for name in ("objective", "violation", "step", "sigma")}
    for points in curves.values():
        steps = [point.step for point in points]
        assert steps == sorted(set(steps)) and steps[0] == 1 and steps[-1] == 1003 and len(steps) < 250
    assert curves["objective"][-1].value == pytest.approx(run.result["objective"], rel=1e-6)


def test_log_every_fixes_the_points(command):
    points = command(*SMALL, "log_every=6").events.Scalars("violation")
    assert [point.step for point in points] == [6, 12, 18, 20]


def test_a_terminal_gets_a_bar_and_a_pipe_gets_lines(command, monkeypatch):
    monkeypatch.setattr(console, "LINE_SECONDS", 0)
    piped = command(*SMALL)
    assert "iteration 1: objective" in piped.out and "\r" not in piped.out + piped.err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    terminal = command(*SMALL)
    assert "\rsolving" in terminal.err and "iteration 1:" not in terminal.out


def test_a_users_folder_adds_a_solver_and_a_problem(command, tmp_path):
    for group, target in ("solver", "torchfp.MESCoM"), ("problem", "own_problems.shifted"):
        (tmp_path / "mine" / group).mkdir(parents=True)
        (tmp_path / "mine" / group / "own.yaml").write_text(f"_target_: {target}\n")
    (tmp_path / "mine" / "own_problems.py").write_text(
        "import torchfp as fp\n"
        "def shifted(radius: float = 1.0):\n"
        "    return fp.NearestPoint([30.0, 40.0], fp.Ball([0.0, 0.0], radius))\n"
    )
    choices = ("--config-dir", "mine", "solver=own", "problem=own", "max_iter=200")
    run = command(*choices, "problem.radius=5", "solver.beta.scale=0.9")
    np.testing.assert_allclose(run.solution, [3, 4], atol=1e-3)
    saved = OmegaConf.load(run.folder / "config.yaml").solver
    assert (saved.mu, saved.beta) == (1.9, {"scale": 0.9, "exponent": 1})
    assert "problem.radius must be a number" in command(*choices, "problem.radius=[5]").err


@pytest.mark.parametrize(
    "name", ["solver/mescom", "problem/mnist_svm", "problem/projection", "problem/metric_nearness",
             "problem/nearest_correlation", "problem/cournot", "problem/river_basin", "problem/isotonic",
             "problem/tomography", "problem/traffic"]
)  # fmt: skip
def test_yaml_files_state_their_targets_defaults(name):
    config = OmegaConf.create({"seed": 0, "choice": OmegaConf.load(cli.config_folder() / f"{name}.yaml")})
    built, _ = instantiate(OmegaConf.to_container(config.choice, resolve=True), name)
    assert dataclasses.asdict(built) == dataclasses.asdict(type(built)())


@dataclasses.dataclass
class Own:
    point: torch.Tensor
    rate: Callable[[int], float] = fp.PowerDecay(0.5, 2.0)
    extras: dict[str, Any] | None = None
    count: int = 1
    gain: float = 1.0


def test_a_users_target_gets_its_types_and_what_pydantic_does_not_know_passes():
    schedule = {"_target_": "torchfp.PowerDecay", "scale": 3}
    keys = {"point": [1, 2], "rate": {"scale": 2}, "extras": {"inner": [schedule]}, "count": 1e5}
    built, stored = instantiate({"_target_": f"{__name__}.Own", **keys}, "solver")
    assert built == Own([1, 2], fp.PowerDecay(2, 2), {"inner": [fp.PowerDecay(3)]}, 100_000)
    assert type(built.count) is int and (stored["rate"], stored["gain"]) == ({"scale": 2, "exponent": 2}, 1)


def test_hydras_own_flags_and_modes_work(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["--cfg", "job", "--package", "solver", "--resolve", "solver=mescom", "seed=4"]) == 0
    assert "seed: 4" in capsys.readouterr().out
    assert cli.main([*SMALL, "plots=false", "hydra.mode=MULTIRUN", "seed=1,2"]) == 0
    assert len(list(tmp_path.rglob("result.json"))) == 2
