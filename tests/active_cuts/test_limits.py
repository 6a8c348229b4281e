"""A run that is cut short stops soon, and returns the best point that it saw."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from plain import dense_instance

import torchfp as fp
from torchfp.solvers.active_cuts.inner import dual, interior


def game(size):
    A = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (size, size)))
    sets = [fp.Box(0), fp.Hyperplanes(np.kron(np.eye(2), np.ones(size)), 1)]

    def exploitability(z):
        return (A @ z[size:]).max() - (z[:size] @ A).min()

    return fp.VariationalInequality(lambda z: torch.cat([-A @ z[size:], A.T @ z[:size]]), sets), exploitability


def run_until_asked(monkeypatch, looks, problem, start=None, **options):
    """The time runs out at the given look at the clock. Also returns how many looks came after it."""
    counter = itertools.count(1)
    monkeypatch.setattr(fp.Request, "expired", lambda self: next(counter) >= looks)
    return fp.solve(problem, start, **options), next(counter) - looks


@pytest.mark.parametrize(("inner", "looks"), [("auto", 2), ("auto", 5), ("auto", 20), ("newton", 60), ("newton", 150)])
def test_a_game_never_ends_worse_than_it_began(monkeypatch, inner, looks):
    (problem, exploitability), start = game(40), torch.full((80,), 1 / 40, dtype=torch.float64)
    result, later = run_until_asked(monkeypatch, looks, problem, start, solver=fp.ActiveCuts(inner))
    assert result.status == "time_limit" and later < 20
    assert result.violation <= 1e-6 and exploitability(result.x) <= exploitability(start)


@pytest.mark.parametrize("rounds", [1, 2, 3, 4])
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
        if next(calls) == 60:
            raise KeyboardInterrupt
        return (3 * (x - target)).cosh().sum()

    result = fp.solve(fp.Minimize(f, fp.Box(-9, 9)), -2 * target)
    assert result.status == "interrupted" and result.objective < f(-2 * target) / 10


@pytest.mark.parametrize("inner", ["active_set", "coordinate", "interior", "newton"])
def test_every_inner_method_looks_at_the_clock(monkeypatch, inner):
    monkeypatch.setattr(dual, "_ENTRIES_A_CHECK", 1)
    A, b, point = dense_instance(130, 150)
    problem = fp.NearestPoint(5 * point + 10 * A.sum(0), fp.HalfSpaces(A, b))
    result, later = run_until_asked(monkeypatch, 3, problem, np.zeros(150), solver=fp.ActiveCuts(inner))
    assert result.status in ("time_limit", "solved" if inner == "interior" else "") and later < 10


def test_pivoting_goes_on_where_it_looked_at_the_clock(monkeypatch):
    A, b, point = dense_instance(130, 150)
    problem = fp.NearestPoint(5 * point + 10 * A.sum(0), fp.HalfSpaces(A, b))
    whole = fp.solve(problem)
    monkeypatch.setattr(dual, "_ENTRIES_A_CHECK", 1)
    in_parts = fp.solve(problem)
    assert np.count_nonzero(whole.multipliers[0]) > 100 and "active set" in in_parts.method
    assert in_parts.status == "solved" and torch.allclose(in_parts.x, whole.x, atol=1e-9)


def test_piqp_gets_only_the_iterations_that_there_is_time_for(monkeypatch):
    n, granted, solve_by = 2000, [], interior._solve_by
    ticks = itertools.count(step=3.0)  # a second for each of the trial's factorisations

    class Clock:
        perf_counter = staticmethod(lambda: next(ticks))

    def spy(solver, iterations, deadline):
        status = solve_by(solver, iterations, 9.0 if deadline < np.inf else deadline)
        granted.append(solver.settings.max_iter)
        return status

    monkeypatch.setattr(interior, "time", Clock)
    monkeypatch.setattr(interior, "_solve_by", spy)
    rising = fp.HalfSpaces(sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)), 0)
    fp.solve(fp.NearestPoint(np.cos(np.arange(n)), rising), time_limit=100, max_iter=1)
    assert granted[0] == 5
