import gzip

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from svm_cases import gap_of, noisy, planted, solve

import torchfp as fp
from torchfp.io import read_labelled

# Rows, columns and density, by the words that the method's name must hold.
SHAPES = {"weights, Cholesky": (200, 12, 0.6), "multipliers": (80, 700, 0.05), "weights, conjugate": (900, 800, 0.01)}


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("bias", [0.0, 2.0])
@pytest.mark.parametrize("backend", ["auto", "tensor"])
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("method", SHAPES)
def test_finds_a_planted_solution(method, store, backend, bias):
    features, labels, weights, solution = planted(*SHAPES[method], bias=bias)
    problem = fp.SupportVectorMachine(store(features), labels, 0.5, bool(bias), weights, bias or 1.0)
    problem.margins.backend = backend
    result = solve(problem, tol=1e-10)
    assert result.status == "solved"
    assert method in result.method or (store, method) == (np.asarray, "weights, conjugate")
    assert np.linalg.norm(result.x[: len(solution)].numpy() - solution) <= 1e-8 * np.linalg.norm(solution)
    assert problem.violation(result.x) <= 1e-10
    assert result.objective == pytest.approx(problem.loss(result.x), rel=1e-12)


@pytest.mark.parametrize("method", SHAPES)
def test_multipliers_balance_the_field(method):
    features, labels = noisy(*SHAPES[method])
    problem = fp.SupportVectorMachine(sp.csr_array(features), labels, C=2.0, fit_intercept=True)
    result = solve(problem, tol=1e-10)
    rows, box = (each.numpy() for each in result.multipliers)
    matrix = np.column_stack([features, np.ones(len(labels)), np.diag(labels / 2)])
    assert np.abs(result.x.numpy() + matrix.T @ rows + box).max() < 1e-8
    assert (rows * labels <= 0).all() and rows.any()  # a positive label's row has a lower bound
    assert np.abs(rows * (matrix @ result.x.numpy() - labels)).max() < 1e-8


@pytest.mark.parametrize(
    ("shape", "store"),
    [((2000, 210, 0.1), np.asarray), ((3000, 150, 1.0), np.asarray), ((6000, 100, 0.4), sp.csr_array)],
    ids=["mostly zeros", "full", "sparse"],
)
def test_data_large_enough_for_threads_and_a_subsample(two_threads, shape, store):
    features, labels = noisy(*shape)
    problem = fp.SupportVectorMachine(store(features), labels)
    result = solve(problem)
    assert result.status == "solved" and result.iterations <= 12  # a wrong Gram matrix would need more
    assert gap_of(result, features, labels) < 1e-11
    assert problem.violation(result.x) < 1e-12
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("seed", range(40))
def test_solved_is_never_wrong(seed):
    random = np.random.default_rng(seed)
    rows, columns = [(5, 3), (60, 8), (30, 60), (12, 610)][seed % 4]
    features, labels = noisy(rows, columns, seed=seed)
    features = [
        features * 10 ** random.uniform(-2, 2, columns),
        features * 10 ** random.uniform(-2, 2, (rows, 1)),
        features[:, :2] @ random.normal(size=(2, columns)),
        features + 30,
        features[np.arange(rows) // 2],
    ][seed % 5] * 10 ** random.uniform(-6, 3)
    C, single = 10 ** random.uniform(-6, 3), seed % 3 == 0
    features = features.astype(np.float32) if single else features
    result = solve(fp.SupportVectorMachine(features, labels, C))
    assert result.status in (("solved", "stalled") if single else ("solved",))
    assert gap_of(result, features, labels, C) <= max(result.optimality, 1e-12) * 1.01
    assert result.status == "stalled" or max(result.optimality, result.violation) <= 1e-6


def test_tiny_features_get_their_weights_right():
    features, labels = noisy(100, 4)
    result = solve(fp.SupportVectorMachine(1e-9 * features, labels))
    np.testing.assert_allclose(result.x[:4], 1e-9 * labels @ features, rtol=1e-6)  # every shortfall is 1


def test_a_hard_margin_follows_rising_costs():
    features, labels = noisy(200, 100)
    features *= np.logspace(-2, 2, 100)
    result = solve(fp.SupportVectorMachine(features, labels, C=1e6))
    assert result.status == "solved" and "rising C" in result.method and result.iterations < 100
    assert gap_of(result, features, labels, 1e6) < 1e-6


@pytest.mark.parametrize("method", SHAPES)
def test_float32_is_solved_to_its_precision_and_no_further(method):
    features, labels = noisy(*SHAPES[method])
    features = sp.csr_array(features.astype(np.float32))
    problem = fp.SupportVectorMachine(features, labels)
    usual, strict = solve(problem), solve(problem, tol=1e-12)
    assert usual.status == "solved" and usual.x.dtype == torch.float32
    assert usual.violation == pytest.approx(problem.violation(usual.x), abs=1e-12)
    assert strict.status == "stalled" and "float64" in strict.message and strict.iterations < 60
    assert 1e-12 < strict.optimality < 1e-6 and gap_of(strict, features, labels) < 1e-9
    assert solve(problem, problem.point.double(), tol=1e-12).status == "solved"


@pytest.mark.parametrize("method", SHAPES)
def test_an_impossible_tolerance_stalls(method):
    features, labels = noisy(*SHAPES[method])
    result = solve(fp.SupportVectorMachine(sp.csr_array(features), labels), tol=1e-30)
    assert result.status == "stalled" and result.optimality < 1e-12


@pytest.mark.parametrize("method", SHAPES)
def test_starts(method):
    features, labels = noisy(*SHAPES[method])
    problem = fp.SupportVectorMachine(sp.csr_array(features), labels)
    cold = solve(problem, tol=1e-9)
    assert solve(problem, warm_start=cold).iterations == solve(problem, cold.x).iterations == 1
    nearby = fp.SupportVectorMachine(sp.csr_array(features), labels, C=0.505)
    assert solve(nearby, warm_start=cold).iterations < solve(nearby).iterations
    for scale in (-1.0, 1e30, 1e300):
        result = solve(problem, scale * cold.x, tol=1e-9)
        assert result.status == "solved" and torch.dist(result.x, cold.x) < 1e-7


@pytest.mark.parametrize("method", SHAPES)
def test_a_limit_leaves_a_feasible_point_and_its_true_distance(method):
    features, labels = noisy(*SHAPES[method])
    problem = fp.SupportVectorMachine(sp.csr_array(features), labels)
    result = solve(problem, max_iter=1)
    assert result.status == "max_iter" and problem.violation(result.x) < 1e-12
    assert result.objective <= len(labels) / 2
    assert 1e-6 < gap_of(result, features, labels) <= result.optimality * (1 + 1e-9)
    assert solve(problem, time_limit=0).status == "time_limit"


@pytest.mark.parametrize("columns", [2, 700])
def test_degenerate_data(columns):
    empty = solve(fp.SupportVectorMachine(np.zeros((0, columns)), []), np.ones(columns))
    assert empty.status == "solved" and not empty.x.any()
    blank = solve(fp.SupportVectorMachine(np.zeros((3, columns)), [1, -1, 1]))
    assert blank.status == "solved" and blank.objective == pytest.approx(1.5)
    single = solve(fp.SupportVectorMachine(2 * np.eye(1, columns), [-1]))
    assert single.status == "solved" and single.x[0].item() == pytest.approx(-0.4)


def test_overflow_is_not_called_solved():
    features, labels = noisy(20, 3)
    with pytest.raises(ValueError, match="overflows"):
        solve(fp.SupportVectorMachine(1e140 * features, labels, C=1e100))
    assert solve(fp.SupportVectorMachine(features, labels, C=1e200)).status in ("diverged", "stalled")


def test_the_default_solver_uses_it():
    assert fp.solve(fp.SupportVectorMachine(*noisy(20, 3))).method == "Newton on the weights, Cholesky"


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="only a SupportVectorMachine"):
        solve(fp.NearestPoint([1.0], fp.Box(0, 1)))
    with pytest.raises(ValueError, match="sample_weight must have an entry for each of the 2 rows"):
        fp.SupportVectorMachine(np.eye(2), [1, -1], sample_weight=[1, 1, 1])
    with pytest.raises(ValueError, match="features must be a matrix"):
        fp.SupportVectorMachine([1.0, 2.0], [1, -1])


@pytest.mark.parametrize("method", SHAPES)
def test_on_a_device(method, device):
    features, labels, weights, solution = planted(*SHAPES[method])
    problem = fp.SupportVectorMachine(torch.tensor(features).to(device), labels, sample_weight=weights)
    result = solve(problem, tol=1e-10)
    assert result.status == "solved" and result.x.device == device
    np.testing.assert_allclose(problem.weights(result.x).cpu(), solution, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("heart_scale", 60.75144114), ("a1a", 322.28810871), ("w8a", 3959.38286547), ("mushrooms", 7.05428508)],
)
def test_public_data(outside_data, name, optimum):
    data = read_labelled(outside_data / "svmlight" / name)
    result = solve(fp.SupportVectorMachine(data.features, np.where(data.labels == 1, 1, -1)))
    assert result.status == "solved" and result.objective == pytest.approx(optimum, abs=1e-8)


def test_all_of_mnist(outside_data):
    images, digits = (
        np.frombuffer(gzip.decompress((outside_data / "mnist/MNIST/raw" / name).read_bytes()), np.uint8)[header:]
        for name, header in (("train-images-idx3-ubyte.gz", 16), ("train-labels-idx1-ubyte.gz", 8))
    )
    result = solve(fp.SupportVectorMachine(images.reshape(-1, 784) / 255, np.where(digits == 9, 1, -1)))
    assert result.status == "solved" and result.objective == pytest.approx(4063.98359394, abs=1e-7)
