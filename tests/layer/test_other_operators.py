"""Operators that take the default solver, each against another statement of its set or against differences."""

import itertools

import pytest
import scipy.optimize
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from padding import project_beyond_factoring
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchfp as fp


def value_and_gradients(constraints, points, *data, project=fp.project):
    leaves = [tensor.clone().requires_grad_() for tensor in (points, *data)]
    x = project(leaves[0], constraints(*leaves[1:]))
    seed = torch.randn(x.shape, generator=torch.Generator().manual_seed(1), dtype=x.dtype)
    return x, *torch.autograd.grad(x, leaves, seed)


def on_ball(x, radius):
    return x * (radius / x.norm()).clamp(max=1)


class Rows(fp.Family):
    def __init__(self, A):
        super().__init__()
        self.A = A

    def find(self, x, limit):
        return fp.Cuts.halfspaces(self.A, torch.ones(len(self.A)))


either_system = pytest.mark.parametrize("project", [fp.project, project_beyond_factoring], ids=["dense", "iterative"])


BALLS = {
    "sublevel": lambda radius: fp.Sublevel(lambda x: x @ x - radius**2),
    "vector": lambda radius: fp.Sublevel(lambda x: torch.stack([x.norm() - radius, x[0] - 9])),
    "projector": lambda radius: fp.Projector(lambda x: on_ball(x, radius)),
}


@either_system
@pytest.mark.parametrize(
    "ball, dtype, error",
    [
        *((ball, torch.float64, 1e-5) for ball in BALLS),
        *((ball, torch.float32, 5e-3) for ball in ("sublevel", "projector")),
    ],
)
def test_a_ball_in_other_words(ball, dtype, error, project):
    def ending_in(last):
        return lambda A, lower, radius: [fp.HalfSpaces(A, 0.1), fp.Box(lower), last(radius)]

    data = [t.to(dtype) for t in (2 * torch.randn(3, 5), torch.randn(2, 5), torch.tensor(-0.3), torch.tensor(1.0))]
    found = value_and_gradients(ending_in(BALLS[ball]), *data, project=project)
    expected = value_and_gradients(ending_in(lambda radius: fp.Ball(0, radius)), *data)
    assert expected[-1] != 0
    assert_close(found, expected, atol=error, rtol=error)


@pytest.mark.parametrize(
    "ball",
    [
        fp.Cutter(lambda x: on_ball(x, 1)),
        fp.Sublevel(lambda x: (x.numpy(force=True) ** 2).sum() - 1, gradient=lambda x: 2 * x),
    ],
    ids=["cutter", "numpy"],
)
def test_a_ball_as_a_black_box(ball):
    data = (2 * torch.randn(2, 3), torch.randn(1, 3), torch.tensor([0.1]))
    found, expected = (
        value_and_gradients(lambda A, b, last=last: [fp.Hyperplanes(A, b), last], *data)
        for last in (ball, fp.Ball(0, 1))
    )
    assert_close(found, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("kind", [Rows, lambda A: fp.Sublevel(lambda x: (A @ x).max() - 1)], ids=["family", "kinks"])
def test_rows_as_a_black_box(kind):
    A, points = torch.randn(8, 4), 4 * torch.randn(2, 4)
    expected = value_and_gradients(lambda: fp.HalfSpaces(A, 1), points)
    assert_close(value_and_gradients(lambda: kind(A), points), expected, atol=1e-5, rtol=0)


def test_a_black_box_refuses_a_derivative_in_its_own_tensors():
    radius = torch.tensor(1.0, requires_grad=True)
    cutter = fp.Cutter(lambda x: on_ball(x, radius))
    x = fp.project([[0.1, 0.2], [3.0, 4.0]], cutter)
    with pytest.raises(RuntimeError, match="item 1 lies on a Cutter"):
        x.sum().backward()
    with pytest.raises(RuntimeError, match="item 0 lies on a Rows"):
        fp.project([3.0, 4.0], Rows(torch.eye(2, requires_grad=True))).sum().backward()


@pytest.mark.parametrize(
    "constraints, shape",
    [
        (lambda t: fp.L1Ball(t), (4,)),
        (lambda t: fp.Simplex(t), (70,)),
        (lambda t: [fp.L1Ball(t), fp.Box(-0.37, 0.52)], (5,)),
        (lambda t: [fp.SecondOrderCone(), fp.HalfSpaces(torch.eye(4)[:1], 0.1 * t[:, None])], (4,)),
        (lambda t: [fp.PSDCone(), fp.Hyperplanes(torch.eye(9)[::4], t[:, None].expand(2, 3))], (3, 3)),
        (lambda t: [fp.L1Ball(t), fp.SecondOrderCone(), fp.Sublevel(lambda x: x.logsumexp(0) - 1.5)], (4,)),
    ],
    ids=["l1", "simplex", "l1+box", "cone", "correlation", "three"],
)
def test_gradcheck_over_sets(constraints, shape):
    inputs = [(2 * torch.randn(2, *shape)).requires_grad_(), torch.tensor([1.0, 1.3], requires_grad=True)]
    assert gradcheck(lambda points, t: fp.project(points, constraints(t)), inputs, eps=1e-5, fast_mode=True)


def test_there_is_a_graph_only_if_something_is_learned():
    points, radius = torch.tensor([[2.0, 0.5, -0.1]]).double(), torch.tensor(1.0).double()
    assert not fp.project(points, [fp.L1Ball(radius), fp.Box(-0.7, 0.7)]).requires_grad
    x = fp.project(points, [fp.L1Ball(radius.requires_grad_()), fp.Box(-0.7, 0.7)])
    assert_close(x.detach(), torch.tensor([[0.7, 0.3, 0]]).double())
    assert torch.autograd.grad(x[0, 1], radius)[0] == pytest.approx(1)


def test_equal_eigenvalues():
    matrix = (2 * torch.eye(4)).requires_grad_()
    fp.project(matrix, fp.PSDCone()).trace().backward()
    assert_close(matrix.grad, torch.eye(4))


@either_system
@pytest.mark.parametrize("symmetric", [True, False])
def test_triangle_inequalities_equal_their_rows(symmetric, project):
    unit = torch.eye(25).reshape(5, 5, 25)
    triangles = [unit[i, j] - unit[i, k] - unit[k, j] for i, j, k in itertools.permutations(range(5), 3)]
    rows = [fp.HalfSpaces(torch.stack(triangles), 0), fp.Hyperplanes((unit - unit.transpose(0, 1)).flatten(0, 1), 0)]
    points = torch.rand(2, 5, 5) ** 3
    points = points + points.mT if symmetric else points
    found = value_and_gradients(lambda: fp.TriangleInequalities(5), points, project=project)
    assert_close(found, value_and_gradients(lambda: rows, points), atol=1e-7, rtol=0)


def test_a_large_sparse_block_is_isotonic_regression():
    size = 1500
    points = (torch.linspace(0, 5, size) + torch.randn(size) / 4).requires_grad_()
    differences = sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1)
    x, seed = fp.project(points, fp.HalfSpaces(differences, 0)), torch.randn(size)
    fit = scipy.optimize.isotonic_regression(points.detach().numpy())
    pooled = torch.cat([pool.mean().expand(len(pool)) for pool in seed.tensor_split(fit.blocks[1:-1].tolist())])
    assert_close(x, torch.from_numpy(fit.x), atol=1e-7, rtol=0)
    assert_close(torch.autograd.grad(x, points, seed)[0], pooled, atol=1e-6, rtol=0)


def test_a_sparse_block_has_gradients_in_its_bounds():
    """With the idle rows and columns it has over 2²⁰ entries, and stays sparse."""
    A, data, idle = torch.randn(6, 4), (3 * torch.randn(2, 4), -torch.rand(6), torch.rand(2, 6)), 1020

    def block(lower, upper):
        sides = F.pad(lower, (0, idle), value=-1.0), F.pad(upper, (0, idle), value=1.0)
        return fp.Slabs(sp.block_diag([A.numpy(), sp.eye_array(idle)], format="csr"), *sides)

    found = value_and_gradients(block, *data, project=lambda x, rows: fp.project(F.pad(x, (0, idle)), rows)[:, :4])
    assert_close(found, value_and_gradients(lambda *bounds: fp.Slabs(A, *bounds), *data))


def test_margins():
    features, labels, points = torch.randn(3, 2), [1, -1, 1], torch.randn(2, 6)
    fixed = value_and_gradients(lambda: fp.Margins(features, labels, bias=1), points)
    learned = value_and_gradients(lambda own: fp.Margins(own, labels, bias=1), points, features)
    assert_close(fixed, learned[:2])
    assert gradcheck(lambda own: fp.project(points, fp.Margins(own, labels, bias=1)), features.requires_grad_())


@pytest.mark.parametrize("orthant", [fp.Box(0), fp.HalfSpaces(-torch.eye(5), 0)])
def test_beyond_a_vertex_at_0_there_is_no_gradient(orthant):
    points = (-0.2 - torch.rand(8, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))).requires_grad_()
    fp.project(points, [orthant, fp.L1Ball(1.0)]).sum().backward()
    assert points.grad.abs().max() < 1e-9
