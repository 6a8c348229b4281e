"""Points and functions on which a local test, taken at face value, gives the wrong verdict."""

import math

import pytest
import torch
from torch.nn.functional import softplus

import torchfp as fp


def t(*values):
    return torch.tensor(values, dtype=torch.float64)


def assert_solved_at(result, x, within=1e-5):
    assert result.status == "solved", result.message
    assert (result.x - x).abs().max() <= within


@pytest.mark.parametrize("term", [lambda x: 1 / x, lambda x: 0.5 / x**2, lambda x: -x.log(), lambda x: -2 * x.sqrt()])
@pytest.mark.parametrize("distance", [1e-9, 3e-7, 0.9e-6, 1.2e-6, 1.9e-6, 2.4e-6, 2.9e-6, 1e-5])
def test_no_point_beside_a_pole_passes(term, distance):
    problem = fp.Minimize(lambda x: x[0] + term(x[0]) + (x[1] - 1) ** 2, fp.Box(0, None))
    assert fp.verify(problem, t(1, 1)).is_solved
    assert not fp.verify(problem, t(distance, 1)).is_solved


def test_a_run_that_starts_beside_a_pole_leaves_it():
    weights = t(1, 4, 9)
    shares = fp.Minimize(lambda x: (weights / x).sum(), [fp.Box(1e-9, None), fp.HalfSpaces([[1, 1, 1]], 6)])
    assert_solved_at(fp.solve(shares, t(0, 2, 3)), t(1, 2, 3))
    queues = fp.Minimize(lambda x: (weights / (5 - x) - x).sum(), fp.Box(0, 5 - 1e-8))
    assert_solved_at(fp.solve(queues, t(5, 5, 5)), t(4, 3, 2))


def test_a_masked_entropy_leaves_its_vertex():
    costs = t(0, 8, 9)
    problem = fp.Minimize(lambda x: (x[x > 0] * x[x > 0].log()).sum() + costs @ x, fp.Simplex())
    assert_solved_at(fp.solve(problem, t(1, 0, 0)), (-costs).softmax(0))


def test_a_start_on_a_clamped_logarithm_is_not_blamed_on_autograd():
    problem = fp.Minimize(lambda x: (x - x.clamp(min=1e-9).log()).sum(), fp.Box(0, 10))
    assert_solved_at(fp.solve(problem, t(0, 0)), t(1, 1))


@pytest.mark.parametrize("ball", [fp.Ball(0, 1), fp.Sublevel(lambda x: x.square().sum() - 1)])
@pytest.mark.parametrize("far", [1e3, 1e6])
def test_stale_multipliers_lend_a_constraint_no_curvature(ball, far):
    stale, problem = fp.solve(fp.NearestPoint(t(far, 0), ball)).multipliers, fp.NearestPoint(t(2, 0), ball)
    assert not fp.verify(problem, t(math.cos(1e-4), math.sin(1e-4)), stale).is_solved
    assert fp.verify(problem, t(1, 0), stale).is_solved


def test_a_small_violation_at_a_thin_vertex_stands_for_a_long_way():
    rows = fp.HalfSpaces([[1e-3, 1], [1e-3, -1]], 1e-3)
    problem = fp.NearestPoint(t(2, 0), rows)
    assert not fp.verify(problem, t(1 + 1e-4, 0), fp.solve(problem).multipliers).is_solved


def test_traces_of_multipliers_on_variables_without_a_cost_do_not_stall():
    """Huber's loss as a modelling tool states it, where the fit is exact."""
    X, y = t([1, 2, 0, 1], [0, 1, 3, -1]), t(1, 2)
    minus = -torch.eye(2, dtype=torch.float64)
    rows = torch.cat([torch.cat([sign * X, sign * minus, minus], dim=1) for sign in (1, -1)])
    problem = fp.QuadraticProgram(t(0, 0, 0, 0, 2, 2, 0, 0), t(0, 0, 0, 0, 0, 0, 2, 2), fp.HalfSpaces(rows, [*y, *-y]))
    result = fp.solve(problem)
    assert result.status == "solved" and (X @ result.x[:4] - y).abs().max() <= 1e-6


def test_a_large_price_on_an_inequality_hides_no_bend():
    best = t(0.3, 0.7)
    problem = fp.Minimize(lambda x: 1e7 * x.sum() + (x - best).square().sum(), fp.HalfSpaces([[-1, -1]], -1))
    assert not fp.verify(problem, best + t(1e-5, -1e-5)).is_solved
    assert_solved_at(fp.solve(problem, t(1, 0)), best, 1e-6)


@pytest.mark.parametrize("steep", [1e3, 1e4])
def test_a_steep_variable_hides_no_detached_part(steep):
    problem = fp.Minimize(lambda x: steep * (x[0] - 1) ** 2 + (x[1].detach() - 2) ** 2 + x[1] ** 2, [])
    evidence = fp.verify(problem, t(1, 0))
    assert not evidence.is_solved and "detach" in evidence.message


def test_a_gradient_that_underflows_is_no_solution():
    result = fp.solve(fp.Minimize(lambda x: softplus(-x).sum(), []), t(0, 0))
    assert result.status in ("stalled", "diverged") and "no solution" in result.message


def test_a_gradient_that_truly_vanishes_is_one():
    result = fp.solve(fp.Minimize(lambda x: (3 - x).relu().square().sum(), fp.Box(None, 10)), t(0, 0))
    assert result.status == "solved" and (result.x >= 3 - 1e-6).all()


@pytest.mark.parametrize(("far", "start"), [(10, 3.0), (100, 50.0), (1000, 900.0)])
def test_terms_that_cancel_inside_a_gradient_do_not_spoil_the_verdict(far, start):
    problem = fp.Minimize(lambda x: ((1 + (x - far) ** 2).sqrt() + (1 + (x + far) ** 2).sqrt()).sum(), [])
    assert_solved_at(fp.solve(problem, t(start)), t(0), 1e-6)


def chance(x):
    return 0.95 - torch.special.ndtr((x.sum() - 100) / 2)


def bell(centre):
    return lambda x: 0.5 - torch.exp(-(x - centre).square().sum())


@pytest.mark.parametrize("c", [chance, bell(10), bell(15), bell(20)])
@pytest.mark.parametrize("box", [[], [fp.Box(0, 1000)]])
def test_a_constraint_that_is_flat_at_the_start_is_not_infeasible(c, box):
    result = fp.solve(fp.NearestPoint(t(0, 0), [fp.Sublevel(c), *box]))
    assert result.status != "infeasible", result.message


@pytest.mark.parametrize("c", [lambda x: x.square().sum() + 1, lambda x: t(0, 0) @ x + 1])
def test_a_convex_constraint_whose_least_value_is_positive_is_infeasible(c):
    assert fp.solve(fp.NearestPoint(t(0, 0), fp.Sublevel(c))).status == "infeasible"


def test_bounds_that_are_the_rounding_of_zero_are_not_infeasible():
    rows = fp.Slabs([[1, 1, 0], [1, 0, 0], [0, 1, 0]], [-1, 2e-16, 0], [0, 5, 5])
    assert_solved_at(fp.solve(fp.NearestPoint(t(3, 3, 3), rows), tol=1e-10), t(0, 0, 3))


def test_the_layer_gives_a_constraint_no_number_of_its_own():
    with pytest.raises(fp.ProjectionError, match="One of its constraints is not convex"):
        fp.project(t([0.1, 0]), fp.Sublevel(lambda x: 1 - x.square().sum()))
