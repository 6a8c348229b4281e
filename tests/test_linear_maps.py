import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torchfp.linear_maps import LinearMap, sparse_jacobian


def counted(matrix):
    counts = []

    def times(A):
        return lambda vectors: counts.append(len(vectors)) or (A @ vectors.T).T

    return LinearMap(times(matrix), times(matrix.T), matrix.shape, 1e-14), counts


@pytest.mark.parametrize("decades", [0, 6])
def test_a_sparse_matrix_is_found_in_few_products(decades):
    random = np.random.default_rng(0)
    A = sp.random_array((5000, 4000), density=0.001, format="lil", rng=random)
    A[7], A[:, 11] = 1.0, 2.0
    A = sp.csr_array(A)
    A.data *= 10 ** random.uniform(-decades / 2, decades / 2, A.nnz)
    linear_map, counts = counted(A)
    found = linear_map.matrix()
    assert (abs(found - A).sum(axis=1) <= 1e-12 * abs(A).sum(axis=1)).all() and sum(counts) < 200


@pytest.mark.parametrize("shape", [(300, 200), (20, 3000), (3000, 20)])
def test_a_dense_matrix_costs_its_shorter_side(shape):
    A = np.random.default_rng(0).normal(size=shape)
    linear_map, counts = counted(A)
    assert np.array_equal(linear_map.matrix(), A) and sum(counts) <= min(shape) + 20


def test_a_grid_written_with_diff():
    def differences(x):
        return torch.cat([x.reshape(60, 60).diff(dim=0).flatten(), 3 * x.reshape(60, 60).diff(dim=1).flatten()]) - 5

    D, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(59, 60)), sp.eye_array(60)
    found = sparse_jacobian(differences, torch.zeros(3600, dtype=torch.float64))
    assert abs(found - sp.vstack([sp.kron(D, eye), 3 * sp.kron(eye, D)])).max() < 1e-14 and found.nnz == 4 * 59 * 60
