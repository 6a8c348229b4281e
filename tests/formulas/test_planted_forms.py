"""Less common terms and constraints in every engine. A linear term and a square plant the solution."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.nn.functional as F

import torchfp as fp

rng = np.random.default_rng(0)
ENGINES = pytest.mark.parametrize("solver", [None, fp.PrimalDual(newton=False)], ids=["default", "PrimalDual"])


def normal(*shape):
    return torch.from_numpy(rng.normal(size=shape))


def planted(g, point, constraints=None, outward=0.0):
    """A problem whose only solution is the point, where the constraints have the normal `outward`."""
    slope = torch.func.grad(g)(point) + outward
    return fp.Minimize(lambda x: g(x) - (slope * x).sum() + (x - point).square().sum() / 2, constraints)


def assert_finds(problem, point, solver=None, within=1e-4):
    result = fp.solve(problem, torch.ones_like(point), solver=solver, max_iter=20_000)
    assert result.status == "solved", result.message
    torch.testing.assert_close(result.x, point, rtol=0, atol=within)
    return result


X, A, CLASSES = normal(4, 3), normal(9, 4), torch.arange(9) % 3
MASK = torch.tensor([0, -torch.inf, 0], dtype=X.dtype)
ROWS, COLUMNS = normal(3, 12), normal(12, 12)
TERMS = {
    "margins": lambda x: F.multi_margin_loss(A @ x, CLASSES, weight=X[0].abs()),
    "distances": lambda x: torch.cdist(x, A[:, :3]).sum(),
    "l1 distances": lambda x: torch.cdist(x, A[:, :3], 1).sum(),
    "sharp smooth l1": lambda x: F.smooth_l1_loss(A @ x, A[:, :3], beta=0.0),
    "masked maximum": lambda x: (A @ x + MASK).amax(1).sum(),
    "squares of some entries": lambda x: (CLASSES * (A @ x[:, 0]).square()).sum() + x.abs().sum(),
    "squares by columns": lambda x: (COLUMNS.to_sparse_csc() @ x.flatten()).square().sum() + x.abs().sum(),
    "a product of products": lambda x: (x.T @ x).trace() + x.abs().sum(),
    "a hinge of a norm": lambda x: (x.norm(dim=1) - 1).relu().sum(),
    "a square of hinges": lambda x: (ROWS @ x.flatten()).relu().square().sum(),
}


@ENGINES
@pytest.mark.parametrize("name", TERMS)
def test_terms(name, solver):
    g = TERMS[name]
    slope = torch.autograd.functional.jacobian(g, X)
    assert_finds(fp.Minimize(lambda x: g(x) - (slope * x).sum() + (x - X).square().sum() / 2), X, solver, 1e-3)


class Stretched(torch.autograd.Function):
    forward, backward = staticmethod(lambda ctx, x: 2 * x), staticmethod(lambda ctx, y: 2 * y)


def on_ball(x):
    return x * (X.norm() / x.norm()).clamp(max=1)


IMAGE = ROWS @ X.flatten()
CONSTRAINTS = {  # each with a normal at X
    "a projection of one's own": (fp.Projector(on_ball), X),
    "a ball within bounds": ([fp.Ball(0.0, X.norm()), fp.Box(-9, 9)], X),
    "a part that is a black box": (fp.On(Stretched.apply, fp.Box(upper=2 * X)), X.abs()),
    "a set on some entries": (fp.On(0, fp.Ball(0.0, X[0].norm())), X * (torch.arange(4) == 0)[:, None]),
    "a steep l1 ball": (
        fp.On(lambda x: 1e4 * ROWS @ x.flatten(), fp.L1Ball(1e4 * IMAGE.abs().sum())),
        (IMAGE.sign() @ ROWS).reshape(X.shape),
    ),
    "steep balls": (
        fp.On(lambda x: 1e4 * x[:1], fp.Each(fp.Ball(0.0, 1e4 * X[0].norm()))),
        X * (torch.arange(4) == 0)[:, None],
    ),
}


@ENGINES
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_beside_kinks(name, solver):
    assert_finds(planted(lambda x: (A @ x).abs().sum(), X, *CONSTRAINTS[name]), X, solver, 1e-3)


def test_members_of_a_family_keep_their_multipliers_beside_kinks():
    places = torch.tensor([0.0, 1, 3, 7], dtype=torch.float64)
    distances = (places - places[:, None]).abs()
    outward = torch.zeros_like(distances)
    outward[0, 2], outward[0, 1], outward[1, 2] = 1, -1, -1
    problem = planted(lambda d: (d - 2.5).abs().sum(), distances, fp.TriangleInequalities(4), outward + outward.T)
    result = assert_finds(problem, distances)
    assert fp.verify(problem, result.x, result.multipliers).is_solved


@pytest.mark.parametrize("size", [250, 1600])
def test_a_few_long_rows_beside_a_term_that_couples_entries(size):
    B, point = normal(5, size), normal(size)
    assert_finds(planted(lambda x: (B @ x).square().sum() + x.logsumexp(0), point, fp.Box(-9, 9)), point)


@pytest.mark.parametrize("is_banded", [True, False])
def test_a_large_field_in_numpy(is_banded):
    size = 300 if is_banded else 1600
    point, M = normal(size), sp.diags_array([-1.0, 3, -1.5], offsets=[-1, 0, 1], shape=(size, size))

    def field(x):
        move = (x - point).numpy()
        return torch.from_numpy(M @ move + move**3 + (not is_banded) * move.mean())

    assert_finds(fp.VariationalInequality(field, fp.Box(-9, 9)), point)


@pytest.mark.parametrize("size", [250, 600])
def test_an_l1_norm_under_a_map_that_is_not_stored(size):
    B, point = normal(400, size) / 20, normal(size) * (torch.arange(size) % 3 > 0)
    problem = planted(lambda x: (B @ x.cumsum(0) / 20 + B @ x).square().sum() + x.abs().sum(), point)
    result = assert_finds(problem, point, within=1e-2)
    assert result.objective == pytest.approx(problem.objective(point), rel=1e-6)
    assert result.method == "ProximalNewton" and torch.equal(result.x == 0, point == 0)


def test_a_wide_dense_fit():
    B, point = normal(60, 4000), normal(4000) * (torch.arange(4000) % 2)
    result = assert_finds(planted(lambda x: F.softplus(B @ x).sum() + x.abs().sum(), point), point)
    assert torch.equal(result.x == 0, point == 0)


@ENGINES
def test_a_gradient_of_ones_own_in_float32(solver):
    point = normal(30).float()
    problem = fp.Minimize(lambda x: (x - point).cosh().sum(), fp.Box(-9, 9), gradient=lambda x: (x - point).sinh())
    assert_finds(problem, point, solver)


def test_primal_dual_takes_margins():
    problem = fp.SupportVectorMachine(normal(40, 3), normal(40).sign())
    expected, found = fp.solve(problem), fp.solve(problem, solver=fp.PrimalDual(newton=False))
    assert found.status == expected.status == "solved"
    torch.testing.assert_close(found.x, expected.x, rtol=0, atol=1e-4)
