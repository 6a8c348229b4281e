"""PrimalDual on a device: the planted answers, with no vector on the host."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import wide_problems as wide

import torchfp as fp
from torchfp.solvers.primal_dual import polishing as finishing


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


def test_a_slow_run_is_finished_by_a_factorisation_on_the_host(device, monkeypatch):
    """A long chain of equations, whose solution products alone would take a great many steps to carry along."""
    monkeypatch.setattr(finishing, "_FEWEST_STEPS", 20)
    monkeypatch.setattr(finishing, "_HEAD_START", 1e-3)
    size = 600
    chain = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size), format="csr")
    point, line = np.sin(np.arange(size) / 150), np.vander(np.arange(size), 2)
    result = fp.solve(fp.NearestPoint(torch.tensor(point).to(device), fp.Hyperplanes(chain, 0.0)))
    assert (result.status, result.x.device) == ("solved", device) and result.method.startswith("PrimalDual, then")
    assert result.x.cpu().numpy() == pytest.approx(line @ np.linalg.lstsq(line, point)[0], abs=1e-5)


def test_a_lasso_has_exact_zeros_and_goes_on_from_a_warm_start(device):
    random = np.random.default_rng(0)
    A, planted = random.normal(size=(400, 210)) / 20, np.r_[np.ones(5), np.zeros(205)]
    b = A @ planted + A @ np.linalg.solve(A.T @ A, 0.1 * np.r_[np.ones(5), random.uniform(-0.5, 0.5, 205)])
    A, b = (torch.tensor(each).to(device) for each in (A, b))
    problem = fp.Minimize(lambda x: (A @ x - b).square().sum() / 2 + 0.1 * x.abs().sum())
    cold = fp.solve(problem, b.new_zeros(210), tol=1e-4)
    warm = fp.solve(problem, warm_start=cold, tol=1e-4)
    for result in cold, warm:
        assert (result.status, result.method) == ("solved", "PrimalDual") and not result.x[5:].any()
        assert result.x.cpu().numpy() == pytest.approx(planted, abs=1e-2)
    assert warm.iterations <= cold.iterations
