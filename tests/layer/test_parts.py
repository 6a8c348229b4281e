"""On, Each and named points in the layer, against closed forms that autograd differentiates."""

import pytest
import torch
from torch.testing import assert_close

import torchfp as fp


def on_ball(y, center, radius):
    return center + (y - center) * (radius / (y - center).norm(dim=-1, keepdim=True)).clamp(max=1)


def below(y, a, b):
    return y - ((y * a).sum(-1, keepdim=True) - b).clamp(min=0) / a.square().sum(-1, keepdim=True) * a


def first(x, y):
    return torch.stack([y, x[:, 1]], dim=1)


def sparsemax(y, total):
    return torch.stack([fp.Simplex(total)(vector) for vector in y.reshape(-1, y.shape[-1])]).reshape(y.shape)


# Of a vector a and numbers s by item: the constraint, and the projection of a batch of 2 × 3 matrices.
CASES = {
    "box": (
        lambda a, s: fp.On(0, fp.Box(a, a + s[:, None])),
        lambda x, a, s: first(x, x[:, 0].clamp(a, a + s[:, None])),
    ),
    "rows": (
        lambda a, s: fp.On(0, fp.HalfSpaces(a[None], s[:, None])),
        lambda x, a, s: first(x, below(x[:, 0], a, s[:, None])),
    ),
    "simplex": (
        lambda a, s: fp.On(0, fp.Simplex(s)),
        lambda x, a, s: first(x, torch.stack([sparsemax(*pair) for pair in zip(x[:, 0], s, strict=True)])),
    ),
    "ball": (
        lambda a, s: fp.On(0, fp.Ball(a * s[:, None], s)),
        lambda x, a, s: first(x, on_ball(x[:, 0], a * s[:, None], s[:, None])),
    ),
    "each-ball": (
        lambda a, s: [fp.Each(fp.Ball(a, s[:2])), fp.Box(-99, 99)],
        lambda x, a, s: on_ball(x, a, s[:2, None]),
    ),
    "each-simplex": (lambda a, s: fp.Each(fp.Simplex(s[0]), dim=0), lambda x, a, s: sparsemax(x.mT, s[0]).mT),
    "each-rows": (lambda a, s: fp.Each(fp.HalfSpaces(a[None], s[0])), lambda x, a, s: below(x, a, s[0])),
    "each-sublevel": (
        lambda a, s: fp.Each(fp.Sublevel(lambda y: (y - a).square().sum() - s[0] ** 2)),
        lambda x, a, s: on_ball(x, a, s[0]),
    ),
    "box-on-map": (
        lambda a, s: fp.On(lambda x: x @ a - s[0], fp.Box(None, s[1])),
        lambda x, a, s: below(x, a, s[0] + s[1]),
    ),
    "ball-on-map": (
        lambda a, s: fp.On(lambda x: s[0] * x - a, fp.Each(fp.Ball(0, s[1]))),
        lambda x, a, s: on_ball(x, a / s[0], s[1] / s[0]),
    ),
}


@pytest.mark.parametrize(("constraints", "formula"), CASES.values(), ids=CASES.keys())
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_values_and_gradients(constraints, formula, dtype, error):
    x, a, s = (
        each.to(dtype).requires_grad_() for each in (3 * torch.randn(3, 2, 3), torch.randn(3), 1 + torch.rand(3))
    )
    found, expected, weights = fp.project(x, constraints(a, s)), formula(x, a, s), torch.randn_like(x)
    assert (expected - x).norm() > 0.1
    assert_close(found, expected, rtol=0, atol=error)
    gradients = [torch.autograd.grad(y, (x, a, s), weights, materialize_grads=True) for y in (found, expected)]
    assert_close(*gradients, rtol=error, atol=10 * error)


@pytest.mark.parametrize(
    "ball", [lambda s: fp.On(lambda x: s * x, fp.L1Ball(4)), lambda s: fp.Sublevel(lambda x: (s * x).abs().sum() - 4)]
)
def test_a_set_on_a_map_and_a_kink_have_derivatives_in_their_tensors(ball):
    x, scale = torch.tensor([3.0, 2.5, 0.1], requires_grad=True), torch.tensor(2.0, requires_grad=True)
    found, expected = fp.project(x, ball(scale)), fp.L1Ball(4 / scale)(x)
    assert_close(*(torch.autograd.grad(y[0], (x, scale)) for y in (found, expected)))


def test_each_makes_a_matrix_one_point():
    x = fp.project([[2, 0], [0, 1.0]], [fp.Each(fp.Simplex(), dim=0), fp.Each(fp.Simplex(), dim=1)])
    assert_close(x, torch.eye(2))


def test_many_simplices_with_and_without_masks():
    scores = torch.randn(30, 4, requires_grad=True)
    for x in scores, scores.masked_fill(torch.eye(30, 4) > 0, -torch.inf):
        found, expected = fp.project(x, fp.Each(fp.Simplex())), sparsemax(x.clamp(min=-99), 1)
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(y[:, 1].sum(), scores, retain_graph=True) for y in (found, expected)))


def test_named_points():
    points = {"w": torch.randn(5, 3, requires_grad=True), "b": torch.randn(5, requires_grad=True)}
    constraints = [fp.On("w", fp.Simplex()), fp.On(lambda v: 2 * v["b"], fp.Box(0, 1))]
    found, expected = fp.project(points, constraints), {"w": sparsemax(points["w"], 1), "b": points["b"].clamp(0, 0.5)}
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(y["w"][:, 0] @ y["b"], [*points.values()]) for y in (found, expected)))
    one = fp.project({name: value[0] for name, value in points.items()}, constraints)
    assert_close(one, {name: value[0] for name, value in expected.items()})
    with pytest.raises(ValueError, match=r"points\['b'\] must have shape \(5,\), but has \(4,\)"):
        fp.project(points | {"b": torch.zeros(4)}, constraints, batch_dims=1)
