import os
from pathlib import Path

import pytest

os.environ["TORCHFP_OFFLINE"] = "1"


@pytest.fixture(scope="session")
def outside_data():
    """The folder of public data sets named by TORCHFP_TEST_DATA."""
    folder = os.environ.get("TORCHFP_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHFP_TEST_DATA is not set")
    return Path(folder)
