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


def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of test ids: archives hold the time, and parallel workers must agree."""
    return argname if isinstance(val, bytes) else None
