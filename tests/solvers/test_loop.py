import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from plain import dense_instance

import torchfp as fp

A, b, POINT = dense_instance(30, 5)
PROBLEM = fp.NearestPoint(POINT, fp.HalfSpaces(A, b))


def run(problem=PROBLEM, x0=None, **options):
    return fp.solve(problem, x0, **{"solver": fp.MESCoM(), "max_iter": 10, **options})


def test_result_describes_its_x():
    result = run(callbacks=[fp.Record(every=5)])
    x = result.x.numpy()
    assert (result.status, result.iterations, result.method) == ("max_iter", 10, "MESCoM")
    assert result.objective == pytest.approx(0.5 * np.sum((x - POINT) ** 2))
    assert result.violation == pytest.approx(max(0, *((A @ x - b) / np.linalg.norm(A, axis=1))), abs=1e-14)
    assert {len(column) for column in result.history.values()} == {10}
    assert result.history["objective"][-1] == result.objective and math.isnan(result.history["objective"][0])
    assert result.history["step"][-1] == pytest.approx((result.x - run(max_iter=9).x).norm().item())


def test_callbacks_limits_and_interrupts():
    def interrupt(progress):
        if progress.iteration == 3:
            raise KeyboardInterrupt

    stopped = run(callbacks=[lambda progress: progress.iteration == 3])
    interrupted, timed_out = run(callbacks=[interrupt]), run(time_limit=1e-9)
    assert (stopped.status, stopped.iterations) == ("stopped", 3)
    assert interrupted.status == "interrupted" and torch.equal(interrupted.x, stopped.x)
    assert timed_out.status == "time_limit" and timed_out.x.tolist() == POINT.tolist()
    assert run(callbacks=[lambda progress: "My rule held"]).message.startswith("My rule held at iteration 1")


def test_a_standstill_is_not_solved():
    @dataclass(frozen=True)
    class Still(fp.Solver):
        def step(self, problem, state, k):
            return state

    assert run(solver=Still(), x0=np.zeros(5)).status == "max_iter"
    assert run(fp.Feasibility(PROBLEM.constraints), POINT, solver=Still()).status == "max_iter"


def test_feasibility_is_solved_once_measured():
    result = run(fp.Feasibility(PROBLEM.constraints), POINT, max_iter=500)
    assert result.status == "solved" and (A @ result.x.numpy() - b).max() <= 1e-5


def test_nan_from_the_field_keeps_the_last_finite_iterate():
    calls = []

    def field(x):
        calls.append(x)
        return x * (math.nan if len(calls) >= 3 else 1)

    result = run(fp.VariationalInequality(field, PROBLEM.constraints), POINT)
    assert result.status == "diverged" and torch.equal(result.x, calls[2])


def test_types_promote():
    single = fp.HalfSpaces(A.astype(np.float32), b.astype(np.float32))
    assert run(fp.Feasibility([single, fp.Box(-1, 1)])).x.dtype == torch.float32
    assert run(fp.Feasibility(single), POINT).x.dtype == torch.float64
    assert run(fp.Feasibility(fp.HalfSpaces(A.astype(np.float32), np.ones(30, int))), POINT).x.dtype == torch.float64
    assert run(fp.NearestPoint([1, 2], fp.Simplex())).x.dtype == torch.float64


@pytest.mark.parametrize("solver", [fp.MESCoM(), None], ids=["mescom", "default"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_autograd_works_in_every_mode_and_leaves_parameters_alone(mode, solver):
    weight = torch.nn.Parameter(torch.full((5,), 0.7, dtype=torch.float64))

    def solve():
        target, scale = torch.tensor(POINT), torch.ones(5, dtype=torch.float64)
        constraints = [fp.HalfSpaces(A, b), fp.Sublevel(lambda x: (scale * x).square().sum() - 0.1)]
        return run(fp.Minimize(lambda x: (scale * weight * (x - target) ** 2).sum(), constraints), solver=solver)

    expected = solve()
    with mode():
        found = solve()
    assert torch.allclose(found.x, expected.x, atol=1e-12) and expected.x.norm() > 0.1
    assert weight.grad is None and not expected.x.requires_grad


def test_a_hand_written_gradient_is_used():
    problem = fp.Minimize(lambda x: x.numpy().sum(), PROBLEM.constraints, gradient=lambda x: x.numpy() - POINT)
    assert torch.equal(run(problem, POINT).x, run().x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(x0=[0, 0, np.nan, 0, 0]), r"x0\[2\] is nan"),
        (lambda: run(x0=np.zeros(4)), r"x0 has shape \(4,\)"),
        (lambda: run(fp.Feasibility(fp.Simplex())), r"x0 is needed"),
        (lambda: run(fp.NearestPoint([1, 2], PROBLEM.constraints)), r"HalfSpaces acts on 5"),
        (lambda: run(fp.Minimize(lambda x: x**2), POINT), r"f must return a scalar"),
        (lambda: run(fp.Minimize(lambda x: x.detach().sum()), POINT), r"not connected to x"),
        (lambda: run(fp.VariationalInequality(torch.sum), POINT), r"F must return a tensor of x's shape"),
        (lambda: run(tol=0), r"tol must lie in"),
        (lambda: run(max_iter=-1), r"max_iter must be at least 0"),
        (lambda: run(solver=fp.MESCoM), r"solver must be a Solver"),
        (lambda: run(warm_start=POINT), r"warm_start must be a Result"),
        (lambda: fp.MESCoM(mu=-1), r"mu must lie in"),
        (lambda: fp.MESCoM(beta="fast"), r"beta must be a number"),
        (lambda: fp.QuadraticProgram([[1, 2], [0, 1]], [0, 0]), r"P must be symmetric, but P\[0, 1\] = 2"),
        (lambda: fp.QuadraticProgram([1, -1], [0, 0]), r"P\[1\] is -1.0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
