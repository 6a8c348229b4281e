"""Projections in the norm of a matrix."""

import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchfp as fp


def metrics(*shape, condition=30.0):
    turn = torch.linalg.qr(torch.randn(*shape, shape[-1]))[0]
    return turn * torch.logspace(0, math.log10(condition), shape[-1]) @ turn.mT


@pytest.mark.parametrize("own", [(), (20,)], ids=["shared", "by_item"])
@pytest.mark.parametrize("condition, scale, error", [(1e2, 1e-9, 1e-11), (1e7, 1e9, 1e-6)])
def test_planted_programs(own, condition, scale, error, kernel_only):
    x, A, P = torch.randn(20, 11), torch.randn(30, 11), metrics(*own, 11, condition=condition)
    y, at_floor = torch.rand(20, 30) * (torch.rand(20, 30) < 0.1), torch.rand(20, 11) < 0.2
    points = x + torch.linalg.solve(P, (y @ A - 1.0 * at_floor)[..., None])[..., 0]
    constraints = [fp.HalfSpaces(A, x @ A.T + (y == 0)), fp.Box(x - 1.0 * ~at_floor)]
    assert_close(fp.project(points, constraints, metric=scale * P), x, atol=error, rtol=0)


CONSTRAINTS = {
    "rows": lambda A, t: fp.HalfSpaces(A, t),
    "box": lambda A, t: fp.Box(-t, A[0].exp()),
    "simplex and repeated rows": lambda A, t: [
        fp.Simplex(5 * t),
        fp.HalfSpaces(torch.cat([A[:1], 2 * A[:1]]).exp(), torch.stack([5 * t, 10 * t])),
    ],
    "ball": lambda A, t: [fp.Ball(A[0] / 9, t), fp.Box(-t / 2)],
    "l1": lambda A, t: fp.L1Ball(t * A[0, 0].exp()),
}


@pytest.mark.parametrize("own", [(), (2,)], ids=["shared", "by_item"])
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_gradcheck(kind, own):
    def layer(points, P, A, t):
        return fp.project(points, CONSTRAINTS[kind](A, t), metric=P, tol=1e-10)

    inputs = [
        each.requires_grad_() for each in (torch.randn(2, 4), metrics(*own, 4), torch.randn(3, 4), torch.tensor(0.6))
    ]
    assert gradcheck(layer, inputs, fast_mode=True)
    assert torch.autograd.grad(layer(*inputs).sin().sum(), inputs[1])[0].abs().max() > 1e-4


def test_a_black_box_in_a_metric():
    inputs = [each.requires_grad_() for each in (3 * torch.randn(3), metrics(3, condition=3.0))]
    ball = fp.Ball(0, 1)
    found, expected = (fp.project(inputs[0], op, metric=inputs[1], tol=1e-7) for op in (fp.Cutter(ball), ball))
    assert_close(*(torch.autograd.grad(x[0], inputs) for x in (found, expected)), atol=2e-3, rtol=0)


def test_a_masked_score_leaves_the_norm(project):
    scores, P = (torch.randn(3, 5) / 9).requires_grad_(), metrics(5).requires_grad_()
    found = project(scores.masked_fill(torch.arange(5) == 0, -math.inf), fp.Simplex(), metric=P)
    expected = torch.nn.functional.pad(project(scores[:, 1:], fp.Simplex(), metric=P[1:, 1:]), (1, 0))
    assert_close(*([x, *torch.autograd.grad(x.square().sum(), (scores, P))] for x in (found, expected)))


def test_shapes_and_dtypes():
    points, P = torch.randn(2, 3, 4, dtype=torch.float32), metrics(3, 4).float()
    x = fp.project(points, fp.Box(0), metric=P, batch_dims=2)
    assert_close(x[1, 2], fp.project(points[1, 2], fp.Box(0), metric=P[2].double()).float())
    assert_close(fp.project(points[1, 2], fp.Box(0), metric=P)[2], x[1, 2])
    assert torch.equal(fp.project(points[0], [], metric=P), points[0])


@pytest.mark.parametrize(
    "metric, message",
    [
        ([1, 1], r"metric must have shape \(2, 2\)"),
        ([[1, 2], [2, 1]], "metric must be positive definite, but its least eigenvalue is -1"),
        ([[[1, 0], [0, 1]], [[1, 0], [0, 0]], [[1, 0], [0, 1]]], "metric of item 1 must be positive definite"),
        ([[[1, 0], [0, 1]]] * 2, "metric is given for 2 items, but the batch has 3"),
        ([[1, 0], [0, math.nan]], "is nan, but it must be finite"),
    ],
)
def test_a_bad_metric(metric, message):
    with pytest.raises(ValueError, match=message):
        fp.project(torch.ones(3, 2), fp.Box(0), metric=metric)


def test_a_device_matches_the_cpu(device):
    data, outcomes = (torch.randn(5, 4), torch.randn(9, 4), metrics(5, 4)), []
    for place in (torch.device("cpu"), device):
        points, A, P = leaves = [tensor.clone().to(place).requires_grad_() for tensor in data]
        x = fp.project(points, [fp.HalfSpaces(A, 0.5), fp.Box(-0.3)], metric=P)
        assert x.device == place
        outcomes.append([x, *torch.autograd.grad(x.sum(), leaves)])
    assert_close(*outcomes, check_device=False)
