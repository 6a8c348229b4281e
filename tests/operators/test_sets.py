import itertools

import numpy as np
import pytest
import torch
from plain import row_projections, sweep_with_sigma

import torchfp as fp

SETS = [fp.Box(-0.5, 1), fp.Ball(0.3, 2), fp.L1Ball(2), fp.Simplex(3), fp.SecondOrderCone(), fp.PSDCone()]


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


@pytest.mark.parametrize(
    ("operator", "x", "expected"),
    [
        (fp.Box([-np.inf, -np.inf], [1, np.inf]), [4, -4], [1, -4]),
        (fp.Ball([1, 1], 5), [7, 9], [4, 5]),
        (fp.L1Ball(2), [3, -2, 0.5], [1.5, -0.5, 0]),
        (fp.Simplex(), [1e17, 1e17, 0], [0.5, 0.5, 0]),
        (fp.SecondOrderCone(), [1, 3, 4], [3, 1.8, 2.4]),
        (fp.SecondOrderCone(), [-6, 3, 4], [0, 0, 0]),
        (fp.PSDCone(), [[1, 3], [1, 1]], [[1.5, 1.5], [1.5, 1.5]]),
    ],
)
def test_known_projections(operator, x, expected):
    np.testing.assert_allclose(operator(tensor(x)), expected, atol=1e-14)


@pytest.mark.parametrize("operator", [*SETS, fp.Projector(fp.Ball(0.3, 2))], ids=lambda op: type(op).__name__)
@pytest.mark.parametrize("shift", [-1.0, 0.0, 1.0])
def test_derivatives_match_differences(operator, shift):
    torch.manual_seed(0)
    x = torch.randn(4, 4, dtype=torch.float64) + shift * torch.eye(4)
    directions = torch.randn(3, 16, dtype=torch.float64)
    expected = [(operator(x + 1e-6 * d) - operator(x - 1e-6 * d)) / 2e-6 for d in directions.reshape(3, 4, 4)]
    point, derivative = operator.linearize(x)
    np.testing.assert_allclose(point, operator(x), atol=1e-14)
    np.testing.assert_allclose(derivative(directions), torch.stack(expected).flatten(1), atol=1e-6)
    assert torch.autograd.gradcheck(operator, x.requires_grad_())


@pytest.mark.parametrize("inside", [[0, 0], [0.3, 0.4]])
def test_the_inside_of_a_ball_has_finite_gradients(inside):
    x = tensor(inside, requires_grad=True)
    point = fp.Ball([0, 0], 2)(x)
    assert point.tolist() == inside
    assert torch.autograd.grad(point.sum(), x)[0].tolist() == [1, 1]


def test_psd_gradient_at_equal_eigenvalues():
    x = (2 * torch.eye(3, dtype=torch.float64)).requires_grad_()
    np.testing.assert_allclose(torch.autograd.grad(fp.PSDCone()(x).trace(), x)[0], np.eye(3), atol=1e-14)


def test_sublevel_violation_ignores_scaling():
    for scale in (1e-8, 1.0, 1e8):
        operator = fp.Sublevel(lambda x, scale=scale: torch.stack([scale * (3 * x[0] + 4 * x[1]), x[0] - 2.5]))
        assert operator.violation(tensor([3, 4])) == pytest.approx(5)


def test_triangles_equal_their_written_out_rows():
    n, rng = 7, np.random.default_rng(0)
    x = rng.random((n, n)) ** 3
    x += x.T
    rows = []
    for (i, j), k in itertools.product(itertools.combinations(range(n), 2), range(n)):
        if k not in (i, j):
            row = np.zeros((n, n))
            row[i, j], row[i, k], row[k, j] = 1, -1, -1
            rows.append((row + row.T).ravel())
    maps, operator = row_projections(rows, -np.inf, np.zeros(len(rows))), fp.TriangleInequalities(n)
    end, sigma = sweep_with_sigma(maps, x.ravel())
    np.testing.assert_allclose(operator(tensor(x)).flatten(), end, atol=1e-12)
    assert operator.extrapolate(tensor(x)).sigma == pytest.approx(sigma)
    assert operator.violation(tensor(x)) == pytest.approx(max(np.linalg.norm(m(x.ravel()) - x.ravel()) for m in maps))


def test_a_device_finds_the_same_triangles(device):
    x = torch.rand(7, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) ** 3
    x, operator = x + x.T, fp.TriangleInequalities(7)
    on_host, on_device = (operator.find(x.to(place), 100).keys.tolist() for place in ("cpu", device))
    assert len(on_host) > 5 and sorted(on_host) == sorted(on_device)
    assert operator.violation(x.to(device)) == pytest.approx(operator.violation(x), abs=1e-15)


def test_string_averaging_extrapolates_strings_and_their_mean():
    rng = np.random.default_rng(0)
    A, b, x, weights = rng.standard_normal((8, 5)), rng.random(8), 4 * rng.standard_normal(5), (0.25, 0.75)
    halves = [slice(0, 3), slice(3, 8)]
    ends = [sweep_with_sigma(row_projections(A[half], -np.inf, b[half]), x) for half in halves]
    moves = np.array([sigma * (end - x) for end, sigma in ends])
    mean = weights @ moves
    strings = [[fp.HalfSpaces(A[half], b[half])] for half in halves]
    expected = x + (weights @ (moves**2).sum(1)) / (mean @ mean) * mean
    np.testing.assert_allclose(fp.StringAveraging(strings, weights)(tensor(x)), expected, atol=1e-12)
    plain = fp.StringAveraging(strings, weights, extrapolate=False)(tensor(x))
    np.testing.assert_allclose(plain, weights @ np.array([end for end, _ in ends]), atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fp.Box([0, 3], [1, 2]), r"lower\[1\] = 3.0 exceeds upper\[1\] = 2.0"),
        (lambda: fp.Box([0, np.inf], np.inf), r"lower\[1\] is inf"),
        (lambda: fp.Box([0, 0], [1, 1, 1]), r"do not fit together"),
        (lambda: fp.Box([0, 0], 1)(torch.ones(3)), r"x has shape \(3,\), but the Box's bounds"),
        (lambda: fp.Ball([0, np.nan], 1), r"center\[1\] is nan"),
        (lambda: fp.Ball([0, 0], -1), r"radius is -1.0"),
        (lambda: fp.Simplex(-2), r"total is -2.0"),
        (lambda: fp.PSDCone()(torch.ones(2, 8)), r"square matrix"),
        (lambda: fp.Relaxed(fp.Simplex(), 2), r"factor must lie in \(0, 2\)"),
        (lambda: fp.Simultaneous([fp.Simplex()] * 2, [1, 0]), r"weights\[1\] is 0.0"),
        (lambda: fp.Cyclic([fp.Simplex(), abs]), r"ops\[1\] must be an operator.*Sublevel"),
        (lambda: fp.Cutter(torch.sum)(torch.ones(2)), r"the Cutter's fn must return a tensor of x's shape"),
        (lambda: fp.Sublevel(lambda x: x.detach().sum())(torch.ones(2)), r"cannot differentiate the Sublevel's c"),
    ],
)
def test_bad_data_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
