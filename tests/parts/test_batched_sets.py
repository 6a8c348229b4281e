"""Each of a set against the same set applied to one vector at a time, and its derivatives."""

import numpy as np
import pytest
import torch

import torchfp as fp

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


@pytest.mark.parametrize("op", SETS.values(), ids=SETS.keys())
def test_each_projects_as_a_loop_does(op):
    looped = torch.stack([torch.stack([op(vector) for vector in matrix.T], dim=1) for matrix in X])
    each = fp.Each(op, dim=1)
    torch.testing.assert_close(each(X), looped)
    assert each.violation(X) == pytest.approx((looped - X).norm(dim=1).max().item())


@pytest.mark.parametrize("op", SETS.values(), ids=SETS.keys())
def test_the_layer_and_autograd_agree_with_differences(op):
    """A projection's derivative is symmetric."""
    directions = torch.tensor(np.random.default_rng(1).standard_normal((2, *X.shape)))
    for each in fp.Each(op, dim=1), fp.On(np.s_[:3], fp.Each(op, dim=1)):
        expected = torch.stack([(each(X + 1e-6 * d) - each(X - 1e-6 * d)) / 2e-6 for d in directions])
        point = fp.project(leaf := X.clone().requires_grad_(), each, batch_dims=0)
        found = torch.stack([torch.autograd.grad(point, leaf, d, retain_graph=True)[0] for d in directions])
        torch.testing.assert_close(point, each(X))
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)
        torch.testing.assert_close(torch.autograd.functional.vjp(each, X, directions[0])[1], expected[0])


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


def test_a_set_on_a_map_with_an_offset():
    normal = torch.tensor(np.random.default_rng(2).standard_normal(199))
    normal /= normal.norm()
    x = torch.cat([normal.new_zeros(1), (normal - 2).cumsum(0)])
    point = x + torch.tensor(np.diff(np.eye(200), axis=0)).T @ normal
    result = fp.solve(fp.NearestPoint(point, fp.On(lambda x: x.diff()[:, None] + 2, fp.Ball(0, 1))))
    assert result.status == "solved", result.message
    torch.testing.assert_close(result.x, x, rtol=0, atol=1e-6)
    torch.testing.assert_close(result.multipliers, [normal[:, None]], rtol=0, atol=1e-5)
