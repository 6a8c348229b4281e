"""A resumed run against an unbroken one."""

import os
import random
import signal
import time
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from plain import dense_instance
from processes import on_ranks, started, wait_for

import torchfp as fp
from torchfp.distributed import RankError, share

A, b, POINT = dense_instance(2000, 30)
ROWS = fp.HalfSpaces(A, b)
PROBLEM = fp.NearestPoint(POINT, ROWS)
METHODS = [
    fp.MESCoM(),
    fp.MESCoM(order="shuffled"),
    fp.ESCoM(),
    fp.HTCGM(),
    fp.SECM(),
    fp.Halpern(),
    fp.Extragradient(),
    fp.InertialTseng(),
    fp.ECCM(),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


@pytest.mark.parametrize("solver", METHODS, ids=lambda solver: type(solver).__name__)
def test_a_method_of_the_papers_goes_on_exactly(solver, path):
    rows = fp.HalfSpaces(A[:60], b[:60])
    problem = fp.Feasibility(rows) if isinstance(solver, fp.ECCM) else fp.NearestPoint(POINT, rows)
    options = {"solver": solver, "tol": 1e-300}
    unbroken = fp.solve(problem, -POINT, max_iter=6, **options)
    first = fp.solve(problem, -POINT, max_iter=2, checkpoint=path, **options)
    resumed = fp.solve(problem, max_iter=6, resume=path, **options)
    assert not torch.allclose(first.x, unbroken.x, atol=1e-6) and resumed.seconds > first.history["seconds"][-1]
    assert torch.allclose(resumed.x, unbroken.x, rtol=0, atol=1e-11) and resumed.iterations == 6
    assert resumed.history["iteration"] == [1, 2, 3, 4, 5, 6]
    assert resumed.history["step"] == pytest.approx(unbroken.history["step"])


def test_a_run_that_its_rule_ended_stays_ended(path):
    options = {"solver": fp.MESCoM(stop=fp.StopWhen(step=1e-2)), "checkpoint": path, "resume": True}
    first, again = fp.solve(PROBLEM, **options), fp.solve(PROBLEM, **options)
    assert (first.status, first.iterations) == (again.status, again.iterations) == ("stopped", first.iterations)
    assert torch.equal(first.x, again.x)


def test_the_default_solver_keeps_its_working_set(path):
    problem = fp.Minimize(lambda x: (x - torch.from_numpy(POINT)).cosh().sum(), ROWS)
    unbroken = fp.solve(problem, tol=1e-8)
    fp.solve(problem, tol=1e-8, max_iter=unbroken.iterations - 2, checkpoint=path)
    resumed = fp.solve(problem, tol=1e-8, resume=path)
    assert resumed.status == "solved" and torch.allclose(resumed.x, unbroken.x, rtol=0, atol=1e-8)
    assert resumed.history["working_set"][unbroken.iterations - 2] >= (unbroken.multipliers[0] > 0).sum() > 10


def test_a_users_state_is_saved_without_code_of_theirs(path):
    @dataclass(frozen=True)
    class Heavy(fp.State):
        velocity: torch.Tensor

    @dataclass(frozen=True)
    class Ball(fp.Solver):
        def init(self, problem, x0):
            return Heavy(x0, torch.zeros_like(x0))

        def step(self, problem, state, k):
            velocity = 0.9 * state.velocity - problem.field(state.x) / (k + 1)
            return Heavy(problem.operator(state.x + velocity), velocity)

    fp.solve(PROBLEM, solver=Ball(), max_iter=4, checkpoint=path)
    resumed = fp.solve(PROBLEM, solver=Ball(), max_iter=8, resume=path)
    assert torch.allclose(resumed.x, fp.solve(PROBLEM, solver=Ball(), max_iter=8).x, rtol=0, atol=1e-13)


def slowly(path, solver, every, sharded=False, pause=0.004):
    """Says that it has begun by a file. Its pauses leave time for a signal."""

    def dawdle(progress):
        path.with_suffix(".begun").touch()
        time.sleep(pause)

    problem = fp.NearestPoint(POINT, fp.Sharded(fp.HalfSpaces(A[share(2000)], b[share(2000)])) if sharded else ROWS)
    options = {"checkpoint": path, "checkpoint_every": every, "resume": True}
    return fp.solve(problem, solver=solver, tol=1e-8, max_iter=80, callbacks=dawdle, **options)


def saved_iterations(path):
    return torch.load(path, weights_only=True)["iterations"] if path.exists() else 0


@pytest.mark.parametrize(("solver", "pause"), [(fp.MESCoM(), 0.004), (None, 0.1)], ids=["mescom", "default"])
def test_killed_at_random_moments(solver, pause, path):
    unbroken, moments = fp.solve(PROBLEM, solver=solver, tol=1e-8, max_iter=80), random.Random(0)
    for _ in range(3 if solver else 1):
        before = saved_iterations(path)
        with started(0, slowly, path, solver, 0, False, pause) as run:
            wait_for(lambda: saved_iterations(path) > before)  # noqa: B023
            time.sleep(moments.uniform(0, 0.03))
            run.signal(signal.SIGKILL)
    assert 0 < saved_iterations(path) < unbroken.iterations
    resumed = slowly(path, solver, 60, pause=0)
    assert resumed.status == unbroken.status
    assert torch.allclose(resumed.x, unbroken.x, rtol=0, atol=1e-12 if solver else 1e-8)
    assert {each.name for each in path.parent.iterdir()} == {"run.pt", "run.begun"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("limit", [7, 50])
def test_a_signal_saves_the_run(number, limit, path):
    def send(progress):
        if progress.iteration == 7:
            os.kill(os.getpid(), number)

    heard = []
    before = signal.signal(number, lambda *_: heard.append(saved_iterations(path)))
    try:
        result = fp.solve(PROBLEM, solver=fp.MESCoM(), max_iter=limit, checkpoint=path, callbacks=send)
        os.kill(os.getpid(), number)
    finally:
        signal.signal(number, before)
    assert (result.status, result.iterations) == ("interrupted", 7) and str(path) in result.message
    assert heard == [7, 7]  # the user's handler hears of it after the save, and is back in place


def two_strings():
    halves = [[fp.HalfSpaces(A[part], b[part])] for part in np.split(np.arange(2000), 2)]
    return fp.solve(fp.NearestPoint(POINT, fp.StringAveraging(halves)), solver=fp.MESCoM(), max_iter=80)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP], ids=lambda each: each.name)
def test_losing_one_rank_ends_the_other_and_the_job_goes_on(number, path):
    with started(2, slowly, path, fp.MESCoM(), 60, True, timeout=2 if number == signal.SIGSTOP else 60) as ranks:
        wait_for(path.with_suffix(".begun").exists)
        ranks.signal(number, rank=1)
        survivor = ranks.outcome(0)
        if number == signal.SIGTERM:
            other = ranks.outcome(1)
            assert (survivor.status, survivor.iterations) == (other.status, other.iterations)
            assert survivor.status == "interrupted"
        else:
            assert isinstance(survivor, RankError) and "lost touch" in str(survivor)
    assert 0 < saved_iterations(path) < 80
    for result in on_ranks(2, slowly, path, fp.MESCoM(), 60, True, 0):
        assert torch.allclose(result.x, two_strings().x, rtol=0, atol=1e-10)


def test_the_default_solver_goes_on_with_another_number_of_ranks(path):
    with started(3, slowly, path, None, 0, True, 0.1) as ranks:
        wait_for(lambda: saved_iterations(path))
        ranks.signal(signal.SIGKILL, rank=0)
        assert all(isinstance(ranks.outcome(rank), RankError) for rank in (1, 2))
    for result in [*on_ranks(2, slowly, path, None, 60, True, 0), slowly(path, None, 60, pause=0)]:
        assert result.status == "solved" and torch.allclose(result.x, fp.solve(PROBLEM, tol=1e-8).x, atol=1e-8)
