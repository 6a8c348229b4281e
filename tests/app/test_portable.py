"""A run's config, used from another working folder."""

import sys
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from torchfp.app.targets import instantiate

JOB = ("solver=mescom", "problem=svm", "problem.path=train.svm", "problem.test_path=test.svm")


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    for name in "train.svm", "test.svm":
        (tmp_path / name).write_text("1 1:2 2:1\n1 1:3\n0 1:-1 2:4\n0 1:-2\n")


def test_it_repeats_and_resumes_from_another_folder(command, monkeypatch):
    first = command(*JOB, "max_iter=5", "hydra.run.dir=first")
    monkeypatch.chdir("elsewhere")
    np.testing.assert_array_equal(command("--config-path", "../first").solution, first.solution)
    assert command("resume=../first", "max_iter=9").code == 0 and first.result["iterations"] == 9


def test_the_first_command_line_still_resumes_and_files_may_move(command):
    first = command(*JOB, "max_iter=5", "hydra.run.dir=first")
    assert command(*JOB, "resume=first", "max_iter=6").code == 0
    Path("test.svm").rename("elsewhere/test.svm")
    assert command("resume=first", "problem.test_path=elsewhere/test.svm", "max_iter=7").code == 0
    assert first.result["iterations"] == 7


def test_the_users_own_target_and_its_files_are_found(command, monkeypatch, tmp_path):
    Path("point.txt").write_text("30 40")
    Path("own_target.py").write_text(
        "from pathlib import Path\nimport numpy as np\nimport torchfp as fp\n"
        "def nearest(point: Path, kind: str | Path = ''):\n"
        "    return fp.NearestPoint(np.loadtxt(point), fp.Ball([0.0, 0.0], 5.0))\n"
    )
    first = command("~problem", "problem._target_=own_target.nearest", "problem.point=point.txt", "problem.kind=ball",
                    "hydra.run.dir=first")  # fmt: skip
    saved = OmegaConf.load(first.folder / "config.yaml")
    assert (saved.problem.point, saved.problem.kind) == (str(tmp_path / "point.txt"), "ball")
    del sys.modules["own_target"]
    monkeypatch.chdir("elsewhere")
    np.testing.assert_allclose(command(f"--config-path={first.folder}").solution, [3, 4], atol=1e-6)
    del sys.modules["own_target"]


def takes_files(matrix: list[list[float]] | Path, parts: list[Path], count: int | Path):
    return parts


@pytest.mark.parametrize("matrix", ["m.csv", [[1, 0], [0, 1]]])
def test_only_paths_are_made_whole(command, tmp_path, matrix):
    node = {"_target_": f"{__name__}.takes_files", "matrix": matrix, "parts": ["a", 2020], "count": 3}
    parts, saved = instantiate(node, "problem")
    assert saved["matrix"] == (str(tmp_path / matrix) if isinstance(matrix, str) else matrix)
    assert (parts, saved["parts"]) == ([Path("a"), Path("2020")], [str(tmp_path / "a"), str(tmp_path / "2020")])
    assert saved["count"] == 3


def test_a_group_that_is_only_recorded_need_name_nothing_real(command):
    run = command(*JOB, "max_iter=1", "+note={_target_:no.such,path:a}")
    assert OmegaConf.load(run.folder / "config.yaml").note.path == "a"


def test_a_text_is_not_resolved_a_second_time(command):
    run = command(*JOB, "max_iter=1", r"+note='cost in \${currency}'")
    assert OmegaConf.load(run.folder / "config.yaml").note == "cost in ${currency}"
