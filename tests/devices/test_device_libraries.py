"""Where torch on a device is not torch on the CPU: no CSR on MPS; and on CUDA, lstsq and TF32."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose
from plain import row_projections, sweep_with_sigma

import torchfp as fp

SIZE = 30
STEPS = sp.eye_array(SIZE - 1, SIZE, format="csr") - sp.eye_array(SIZE - 1, SIZE, k=1, format="csr")
POINT = np.linspace(0, 3, SIZE) + np.random.default_rng(0).normal(size=SIZE)
P = sp.csr_array(STEPS.T @ STEPS / 20 + sp.eye_array(SIZE))


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_the_simulation_refuses_csr_like_mps(device_without_float64):
    matrix = torch.eye(2).to_sparse_csr()
    with pytest.raises(NotImplementedError):
        matrix.to(device_without_float64)
    with pytest.raises(NotImplementedError):
        torch.eye(2, device=device_without_float64).to_sparse_csr()


@pytest.mark.parametrize("is_moved", [False, True])
def test_sparse_rows_are_swept_without_csr(device_without_float64, is_moved):
    rows = fp.HalfSpaces(STEPS.astype(np.float32), 0.0)
    rows = rows.to(device_without_float64) if is_moved else rows
    expected, _ = sweep_with_sigma(row_projections(STEPS.toarray(), -np.inf, np.zeros(SIZE - 1)), POINT)
    assert_allclose(rows(torch.tensor(POINT).float().to(device_without_float64)).cpu(), expected, atol=1e-5)


def isotonic():
    """By the max-min formula."""
    means = lambda i, j: POINT[i : j + 1].mean()  # noqa: E731
    return [max(min(means(i, j) for j in range(k, SIZE)) for i in range(k + 1)) for k in range(SIZE)]


def as_coo(matrix, device):
    return torch.tensor(matrix.toarray()).float().to_sparse().to(device)


SPARSE = {
    "rows": (lambda device: fp.NearestPoint(POINT, fp.HalfSpaces(STEPS, 0.0)), isotonic),
    "rows on the device": (lambda device: fp.NearestPoint(POINT, fp.HalfSpaces(as_coo(STEPS, device), 0.0)), isotonic),
    "a part": (lambda device: fp.NearestPoint(POINT, fp.On(slice(None), fp.HalfSpaces(STEPS, 0.0))), isotonic),
    "P": (lambda device: fp.QuadraticProgram(P, -POINT), lambda: np.linalg.solve(P.toarray(), POINT)),
    "a formula": (
        lambda device: fp.Minimize(
            lambda x: (as_coo(STEPS, device) @ x).square().sum() / 20 + (x - x.new_tensor(POINT)).square().sum()
        ),
        lambda: np.linalg.solve(P.toarray(), POINT),
    ),
}


@pytest.mark.parametrize(("make", "answer"), SPARSE.values(), ids=SPARSE)
def test_sparse_problems_are_solved_without_csr(device_without_float64, make, answer):
    result = fp.solve(make(device_without_float64), torch.zeros(SIZE, device=device_without_float64), tol=1e-4)
    assert result.status == "solved"
    assert_allclose(result.x.cpu(), answer(), atol=1e-2)


@pytest.mark.parametrize("problem", [fp.Complementarity((2 * P, POINT)), fp.AffineEquilibrium(P, P, POINT)])
def test_sparse_fields_without_csr(device_without_float64, problem):
    x = torch.ones(SIZE, device=device_without_float64)
    assert_allclose(problem.on_device(x.device).field(x).cpu(), 2 * P.sum(axis=1) + POINT, atol=1e-5)


def test_a_set_on_some_entries_without_take(device_without_float64):
    x = torch.tensor([3.0, 9, 4], device=device_without_float64)
    assert_allclose(fp.On(lambda x: x[::2], fp.Ball(0, 1))(x).cpu(), [0.6, 9, 0.8], atol=1e-6)


def test_convolutions_keep_their_digits(device):
    """Deconvolution by a well-conditioned kernel, which TF32 would round at the fourth digit."""
    weights = np.array([0.2345678, 1.2345678, 0.1234567])
    kernel, target = (torch.tensor(each).float().to(device) for each in (weights, POINT))

    def field(x):
        return torch.nn.functional.conv1d(x[None, None], kernel[None, None], padding=1)[0, 0] - target

    result = fp.solve(fp.VariationalInequality(field), 0 * target, solver=fp.Extragradient(), max_iter=60)
    matrix = sp.diags_array(weights, offsets=[-1, 0, 1], shape=(SIZE, SIZE)).toarray()
    assert_allclose(result.x.cpu(), np.linalg.solve(matrix, POINT), atol=2e-5)
    assert torch.backends.cudnn.allow_tf32
