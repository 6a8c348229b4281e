import pytest
import torch

from torchfp.layer import forward


@pytest.fixture(autouse=True)
def seeded_float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(before)


@pytest.fixture
def kernel_only(monkeypatch):
    """The default solver would hide a fault of the batched kernel, by repairing it slowly."""
    monkeypatch.setattr(forward, "solve", lambda *_, **__: pytest.fail("an item fell back on the solver"))


@pytest.fixture(params=["kernel", "solver"])
def either_route(request, monkeypatch):
    if request.param == "kernel":
        request.getfixturevalue("kernel_only")
    else:
        monkeypatch.setattr(forward, "_KERNEL_WORK", -1)
