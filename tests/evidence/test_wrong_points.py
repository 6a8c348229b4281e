"""`verify` must accept the solution and nothing beside it, whatever multipliers come with the point."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from generated.planting import DISGUISES, disguise, plant
from planted import planted

import torchfp as fp


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def nearest_feasible(problem, point):
    result = fp.solve(fp.NearestPoint(point, problem.constraints), tol=1e-8, max_iter=20)
    return result.x if result.violation <= 1e-8 else None


def assert_only_the_solution_passes(problem, start, solution, scale, seed, label):
    """Wrong points are feasible where they can be, so that the violation does not give them away."""
    random, true = np.random.default_rng(seed), fp.solve(problem, start).multipliers
    stale = fp.solve(problem, start, max_iter=2).multipliers
    for multipliers in (true, stale, None):
        evidence = fp.verify(problem, solution, multipliers)
        assert evidence.is_solved, f"{label}: {evidence.message}"
    for size, claims in ((1e-2, [(true, stale, None)[seed % 3]]), (3e-5, [true, stale, None])):
        moved = solution + size * scale * torch.tensor(random.choice([-1.0, 1.0], solution.shape))
        for wrong in (moved, nearest_feasible(problem, moved)):
            if wrong is not None and (wrong - solution).abs().max() > 1e-5 * scale:
                for multipliers in claims:
                    assert not fp.verify(problem, wrong, multipliers).is_solved, label


@pytest.mark.parametrize("seed", range(8))
def test_with_logarithms_roots_and_poles(seed):
    case = disguise(plant(300 + seed), DISGUISES[seed % len(DISGUISES)], np.random.default_rng(seed))
    assert_only_the_solution_passes(*case.build(), torch.tensor(case.to_x(case.u)), 1.0, seed, case.label)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6, 7, 9, 11])
def test_over_every_kind_of_operator(seed):
    case = planted(seed, largest=12)
    scale = max(np.abs(case.solution).max(), 1e-4)  # no x is measured against less
    assert_only_the_solution_passes(case.problem, case.x0, torch.tensor(case.solution), scale, seed, case.label)


def test_huge_multipliers_that_cancel_hide_nothing():
    problem = fp.NearestPoint([3, 1], fp.HalfSpaces([[1, -1], [-1, 1]], 0))
    assert fp.verify(problem, [2, 2]).is_solved
    assert not fp.verify(problem, [2.001, 2.001], [[1e18, 1e18]]).is_solved


@pytest.mark.parametrize("stiffness", [1e4, 1e8, 1e10, 1e12])
def test_a_weak_direction_is_not_hidden_by_a_stiff_one(stiffness):
    def f(x):
        return stiffness * (x.sum() - 3) ** 2 + (x[0] - x[1] - 1) ** 2

    def F(x):
        return stiffness * (x.sum() - 3) + tensor(1, -1) * (x[0] - x[1] - 1)

    for problem in (fp.Minimize(f), fp.VariationalInequality(F)):
        assert fp.verify(problem, [2, 1]).is_solved and not fp.verify(problem, [2.0001, 0.9999]).is_solved
        result = fp.solve(problem, [5, 5], max_iter=100)
        assert result.status != "solved" or (result.x - tensor(2, 1)).abs().max() < 1e-5


def test_rows_that_meet_at_a_thin_angle():
    problem = fp.NearestPoint([0, 0], fp.HalfSpaces([[0, 1], [-1e-5, -1]], [0, -1e-5]))
    assert fp.verify(problem, [1, 0]).is_solved
    assert not fp.verify(problem, [0.95, 0]).is_solved  # it violates the second row by only 5e-7


@pytest.mark.parametrize(
    "f", [lambda x: (x - x.log()).sum(), lambda x: (x + 1 / x).sum(), lambda x: (x - 2 * x.sqrt()).sum()]
)
@pytest.mark.parametrize("constraints", [[], fp.Box(0)], ids=["free", "box"])
def test_beside_a_pole_a_short_newton_step_proves_nothing(f, constraints):
    assert fp.verify(fp.Minimize(f, constraints), [1, 1]).is_solved
    for small in (1e-7, 1e-12, 1e-30):
        assert not fp.verify(fp.Minimize(f, constraints), [1, small]).is_solved


def test_a_tiny_slope_over_a_wide_box():
    problem = fp.QuadraticProgram(None, [-1, 1 - 1e-8], [fp.HalfSpaces([[1, -1]], [0]), fp.Box(0, 1e8)])
    assert fp.verify(problem, [1e8, 1e8]).is_solved and not fp.verify(problem, [5, 5]).is_solved


def test_the_flat_part_of_a_clamped_logarithm():
    problem = fp.Minimize(lambda x: -(tensor(1, 10, 100) * x.clamp(min=1e-12).log()).sum(), fp.Simplex())
    evidence = fp.verify(problem, tensor(0, 1, 10) / 11)
    assert not evidence.is_solved and "not convex" in evidence.message


def test_a_kink_of_a_constraint_needs_no_multipliers():
    point = tensor(3, 0.2, -2, -0.1, 0.3)
    problem = fp.NearestPoint(point, fp.Sublevel(lambda x: x.abs().sum() - 2))
    assert fp.verify(problem, [1.5, 0, -0.5, 0, 0]).is_solved
    assert not fp.verify(problem, [1.501, 0, -0.499, 0, 0]).is_solved


def test_many_variables_take_only_products():
    n, random = 3000, np.random.default_rng(0)
    x = random.normal(size=n).clip(-1, 1)
    A = sp.random_array((300, n), density=0.002, format="csr", rng=random) + sp.eye_array(300, n)
    pull = torch.tensor(-A.T @ random.uniform(0.5, 1, 300) - (np.abs(x) == 1) * x)

    def f(z):
        move = z - torch.tensor(x)
        return move.cosh().sum() + move.diff().square().sum() + pull @ z

    problem = fp.Minimize(f, [fp.Box(-1, 1), fp.HalfSpaces(A, A @ x)])
    assert fp.verify(problem, x).is_solved
    wrong = x - 1e-4 * (np.arange(n) == 2999) * np.sign(x)
    assert fp.verify(problem, wrong).optimality == pytest.approx(1e-4, rel=0.2)
