"""The command in unfriendly places: a new Python, a narrow console, a full disk, too little memory."""

import argparse
import contextlib
import errno
import gc
import io
import json
import re
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfp as fp
from torchfp.app import console
from torchfp.app.board import Board
from torchfp.app.cli import main
from torchfp.app.errors import explain
from torchfp.app.process import import_quickly
from torchfp.experiments.base import Table

SMALL = ("solver=mescom", "problem=projection", "problem.rows=60", "problem.columns=8")
ROOT = Path(__file__).parents[2]


@pytest.fixture
def python_3_14(monkeypatch):
    """Its argparse looks for a % in each `help` as the argument is added."""
    add_argument = argparse._ActionsContainer.add_argument

    def checked(self, *names, **settings):
        action = add_argument(self, *names, **settings)
        try:
            if action.help and "%" in action.help:
                self._get_formatter()._expand_help(action)
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError("badly formed help string") from error
        return action

    monkeypatch.setattr(argparse._ActionsContainer, "add_argument", checked)


def test_it_starts_under_the_check_of_python_3_14(command, python_3_14, capsys):
    assert command(*SMALL, "max_iter=2").result["iterations"] == 2
    for arguments, text in (["--hydra-help"], "Uninstall shell completion"), (["reproduce", "--help"], "--full"):
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
        assert text in capsys.readouterr().out


def test_the_version_is_ours(capsys):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert main(["--version"]) == 0 and capsys.readouterr().out == f"torchfp {version}\n"


@pytest.mark.parametrize("flag", ["--local-rank=0", "--local_rank 0"])
def test_the_older_launchers_flag_is_taken(command, capsys, flag):
    assert main([*flag.split(), "reproduce", "--list"]) == 0
    assert command(*flag.split(), *SMALL, "max_iter=2").result["iterations"] == 2


def test_keys_may_stand_on_both_sides_of_a_flag(command):
    assert len(command(*SMALL, "--multirun", "max_iter=1,2").folders) == 2


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_letters_that_the_console_lacks_become_escapes(command, tmp_path, encoding):
    (tmp_path / "mine.py").write_text(
        "import torchfp as fp\nprint('β')\nproblem = fp.NearestPoint([2.0, 3.0], fp.Box(0, 1))\n"
        "variable_names = ['α', '猫']\n",
        "utf-8",
    )
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as screen:
        run = command("problem=custom", "problem.path=mine.py", "solver=mescom", "max_iter=2")
    shown = screen.buffer.getvalue().decode(encoding)
    assert run.code == 0 and all(escape in shown for escape in (r"\u03b1", r"\u03b2", r"\u732b"))
    assert "猫" in (run.folder / "solution.csv").read_text("utf-8")


def test_wide_letters_line_up():
    assert console.format_table(Table(("name", "n"), [["猫", 1]]), 9).splitlines() == ["name  n", "  猫  1"]


def test_a_log_on_a_full_disk_does_not_end_the_run(command):
    class Full(io.StringIO):
        def write(self, text):
            if "HYDRA" not in text:
                raise OSError(errno.ENOSPC, "No space left on device")

    with contextlib.redirect_stdout(Full()):
        assert command(*SMALL, "max_iter=3").result["iterations"] == 3


@contextlib.contextmanager
def files_of_at_most(size):
    """The system then cuts a write short and refuses the next, as it does on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.filterwarnings("always")
def test_a_run_outlasts_a_disk_too_full_for_tensorboard_and_pictures(command, monkeypatch):
    monkeypatch.setattr("torchfp.app.event_file.FLUSH_SECONDS", 0)
    with files_of_at_most(6000):
        run = command(*SMALL, "max_iter=300", "log_every=1", plots=True)
    assert (run.code, run.result["iterations"]) == (0, 300)
    assert len(re.findall(r"cannot write \S+events\.out", run.err)) == 1
    assert re.search(r"not its pictures: cannot write \S+margins\.png", run.err)
    assert 0 < len(run.events.Scalars("objective")) < 300


def test_tensorboard_catches_up_once_there_is_space(tmp_path, monkeypatch):
    monkeypatch.setattr("torchfp.app.event_file.FLUSH_SECONDS", 0)
    with Board(tmp_path, {"seed": 0}) as board, pytest.warns(RuntimeWarning), files_of_at_most(1000):
        for k in range(100):
            board.add_scalars({"loss": k}, k)
    assert [point.value for point in EventAccumulator(str(tmp_path)).Reload().Scalars("loss")] == list(range(100))


def test_a_solution_that_does_not_fit_the_disk_is_named_and_its_figures_are_shown(command):
    with files_of_at_most(6000):
        run = command(*SMALL[:-1], "problem.columns=1000", "max_iter=2", "checkpoint_every=null", "hydra.run.dir=out")
    assert run.code == 2 and re.search(r"error: cannot write \S+out/solution\.npy: .* hydra\.run\.dir=", run.err)
    assert "objective" in run.out and not list(Path("out").glob("*solution*"))


def test_a_run_folder_that_cannot_be_made_names_the_way_out(command):
    Path("runs").touch()
    run = command(*SMALL)
    assert run.code == 2 and "cannot make the folder runs" in run.err and "hydra.run.dir=" in run.err


@pytest.mark.parametrize(
    ("keys", "size"),
    [
        ("problem=projection problem.rows=1e15", "1600000000000000000 bytes"),
        ("problem=isotonic problem.size=1e17", "PiB"),
    ],
)
def test_a_lack_of_memory_names_the_size_and_the_way_out(command, keys, size):
    run = command(*keys.split())
    assert run.code == 2 and size in run.err and "dtype=float32" in run.err and run.err.count("\n") == 1


def test_a_memory_error_without_words_gets_some():
    assert re.search(r"does not fit in memory \(an allocation failed.*dtype=float32", explain(MemoryError()))


def test_a_large_import_leaves_the_collector_on(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    frozen = gc.get_freeze_count()
    assert import_quickly("colorsys").__name__ == "colorsys"
    assert gc.isenabled() and gc.get_freeze_count() > frozen


def test_result_json_keeps_its_released_fields(command):
    released = "format_version status message method iterations seconds objective violation optimality total_seconds"
    result = json.loads((command(*SMALL, "max_iter=2").folder / "result.json").read_text())
    assert {*released.split(), "metrics", "data"} <= set(result) and result["status"] in set(fp.Status)


@pytest.mark.parametrize(("name", "faulty"), [("torch", "2.9.1"), ("scikit-learn", "1.6.1"), ("piqp", "0.6.0")])
def test_releases_with_known_faults_are_not_accepted(name, faulty):
    requirements = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    (accepted,) = (each.specifier for each in requirements if each.name == name)
    assert faulty not in accepted


def test_the_slurm_recipe_lets_torchrun_wait_for_most_of_its_grace():
    page = (ROOT / "docs" / "distributed.md").read_text("utf-8")
    grace, wait = (int(re.search(rf"{name}(\d+)", page)[1]) for name in ("TERM@", "TORCH_ELASTIC_SHUTDOWN_TIMEOUT="))
    assert grace / 2 < wait < grace


def test_reproduce_does_not_import_the_module_that_imports_it():
    assert not any("torchfp.app.cli" in path.read_text("utf-8") for path in (ROOT / "torchfp").rglob("*.py"))
