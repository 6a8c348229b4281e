import re
import sys

import numpy as np
import pytest
import scipy.sparse
from sklearn import metrics
from sklearn.svm import LinearSVC

import torchfp as fp
from torchfp.experiments.base import Setup
from torchfp.experiments.classification import (
    SCORES,
    CrossValidation,
    Examples,
    classification_metrics,
    stratified_folds,
)
from torchfp.experiments.mnist_data import load_mlxtend_sample
from torchfp.experiments.mnist_svm import MnistSvm
from torchfp.experiments.printed import printed


def test_the_main_job_on_real_mnist(command, outside_data, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision.datasets", None)  # it would take longer to import than to solve
    monkeypatch.setenv("TORCHFP_DATA", str(outside_data / "mnist"))
    run = command("solver=mescom", "problem=mnist_svm", plots=True)
    result, data = run.result, run.result["data"]
    assert result["metrics"]["accuracy"] >= 0.92
    assert (data["positives"], data["negatives"], data["fallback"]) == (5000, 5000, False)
    assert [case["iterations"] for case in result["cases"]] == [50] * 10
    assert result["seconds"] == pytest.approx(sum(case["seconds"] for case in result["cases"]))
    assert run.solution.shape == (10, 784)
    tags = run.events.Tags()
    assert set(tags["images"]) == {"confusion", "weights"}
    assert {"sigma/fold_10", "recall/fold_01", "_result/f_measure"} <= set(tags["scalars"])
    assert len(run.events.Scalars("Overview/accuracy")) >= 7

    assert result["status"] == "max_iter" and "max_iter" not in run.out
    assert "50 iterations are the protocol of Rakjarungkiat and Nimana (2024)" in run.out
    assert not re.search("^objective", run.out, re.MULTILINE) and re.search("^training_loss", run.out, re.MULTILINE)
    paper = printed("2024-table-1")[0]
    for name in SCORES:
        assert re.search(f"{name} +{result['metrics'][name]:.4f} +{paper[name]}\n", run.out)


def test_the_solver_that_is_named_for_the_optimum_reaches_it(command):
    keys = "problem.folds=2", "problem.size=200", "problem.shuffle=false", "seed=3"
    first = command("solver=mescom", *keys)
    assert "The paper's figures are for MESCoM on the default keys" in first.out
    best = command(re.search("for the optimum .*(solver=.*)", first.out)[1], *keys)
    assert best.result["status"] == "solved" and "paper" not in best.out
    assert best.result["metrics"]["training_loss"] < first.result["metrics"]["training_loss"]


def test_another_limit_is_not_called_the_protocol(command):
    run = command("solver=mescom", "problem.folds=2", "problem.size=200", "max_iter=7")
    assert "max_iter after 7 iterations" in run.out and "Nimana" not in run.out


def test_one_fold_of_everything_is_scored_on_the_test_images(outside_data, monkeypatch):
    monkeypatch.setenv("TORCHFP_DATA", str(outside_data))
    data = MnistSvm(size=60_000, folds=1).load(Setup()).data
    assert (data["positives"], data["negatives"], data["scored_on"]) == (5949, 54_051, "test set")


def test_the_fallback_is_announced_and_can_be_forbidden(command):
    run = command("solver=mescom", "problem.folds=2")
    data = run.result["data"]
    assert (data["source"], data["fallback"], data["positives"], data["negatives"]) == ("mlxtend", True, 500, 500)
    assert "mlxtend" in run.err and "mlxtend" in run.out and "TORCHFP_OFFLINE" in data["warning"]
    assert run.result["metrics"]["accuracy"] > 0.85

    refused = command("solver=mescom", "problem.fallback=false")
    assert refused.code == 2 and len(refused.err.splitlines()) == 1 and "MNIST is not in" in refused.err


def test_the_default_solver_finds_scikit_learns_model(command):
    settings = "digit=3 size=60000 folds=1 scaling=unit_interval C=0.01 intercept=true"
    run = command(*(f"problem.{setting}" for setting in settings.split()), "tol=1e-8")
    digits = load_mlxtend_sample()
    peer = LinearSVC(C=0.01, dual=False, tol=1e-12).fit(digits.images / 255, digits.labels == 3)
    assert run.result["status"] == "solved" and run.result["data"]["scored_on"] == "training set"
    np.testing.assert_allclose(run.solution, np.append(peer.coef_, peer.intercept_), atol=1e-5)


def test_the_time_limit_is_for_all_folds_together(command):
    result = command("solver=mescom", "problem.folds=3", "max_iter=1e9", "time_limit=0.3").result
    assert [case["status"] for case in result["cases"]] == ["time_limit"] * 3


def test_folds_are_stratified():
    positive = np.random.default_rng(0).random(103) < 0.3
    fold_of = stratified_folds(positive, 10)
    for rows in positive, ~positive, slice(None):
        assert np.ptp(np.bincount(fold_of[rows], minlength=10)) <= 1
    with pytest.raises(ValueError, match="one class has 2"):
        stratified_folds(np.arange(50) < 2, 3)


def test_scores_match_scikit_learn():
    actual, predicted = np.random.default_rng(1).random((2, 200)) < [[0.3], [0.6]]
    ours = classification_metrics(actual, predicted)
    assert ours["accuracy"] == pytest.approx(metrics.accuracy_score(actual, predicted))
    assert ours["precision"] == pytest.approx(metrics.precision_score(actual, predicted))
    assert ours["recall"] == pytest.approx(metrics.recall_score(actual, predicted))
    assert ours["specificity"] == pytest.approx(metrics.recall_score(~actual, ~predicted))
    assert ours["f_measure"] == pytest.approx(metrics.f1_score(actual, predicted))
    assert classification_metrics(actual, np.zeros(200, bool))["precision"] == 0


def test_sparse_folds_are_scored_on_rows_that_they_did_not_train_on():
    # Each row has a feature of its own: a model fits its training rows, and says "negative" to all others.
    features, positive = scipy.sparse.eye_array(20, format="csr"), np.arange(20) < 8
    names = [f"f{i}" for i in range(20)]
    examples, unchanged = Examples(features, positive.astype(int)), lambda training: lambda rows: rows
    study = CrossValidation(examples, "ny", unchanged, Setup(), 4, 0.5, False, feature_names=names).study({})
    reports = []
    for case in map(study.load_case, range(4)):
        problem = case.build()
        reports.append(case.report(problem, fp.solve(problem)))
    report = study.combine(reports)
    assert report.metrics["recall"] == 0 and report.metrics["accuracy"] == pytest.approx(0.6)
    assert [row[1:] for row in report.tables["confusion"].rows] == [[0, 8], [0, 12]]
    # Three folds of four train on a row, and give its feature the weight ±1/2.
    assert dict(report.tables["weights"].rows) == pytest.approx(
        dict(zip(names, np.where(positive, 3 / 8, -3 / 8), strict=True)), abs=1e-5
    )
