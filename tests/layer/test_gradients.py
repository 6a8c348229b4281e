"""Derivatives over rows, boxes and balls."""

import pytest
import torch
import torch.nn.functional as F
from padding import BEYOND_THE_KERNEL
from torch.autograd import gradcheck
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import torchfp as fp

KINDS = {
    "halfspaces": (fp.HalfSpaces, lambda *own: (torch.randn(*own, 6, 4), 0.2 + torch.rand(*own, 6))),
    "hyperplanes": (fp.Hyperplanes, lambda *own: (torch.randn(*own, 1, 4), 0.05 * torch.randn(*own, 1))),
    "slabs": (fp.Slabs, lambda *own: (torch.randn(*own, 2, 4), -torch.rand(*own, 2), torch.rand(*own, 2))),
    "box": (fp.Box, lambda *own: (-0.2 - torch.rand(*own, 4), 0.2 + torch.rand(*own, 4))),
    "ball": (fp.Ball, lambda *own: (0.1 * torch.randn(*own, 4), 0.6 + 0.1 * torch.rand(own))),
    "simplex": (fp.Simplex, lambda *own: (0.6 + 0.1 * torch.rand(own),)),
}
MIXES = [
    *([kind] for kind in KINDS),
    ["ball", "ball"],
    ["simplex", "box", "ball"],
    ["halfspaces", "box", "ball"],
    ["hyperplanes", "slabs", "ball", "box", "box"],
]


def widened(kind, data, count):
    """For further entries that stay at 0, each on a bound."""
    fills = {"box": (0.0, 1.0), "simplex": ()}.get(kind, (0.0,))
    padded = [F.pad(tensor, (0, count), value=fill) for tensor, fill in zip(data, fills, strict=False)]
    return *padded, *data[len(padded) :]


def layer_and_inputs(kinds, own):
    data = [KINDS[kind][1](*own) for kind in kinds]

    def layer(points, *tensors, idle=0):
        given = iter(tensors)
        constraints = [
            KINDS[kind][0](*widened(kind, [next(given) for _ in part], idle))
            for kind, part in zip(kinds, data, strict=True)
        ]
        return fp.project(F.pad(points, (0, idle), value=-9.0), constraints)[:, :4]

    inputs = [1.5 * torch.randn(3, 4), *(tensor for part in data for tensor in part)]
    return layer, [tensor.requires_grad_() for tensor in inputs]


@pytest.mark.parametrize("own", [(), (3,)], ids=["shared", "by_item"])
@pytest.mark.parametrize("kinds", MIXES, ids="+".join)
def test_gradcheck(kinds, own, kernel_only):
    assert gradcheck(*layer_and_inputs(kinds, own), atol=1e-7, rtol=1e-5, fast_mode=bool(own))


@pytest.mark.parametrize("kinds", MIXES[-3:], ids="+".join)
def test_both_routes_give_one_gradient(kinds, solves):
    layer, inputs = layer_and_inputs(kinds, (3,))
    seed = torch.randn(3, 4)
    expected = torch.autograd.grad(layer(*inputs), inputs, seed)
    assert not solves
    found = torch.autograd.grad(layer(*inputs, idle=BEYOND_THE_KERNEL), inputs, seed)
    assert solves
    assert_close(found, expected, atol=1e-6, rtol=1e-6)


def test_a_batch_of_many_matrices_has_the_gradient_of_each_item(kernel_only):
    """They hold over 2²³ entries, which are not copied at once."""

    def gradients(points, A, b):
        leaves = [each.clone().requires_grad_() for each in (points, b)]
        x = fp.project(leaves[0], [fp.HalfSpaces(A, leaves[1]), fp.Box(-0.3, 0.3), fp.Ball(0, 0.9)])
        return torch.autograd.grad(x.sin().sum(), leaves)

    data, copies = (torch.randn(3, 20), torch.randn(3, 400, 20), 1 + 9 * torch.rand(3, 400)), 350
    expected = gradients(*data)
    assert all(each.any() for each in expected)
    found = gradients(*(torch.cat([each] * copies) for each in data))
    assert_close(found, [torch.cat([each] * copies) for each in expected], atol=1e-6, rtol=1e-6)


def test_the_inside_of_a_ball():
    points = torch.tensor([[0.0, 0.0], [0.3, 0.4]], requires_grad=True)
    center, radius = torch.zeros(2, requires_grad=True), torch.tensor(2.0, requires_grad=True)
    x = fp.project(points, fp.Ball(center, radius))
    assert torch.equal(x, points)
    gradients = torch.autograd.grad(x.sum(), (points, center, radius))
    assert_close(gradients, (torch.ones(2, 2), torch.zeros(2), torch.tensor(0.0)))


@pytest.mark.parametrize(
    "point, constraints, expected",
    [
        ([1, 1], fp.Hyperplanes([[1, 1]], 2), [[0.5, -0.5], [-0.5, 0.5]]),  # no multiplier
        ([1, 1], fp.HalfSpaces([[1, 1], [-1, -1]], [2, -2]), [[0.5, -0.5], [-0.5, 0.5]]),
        ([3, 3], fp.HalfSpaces([[1, 1]] * 7, 2), [[0.5, -0.5], [-0.5, 0.5]]),
        ([3, 3], fp.HalfSpaces([[1, 1], [1, 0], [0, 1]], [2, 1, 1]), [[0, 0], [0, 0]]),  # one row explains x
        ([3, 0], [fp.HalfSpaces([[1, 0]], 1), fp.Box(upper=1)], [[0, 0], [0, 1]]),
        ([3, 4], [fp.Ball(0, 1), fp.Ball(0, 1)], [[0.128, -0.096], [-0.096, 0.072]]),
        ([3, 4], fp.Ball([1, 1], 0), [[0, 0], [0, 0]]),
    ],
)
def test_degenerate_active_sets_give_the_true_derivative(point, constraints, expected, project):
    found = jacobian(lambda p: project(p, constraints), torch.tensor(point, dtype=torch.float64))
    assert_close(found, torch.tensor(expected, dtype=torch.float64), atol=1e-7, rtol=0)


def test_repeated_rows_share_the_gradient(kernel_only):
    def layer(points, A, b):
        return fp.project(points, fp.HalfSpaces(torch.cat([A, 2 * A, A]), torch.cat([b, 2 * b, b])))

    inputs = (3 * torch.randn(3, 3), torch.randn(4, 3), torch.rand(4))
    assert gradcheck(layer, [tensor.requires_grad_() for tensor in inputs])


def test_many_rows_through_a_vertex(kernel_only):
    A, b = torch.rand(60, 3, requires_grad=True), torch.zeros(60, requires_grad=True)
    points = (torch.rand(8, 60) @ A.detach()).requires_grad_()
    fp.project(points, fp.HalfSpaces(A, b)).sum().backward()
    assert_close(points.grad, torch.zeros(8, 3))
    assert_close(b.grad @ A, torch.full((3,), 8.0))  # b = A t moves the vertex by t
    assert A.grad.isfinite().all()


def test_parameters_are_learned():
    points, truth = 3 * torch.randn(64, 3), torch.tensor([0.3, 0.5, 0.7])
    A = torch.eye(3) + 0.2
    targets = fp.project(points, [fp.HalfSpaces(A, truth), fp.Ball(0, 2)]).float()
    b, radius = (torch.nn.Parameter(torch.ones(shape, dtype=torch.float32)) for shape in (3, ()))
    constraints = torch.nn.ModuleList([fp.HalfSpaces(A.float(), b), fp.Ball(0, radius)])
    optimizer = torch.optim.SGD(constraints.parameters(), lr=1.0)
    for _ in range(60):
        optimizer.zero_grad()
        (fp.project(points.float(), constraints) - targets).square().sum(dim=1).mean().backward()
        optimizer.step()
    assert_close((b.detach(), radius.item()), (truth.float(), 2.0), atol=1e-3, rtol=0)


def test_the_graph_does_not_grow_with_the_pivots():
    def saved_entries(distance):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            fp.project(distance * points, fp.HalfSpaces(A, 1.0))
        return sum(sizes)

    points, A = torch.randn(4, 20, requires_grad=True), torch.randn(80, 20, requires_grad=True)
    assert saved_entries(1e-3) == saved_entries(1e3) > 0


def test_autograd_modes():
    points, constraints = torch.randn(3, 2, requires_grad=True), [fp.Ball(0, 0.5), fp.Box(0)]
    x = fp.project(points, constraints)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            plain = fp.project(points, constraints)
        assert torch.equal(plain, x) and not plain.requires_grad
    assert not fp.project(points.detach(), constraints).requires_grad
    (first,) = torch.autograd.grad(x.sum(), points, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first.sum().backward(retain_graph=True)
    assert_close(torch.autograd.grad(x.mul_(2).sum(), points)[0], 2 * first)
