"""The scripts of examples/, and the manual's code and links."""

import csv
import json
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from matplotlib.image import imread
from sklearn.linear_model import Lasso
from torch.testing import assert_close

import torchfp as fp
from torchfp.app.cli import main
from torchfp.trace import rewriting

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def fresh_folder_and_dtype(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = torch.get_default_dtype()
    yield
    torch.set_default_dtype(before)


def run_example(name):
    """The script's names, and what its `main` returns."""
    script = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    outcome = script["main"]()
    assert (imread(f"{name}.png")[..., :3].min(axis=2) < 0.95).mean() > 0.08  # more ink than empty axes have
    return script, outcome


def run_page(name):
    names = {"__name__": "__main__"}  # a dataclass looks up its module
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / name).read_text("utf-8"), re.DOTALL):
        exec(code, names)
    return names


def test_custom_objective():
    _, result = run_example("custom_objective")
    minutes = np.arange(41)
    features = np.stack([minutes - 10, (minutes >= 20) - 0.05])
    weights = scipy.optimize.fsolve(lambda w: features @ scipy.special.softmax(w @ features), [0, -1], xtol=1e-12)
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, scipy.special.softmax(weights @ features), atol=1e-7)


def test_trading_network():
    _, costs = run_example("trading_network")
    assert costs["no forecast"] - costs["the network"] > 0.9 * (costs["no forecast"] - costs["the true mean"]) > 0.05


def test_lasso():
    script, result = run_example("lasso")
    peer = Lasso(script["penalty"], fit_intercept=False, tol=1e-12).fit(script["A"].numpy(), script["b"].numpy())
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, peer.coef_, atol=1e-6)


def test_market_equilibrium():
    script, results = run_example("market_equilibrium")
    for result, toll in zip(results, (0.0, results[1].multipliers[1].item()), strict=True):
        margins = 120 - 0.6 * (result.x.sum() - result.x) - script["unit_cost"] - toll
        assert result.status == "solved"
        assert_close(result.x, (margins / 1.4).clamp(min=0).minimum(script["capacity"]))  # the best replies
    assert results[0].x.sum() > 91 and results[1].x.sum().item() == pytest.approx(90)


def test_constrained_layer():
    _, (learned, path) = run_example("constrained_layer")
    assert learned.norm(dim=1).max() <= 1 + 1e-6
    assert learned.sum(dim=1).max() <= 0.9 + 1e-6 and learned[:, 1].min() >= -0.6 - 1e-6
    assert (learned - path).square().mean().sqrt() < 0.05  # nearer than the measurements are


def test_tolls():
    _, (times, best) = run_example("tolls")
    assert times == sorted(times, reverse=True) and 0 < times[-1] - best < (times[0] - best) / 2


def test_named_variables():
    script, result = run_example("named_variables")

    def named(x):
        return {"site": torch.tensor(x[:6]).reshape(3, 2), "range": torch.tensor(x[6:9]), "hub": torch.tensor(x[9:])}

    def room(x):
        v = named(x)
        spread, near = v["range"] - v["range"].mean(), 2.8 - v["site"].norm(dim=1)
        return torch.cat([-script["excess_distance"](v).flatten(), near, 0.1 - spread, 0.1 + spread]).numpy()

    options = {"bounds": [(None, None)] * 9 + [(-1, 1), (0.5, 1.5)], "constraints": {"type": "ineq", "fun": room}}
    peer = scipy.optimize.minimize(lambda x: script["cost"](named(x)).item(), np.ones(11), tol=1e-12, **options)
    assert result.status == "solved"
    assert_close(result.x, named(peer.x), atol=1e-4, rtol=0)


def test_parts_page():
    names = run_page("parts.md")
    W, result = names["result"].x["W"], names["result"]
    assert result.status == "solved" and result.multipliers[2].shape == (4, 2)
    assert W.min() >= 0 and (W.sum(0) - 1).abs().max() <= 1e-6 and W.diff(dim=1).abs().max() <= 0.1 + 1e-6


def test_tomography():
    script, (result, images) = run_example("tomography")
    truth, least_squares, found = images.values()
    assert result.status == "solved" and 0 <= found.min() <= found.max() <= 1
    assert result.objective <= script["roughness"](torch.from_numpy(truth))  # the truth is feasible
    assert np.linalg.norm(found - truth) < 0.7 * np.linalg.norm(least_squares - truth)


def test_tutorial():
    names = run_page("tutorial.md")
    covariance, returns = names["covariance"].numpy(), names["returns"].numpy()

    def peer(objective, inequality):
        rules = [{"type": "eq", "fun": lambda x: x.sum() - 1}, {"type": "ineq", "fun": inequality}]
        options = {"bounds": [(0, 0.4)] * 4, "constraints": rules, "tol": 1e-15}
        return scipy.optimize.minimize(objective, np.full(4, 0.25), **options).x

    safest = peer(lambda x: x @ covariance @ x, lambda x: returns @ x - 0.06)
    boldest = peer(lambda x: -returns @ x, lambda x: 0.12**2 - x @ covariance @ x)
    for result, expected in [
        (names["result"], safest),
        (fp.solve(names["problem"]()), safest),
        (names["bold"], boldest),
    ]:
        assert result.status == "solved"
        np.testing.assert_allclose(result.x, expected, atol=1e-5)
    assert (names["portfolios"] @ names["returns"]).min() >= 0.06 - 1e-9 and names["scores"].grad.any()


def test_the_tutorials_commands_run_on_the_files_that_are_shipped():
    shutil.copytree(ROOT / "examples", "examples")
    page, expected = (ROOT / "docs" / "tutorial.md").read_text("utf-8"), run_page("tutorial.md")["result"].x
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program != "tensorboard":
            assert main(arguments if arguments[0] == "predict" else [*arguments, "plots=false"]) == 0
    assert [json.loads(path.read_text())["status"] for path in Path("runs").rglob("result.json")] == ["solved"] * 6
    for pattern in "*_custom_*/solution.npy", "*_file_*/solution.npy":
        (path,) = Path("runs").glob(pattern)
        np.testing.assert_allclose(np.load(path), expected, atol=1e-5)
    now, later = (Path(folder, "predictions.csv").read_text() for folder in ("runs/loans", "."))
    assert now == later and len(list(csv.DictReader(now.splitlines()))) == 8


def test_layer_page():
    names = run_page("layer.md")
    assert all(names[name].grad.any() for name in ("A", "b", "roots", "log_weight"))
    assert names["x"][names["good"]].flatten().tolist() == [1, 3]


def test_readme_example(capsys):
    torch.manual_seed(0)
    names = run_page("../README.md")
    result, A, target = names["result"], names["A"], names["target"]
    x, (rows, ball) = result.x, result.multipliers
    assert capsys.readouterr().out.startswith("solved")
    assert (A @ x).max() <= 1 + 1e-6 and x.norm() <= 0.3 + 1e-6 and rows.min() >= 0
    assert_close(2 * (x - target) + x.softmax(0), -rows @ A - ball, atol=1e-5, rtol=0)
    assert abs(rows @ (A @ x - 1)) + abs(ball @ x - 0.3 * ball.norm()) < 1e-5


def test_the_page_on_equilibria():
    assert run_page("equilibria.md")["result"].status == "solved"


@pytest.mark.parametrize("page", ["default-solver.md", "verifier.md", "recipes.md"])
def test_a_page_whose_code_checks_itself(page):
    run_page(page)


def test_links_and_anchors():
    def prose(page):
        return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)

    def anchors(page):
        headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert broken == []


def test_the_interface_page_names_everything_public():
    pages = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "methods.md"))
    assert [name for name in fp.__all__ if not re.search(rf"`(fp\.)?{name}\b", pages)] == []


def test_the_page_on_formulas_shows_what_explain_prints():
    assert f"```text\n{run_page('formulas.md')['text']}\n```" in (ROOT / "docs" / "formulas.md").read_text("utf-8")


def test_the_atom_of_the_architecture_page(monkeypatch):
    signs = torch.tensor([1.0, 1.0, 1.0, -1.0], dtype=torch.float64)
    problem = fp.Minimize(lambda x: -torch.special.log_ndtr(signs * x).sum())
    assert fp.solve(problem, signs[:1]).convexity == "assumed"
    monkeypatch.setitem(rewriting._RULES, "special_log_ndtr", [])
    run_page("architecture.md")
    result = fp.solve(problem, signs[:1])
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert torch.special.ndtr(result.x).item() == pytest.approx(0.75)


@pytest.mark.parametrize(("rows", "size", "engine"), [(40, 100, "ActiveCuts"), (200, 1000, "ProximalNewton")])
def test_the_lasso_of_the_architecture_page(rows, size, engine):
    generator = torch.Generator().manual_seed(0)
    A, b = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in [(rows, size), (rows,)])
    call = re.search(r"Take `(.*?)`", (ROOT / "docs" / "architecture.md").read_text("utf-8"))[1]
    result = eval(call, {"fp": fp, "A": A, "b": b, "n": size})
    y = A.T @ (b - A @ result.x)
    assert result.status == "solved" and result.method.startswith(engine)
    assert y.abs().max() <= 5 + 1e-6 and 5 * result.x.abs().sum() - y @ result.x < 1e-5


def test_the_controller_stops_the_cart_at_the_origin():
    script = runpy.run_path(str(ROOT / "examples" / "controller.py"))
    assert script["state"].abs().max() < 0.02
