"""Each of a set against the same set applied to one vector at a time, and the leaves' derivatives."""

import numpy as np
import pytest
import torch

import torchfp as fp
from torchfp.problems.posing import pose

SETS = {
    "Ball": fp.Ball([0.1, 0, 0.2, 0], 1.5),
    "point": fp.Ball(0.5, 0),
    "everything": fp.Ball(0, np.inf),
    "L1Ball": fp.L1Ball(2.5),
    "Simplex": fp.Simplex(2),
    "SecondOrderCone": fp.SecondOrderCone(),
    "PSDCone": fp.PSDCone(),
    "Projector": fp.Projector(lambda y: y / y.norm().clamp(min=1)),
}
X = torch.tensor(np.random.default_rng(0).standard_normal((5, 4, 6)))
X[0, :, 0], X[0, :, 1] = torch.tensor([3, 0.1, 0.2, 0.1]), torch.tensor([-3, 0.1, 0.2, 0.1])


def leaf_of(constraint, x):
    (leaf,) = pose(fp.Feasibility(constraint), x)[0].operator.leaves()
    return leaf


@pytest.mark.parametrize("op", SETS.values(), ids=SETS.keys())
def test_each_projects_as_a_loop_does(op):
    looped = torch.stack([torch.stack([op(vector) for vector in matrix.T], dim=1) for matrix in X])
    each = fp.Each(op, dim=1)
    torch.testing.assert_close(each(X), looped)
    assert each.violation(X) == pytest.approx((looped - X).norm(dim=1).max().item())


@pytest.mark.parametrize("op", SETS.values(), ids=SETS.keys())
def test_linearize_and_autograd_agree_with_differences(op):
    leaf = fp.operators.each.EachSet(op, dim=1)
    leaves = [leaf] if type(op) is fp.Simplex else [leaf, leaf_of(fp.On(np.s_[:3], fp.Each(op, dim=1)), X)]
    directions = torch.tensor(np.random.default_rng(1).standard_normal((2, *X.shape)))
    for leaf in leaves:
        point, derivative = leaf.linearize(X)
        expected = torch.stack([(leaf(X + 1e-6 * d) - leaf(X - 1e-6 * d)) / 2e-6 for d in directions])
        torch.testing.assert_close(point, leaf(X))
        torch.testing.assert_close(derivative(directions.flatten(1)), expected.flatten(1), rtol=0, atol=1e-5)
        torch.testing.assert_close(torch.autograd.functional.vjp(leaf, X, directions[0])[1], expected[0])


def test_the_zero_vector_has_a_finite_gradient():
    for op in SETS.values():
        x = torch.zeros(2, 4, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.grad(fp.Each(op)(x).sum(), x)[0].isfinite().all()


def test_many_cones_are_one_operator():
    point = torch.tensor([1.0, 3, 4], dtype=torch.float64).repeat(100_000, 1)
    result = fp.solve(fp.NearestPoint(point, fp.Each(fp.SecondOrderCone())))
    assert result.status == "solved"
    torch.testing.assert_close(result.x, torch.tensor([3.0, 1.8, 2.4]).double().expand(100_000, 3))


def test_a_users_set_is_called_once_for_all_vectors():
    calls = []
    fp.Each(fp.Projector(lambda y: calls.append(1) or y.clamp(min=0)))(X)
    assert len(calls) == 1


def test_the_matrix_of_a_mapped_set():
    K, offset, shape = leaf_of(fp.On(lambda x: x.diff()[:, None] + 2, fp.Ball(0, 1)), torch.zeros(200)).matrix()
    assert shape == (199, 1) and K.nnz == 398 and (offset == 2).all()
    np.testing.assert_allclose(K.toarray(), np.diff(np.eye(200), axis=0))
