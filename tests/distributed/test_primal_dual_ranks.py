"""PrimalDual on real process groups: each rank has its own rows and their multipliers."""

import os
import signal

import numpy as np
import pytest
import torch
import wide_problems as wide
from processes import counting_bytes, on_ranks, started

import torchfp as fp
from torchfp.distributed import rank, share

COUNT = wide.SPARSE.shape[0]


def nearest(*more):
    rows, force = wide.rows(share(COUNT))
    return fp.NearestPoint(wide.IMAGE.ravel() + force, [fp.Sharded(rows), *more])


def solve():
    result = fp.solve(problem := nearest(), solver=fp.PrimalDual())
    warm = fp.solve(problem, warm_start=result)
    is_proved = fp.verify(problem, result.x, result.multipliers).is_solved
    return result, warm, is_proved, fp.solve(nearest(fp.Box(5, 6)), solver=fp.PrimalDual())


@pytest.mark.parametrize("size", [1, 3])
def test_any_number_of_ranks_gives_the_planted_answer(size):
    results, warm, proved, infeasible = zip(*on_ranks(size, solve), strict=True)
    assert all(each.status == "solved" and torch.equal(each.x, results[0].x) for each in results) and all(proved)
    np.testing.assert_allclose(results[0].x, wide.IMAGE.ravel(), rtol=0, atol=1e-5)
    multipliers = torch.cat([each.multipliers[0] for each in results])
    np.testing.assert_allclose(multipliers, wide.PRICES[:COUNT], rtol=0, atol=1e-4)
    assert all((each.status, each.method) == ("solved", "PrimalDual") and each.iterations < 30 for each in warm)
    assert all(each.status == "infeasible" and each.certificate.weights @ each.certificate.b < 0 for each in infeasible)


def traffic():
    seen = []
    with counting_bytes() as sizes:
        fp.solve(nearest(), solver=fp.PrimalDual(), max_iter=40, callbacks=lambda _: seen.append(sum(sizes)))
    return np.median(np.diff(seen))


def test_an_iteration_reduces_one_vector():
    assert all(8 * wide.SIZE <= each < 1.1 * 8 * wide.SIZE for each in on_ranks(2, traffic))


def run(path, last=None):
    def die(progress):
        if progress.iteration == last and rank() == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    saving = {"checkpoint": path, "checkpoint_every": 0 if last else 60, "resume": True}
    return fp.solve(nearest(), solver=fp.PrimalDual(), callbacks=die, **saving)


def test_a_killed_run_goes_on_with_another_number_of_ranks(tmp_path):
    with started(2, run, tmp_path / "run.pt", 30) as group:
        assert isinstance(group.outcome(0), ConnectionError)
    result = on_ranks(3, run, tmp_path / "run.pt")[0]
    errors = np.array(result.history["optimality"])
    assert result.status == "solved" and errors[29] < 0.1 * errors[0]
    np.testing.assert_allclose(result.x, wide.IMAGE.ravel(), rtol=0, atol=1e-5)
