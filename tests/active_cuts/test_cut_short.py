"""A run that is cut short stops soon, and returns the best point that it saw."""

import itertools
import math
import time
from unittest import mock

import numpy as np
import piqp
import pytest
import scipy.sparse as sp
import torch
from plain import dense_instance

import torchfp as fp


def game(size):
    A = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (size, size)))
    sets = [fp.Box(0), fp.Hyperplanes(np.kron(np.eye(2), np.ones(size)), 1)]

    def exploitability(z):
        return (A @ z[size:]).max() - (z[:size] @ A).min()

    return fp.VariationalInequality(lambda z: torch.cat([-A @ z[size:], A.T @ z[:size]]), sets), exploitability


def run_until_look(last, problem, start, inner):
    """The clock stands still up to that look at it, and is then past the limit. Also returns the number of looks."""
    looks = itertools.count(1)
    with mock.patch.object(time, "perf_counter", lambda: 0.0 if next(looks) < last else 2.0):
        result = fp.solve(problem, start, solver=fp.ActiveCuts(inner), time_limit=1)
    return result, next(looks) - 1


@pytest.mark.parametrize(
    ("inner", "share"), [("auto", 0.25), ("auto", 0.4), ("auto", 0.6), ("newton", 0.2), ("newton", 0.45)]
)
def test_a_game_never_ends_worse_than_it_began(inner, share):
    (problem, exploitability), start = game(40), torch.full((80,), 1 / 40, dtype=torch.float64)
    last = round(share * run_until_look(math.inf, problem, start, inner)[1])
    result, looks = run_until_look(last, problem, start, inner)
    assert result.status == "time_limit" and looks < last + 20
    assert result.violation <= 1e-6 and exploitability(result.x) <= exploitability(start)


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_from_a_feasible_start_the_result_is_feasible_and_no_worse(rounds):
    A, b, point = dense_instance(5000, 30)
    problem, start = fp.NearestPoint(point, fp.HalfSpaces(A, b)), torch.zeros(30, dtype=torch.float64)
    result = fp.solve(problem, start, max_iter=rounds)
    assert result.status == "max_iter" and (A @ result.x.numpy() - b).max() <= 1e-5
    assert result.objective < problem.objective(start) or rounds == 1
    assert torch.allclose(fp.solve(problem, warm_start=result).x, fp.solve(problem).x, atol=1e-9)


def test_ctrl_c_inside_a_function_returns_the_best_point():
    calls, target = itertools.count(), torch.linspace(1, 2, 5, dtype=torch.float64)

    def f(x):
        if next(calls) == 60 or x[0] > 9:  # the branch makes it a black box
            raise KeyboardInterrupt
        return (3 * (x - target)).cosh().sum()

    result = fp.solve(fp.Minimize(f, fp.Box(-9, 9)), -2 * target)
    assert result.status == "interrupted" and result.objective < f(-2 * target) / 10


def pressed_on_all_rows(rows, columns):
    """A projection, and its answer."""
    A, b, _ = dense_instance(rows, columns)
    x = A.T @ np.linalg.solve(A @ A.T, b)
    return fp.NearestPoint(x + np.linspace(1, 2, rows) @ A, fp.HalfSpaces(A, b)), x


LONG_PIVOTING = 250, 6000  # it reads over 2e8 entries between two looks at the clock


@pytest.mark.parametrize("inner", ["active_set", "coordinate", "interior", "newton"])
def test_every_inner_method_looks_at_the_clock(inner):
    problem, x = pressed_on_all_rows(*(LONG_PIVOTING if inner == "active_set" else (130, 150)))
    _, in_all = run_until_look(math.inf, problem, 0 * x, inner)
    _, without_work = run_until_look(math.inf, fp.NearestPoint(1e-3 * x, problem.constraints), 0 * x, inner)
    assert in_all > without_work or inner == "interior"
    for last in {round(share * in_all) for share in (0.3, 0.5, 0.75)}:
        result, looks = run_until_look(last, problem, 0 * x, inner)
        assert result.status in ("time_limit", "solved" if inner == "interior" else "") and looks < last + 10


def test_pivoting_goes_on_where_it_looked_at_the_clock():
    problem, x = pressed_on_all_rows(*LONG_PIVOTING)
    result = fp.solve(problem, solver=fp.ActiveCuts())
    assert result.status == "solved" and "active set" in result.method
    np.testing.assert_allclose(result.x, x, rtol=0, atol=1e-9)


def test_piqp_gets_only_the_iterations_that_there_is_time_for(monkeypatch):
    n, factorisations = 2000, []

    class Slow(piqp.SparseSolver):
        def solve(self):
            status = super().solve()
            factorisations.append(self.result.info.iter + 1)
            return status

    monkeypatch.setattr(piqp, "SparseSolver", Slow)
    monkeypatch.setattr(time, "perf_counter", lambda: float(sum(factorisations)))  # a second for each
    rising = fp.HalfSpaces(sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)), 0)
    result = fp.solve(fp.NearestPoint(np.cos(np.arange(n)), rising), solver=fp.ActiveCuts(), time_limit=9)
    assert result.status == "time_limit" and sum(factorisations) == 9
