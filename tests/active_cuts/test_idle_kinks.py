"""Kinks that hold nothing at the answer, or that the start shows little of. The answers are known in closed form."""

import pytest
import torch
from torch.testing import assert_close

import torchfp as fp


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def assert_solved(problem, expected):
    result = fp.solve(problem, 0 * expected, max_iter=100)
    assert result.status == "solved", result.message
    assert_close(result.x, expected, atol=2e-6, rtol=0)


def drawdown(x):
    wealth = x.cumsum(0)
    return (wealth.cummax(0).values - wealth).max()


def test_a_column_that_cancels():
    limit = fp.Sublevel(lambda x: drawdown(x) - 1)
    assert_solved(fp.NearestPoint(tensor(0, -0.5), limit), tensor(0, -0.5))
    linear = fp.Minimize(torch.sum, [fp.Box(tensor(0, -5), 0), limit])
    assert_solved(linear, tensor(0, -1))
    assert not fp.verify(linear, tensor(0, 0)).is_solved


@pytest.mark.parametrize("weak", [1e-11, 1e-14])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_weak_column_does_not_hold_x_on_a_kink(weak, is_nested):
    A, y = tensor([weak, 1, 0], [2 * weak, 0, -1], [-weak, 1, 1]), tensor(1, 0.5, -0.2)

    def excess(x):
        return (A @ x).abs().sum() - 2

    if is_nested:
        problem = fp.Minimize(lambda x: (x - y).square().sum() + 5 * excess(x).relu())
    else:
        problem = fp.NearestPoint(y, fp.Sublevel(excess))
    assert_solved(problem, y)
    assert not fp.verify(problem, tensor(1, 0, 0)).is_solved


def test_a_weak_column_does_not_hide_a_small_force():
    y, row = tensor(1e3, 1e-3), tensor(1e-14, 1)
    problem = fp.NearestPoint(y, [fp.Box(-1, 1), fp.Sublevel(lambda x: (row * x).sum().abs() + (x[0] - 1).abs() - 2)])
    assert not fp.verify(problem, tensor(1, 0)).is_solved


@pytest.mark.parametrize("size", [lambda x: x.norm(dim=1).sum(), lambda x: torch.linalg.matrix_norm(x, "nuc")])
def test_a_bound_on_norms_that_the_answer_does_not_reach(size):
    y = tensor([1, -2, 0.5], [0.3, 1, 2])
    limit = 1.5 * size(y)
    problem = fp.Minimize(lambda x: (x - y).square().sum() + (x - y).sum() ** 2, fp.Sublevel(lambda x: size(x) - limit))
    assert_solved(problem, y)


@pytest.mark.parametrize("order", [1, 2])
def test_the_distance_to_a_box_from_a_start_inside(order):
    def distance(x):
        return (x - x.clamp(-50, 50)).norm(order)

    assert_solved(fp.Minimize(lambda x: 20 * distance(x) - x.sum(), fp.Box(0)), tensor(50, 50))


def test_a_kink_of_weight_zero():
    y = tensor(9, 6, 3, 0.5)
    assert_solved(fp.Minimize(lambda x: (x - y).square().sum() + 0.0 * x.topk(2).values.sum()), y)


def test_a_refusal_names_the_constraint_as_it_was_given():
    problem = fp.Minimize(lambda x: (x - 1).abs().sum(), fp.Sublevel(lambda x: drawdown(x) - 1))
    with pytest.raises(ValueError, match=r"constraints\[0\] holds a Sublevel"):
        fp.solve(problem, tensor(0, 0, 0), solver=fp.PrimalDual())


@pytest.mark.parametrize("form", ["rows", "cone", "kink"])
def test_a_variable_in_a_tiny_unit_does_not_hold_x(form):
    """The last one costs nothing, and can make room for any x."""
    y, unit = tensor(3, 4), 1e-9
    constraints = {
        "rows": [fp.HalfSpaces([[1, 0, -unit], [0, 1, -unit]], 0)],
        "cone": [fp.Sublevel(lambda v: v[:2].norm() - unit * v[2])],
        "kink": [],
    }[form]

    def f(v):
        return (v[:2] - y).square().sum() + ((v[:2].sum() + unit * v[2] - 20).abs() if form == "kink" else 0)

    result = fp.solve(problem := fp.Minimize(f, constraints), tensor(0, 0, 0), max_iter=60)
    assert result.status != "solved" or (result.x[:2] - y).abs().max() < 1e-5
    assert form == "kink" or not fp.verify(problem, tensor(0, 0, 0)).is_solved


def test_a_choice_between_constants():
    y, mask = tensor(1, -2), torch.tensor([True, False])
    assert_solved(fp.Minimize(lambda x: (torch.where(mask, 1.0, 2.0) * (x - y) ** 2).sum()), y)
