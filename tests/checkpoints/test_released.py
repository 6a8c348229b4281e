"""Files that a release wrote must open in every later one. Never write them again: add new ones beside them."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import released_problems as problems
import torch
from sklearn.svm import LinearSVC as Reference

import torchfp as fp
from torchfp.app.cli import main

FILES = Path(__file__).parents[1] / "released_files"
EXPECTED = json.loads((FILES / "expected.json").read_text())
SECOND = Path("a316125")  # the files that this commit wrote
EXPECTED_OF_SECOND = json.loads((FILES / SECOND / "expected.json").read_text())


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "released"))


def close(actual, expected, tol):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=0, atol=tol)


def resume(file, problem, x0=None, **settings):
    stored, seen = torch.load(file, weights_only=True)["iterations"], []
    result = fp.solve(problem, x0, resume=file, callbacks=lambda progress: seen.append(progress.iteration), **settings)
    assert seen[0] == stored + 1 > 1
    return result


def test_the_default_solver():
    result = resume("default.pt", problems.quartic())
    assert result.status == "solved"
    close(result.x, problems.planted()[3], 1e-6)


def test_a_method_of_the_papers():
    result = resume("mescom.pt", problems.projection(), solver=fp.MESCoM(), max_iter=problems.MESCOM_LAST)
    close(result.x, EXPECTED["mescom"], 1e-9)


def test_a_classifier():
    problem, (X, score) = problems.svm(), problems.samples()
    result = resume("svm.pt", problem)
    reference = Reference(C=5.0, dual=False, tol=1e-12, max_iter=100_000).fit(X, score > 0.2)
    assert result.status == "solved"
    close(problem.weights(result.x), reference.coef_[0], 1e-5)


def test_the_state_of_operators():
    loaded = problems.operators(blank=True)
    assert not any(np.allclose(op(problems.PROBE), EXPECTED["operators"][name]) for name, op in loaded.items())
    loaded.load_state_dict(torch.load("operators.pt", weights_only=True))
    for name, op in loaded.items():
        close(op(problems.PROBE), EXPECTED["operators"][name], 1e-12)


def test_a_pickled_estimator():
    model, (X, y) = pickle.loads(Path("linear_svc.pkl").read_bytes()), problems.three_classes()
    reference = Reference(C=2.0, dual=False, tol=1e-12, max_iter=100_000).fit(X, y)
    assert model.status_ == "solved" and (model.predict(X) == reference.predict(X)).all()
    close(model.set_params(warm_start=True).fit(X, y).coef_, reference.coef_, 1e-5)


def test_a_run_folder():
    before = json.loads(Path("run/result.json").read_text())
    seconds = torch.load("run/checkpoints/run.pt", weights_only=True)["history"]["seconds"]
    assert main(["resume=run", f"max_iter={problems.MESCOM_LAST}"]) == 0
    result = json.loads(Path("run/result.json").read_text())
    assert result.keys() >= before.keys() and result["iterations"] == problems.MESCOM_LAST
    close(np.load("run/solution.npy"), EXPECTED["run"], 1e-9)
    close(torch.load("run/checkpoints/run.pt", weights_only=True)["history"]["seconds"][: len(seconds)], seconds, 0)


@pytest.mark.parametrize(("name", "tol"), [("denoising", 2e-3), ("named_with_kink", 1e-5), ("market", 1e-5)])
def test_the_primal_dual_engine_named_variables_and_a_game(name, tol):
    problem, x0, settings = getattr(problems, name)()
    result = resume(SECOND / f"{name}.pt", problem, x0, **settings)
    assert result.status == "solved", result.message
    variables = result.x.values() if isinstance(result.x, dict) else [result.x]
    close(torch.cat([each.flatten() for each in variables]), EXPECTED_OF_SECOND[name], tol)


def test_the_state_of_parts():
    loaded, probe = problems.parts(blank=True), problems.PROBE_OF_PARTS
    assert not any(np.allclose(op(probe), EXPECTED_OF_SECOND[name]) for name, op in loaded.items())
    loaded.load_state_dict(torch.load(SECOND / "parts.pt", weights_only=True))
    for name, op in loaded.items():
        close(op(probe), EXPECTED_OF_SECOND[name], 1e-12)


def test_a_classifiers_run_folder_predicts():
    with pytest.warns(fp.io.FileFormatWarning, match="values are missing"):
        predictions = fp.io.read_classifier(SECOND / "classifier").predict(SECOND / "new.csv")
    close(predictions.scores, EXPECTED_OF_SECOND["scores"], 1e-12)
