from pathlib import Path

import numpy as np
import pytest

FILE = """
import numpy as np, torch, torchfp as fp

target = torch.from_numpy(np.array([2.0, 0.5]))
constraints = fp.HalfSpaces(np.eye(2), np.ones(2))

def objective(x):
    return (x - target).square() @ torch.ones(2)

def metrics(x):
    return {"on_host": x.is_cpu + torch.zeros(2) @ x}
"""
STARTS = ["", "x0 = torch.zeros(2)", "x0 = torch.from_numpy(np.zeros(2))"]


@pytest.mark.parametrize("start", STARTS, ids=["none", "torch", "numpy"])
def test_a_custom_problem_runs_on_the_device(command, device, start):
    Path("mine.py").write_text(FILE + start)
    run = command("problem=custom", "problem.path=mine.py", f"device={device}")
    assert run.result["status"] == "solved" and run.result["metrics"]["on_host"] == 0
    np.testing.assert_allclose(run.solution, [1, 0.5], rtol=0, atol=1e-6)


def test_without_float64_the_papers_methods_run_and_active_cuts_says_why_not(command, device_without_float64):
    keys = ["problem=projection", "problem.rows=50", "problem.columns=5", "dtype=float32", "max_iter=3"]
    there, here = (command(*keys, "solver=mescom", f"device={name}") for name in ("sim", "cpu"))
    np.testing.assert_allclose(there.solution, here.solution, rtol=0, atol=1e-5)
    refused = command(*keys, "solver=active_cuts", "device=sim")
    assert refused.code == 2 and "float64, which the device sim lacks" in refused.err
