"""PrimalDual on a device: the planted answers, with no vector on the host."""

import itertools

import pytest
import torch
import wide_problems as wide

import torchfp as fp


def on(device, name, dtype=torch.float64):
    return (wide.with_constraint if name in wide.CONSTRAINTS else wide.with_objective)(
        name, lambda array: torch.tensor(array, dtype=dtype).to(device)
    )


@pytest.mark.parametrize("name", ["lasso", "rows", "simplices"])
def test_the_default_solver_stays_on_the_device(device, name):
    problem, x0 = on(device, name)
    result = fp.solve(problem, x0, tol=1e-2)
    assert (result.status, result.method, result.x.device) == ("solved", "PrimalDual", device)
    assert result.objective == pytest.approx(problem.objective(x0.new_tensor(wide.IMAGE)), rel=1e-2)


@pytest.mark.parametrize("name", ["variation", "unstored"])
def test_it_waits_for_the_device_only_when_it_checks(simulated, name):
    seen = []

    def note(progress):
        seen.append((progress.state, simulated.counts["sync"], simulated.counts["float64 launch"]))

    problem, x0 = on(simulated.DEVICE, name, torch.float32)
    fp.solve(problem, x0, solver=fp.PrimalDual(), max_iter=20, callbacks=note)
    quick = [after[1:] == before[1:] for before, after in itertools.pairwise(seen) if after[0] is before[0]]
    assert len(quick) >= 10 and all(quick)
    assert simulated.counts["to host bytes"] < 4 * wide.SIZE, simulated.sites


def test_without_float64(device_without_float64):
    problem, x0 = on(device_without_float64, "variation", torch.float32)
    result = fp.solve(problem, x0, tol=1e-2)
    assert (result.status, result.method) == ("solved", "PrimalDual")
    assert fp.verify(problem, result.x, result.multipliers, tol=1e-2).is_solved
    assert result.objective == pytest.approx(problem.objective(x0.new_tensor(wide.IMAGE)), rel=1e-2)
