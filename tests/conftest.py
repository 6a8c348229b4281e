import gc
import os
from pathlib import Path

import pytest

os.environ["TORCHFP_OFFLINE"] = "1"
if os.environ.get("PYTEST_XDIST_WORKER"):
    # Workers share the cores, so idle threads must not spin.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parents[1] / ".numba_cache")


@pytest.fixture(scope="session")
def outside_data():
    """The folder of public data sets named by TORCHFP_TEST_DATA."""
    folder = os.environ.get("TORCHFP_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHFP_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def device():
    """The device that TORCHFP_TEST_DEVICE names: by default CUDA if there is one, and else the simulated one."""
    import torch

    return torch.empty(0, device=registered_device()).device


def registered_device():
    import torch

    name = os.environ.get("TORCHFP_TEST_DEVICE") or ("cuda" if torch.cuda.is_available() else "sim")
    if name == "sim":
        import simulated_device  # noqa: F401
    return name


@pytest.fixture
def simulated(device):
    """The module of the simulated device, with its counts at 0."""
    if device.type != "sim":
        pytest.skip("the simulated device would take the real one's place as torch's accelerator")
    import simulated_device

    simulated_device.counts.clear()
    simulated_device.sites.clear()
    return simulated_device


@pytest.fixture
def device_without_float64(simulated, monkeypatch):
    monkeypatch.setattr(simulated, "NO_FLOAT64", True)
    return simulated.DEVICE


@pytest.fixture
def single_composition():
    import processes

    with processes.single_composition():
        yield


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Hides the modules and the tests from the garbage collector, which would walk them again and again."""
    gc.disable()
    try:
        import shared_kernels  # noqa: F401

        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(10_000)
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "device" in item.fixturenames:
            item.add_marker(pytest.mark.device)
            registered_device()  # autograd counts the devices at its first backward pass, and never again
