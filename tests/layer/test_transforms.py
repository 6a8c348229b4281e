"""`project` and `solution` under torch's transforms, against plain calls."""

import math

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.func import functional_call, grad, jacfwd, jacrev, vmap
from torch.testing import assert_close

import torchfp as fp

LAYERS = {
    "rows": lambda p, A, t: fp.project(p, [fp.HalfSpaces(A, t), fp.Box(-t), fp.Ball(0, 2 * t)]),
    "metric": lambda p, A, t: fp.project(p, fp.Simplex(t), metric=A.T @ A + torch.eye(3)),
    "masks": lambda p, A, t: fp.project((p @ A.T / 9).masked_fill(torch.arange(4) == 1, -math.inf), fp.Simplex(t)),
    "parts": lambda p, A, t: fp.project({"w": p}, fp.On("w", fp.Ball(A[0] / 9, t)))["w"],
    "closure": lambda p, A, t: fp.project(p, fp.Projector(lambda x: x * (t / x.norm()).clamp(max=1))),
    "solution": lambda p, A, t: fp.solution(
        fp.Minimize(lambda x: (A @ (x - p)).square().sum() + x @ x, fp.Box(-t, t)), p
    ),
}


def data(*counts):
    return 2 * torch.randn(*counts, 3), torch.randn(*counts, 4, 3), 0.5 + torch.rand(counts) / 2


@pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
def test_jacrev(layer):
    inputs = data()
    assert_close(jacrev(layer, (0, 1, 2))(*inputs), jacobian(layer, inputs))


@pytest.mark.parametrize(
    "name, dims",
    [
        *((name, (0, None, None)) for name in ("rows", "masks", "parts")),
        *((name, (None, 0, 0)) for name in ("rows", "metric", "closure")),
    ],
)
def test_vmap_with_backward_and_with_grad(name, dims):
    layer = LAYERS[name]
    inputs = [(each if dim == 0 else each[0].clone()).requires_grad_() for each, dim in zip(data(2), dims, strict=True)]
    samples = [[each[i] if dim == 0 else each for each, dim in zip(inputs, dims, strict=True)] for i in range(2)]
    found, expected = vmap(layer, dims)(*inputs), torch.stack([layer(*own) for own in samples])
    assert_close(found, expected)
    gradients = [
        torch.autograd.grad(x.sin().sum(), inputs, retain_graph=True, materialize_grads=True) for x in (found, expected)
    ]
    assert_close(*gradients)
    by_sample = vmap(grad(lambda *own: layer(*own).sin().sum(), 2), dims)(*inputs)
    plain = [
        torch.autograd.grad(x.sin().sum(), own[2], retain_graph=True)[0]
        for x, own in zip(expected, samples, strict=True)
    ]
    assert_close(by_sample, torch.stack(plain))


def test_batches_inside_vmap_and_jacobians_by_sample():
    points, (_, A, t), layer = torch.randn(2, 5, 3), data(), LAYERS["rows"]
    assert_close(vmap(layer, (1, None, None), 1)(points, A, t), layer(points, A, t))
    expected = [torch.stack(own) for own in zip(*(jacobian(layer, (batch, A, t)) for batch in points), strict=True)]
    assert_close(vmap(jacrev(layer, (0, 1, 2)), (0, None, None))(points, A, t), expected)


class Model(torch.nn.Module):
    def __init__(self, dtype):
        super().__init__()
        self.linear = torch.nn.Linear(3, 3, dtype=dtype)
        self.rows = fp.HalfSpaces(torch.nn.Parameter(torch.randn(4, 3, dtype=dtype)), 0.1)

    def forward(self, features):
        scores = self.linear(features)
        return fp.project(scores, [self.rows, fp.Box(-0.5, 0.5)])


def test_functional_call():
    model, features = Model(torch.float64), torch.randn(6, 3)
    found = grad(lambda own: functional_call(model, own, features).sin().sum())(dict(model.named_parameters()))
    assert_close(list(found.values()), torch.autograd.grad(model(features).sin().sum(), list(model.parameters())))


def test_autocast():
    model, features = Model(torch.float32), torch.randn(6, 3, dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        found, scores = model(features), model.linear(features)
        gradients = torch.autograd.grad(found.sum(), model.rows.entries)
    expected = fp.project(scores.float(), [model.rows, fp.Box(-0.5, 0.5)])
    assert torch.equal(found, expected)
    assert_close(gradients, torch.autograd.grad(expected.sum(), model.rows.entries))


def test_compile():
    compiled = torch.compile(lambda p, A, t: LAYERS["rows"](2 * p, A, t).sin(), backend="eager")
    for _ in range(2):
        p, A, t = inputs = [each.requires_grad_() for each in data()]
        pair = compiled(p, A, t), LAYERS["rows"](2 * p, A, t).sin()
        assert_close(*([x, *torch.autograd.grad(x.sum(), inputs)] for x in pair))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["rows", "solution"])
def test_what_is_refused(name):
    (p, A, t), layer = data(), LAYERS[name]
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(lambda p: layer(p, A, t), p)
    with pytest.raises(RuntimeError, match="no forward-mode"):
        jacfwd(layer)(p, A, t)
    with pytest.raises(RuntimeError, match="no second derivative"):
        jacrev(jacrev(layer))(p, A, t)


def test_bad_data_are_found_under_vmap():
    with pytest.raises(ValueError, match="must be finite"):
        vmap(lambda A: fp.project(torch.ones(2), fp.HalfSpaces(A, 0)))(torch.tensor([[[1.0, 1.0]], [[1.0, math.nan]]]))
    with pytest.raises(ValueError, match="radius"):
        vmap(lambda r: fp.project(torch.ones(2), fp.Ball(0, r)))(torch.tensor([1.0, -1.0]))


def test_under_vmap_a_function_may_read_the_variable_of_a_loop():
    def total(t):
        return sum(fp.solution(fp.Minimize(lambda x: k * x @ x / 2 - t @ x), t).sum() for k in (1, 2, 4))  # noqa: B023

    points = torch.tensor([[3.0, 4], [1, 2]], dtype=torch.float64)
    assert_close(vmap(grad(total))(points), torch.full_like(points, 1.75))
    assert_close(jacobian(lambda t: vmap(total)(t).sum(), points), torch.full_like(points, 1.75))


@pytest.mark.parametrize(
    "layer",
    [
        lambda p, f: fp.project(p, fp.Projector(f)),
        lambda p, f: fp.project(p, [fp.Projector(f), fp.Box(-9, 9)]),
        lambda p, f: fp.project(p, fp.Cutter(f)),
        lambda p, f: fp.solution(fp.NearestPoint(p, fp.Projector(f))),
    ],
)
def test_an_operator_that_has_changed_before_backward_is_refused(layer):
    p, radius = torch.tensor([3.0, 4], dtype=torch.float64, requires_grad=True), 1.0
    x = layer(p, lambda x: x * (radius / x.norm().clamp(min=radius)))
    assert_close(
        torch.autograd.grad(x.sum(), p, retain_graph=True)[0], p.new_tensor([0.032, -0.024]), atol=1e-5, rtol=0
    )
    radius = 4.0
    with pytest.raises(RuntimeError, match="other values in the backward pass"):
        x.sum().backward()
