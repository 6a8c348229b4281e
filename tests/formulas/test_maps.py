"""Affine maps keep their structure, and matrices that share memory stay apart."""

import weakref

import cvxpy as cp
import pytest
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchfp as fp


def noise(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


Y, KERNEL, INDEX = noise(4, 6), noise(2, 1, 2, 3, seed=1), torch.tensor([2, 0, 2, 1])
MAPS = {
    "stencil": lambda X: F.conv2d(X[None], KERNEL, KERNEL[:, 0, 0, 0], padding=1, stride=(1, 2)),
    "transposed stencil": lambda X: F.conv_transpose2d(X.expand(2, 4, 6), KERNEL),
    "pooling": lambda X: F.avg_pool2d(F.interpolate(X[None, None], (5, 7), mode="bilinear"), 2),
    "padding": lambda X: F.pad(F.pad(X[None], (1, 1), "circular"), (0, 0, 1, 0), value=2.0).diff(dim=1),
    "scattering": lambda X: (
        X.new_ones(3, 6).index_add(0, INDEX, X, alpha=2).index_put((INDEX,), X[:1], accumulate=True)
    ),
    "products": lambda X: torch.bmm((Y.T @ X).expand(2, 6, 6), Y.T.expand(2, 6, 4)),
    "sparse products": lambda X: Y.T.to_sparse() @ X @ Y.T.to_sparse_csc(),
    "running sums": lambda X: X.cumsum(0) - X.mean(1, keepdim=True),
    "FFT": lambda X: torch.fft.irfft2(torch.fft.rfft2(X) * torch.fft.rfft2(Y), (4, 6)),
}


@pytest.mark.parametrize("solver", [fp.ActiveCuts(), fp.PrimalDual(newton=False)])
@pytest.mark.parametrize("name", MAPS)
def test_a_kink_of_each_map(name, solver):
    function, x = MAPS[name], cp.Variable(24)
    offset = function(0 * Y).flatten()
    K = torch.stack([function(unit.reshape(4, 6)).flatten() - offset for unit in torch.eye(24).double()], 1)
    best = cp.Problem(
        cp.Minimize(cp.sum_squares(x - Y.flatten().numpy()) + cp.norm1(K.numpy() @ x + offset.numpy()) / 9)
    )
    result = fp.solve(fp.Minimize(lambda X: (X - Y).square().sum() + function(X).abs().sum() / 9), Y, solver=solver)
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert result.objective == pytest.approx(best.solve("CLARABEL"), rel=1e-5)


def test_a_running_sum_over_a_year():
    levels, s = noise(8760).cumsum(0), cp.Variable(8760)
    best = cp.Problem(cp.Minimize(cp.sum_squares(s - levels.numpy()) + cp.abs(s[0]) + cp.tv(s))).solve("CLARABEL")
    result = fp.solve(fp.Minimize(lambda x: (x.cumsum(0) - levels).square().sum() + x.abs().sum()), 0 * levels)
    assert (result.status, result.objective) == ("solved", pytest.approx(best, rel=1e-6))


def test_a_battery_over_a_year():
    prices, s = 2 + noise(8760).sin(), cp.Variable(8761)
    limits = [s[0] == 0, s >= 0, s <= 4, cp.abs(cp.diff(s)) <= 1]
    best = cp.Problem(cp.Minimize(prices.numpy() @ cp.diff(s) + cp.sum_squares(cp.diff(s)) / 9), limits).solve(
        "CLARABEL"
    )
    constraints = [fp.Box(-1, 1), fp.On(lambda u: u.cumsum(0), fp.Box(0, 4))]
    result = fp.solve(fp.Minimize(lambda u: prices @ u + u @ u / 9, constraints), 0 * prices)
    assert (result.status, result.objective) == ("solved", pytest.approx(best, rel=1e-6))


def test_deviations_from_the_mean_of_many():
    y, (x, mean) = noise(3000), (cp.Variable(3000), cp.Variable())
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - y.numpy()) + cp.norm1(x - mean)), [mean == cp.mean(x)])
    problem = fp.Minimize(lambda x: (x - y).square().sum() + (x - x.mean()).abs().sum())
    result = fp.solve(problem, 0 * y, solver=fp.ActiveCuts())
    assert (result.status, result.objective) == ("solved", pytest.approx(best.solve("CLARABEL"), rel=1e-6))


@pytest.mark.parametrize("side", [4, 64])
def test_complex_coefficients_from_their_spectrum(side):
    image = noise(side, side, dtype=torch.complex128)
    data = torch.fft.fft2(image, norm="ortho")
    problem = fp.Minimize(lambda x: (torch.fft.fft2(x, norm="ortho") - data).abs().square().sum() + x.abs().sum())
    result = fp.solve(problem, 0 * image)
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert_close(result.x, image.sgn() * (image.abs() - 0.5).clamp(min=0), atol=1e-4, rtol=0)
    assert fp.verify(problem, result.x, result.multipliers).is_solved


def test_constraints_on_a_complex_x():
    point = 2 * noise(5, dtype=torch.complex128)
    result = fp.solve(fp.NearestPoint(point, [fp.Sublevel(lambda x: x.abs() - 1), fp.On(lambda x: x.imag, fp.Box(0))]))
    upper = torch.complex(point.real, point.imag.relu())
    assert result.status == "solved"
    assert_close(result.x, upper / upper.abs().clamp(min=1), atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="L1Ball holds real numbers, but x is complex"):
        fp.solve(fp.NearestPoint(point, fp.L1Ball(1)))


def test_a_gradient_through_named_complex_variables():
    data = noise(3, dtype=torch.complex128).requires_grad_()
    problem = fp.Minimize(lambda v: (v["z"] - data).abs().square().sum() + (v["t"] - v["z"].imag.sum()) ** 2)
    fp.solution(problem, {"z": 0 * data.detach(), "t": 0.0})["t"].backward()
    assert_close(data.grad, torch.full_like(data, 1j), atol=1e-6, rtol=0)


def test_a_sparse_matrix_and_its_transpose_stay_two_matrices():
    D = torch.eye(20).double() - torch.eye(20).double().roll(1, 1)
    D[-1], noisy = 0, (torch.arange(20) > 8) + 0.3 * noise(20, 20)

    def objective(D):
        return lambda X: (X - noisy).square().sum() / 2 + 0.3 * ((D @ X).abs().sum() + (X @ D.T).abs().sum())

    dense = fp.solve(fp.Minimize(objective(D)), 0 * noisy, solver=fp.ActiveCuts())
    sparse = fp.solve(fp.Minimize(objective(D.to_sparse())), 0 * noisy, solver=fp.PrimalDual(newton=False))
    assert dense.status == sparse.status == "solved"
    assert objective(D)(sparse.x).item() == pytest.approx(dense.objective, rel=1e-5)


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_sparse_matrices_that_share_their_values_stay_apart(layout):
    rows, values, y, x = torch.arange(280), torch.tensor([1.0, -1.0]).double().repeat(280), noise(300), cp.Variable(300)

    def differences(step):
        columns = torch.stack([rows, rows + step], 1).flatten()
        if layout == "csr":
            return torch.sparse_csr_tensor(torch.arange(0, 561, 2), columns, values, (280, 300))
        return torch.sparse_coo_tensor(torch.stack([rows.repeat_interleave(2), columns]), values, (280, 300))

    A, B = differences(1), differences(17)
    both = sp.csr_array(torch.cat([A.to_dense(), B.to_dense()]).numpy())
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - y.numpy()) + cp.norm1(both @ x))).solve("CLARABEL")
    problem = fp.Minimize(lambda x: (x - y).square().sum() + (A @ x).abs().sum() + (B @ x).abs().sum())
    result = fp.solve(problem, 0 * y, solver=fp.PrimalDual())
    assert (result.status, result.objective) == ("solved", pytest.approx(best, rel=1e-5))


@pytest.mark.parametrize("way", ["autograd", "func"])
def test_a_field_may_differentiate_a_product_in_its_matrix(way):
    target, w, b = noise(100, 100), noise(100, seed=1) / 5, noise(100, seed=2)

    def loss(X):
        return (X - target).square().sum() / 2 + (X @ w - b).square().sum() / 2

    def by_autograd(X):
        X = X.detach().requires_grad_()
        return torch.autograd.grad(loss(X), X)[0]

    field = by_autograd if way == "autograd" else torch.func.grad(loss)
    result = fp.solve(fp.VariationalInequality(field), 0 * target, solver=fp.PrimalDual())
    assert result.status == "solved" and by_autograd(result.x).abs().max() < 1e-3


def test_matrices_that_a_field_makes_from_x_are_not_kept():
    c, made, most = noise(100), [], []

    def field(x):
        kernel = torch.tanh(x[:, None] - x) * (x[0].item() < 1e9)
        made.append(weakref.ref(kernel))
        most.append(sum(each() is not None for each in made))
        return x / 100 - c + kernel @ torch.full_like(c, 1 / 100)

    fp.solve(fp.VariationalInequality(field), 0 * c, solver=fp.PrimalDual(newton=False), max_iter=50)
    assert len(most) > 50 and max(most) < 20
