import os
from pathlib import Path

import pytest

os.environ["TORCHFP_OFFLINE"] = "1"
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    # Workers share the cores, so idle threads must not spin; and Numba's cache is not safe for two writers at once.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parents[1] / ".numba_cache" / worker)


@pytest.fixture(scope="session")
def outside_data():
    """The folder of public data sets named by TORCHFP_TEST_DATA."""
    folder = os.environ.get("TORCHFP_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHFP_TEST_DATA is not set")
    return Path(folder)
