"""What PrimalDual takes, against planted solutions."""

import numpy as np
import pytest
import scipy.optimize
import torch
import wide_problems as wide
from wide_problems import IMAGE, PRICES, SIZE

import torchfp as fp

ALONE = fp.PrimalDual(newton=False)


def assert_solved(result, expected, within=1e-5):
    assert (result.status, result.method) == ("solved", "PrimalDual"), result.message
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=within)


@pytest.mark.parametrize("name", wide.objectives(torch.tensor))
def test_objectives(name):
    problem, x0 = wide.with_objective(name)
    assert_solved(result := fp.solve(problem, x0, solver=ALONE), IMAGE)
    assert fp.verify(problem, result.x, result.multipliers).is_solved


@pytest.mark.parametrize("name", sorted(wide.objectives(torch.tensor).keys() - {"largest"}))
def test_objectives_need_no_further_variables(name, device):
    """Or else the default solver would not keep them on the device."""
    problem, x0 = wide.with_objective(name, lambda array: torch.tensor(array).to(device))
    assert fp.solve(problem, x0, max_iter=0).method == "PrimalDual"


@pytest.mark.parametrize("name", wide.CONSTRAINTS)
def test_constraints(name):
    problem, x0 = wide.with_constraint(name)
    assert_solved(result := fp.solve(problem, x0, solver=ALONE), IMAGE)
    (found,), (expected,) = result.multipliers, fp.solve(problem, x0, solver=fp.ActiveCuts()).multipliers
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("solver", [ALONE, fp.ActiveCuts()])
@pytest.mark.parametrize(
    ("misfit", "power"),
    [
        (lambda z: z.abs().square().sum(), 2),
        (lambda z: z.norm() ** 2, 2),
        (lambda z: z.abs().sum(), 1),
        (lambda z: z.norm(1), 1),
    ],
)
def test_moduli_of_complex_numbers(misfit, power, solver):
    """The transform is unitary, so each frequency shrinks on its own."""
    y = torch.tensor(IMAGE[:6, :5])
    spectrum = torch.fft.fft2(y, norm="ortho")
    shrunk = spectrum / 1.6 if power == 2 else spectrum * (1 - 0.3 / spectrum.abs()).relu()
    problem = fp.Minimize(lambda x: (x - y).square().sum() / 2 + 0.3 * misfit(torch.fft.fft2(x, norm="ortho")))
    result = fp.solve(problem, y, solver=solver)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, torch.fft.ifft2(shrunk, norm="ortho").real, rtol=0, atol=1e-5)


def test_float32_and_named_variables():
    problem, x0 = wide.with_objective("lasso", lambda array: torch.tensor(array, dtype=torch.float32))
    named = fp.Minimize(lambda v: problem.f(v["image"]) + (v["level"] - 2).abs().sum(), fp.On("image", fp.Box(0)))
    result = fp.solve(named, {"image": x0, "level": torch.zeros(1)}, solver=ALONE)
    assert result.status == "solved" and result.x["image"].dtype == torch.float32
    assert result.x["level"].item() == pytest.approx(2, abs=1e-5)
    np.testing.assert_allclose(result.x["image"], IMAGE, rtol=0, atol=1e-5)
    assert fp.verify(named, result.x, result.multipliers).is_solved


@pytest.mark.parametrize("cubic", [0, 0.2])
def test_a_monotone_field(cubic):
    (rows, force), x, A = wide.rows(), torch.tensor(IMAGE.ravel()), torch.tensor(wide.DENSE)
    skew = A[:20].T @ A[20:] - A[20:].T @ A[:20]
    pull = x + skew @ x + cubic * x**3 + torch.tensor(force)
    field = (lambda z: z + skew @ z + cubic * z**3 - pull) if cubic else (lambda z: z + skew @ z - pull)
    assert_solved(fp.solve(fp.VariationalInequality(field, rows), solver=ALONE), x)


def test_a_linear_program_and_a_quadratic_one():
    rows, force = wide.rows()
    cost = PRICES - 0.3
    best = scipy.optimize.linprog(cost, wide.SPARSE, rows.b.numpy(), bounds=(0, 2))
    result = fp.solve(fp.QuadraticProgram(None, cost, [rows, fp.Box(0, 2)]), solver=ALONE)
    assert result.status == "solved" and result.objective == pytest.approx(best.fun, rel=1e-6)
    P = np.eye(SIZE) + wide.DENSE.T @ wide.DENSE
    assert_solved(fp.solve(fp.QuadraticProgram(P, -P @ IMAGE.ravel() - force, rows), solver=ALONE), IMAGE.ravel())


def test_feasibility():
    equations, _ = wide.constraints()["equations"]
    result = fp.solve(fp.Feasibility([equations, fp.Box(0, 1)]), solver=ALONE)
    assert result.status == "solved" and np.abs(wide.DENSE @ (result.x.numpy() - IMAGE.ravel())).max() < 2e-6


@pytest.mark.parametrize("solver", [None, ALONE])
def test_a_matrix_game_as_a_maximum_and_as_a_field(solver):
    payoffs, x, y = wide.matrix_game(210)
    A, even = torch.tensor(payoffs), torch.full((210,), 1 / 210, dtype=torch.float64)
    simplices = [fp.On("x", fp.Simplex()), fp.On("y", fp.Simplex())]
    game = fp.VariationalInequality(lambda v: {"x": v["y"] @ A, "y": -A @ v["x"]}, simplices)
    tol = 1e-6 if solver is None else 1e-2
    both = fp.solve(game, {"x": even, "y": even}, solver=solver, tol=tol)
    one = fp.solve(fp.Minimize(lambda x: (A @ x).max(), fp.Simplex()), even, solver=solver, tol=tol)
    assert (both.status, one.status, one.method) == ("solved", "solved", "PrimalDual")
    assert (A @ both.x["x"]).max() - (both.x["y"] @ A).min() < tol and one.objective == pytest.approx(0.25, abs=tol)
    if solver is None:
        np.testing.assert_allclose([one.x, both.x["x"], both.x["y"]], [x, x, y], rtol=0, atol=1e-8)


def test_a_small_problem_is_held_to_its_distance():
    A = torch.tensor(np.vander(np.linspace(0, 1, 30), 6))
    planted = torch.arange(1.0, 7, dtype=torch.float64)
    result = fp.solve(fp.Minimize(lambda w: (A @ (w - planted)).square().sum()), 0 * planted, solver=fp.PrimalDual())
    assert result.status == "solved" and torch.allclose(result.x, planted, rtol=0, atol=1e-6)


def test_newton_steps_finish_a_slow_run():
    x, scale = torch.tensor(IMAGE.ravel()).cumsum(0) / 100, SIZE**2
    problem = fp.Minimize(
        lambda z: scale * (z - x).diff(n=2).square().sum(), fp.Hyperplanes(np.eye(SIZE)[[0, -1]], x[[0, -1]])
    )
    result = fp.solve(problem, solver=fp.PrimalDual())
    assert result.status == "solved" and result.method.startswith("PrimalDual, then ActiveCuts")
    assert torch.allclose(result.x, x, rtol=0, atol=1e-5)


def with_full_rows():
    """Of uneven lengths, and many of them slack."""
    rng = np.random.default_rng(0)
    A = torch.tensor(rng.normal(size=(300, 200)) * (rng.random((300, 200)) < rng.random((300, 1)))).to_sparse_csr()
    point = torch.tensor(rng.normal(size=200))
    return fp.Minimize(lambda x: (x - point).square().sum() / 2, fp.HalfSpaces(A, 1.0)), point


@pytest.mark.parametrize("name", ["variation", "blur", "hinge", "huber", "full rows"])
def test_the_kernels_take_the_same_steps_as_the_tensor_operations(name):
    """The kernels project on bounds alone, so a ball around idle variables turns them off."""
    problem, x0 = with_full_rows() if name == "full rows" else wide.with_objective(name)

    def iterate(idle_set):
        constraints = [fp.On("x", list(problem.constraints)), fp.On("idle", idle_set)]
        larger = fp.Minimize(lambda v: problem.f(v["x"]) + v["idle"].square().sum() / 2, constraints)
        result = fp.solve(larger, {"x": x0, "idle": x0.new_zeros(2)}, solver=ALONE, max_iter=20)
        assert result.status == "max_iter" and not torch.equal(result.x["x"], x0)
        return result.x, result.multipliers[0]

    torch.testing.assert_close(iterate(fp.Box(-1, 1)), iterate(fp.Ball(0, 1)), rtol=0, atol=1e-11)


@pytest.mark.parametrize("shift", range(8))  # each rounds in another way
def test_newton_steps_finish_a_game_although_they_become_singular(shift):
    payoffs, x, _ = wide.matrix_game(202)
    A, even = torch.tensor(payoffs + shift), torch.full((202,), 1 / 202, dtype=torch.float64)
    result = fp.solve(fp.Minimize(lambda x: (A @ x).max(), fp.Simplex()), even, solver=fp.PrimalDual())
    assert_solved(result, x, within=1e-9)
