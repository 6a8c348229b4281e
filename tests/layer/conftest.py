import pytest
import torch
from padding import project_beyond_the_kernel

import torchfp as fp


@pytest.fixture(autouse=True)
def seeded_float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(before)


@pytest.fixture
def solves(monkeypatch):
    """The problems that a solver was started on."""
    problems, start = [], fp.Problem.start
    monkeypatch.setattr(fp.Problem, "start", lambda problem, *x0: problems.append(problem) or start(problem, *x0))
    return problems


@pytest.fixture
def kernel_only(solves):
    """The default solver would hide a fault of the batched kernel, by repairing it slowly."""
    yield
    assert not solves, "an item fell back on the solver"


@pytest.fixture(params=["kernel", "solver"])
def project(request, solves):
    """`fp.project` by either route."""
    yield fp.project if request.param == "kernel" else project_beyond_the_kernel
    assert bool(solves) == (request.param == "solver")
