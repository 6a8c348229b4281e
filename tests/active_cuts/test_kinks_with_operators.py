"""An objective with kinks under every kind of constraint, across ranks, and from a warm start."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from processes import on_ranks

import torchfp as fp

rng = np.random.default_rng(0)
A, c = torch.from_numpy(rng.normal(size=(30, 6))), torch.from_numpy(rng.normal(0, 3, 6))
w = cp.Variable(6)


def objective(x):
    return (x - c).square().sum() + 3 * x.diff().abs().sum()


def expected(constraint):
    goal = cp.Minimize(cp.sum_squares(w - c.numpy()) + 3 * cp.tv(w))
    cp.Problem(goal, [constraint]).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return w.value


class Farthest(fp.Family):
    def find(self, x, limit):
        row = (A @ x).argmax()
        return fp.Cuts.halfspaces(A[row][None], [0.5])


KINDS = {
    "family": (Farthest(), A.numpy() @ w <= 0.5),
    "composition": (fp.Cyclic([fp.HalfSpaces(A[:9], 0.5), fp.HalfSpaces(A[9:], 0.5)]), A.numpy() @ w <= 0.5),
    "ball": (fp.Ball(0.1, 0.5), cp.norm(w - 0.1) <= 0.5),
    "projector": (fp.Projector(lambda x: x.clamp(-0.3, 0.3)), cp.abs(w) <= 0.3),
    "cutter": (fp.Cutter(lambda x: x / (2 * x.norm()).clamp(min=1)), cp.norm(w) <= 0.5),
    "given gradient": (fp.Sublevel(lambda x: x @ x - 0.25, gradient=lambda x: 2 * x), cp.norm(w) <= 0.5),
    "mapped": (fp.On(lambda x: A @ x, fp.L1Ball(5)), cp.norm1(A.numpy() @ w) <= 5),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind(kind):
    operator, twin = KINDS[kind]
    problem = fp.Minimize(objective, operator, shape=6)
    result = fp.solve(problem)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, expected(twin), atol=5e-6)
    assert fp.solve(problem, warm_start=result).status == "solved"


def solve_own_rows():
    rank = torch.distributed.get_rank()
    result = fp.solve(fp.Minimize(objective, fp.Sharded(fp.HalfSpaces(A[rank::2], 0.5)), shape=6))
    return result.status, result.x.numpy(), result.multipliers[0].numpy()


def test_rows_that_are_spread_over_ranks():
    best = expected(rows := A.numpy() @ w <= 0.5)
    for rank, (status, x, multipliers) in enumerate(on_ranks(2, solve_own_rows)):
        assert status == "solved"
        np.testing.assert_allclose(x, best, atol=1e-6)
        np.testing.assert_allclose(multipliers, rows.dual_value[rank::2], atol=1e-4)


@pytest.mark.parametrize("term", [torch.square, torch.abs])
def test_a_cutter_is_doubted_with_or_without_a_kink(term):
    """It maps to the nearer of two intervals, of which only the other one meets the box."""

    def nearer(x):
        return torch.where(x > 1, x.clamp(2.5, 3.5), x.clamp(max=-0.5))

    problem = fp.Minimize(lambda x: term(x - 0.3).sum(), [fp.Cutter(nearer), fp.Box(-2, 2)])
    assert fp.solve(problem, [2.0]).status != "infeasible"
