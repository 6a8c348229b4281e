"""The values that `project` returns, and what it does when there are none."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.testing import assert_close

import torchfp as fp


def planted(items, size, rows, balls, shared):
    """Points, constraints and the projections, which some rows, bounds and balls press on."""
    x = torch.randn(items, size)
    A = torch.randn(1 if shared else items, rows, size) * 10 ** (8 * torch.rand(rows, 1) - 4)
    norms, pressed = A.norm(dim=2), torch.rand(items, rows) < min(0.5, 0.4 * size / rows)
    b = (A @ x[..., None])[..., 0] + norms * torch.rand(items, rows) * ~pressed
    inward = torch.randn(items, size)  # every normal points away from it, so the set has an interior
    signs = -(A @ inward[..., None])[..., 0].sign()
    force = ((signs * pressed * torch.rand(items, rows) / norms)[:, None] @ A)[:, 0]
    at_floor = (torch.rand(items, size) < 0.3) & (inward > 0)
    force -= at_floor * torch.rand(items, size)
    constraints = [
        fp.Slabs(
            A[0] if shared else A,
            (2 * (A @ x[..., None])[..., 0] - b).where(signs < 0, -math.inf),
            b.where(signs > 0, math.inf),
        ),
        fp.Box(x - 1.0 * ~at_floor, 10),
    ]
    for _ in range(balls):
        normal = torch.randn(items, size)
        normal *= -(normal * inward).sum(dim=1, keepdim=True).sign()
        constraints.append(fp.Ball(x - normal, normal.norm(dim=1)))
        force += 3 * torch.rand(items, 1) * normal
    return x + force, constraints, x


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("size, rows, balls", [(1, 2, 0), (3, 8, 0), (50, 200, 0), (6, 9, 1), (20, 10, 3)])
def test_planted_projections(size, rows, balls, shared, kernel_only):
    points, constraints, expected = planted(40, size, rows, balls, shared)
    given = points.clone()
    assert_close(fp.project(points, constraints), expected, atol=1e-9, rtol=0)
    assert torch.equal(points, given)


def test_threads_and_chunks_change_nothing(kernel_only):
    """With the bounds, the matrices hold over 2²³ entries, which are not copied at once."""
    points, constraints, expected = planted(2101, 50, 30, 1, shared=False)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_close(fp.project(points, constraints), expected, atol=1e-9, rtol=0)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_standstill_is_not_the_answer_at_any_scale(scale, kernel_only):
    box = fp.Box(scale * torch.tensor([1.0, 0.0]), scale * torch.tensor([5.0, 2.0]))
    x = fp.project([-30 * scale, 40 * scale], [fp.HalfSpaces([[-1, -1]], [-6 * scale]), box])
    assert_close(x / scale, torch.tensor([4.0, 2.0]))
    assert box.violation(x) == 0


@pytest.mark.parametrize(
    "point, constraints, expected",
    [
        ([2, 1], fp.HalfSpaces([[0, 1], [1, 1]], 0), [0.5, -0.5]),
        ([3, 3], fp.HalfSpaces([[1e-4, 0], [0, 1e6]], [1e-4, 2e6]), [1, 2]),
        ([3, 3], fp.HalfSpaces([[1, 1], [0, 0]], [2, 0]), [1, 1]),
        ([3, 3], [fp.HalfSpaces(np.empty((0, 2)), []), fp.Box(upper=1)], [1, 1]),
        ([0, 0], fp.Hyperplanes([[1, 1], [2, 2]], [2, 4]), [1, 1]),
        ([4, -4], fp.HalfSpaces(np.eye(2), [1, math.inf]), [1, -4]),
        ([4, -4], fp.Cyclic([fp.Ball([1, 2], 0), fp.Ball(0, math.inf)]), [1, 2]),
        ([4, -4], fp.HalfSpaces(sp.eye_array(2), 1), [1, -4]),
        ([4, -4], [], [4, -4]),
    ],
)
def test_corner_cases(point, constraints, expected, project):
    point = torch.tensor(point, dtype=torch.float64, requires_grad=True)
    x = project(point, constraints)
    assert_close(x, torch.tensor(expected, dtype=torch.float64), atol=1e-8, rtol=0)
    assert torch.autograd.grad(x.sum(), point)[0].isfinite().all()


def test_one_bad_item_in_a_batch():
    b = torch.tensor([[1.0, 0.0], [-1.0, 0.0], [3.0, 0.0]], requires_grad=True)
    A = torch.tensor([[1.0], [-1.0]], requires_grad=True)
    points = torch.full((3, 1), 5.0)
    with pytest.raises(fp.ProjectionError, match=r"item 1 of 3 .*infeasible") as caught:
        fp.project(points, fp.HalfSpaces(A, b))
    assert pickle.loads(pickle.dumps(caught.value)).statuses == {1: "infeasible"}

    x = fp.project(points, fp.HalfSpaces(A, b), errors="nan")
    assert_close(x, torch.tensor([[1.0], [math.nan], [3.0]]), equal_nan=True)
    x.square().sum().backward()  # the marked item's NaN reaches neither its own data nor the shared ones
    assert_close(b.grad, torch.tensor([[2.0, 0.0], [0.0, 0.0], [6.0, 0.0]]))
    assert_close(A.grad, torch.tensor([[-20.0], [0.0]]))


@pytest.mark.parametrize(
    "constraints",
    [
        fp.HalfSpaces([[1, 0], [-1, 0]], [2, -2.0003]),
        fp.HalfSpaces([[0, 0]], [-1e-30]),
        fp.Hyperplanes([[1, 1], [2, 2]], [2, 5]),
        [fp.Box(0, 1), fp.Box(1 + 1e-12, 2)],
        [fp.Ball(0, 1), fp.Ball([3, 0], 1)],
        [fp.Ball(0, 1), fp.Box(0.71, None)],
        [fp.L1Ball(1), fp.Box(1, None)],
    ],
)
def test_sets_that_do_not_meet(constraints):
    points = torch.tensor([[2.00015, 1.0], [1e6, 1.0]], requires_grad=True)
    with pytest.raises(fp.ProjectionError, match=r"item 0 .*infeasible.* Also failed: 1\."):
        fp.project(points, constraints)
    x = fp.project(points, constraints, errors="nan")
    assert x.isnan().all()
    assert not torch.autograd.grad(x.sum(), points)[0].any()


@pytest.mark.parametrize("constraints", [fp.Box(0, 1), fp.Simplex(), fp.L1Ball(1), [fp.Ball(0, 1), fp.Box(0)]])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_point_that_is_not_finite(constraints, value):
    points = torch.tensor([[2.0, 0.0], [0.0, value]])
    with pytest.raises(fp.ProjectionError, match=rf"item 1 .*point\[1\] is {value}"):
        fp.project(points, constraints)
    expected = torch.tensor([[1.0, 0.0], [math.nan, math.nan]])
    assert_close(fp.project(points, constraints, errors="nan"), expected, equal_nan=True)


@pytest.mark.parametrize(
    "x, y",
    [
        ([2.0, 1.0], [0.0, 0.0]),  # not feasible
        ([1.0, -1.0], [0.0, 1.0]),  # feasible, but not stationary
        ([0.0, -1.0], [0.0, 2 * 2**0.5]),  # a multiplier on a slack row
        ([0.0, 0.0], [-1.0, 2 * 2**0.5]),  # a multiplier of the wrong sign
    ],
)
def test_no_multipliers_make_a_wrong_projection_pass(x, y):
    problem = fp.NearestPoint([2, 1], fp.HalfSpaces([[0, 1], [1, 1]], 0))
    assert not fp.verify(problem, x, [torch.tensor(y) / torch.tensor([1, 2**0.5])]).is_solved


@pytest.mark.parametrize("angle, distance", [(1e-7, 1e4), (1e-8, 1e7), (1e-9, 1e7)])
def test_a_wrong_answer_from_the_kernel_is_not_returned(angle, distance):
    """The sides of this wedge are parallel to float32's rounding, so the kernel's first answer misses its tip."""
    A, point = (torch.tensor(each, dtype=torch.float32) for each in ([[angle, 1], [angle, -1]], [distance, 0.5]))
    assert_close(fp.project(point, fp.HalfSpaces(A, A[:, 0])), point.new_tensor([1.0, 0.0]))


def test_a_projector_that_is_none_is_refused():
    with pytest.raises(fp.ProjectionError, match="not an exact projection"):
        fp.project([2.0, 1.0], fp.Projector(lambda x: x / 2))


def test_shapes():
    rows, points = fp.Hyperplanes(torch.ones(1, 6), 0), torch.randn(4, 5, 6)
    centred = points - points.mean(dim=2, keepdim=True)
    assert_close(fp.project(points, rows), centred)
    assert_close(fp.project(points[0].reshape(5, 2, 3), rows), centred[0].reshape(5, 2, 3))
    assert_close(fp.project(points[0, 0].reshape(2, 3), rows), centred[0, 0].reshape(2, 3))
    assert fp.project(points[0, :0], rows).shape == (0, 6)
    assert_close(fp.project(points, fp.Ball(0, 1), batch_dims=0), points / points.norm())
    radii = torch.rand(4, 1) / 10
    on_spheres = radii[..., None] * points / points.norm(dim=2, keepdim=True)
    assert_close(fp.project(points, fp.Ball(0, radii), batch_dims=2), on_spheres)
    for shape in [(), (6,), (5, 1), (4, 1, 1), (4, 5, 6)]:
        upper = torch.randn(shape)
        assert_close(fp.project(points, fp.Box(upper=upper)), points.minimum(upper))
    assert_close(fp.project(5.0, fp.Box(0, 1)), torch.tensor(1.0))


def test_one_point_on_a_batch_of_constraints():
    assert_close(fp.project([5], fp.HalfSpaces([[1]], [[1], [2], [7]])), torch.tensor([[1.0], [2.0], [5.0]]))
    assert_close(fp.project([3, 4], fp.Ball(0, [1, 10])), torch.tensor([[0.6, 0.8], [3.0, 4.0]]))


@pytest.mark.parametrize(
    "constraints, options, message",
    [
        (fp.HalfSpaces(np.ones((2, 1, 4)), 0), {}, "matrix of HalfSpaces is given for 2 items, but the batch has 3"),
        (fp.HalfSpaces(np.ones((1, 5)), 0), {}, "acts on 5"),
        (fp.Box(np.zeros(3)), {}, r"Box's lower has shape \(3,\)"),
        (fp.Ball(0, [1, 2]), {}, "radius is given for 2 items"),
        ([], {"errors": "ignore"}, "errors must be one of"),
        ([], {"tol": 0}, "tol must lie in"),
        ([], {"batch_dims": 3}, "batch_dims is 3"),
    ],
)
def test_bad_arguments(constraints, options, message):
    with pytest.raises(ValueError, match=message):
        fp.project(torch.zeros(3, 4), constraints, **options)


@pytest.mark.parametrize("distance", [1, 1e5])
def test_float32_and_promotion(distance, kernel_only):
    A, points = torch.randn(30, 8, dtype=torch.float32), torch.randn(16, 8, dtype=torch.float32)
    points *= distance
    exact = fp.project(points.double(), [fp.HalfSpaces(A, 1), fp.Ball(0, 1)])
    assert exact.dtype == torch.float64
    assert_close(fp.project(points, [fp.HalfSpaces(A, 1), fp.Ball(0, 1)]), exact.float())


def test_equations_that_repeat_only_to_float32_rounding(kernel_only):
    A, inside = torch.randn(2, 5, dtype=torch.float32), torch.randn(5, dtype=torch.float32)
    repeated = torch.cat([A, 0.3 * A[:1] + 0.7 * A[1:]])
    points = torch.randn(3, 5, dtype=torch.float32, requires_grad=True)
    x = fp.project(points, fp.Hyperplanes(repeated, repeated @ inside))
    expected = fp.project(points, fp.Hyperplanes(A, A @ inside))
    assert_close(x, expected, atol=1e-4, rtol=0)
    assert_close(*(torch.autograd.grad(y.sum(), points)[0] for y in (x, expected)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("last", [fp.Ball(0, 1), fp.L1Ball(1)])
def test_a_device_matches_the_cpu(last, device):
    A, points, outcomes = torch.randn(9, 4), torch.randn(5, 4), []
    for place in (torch.device("cpu"), device):
        leaves = [tensor.to(place).requires_grad_() for tensor in (points.clone(), A.clone())]
        x = fp.project(leaves[0], [fp.HalfSpaces(leaves[1], 0.5), last])
        assert x.device == place
        outcomes.append([x, *torch.autograd.grad(x.sum(), leaves)])
    assert_close(*outcomes, check_device=False)
