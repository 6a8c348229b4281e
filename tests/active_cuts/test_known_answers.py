"""Problems from the literature, and problems whose answer has a closed form or a peer."""

import csv

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import torch
from plain import dense_instance

import torchfp as fp


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def solved(problem, x0=None, **options):
    result = fp.solve(problem, x0, **{"tol": 1e-8, **options})
    assert result.status == "solved", result.message
    return result


def close(found, expected, atol=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def cournot(q):
    assert (q >= 0).all()
    total = q.sum()
    price = (5000 / total) ** (1 / 1.1)
    return (
        tensor([10, 8, 6, 4, 2]) + (q / 5) ** (1 / tensor([1.2, 1.1, 1, 0.9, 0.8])) - price + q * price / (1.1 * total)
    )


@pytest.mark.parametrize("start", [10.0, 0.0, 1e4])
def test_cournot(start):
    result = solved(fp.VariationalInequality(cournot, fp.Box(0, None)), [start] * 5)
    close(result.x, [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252])


def test_cournot_with_a_cap():
    result = solved(fp.VariationalInequality(cournot, [fp.Box(0, None), fp.HalfSpaces([[1] * 5], [75])]), [10] * 5)
    close(result.x, [10.40384808, 13.03588333, 15.40739053, 17.38154966, 18.77132840])
    close(result.multipliers[1], [27.92856495])


def test_river_basin():
    M, q = tensor([[0.04, 0.01, 0.01], [0.01, 0.12, 0.01], [0.01, 0.01, 0.04]]), tensor([2.9, 2.88, 2.85])
    constraints = [fp.HalfSpaces([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], [100, 100]), fp.Box(0, None)]
    for problem in (
        fp.VariationalInequality(lambda x: M @ x - q, constraints),
        fp.Equilibrium(lambda x, y: (M @ (x + y) / 2 - q) @ (y - x), constraints),
        fp.VariationalInequality(lambda x: M.numpy() @ x.numpy() - q.numpy(), constraints),
    ):
        result = solved(problem)
        close(result.x, [21.14479602, 16.02785345, 2.72596270])
        close(result.multipliers[0], [0.57436, 0], atol=1e-5)


@pytest.mark.parametrize("as_cutter", [False, True])
def test_fukushima(as_cutter):
    M, W = tensor([[2, -0.5, 0.1], [-0.5, 1, 0], [0.5, -0.2, 2]]), tensor([[1, 0.4, 0.6], [0.6, 0.4, 1]])
    ellipses = fp.Sublevel(lambda x: W @ x**2 - 1)
    problem = fp.VariationalInequality(
        lambda x: M @ x + tensor([0.2, 0.1, 0]) * x**3 + tensor([-4, 0.5, -0.5]),
        [fp.Cutter(ellipses) if as_cutter else ellipses, fp.HalfSpaces([[-1, -1, -1]], [-(3**0.5)])],
    )
    close(solved(problem).x, [0.91676398, 0.48498025, 0.33030658])


@pytest.mark.parametrize("cone", [fp.PSDCone(), fp.Projector(fp.PSDCone())], ids=["cone", "projector"])
def test_nearest_correlation(cone):
    eye = np.eye(3)
    for diagonal in (fp.Hyperplanes(np.eye(9)[::4], 1), fp.Box(2 * eye - 1, 1)):
        x = solved(fp.NearestPoint([[1, 1, 0], [1, 1, 1], [0, 1, 1]], [cone, diagonal])).x
        close(x[[0, 1, 0], [1, 2, 2]], [0.76068985, 0.76068985, 0.15729811])


def test_metric_nearness():
    x = solved(fp.NearestPoint([[0, 1, 5], [1, 0, 1], [5, 1, 0]], fp.TriangleInequalities(3))).x
    close(x, [[0, 2, 4], [2, 0, 2], [4, 2, 0]])


def test_metric_nearness_equals_its_written_out_rows():
    n = 24
    point = np.triu(np.random.default_rng(0).random((n, n)), 1)
    i, j, k = np.array([(i, j, k) for i in range(n) for j in range(i + 1, n) for k in range(n) if k not in (i, j)]).T
    pair = np.zeros((n, n), int)
    pair[np.triu_indices(n, 1)] = range(n * (n - 1) // 2)
    pair += pair.T
    A = np.eye(pair.max() + 1)[[pair[i, j], pair[i, k], pair[j, k]]]
    A, p = A[0] - A[1] - A[2], point[np.triu_indices(n, 1)]
    expected = p - A.T @ scipy.optimize.nnls(A.T, p)[0]
    result = solved(fp.NearestPoint(point + point.T, fp.TriangleInequalities(n)))
    close(result.x[np.triu_indices(n, 1)], expected, atol=1e-7)
    assert "coordinate" in result.method and torch.equal(result.x, result.x.T)


@pytest.mark.parametrize("n", [40, 3000])
def test_isotonic_regression(n):
    y = np.linspace(0, 3, n) + np.random.default_rng(0).standard_normal(n)
    rising = fp.HalfSpaces(sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)), 0)
    for problem in (fp.NearestPoint(y, rising), fp.Minimize(lambda x: (x - tensor(y)).square().sum(), rising)):
        close(solved(problem).x, scipy.optimize.isotonic_regression(y).x)


@pytest.mark.parametrize("inner", ["auto", "active_set", "coordinate", "interior", "newton"])
def test_every_inner_method_gives_the_same_answer_and_multipliers(inner):
    A, b, point = dense_instance(900, 30)
    point = 0.1 * point
    result = solved(fp.NearestPoint(point, fp.HalfSpaces(A, b)), solver=fp.ActiveCuts(inner))
    x, y = result.x.numpy(), result.multipliers[0].numpy()
    assert y.min() >= 0 and np.count_nonzero(y > 1e-6) > 5 and (A @ x - b).max() < 1e-7
    close(x - point + A.T @ y, 0, atol=1e-8)
    assert abs(y @ (A @ x - b)) < 1e-8
    assert {"auto": "active set", "newton": "Newton"}.get(inner, inner.replace("_", " ")) in result.method


def test_a_small_linear_program():
    A, b, cost = dense_instance(3000, 12)
    expected = scipy.optimize.linprog(cost, A, b, bounds=(None, None)).x
    close(solved(fp.QuadraticProgram(None, cost, fp.HalfSpaces(A, b))).x, expected)
    close(solved(fp.Minimize(lambda x: tensor(cost) @ x, fp.HalfSpaces(A, b))).x, expected)
    best = solved(fp.QuadraticProgram(None, -cost, fp.HalfSpaces(A, b), constant=2, maximize=True))
    assert best.objective == pytest.approx(2 - cost @ expected)


@pytest.mark.parametrize("kind", ["ball", "sublevel", "cutter"])
def test_a_linear_objective_over_a_ball(kind):
    cost, center = np.random.default_rng(0).standard_normal((2, 10))
    ball = fp.Ball(center, 2)
    operator = {"ball": ball, "sublevel": fp.Sublevel(lambda x: (x - tensor(center)).square().sum() - 4)}
    result = solved(fp.QuadraticProgram(None, cost, operator.get(kind, fp.Cutter(ball))))
    close(result.x, center - 2 * cost / np.linalg.norm(cost))


def test_a_singular_quadratic():
    rng = np.random.default_rng(0)
    B, d = rng.standard_normal((8, 20)), 10 * rng.standard_normal(8)
    expected = scipy.optimize.lsq_linear(B, d, (0, 1), method="bvls", tol=1e-14)
    result = solved(fp.QuadraticProgram(B.T @ B, -B.T @ d, fp.Box(0, 1), constant=d @ d / 2))
    assert result.objective == pytest.approx(expected.cost, rel=1e-8)


@pytest.mark.parametrize("size", [3, 30])
def test_a_matrix_game(size):
    G = np.random.default_rng(size).standard_normal((size, size + 2))
    sums = sp.block_diag([np.ones((1, size)), np.ones((1, size + 2))])

    def field(z):
        return torch.cat([tensor(G) @ z[size:], -tensor(G).T @ z[:size]])

    z = solved(fp.VariationalInequality(field, [fp.Hyperplanes(sums, 1), fp.Box(0, None)])).x.numpy()
    assert (z[:size] @ G).max() - (G @ z[size:]).min() < 1e-7


def test_a_field_that_plain_newton_misses():
    target, R, S = tensor([3.0, -2.0]), tensor([[1, 2], [0, 1]]), tensor([[0, 1], [-1, 0]])
    problem = fp.VariationalInequality(lambda x: R.T @ (R @ (x - target)).atan() + 0.01 * S @ (x - target))
    close(solved(problem, [30, 40]).x, target)


def test_a_hundred_thousand_variables_without_a_matrix():
    n, rng = 100_000, np.random.default_rng(0)
    x = rng.standard_normal(n).clip(-1, 1)
    A, U = rng.standard_normal((5, n)), tensor(rng.standard_normal((3, n)) / n**0.5)
    pull = tensor(-A[:3].sum(0) * 0.1 - (np.abs(x) == 1) * x * rng.random(n))

    def f(z):
        d = z - tensor(x)
        return d.cosh().sum() + (U @ d).square().sum() + pull @ d

    constraints = [fp.Box(-1, 1), fp.HalfSpaces(A, A @ x + [0, 0, 0, 50, 50])]
    close(solved(fp.Minimize(f, constraints), tol=1e-6).x, x)


def soft_threshold(point, weight):
    return np.sign(point) * np.maximum(np.abs(point) - weight, 0)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda x: x.abs().sum(),
        lambda x: torch.linalg.norm(x, 1),
        lambda x: (x.relu() + (-x).clamp(min=0)).sum(),
        lambda x: torch.where(x > 0, x, -x).sum(),
    ],
    ids=["abs", "norm", "relu", "where"],
)
def test_an_l1_term(penalty):
    point = np.random.default_rng(0).standard_normal(20)
    expected, box, p = soft_threshold(point, 0.5).clip(-1, 1), fp.Box(-1, 1), tensor(point)
    for problem in (
        fp.Minimize(lambda x: (x - p).square().sum() / 2 + penalty(x) / 2, box),
        fp.Equilibrium(lambda x, y: (x - p) @ (y - x) + (penalty(y) - penalty(x)) / 2, box),
    ):
        result = fp.solve(problem, np.ones(20))
        assert result.status == "solved"
        close(result.x, expected, atol=1e-6)


def test_a_non_smooth_constraint():
    point = np.random.default_rng(0).standard_normal(12)
    result = solved(fp.NearestPoint(point, fp.Sublevel(lambda x: x.abs().sum() - 2)))
    close(result.x, fp.L1Ball(2)(tensor(point)))


def test_maros_meszaros_with_a_singular_hessian(outside_data):
    with open(outside_data / "qp_singular" / "optima.csv") as table:
        for row in csv.DictReader(table):
            result = fp.solve(fp.read_problem(outside_data / "qp_singular" / f"{row['name']}.mat"))
            assert result.status == "solved", row["name"]
            assert result.objective == pytest.approx(float(row["optimum"]), rel=1e-6), row["name"]


def test_maros_meszaros(outside_data):
    with open(outside_data / "qp" / "optima.csv") as table:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(table)}
    assert len(optima) == 24
    for name, optimum in optima.items():
        problem = fp.read_problem(outside_data / "qp" / f"{name}.qps.gz")
        for tol, accuracy in (1e-6, 1e-3), (1e-8, 1e-5):
            result = fp.solve(problem, tol=tol)
            assert result.status == "solved", (name, tol)
            assert abs(result.objective - optimum) <= accuracy * max(1, abs(optimum)), (name, tol)
