"""Rows on a linear function: the answer is exact, and takes few products where the map is sparse or narrow."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from measuring import CountedProduct, peak_bytes

import torchfp as fp

OF_A_SOLVE = 30  # products that test the map and the answer


def assert_projects(function, A, offset=0.0):
    """On Ax + offset ≤ bounds, of which every tenth presses on the planted answer."""
    random, lengths = np.random.default_rng(1), np.sqrt((A * A).sum(axis=1))
    x, is_tight = random.normal(size=A.shape[1]), (np.arange(A.shape[0]) % 10 == 7) & (lengths > 0)
    constraint = fp.On(function, fp.Box(upper=A @ x + offset + 1e3 * ~is_tight * (lengths + 1)))
    point = x + A.T @ (is_tight / np.where(is_tight, lengths, 1))
    result = fp.solve(fp.NearestPoint(point, constraint), solver=fp.ActiveCuts(), tol=1e-10)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, x, rtol=0, atol=1e-7)


@pytest.mark.parametrize("decades", [0, 6])
def test_a_sparse_matrix_is_found_in_few_products(decades):
    random = np.random.default_rng(0)
    A = sp.random_array((5000, 4000), density=0.001, format="lil", rng=random)
    A[7], A[:, 11] = 1.0, 2.0
    A = sp.csr_array(A)
    A.data *= 10 ** random.uniform(-decades / 2, decades / 2, A.nnz)
    assert_projects(product := CountedProduct(A), A)
    assert 0 < product.count < 200 + OF_A_SOLVE


@pytest.mark.parametrize("shape", [(300, 200), (20, 3000), (3000, 20)])
def test_a_dense_matrix_costs_its_shorter_side(shape):
    A = np.random.default_rng(0).normal(size=shape)
    assert_projects(product := CountedProduct(A), A)
    assert 0 < product.count <= min(shape) + 20 + OF_A_SOLVE


def test_a_grid_written_with_diff():
    def differences(x):
        return torch.cat([x.reshape(60, 60).diff(dim=0).flatten(), 3 * x.reshape(60, 60).diff(dim=1).flatten()]) - 5

    D, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(59, 60)), sp.eye_array(60)
    A = sp.vstack([sp.kron(D, eye), 3 * sp.kron(eye, D)], format="csr")
    assert_projects(differences, A, -5)
    _, peak = peak_bytes(lambda: assert_projects(differences, A, -5))
    assert peak < A.shape[0] * A.shape[1], "an eighth of the dense matrix"
