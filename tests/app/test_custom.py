import csv
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest
import torch

HEADER = "import torch\nimport torchfp as fp\n"
BALL = "constraints = fp.Ball(torch.zeros(2), 5.0)\nx0 = [1, 0]\ntarget = torch.tensor([6.0, 8.0])\n"


@pytest.fixture
def custom(command, tmp_path):
    def run(source, *arguments, **options):
        (tmp_path / "mine.py").write_text(HEADER + textwrap.dedent(source))
        return command(*arguments, "problem=custom", "problem.path=mine.py", **options)

    return run


@pytest.mark.parametrize(
    "definition",
    [
        "def objective(x): return (x - target).square().sum()",
        "def field(x): return x - target",
        "def bifunction(x, y): return (x - target) @ (y - x)",
        "from dataclasses import field\ndef objective(x): return (x - target).square().sum()",
        "def costs(x): return (x - target).square()",
        "costs = target\ndef field(x): return x - costs",
        "problem = fp.NearestPoint(target, constraints)",
        "def problem(): return fp.VariationalInequality(lambda x: x - target, constraints), torch.ones(2)",
    ],
)
def test_each_way_to_define_a_problem(custom, definition):
    run = custom(BALL + definition, "tol=1e-8")
    assert run.result["status"] == "solved"
    assert run.solution.dtype == np.float64 and torch.get_default_dtype() == torch.float32
    np.testing.assert_allclose(run.solution, [3, 4], atol=1e-6)


def test_named_variables(custom):
    source = """
        x0 = {"w": [1, 0], "b": 0}
        constraints = [fp.On("w", fp.Ball(0, 5)), fp.On("b", fp.Box(None, 2))]
        def objective(v): return (v["w"] - torch.tensor([6.0, 8.0])).square().sum() / 2 + (v["b"] - 3) ** 2 / 2
        def metrics(v): return {"length": v["w"].norm()}
    """
    run = custom(source, "reference=true")
    np.testing.assert_allclose(run.solution, [3, 4, 2], atol=1e-6)
    assert run.result["metrics"]["length"] == pytest.approx(np.linalg.norm(run.solution[:2]))
    (table,) = Path().rglob("solution.csv")
    assert [row["name"] for row in csv.DictReader(table.read_text().splitlines())] == ["w[0]", "w[1]", "b"]


def test_the_manuals_example_sweeps_over_its_arguments(command, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text()
    (source,) = re.findall(r"```python\n(# spread\.py\n.*?)```", manual, re.DOTALL)
    (tmp_path / "spread.py").write_text(source)
    run = command("-m", "problem=custom", "problem.path=spread.py", "problem.args.cap=0.5,1.0")
    assert run.code == 0, run.err
    capped, free = (np.load(folder / "solution.npy") for folder in run.folders)
    # With independent returns, the weights of least variance go as 1 / variance.
    np.testing.assert_allclose(free, np.array([4, 2, 1]) / 7, atol=1e-5)
    np.testing.assert_allclose(capped, [1 / 2, 1 / 3, 1 / 6], atol=1e-5)


def test_the_seed_reaches_the_file(custom):
    source = "def problem(seed): return fp.Feasibility(fp.Box(seed, seed + 1)), seed + torch.rand(3)"
    first, again = (custom(source, "seed=7").solution for _ in range(2))
    np.testing.assert_array_equal(first, again)
    assert ((first >= 7) & (first <= 8)).all()


def test_metrics_and_names_are_reported_and_names_stay_text(custom):
    source = """
        problem = fp.NearestPoint([6.0, 8.0], fp.Ball([0.0, 0.0], 5.0))
        variable_names = ["=1+1", "<b>007</b>"]
        def metrics(x): return {"total": x.sum()}
    """
    run = custom(source, plots=True)
    assert run.result["metrics"] == {"total": pytest.approx(7, abs=1e-5)}
    assert run.events.Scalars("total")[-1].value == pytest.approx(7, abs=1e-5)
    with open(run.folder / "solution.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["name", "'=1+1", "<b>007</b>"]
    text = run.events.Tensors("solution/text_summary")[0].tensor_proto.string_val[0].decode()
    assert "<b>007</b>" in text and all(line.startswith("    ") for line in text.splitlines())
    assert (run.folder / "solution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def objective(x)\n    return 0", "mine.py, line 3: SyntaxError"),
        ("import no_such_module", "mine.py, line 3: ModuleNotFoundError"),
        (BALL + "def objective(x):\n    return (x - goal).sum()", "mine.py, line 7, in objective: NameError"),
        (BALL + "def field(x):\n    return torch.eye(3) @ x", "return torch.eye(3) @ x"),
        ("constraints = fp.Box(3.0, 2.0)", "mine.py, line 3: ValueError"),
        ("def objective(x): return x.sum()", "of these it has objective"),
        (BALL + "objective = field = lambda x: x", "one of `objective(x)`"),
        (BALL + "def objective(x): return x**2", "f must return"),
        ("def problem(): pass", "it gave None"),
        ("def problem(size): pass", "problem.args.NAME=VALUE"),
        (BALL + "field = lambda x: x\nx0 = 'zero'", "`x0` in mine.py"),
        (BALL + "field = lambda x: x\nmetrics = lambda x: x", "`metrics(x)` must return a dict"),
        (BALL + "field = lambda x: x\nvariable_names = ['a']", "1 `variable_names` for 2"),
        ("raise SystemExit(0)", "mine.py exits"),
    ],
)
def test_mistakes_are_reported_in_the_users_terms(custom, source, message):
    run = custom(source, "solver=mescom", "max_iter=2")
    assert run.code == 2 and message in run.err
    assert "Traceback" not in run.err and len(run.err.splitlines()) <= 2


def test_a_missing_file_is_named(command):
    assert "problem.path is required" in command("problem=custom").err
    assert "no file gone.py" in command("problem=custom", "problem.path=gone.py").err


def test_ctrl_c_saves_the_iterate_and_ends_a_sweep(custom):
    source = """
        import signal
        calls = []
        constraints, x0 = fp.Box(0.0, 1.0), [0.9]
        def field(x):
            calls.append(x)
            if len(calls) == 10:
                signal.raise_signal(signal.SIGINT)
            return x - 0.25
    """
    run = custom(source, "-m", "solver=mescom", "seed=1,2")
    assert run.code == 130 and run.result["status"] == "interrupted"
    assert 0.25 <= run.solution[0] < 0.9


def test_a_game(custom):
    run = custom("""
        costs = {"a": lambda v: v["a"] * (v["a"] + v["b"] - 4), "b": lambda v: v["b"] * (v["a"] + v["b"] - 5)}
        constraints, x0 = fp.Box(0, None), {"a": 0, "b": 0}
    """)
    np.testing.assert_allclose(run.solution, [1, 2], atol=1e-6)
    players = list(csv.DictReader((run.folder / "players.csv").read_text().splitlines()))
    assert {row["player"]: float(row["cost"]) for row in players} == pytest.approx({"a": -1, "b": -4})
    assert run.result["status"] == "solved" and run.result["metrics"]["largest_gain"] < 1e-9


def test_a_complex_start_stays_complex(custom):
    run = custom("problem = fp.Minimize(lambda x: (x - (1 + 2j)).abs().square().sum()), [1j, 0j]", plots=True)
    assert run.result["status"] == "solved" and not run.err
    np.testing.assert_allclose(run.solution, [1 + 2j] * 2, atol=1e-6)
