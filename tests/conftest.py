import os
from pathlib import Path

import jax
import pytest


@pytest.fixture
def x64():
    """Run the test in float64."""
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which is not part of the project."""
    folder = os.environ.get("SBMD_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SBMD_DATA to the folder of reference data sets")
    return Path(folder)
