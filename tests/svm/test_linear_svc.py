import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import check_estimator
from svm_cases import noisy

import torchfp as fp
from torchfp.svm import LinearSVC

RAW, CLASSES = load_wine(return_X_y=True)
WINE = scale(RAW)


def assert_same_model(ours, theirs, atol):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=atol, rtol=0)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=atol, rtol=0)


def test_is_an_attribute_of_the_package():
    assert fp.__getattr__("svm").LinearSVC is LinearSVC


def test_passes_the_checks_of_scikit_learn():
    outcomes = check_estimator(LinearSVC(), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 50


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("store", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"C": 0.03, "fit_intercept": False},
        {"intercept_scaling": 5.0, "class_weight": "balanced"},
        {"class_weight": {0: 3.0, 1: 0.2}},
    ],
    ids=str,
)
def test_matches_scikit_learn(settings, store, classes):
    X, y = store(WINE[:, :6]), CLASSES % classes
    weights = np.random.default_rng(0).integers(0, 4, len(y)).astype(float)
    ours = LinearSVC(**settings).fit(X, y, weights)
    theirs = svm.LinearSVC(**settings, dual=True, tol=1e-11, max_iter=10**6, random_state=0).fit(X, y, weights)
    assert ours.status_ == "solved" and ours.optimality_ <= 1e-6
    assert_same_model(ours, theirs, 1e-8)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


def test_wide_float32_data_match_scikit_learn():
    features, labels = noisy(60, 900, 0.05)
    X = sp.csr_matrix(features.astype(np.float32))
    theirs = svm.LinearSVC(dual=True, tol=1e-10, max_iter=10**5, random_state=0).fit(X.astype(float), labels)
    assert_same_model(LinearSVC(tol=1e-10).fit(X, labels), theirs, 1e-9)


@pytest.mark.parametrize("names", [(0, 1), (3, 8), (8, 3), (False, True), ("spam", "ham"), (-1.0, 1.0)], ids=str)
@pytest.mark.parametrize("order", [1, -1], ids=["forward", "reversed"])
def test_predicts_in_the_users_labels(names, order):
    X, y = np.array([[-2.0], [-1.0], [1.0], [2.0]]), np.repeat(names, 2)
    predicted = LinearSVC().fit(X[::order], y[::order]).predict([[-3.0], [3.0]])
    assert predicted.tolist() == list(names) and predicted.dtype == y.dtype


def test_one_class_is_an_error():
    with pytest.raises(ValueError, match="one class: 'a'"):
        LinearSVC().fit([[0.0], [1.0]], ["a", "a"])
    with pytest.raises(ValueError, match="one class: 'b'"):
        LinearSVC().fit([[0.0], [1.0]], ["a", "b"], sample_weight=[0, 1])


def test_zero_weights_leave_samples_out():
    kept = CLASSES != 1
    weighted = LinearSVC(class_weight={1: 5.0}).fit(WINE, CLASSES, kept)
    assert weighted.classes_.tolist() == [0, 2]
    assert_same_model(weighted, LinearSVC().fit(WINE[kept], CLASSES[kept]), 1e-12)
    assert 1 not in LinearSVC(class_weight={1: 0}).fit(WINE, CLASSES).predict(WINE[kept])


def test_grid_search_over_a_pipeline_and_pickling():
    search = GridSearchCV(make_pipeline(StandardScaler(), LinearSVC()), {"linearsvc__C": [1e-4, 0.1]}, cv=3)
    restored = pickle.loads(pickle.dumps(search.fit(RAW, CLASSES)))
    assert search.best_score_ > 0.95
    np.testing.assert_array_equal(restored.decision_function(RAW), search.decision_function(RAW))


def test_warns_when_unsolved_and_goes_on_from_there():
    model = LinearSVC(max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning, match=r"'max_iter' for the classes \[0, 1, 2\]"):
        model.fit(WINE, CLASSES)
    assert model.status_ == "max_iter" and model.optimality_ > 1e-6
    model.set_params(max_iter=100).fit(WINE, CLASSES)
    assert model.status_ == "solved" and model.n_iter_ > 1
    assert model.fit(WINE, CLASSES).n_iter_ == 1


@pytest.mark.parametrize(
    ("settings", "weights", "message"),
    [
        ({"C": 0}, None, "C must lie"),
        ({"fit_intercept": "no"}, None, "fit_intercept must be True or False"),
        ({"intercept_scaling": -1}, None, "intercept_scaling must lie"),
        ({"class_weight": "even"}, None, "class_weight must be a dict"),
        ({"class_weight": {0: -1}}, None, r"class_weight\[0\] is -1"),
        ({}, [1, -2], r"sample_weight\[1\] is -2"),
        ({}, [1, np.nan], "sample_weight contains NaN"),
        ({}, [1, 1, 1], r"sample_weight must have shape \(2,\)"),
    ],
)
def test_bad_input_is_named(settings, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LinearSVC(**settings).fit([[0.0], [1.0]], [0, 1], weights)
