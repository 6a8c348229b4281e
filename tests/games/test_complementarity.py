"""Complementarity problems against planted and published answers."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from equilibria import ours
from markets.published import ALL
from torch.testing import assert_close

import torchfp as fp

SMALLER = {
    "murty": 320,
    "american_put": 400,
    "spatial_price": 18,
    "cournot_capacity": 250,
    "matrix_game": 160,
    "fisher": 20,
}
SMALL = ["kojima_shindo", "josephy", "billups", "mathiesen", "cournot5", "harker", "fk_a1", "bimatrix30", "kuhn"]


def planted(M, seed=0):
    """q, and the x in [0, 1] for which it is made."""
    z = np.random.default_rng(seed).normal(size=M.shape[0])
    x = np.clip(z, 0, 1)
    return x - z - M @ x, x


def natural_residual(M, q, x, upper=np.inf):
    return np.abs(x - np.clip(x - M @ x - q, 0, upper)).max()


@pytest.mark.parametrize("name", [*SMALL, *SMALLER])
def test_published(name):
    case = ALL[name](SMALLER[name]) if name in SMALLER else ALL[name]()
    assert case.is_answer(*ours(case))


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array, lambda M: torch.tensor(M).to_sparse()])
@pytest.mark.parametrize("size", [7, 400])
def test_a_planted_answer(form, size):
    M = 2 * np.eye(size) + np.eye(size, k=1) + np.roll(np.eye(size), size // 2, 0) * np.sign(np.tri(size) - 0.5)
    q, x = planted(M)
    problem = fp.Complementarity((form(M), q), upper=1)
    result = fp.solve(problem)
    assert result.status == "solved" and result.residual < 1e-9
    np.testing.assert_allclose(result.x, x, atol=1e-9)
    evidence = fp.verify(problem, 0.9 * x)
    assert not evidence.is_solved and evidence.residual == pytest.approx(natural_residual(M, q, 0.9 * x, 1))


def test_free_fixed_and_named_variables():
    def F(v):
        return {"a": v["a"] - 3, "b": v["b"] + v["a"].sum(), "c": v["b"]}

    problem = fp.Complementarity(F, {"a": 0, "b": None, "c": 2}, {"a": [1, 5], "b": None, "c": 2})
    result = fp.solve(problem, {"a": [0, 0], "b": 0, "c": 0})
    assert torch.cat([each.flatten() for each in result.x.values()]).tolist() == pytest.approx([1, 3, -4, 2])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_small_linear_problems_need_not_be_monotone(seed, is_symmetric):
    random = np.random.default_rng(seed)
    M, z = random.normal(size=(8, 8)), random.normal(size=8)
    M = M + M.T if is_symmetric else M
    q = np.maximum(-z, 0) - M @ np.maximum(z, 0)
    result = fp.solve(fp.Complementarity((M, q)))
    assert result.status == "solved" and natural_residual(M, q, result.x.numpy()) < 1e-9


def test_a_root_that_repels():
    result = fp.solve(fp.Complementarity(lambda x: 8 - x**3, None), [5])
    assert result.status == "solved" and result.x.item() == pytest.approx(2)
    result = fp.solve(fp.Complementarity((-np.eye(2), [1, 2]), None))
    assert result.status == "solved" and result.x.tolist() == pytest.approx([1, 2])


def test_neither_a_pole_nor_a_root_beyond_it_is_an_answer():
    result = fp.solve(fp.Complementarity(lambda x: -1 - 1 / (2 - x)), [1])  # it is 0 at 3
    assert result.status != "solved" and result.x < 2
    assert not fp.verify(fp.Complementarity(lambda x: -1 / (2 - x)), [2 - 1e-9]).is_solved


def test_the_homotopy_passes_a_false_minimum_and_keeps_to_the_rows():
    def F(x):
        return torch.stack([(x[0] - 1) ** 2 - 1 + (x[1] - x[0]) / 2, (x[1] - 1) ** 2 - 1.02])

    result = fp.solve(fp.VariationalInequality(F, [fp.Box(0), fp.Hyperplanes([[1, -1]], 0)]), [0, 0])
    assert result.status == "solved", result.message
    np.testing.assert_allclose([*result.x, *result.multipliers[1]], [1 + 1.01**0.5] * 2 + [-0.01], atol=1e-9)


@pytest.mark.parametrize("F", [([[-1]], [-1]), lambda x: -1 - (x - 2) ** 2])
def test_only_a_monotone_field_suggests_that_there_is_no_solution(F):
    result = fp.solve(fp.Complementarity(F), [1])
    assert result.status in ("stalled", "diverged") and result.residual >= 1
    assert "not monotone" in result.message and "no solution" not in result.message
    assert "no solution" in fp.solve(fp.Complementarity(([[0, 1], [-1, 0]], [-1, -1]))).message


@pytest.mark.parametrize("F", [lambda x: -(-x).exp(), lambda x: x.sigmoid() - 1, lambda x: x.tanh() - 1])
def test_a_field_that_only_rounds_to_zero_has_no_root(F):
    assert fp.solve(fp.Complementarity(F), [1]).status != "solved"


def test_a_field_that_reaches_zero_has_roots():
    result = fp.solve(fp.Complementarity(lambda x: -(3 - x).relu()), [1])
    assert result.status == "solved" and result.x[0] >= 3 - 1e-6


def test_papers_methods_checkpoints_and_warm_starts(tmp_path):
    M, path = np.array([[2.0, 1, 0], [-1, 2, 1], [0, -1, 2]]), tmp_path / "run.pt"
    q, x = planted(M, 3)
    problem, solver = fp.Complementarity((M, q), upper=1), fp.Extragradient(step=0.2)
    early = fp.solve(problem, solver=solver, max_iter=2, checkpoint=path)
    assert early.residual == pytest.approx(natural_residual(M, q, early.x.numpy(), 1)) and early.residual > 1e-3
    with pytest.raises(fp.CheckpointError, match="q is not the same"):
        fp.solve(fp.Complementarity((M, q + 1), upper=1), solver=solver, resume=path)
    for result in fp.solve(problem, solver=solver, max_iter=200, resume=path), fp.solve(problem, warm_start=early):
        np.testing.assert_allclose(result.x, x, atol=1e-6)


def test_float32_on_a_device(device):
    M = np.array([[2.0, 1, 0], [-1, 2, 1], [0, -1, 2]])
    q, x = planted(M, 3)
    result = fp.solve(fp.Complementarity([torch.tensor(each).float().to(device) for each in (M, q)], upper=1), tol=1e-5)
    assert result.status == "solved" and result.x.device == device
    assert_close(result.x.cpu(), torch.tensor(x).float())


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_field_has_a_graph_to_the_data(is_sparse):
    M, q, x = (
        torch.tensor([[2.0, 1], [3, 4]], requires_grad=True),
        torch.ones(2, requires_grad=True),
        torch.tensor([5.0, 7]),
    )
    fp.Complementarity((M.to_sparse() if is_sparse else M, 2 * q)).traced_field(x).sum().backward()
    assert M.grad.tolist() == [[5, 7]] * 2 and q.grad.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ([np.eye(2)], "function or a pair"),
        ([(np.ones((2, 3)), [1, 1])], r"square matrix, but has shape \(2, 3\)"),
        ([(np.eye(2), [1, 1, 1])], r"q must have shape \(2,\)"),
        ([(np.eye(2), [1, np.nan])], r"q\[1\] is nan"),
        ([(np.eye(2), [1, 1]), 2, 1], "lower = 2.0 exceeds upper"),
        ([(np.eye(2), [1, 1]), [0, 0, 0]], r"\(3,\)"),
    ],
)
def test_bad_input(arguments, text):
    with pytest.raises((TypeError, ValueError), match=text):
        fp.solve(fp.Complementarity(*arguments))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_textbook_form_of_a_bimatrix_game(seed):
    A, B = np.random.default_rng(seed).random((2, 60, 60)) + 0.1
    M = np.block([[0 * A, A], [B.T, 0 * A]])
    result = fp.solve(fp.Complementarity((M, -np.ones(120))))
    assert result.status == "solved", result.message
    z = result.x.numpy()
    assert np.abs(np.minimum(z, M @ z - 1)).max() < 1e-9


def test_a_sparse_matrix_that_fills_in_is_factored_as_a_dense_one():
    random, size = np.random.default_rng(0), 1500
    R = sp.random_array((size, size), density=4 / size, rng=random)
    M = sp.csr_array(R - R.T + 0.01 * sp.eye_array(size) + 0.1 * R @ R.T)
    x = random.uniform(1, 2, size) * (random.random(size) < 0.5)
    result = fp.solve(fp.Complementarity((M, random.random(size) * (x == 0) - M @ x)), solver=fp.ActiveCuts())
    assert result.status == "solved" and "Lagrangian" not in result.method
    assert_close(result.x, torch.from_numpy(x), atol=1e-6, rtol=0)
