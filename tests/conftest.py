import gc
import os
from pathlib import Path

import jax
import pytest

from sbmd_jax._base.jax_compat import enable_x64

# Most of the suite's time goes to compiling programs that then run for microseconds, so by default
# XLA hurries. The variables reach the tests' child processes too.
_HURRY = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", _HURRY)
if _HURRY and jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "0")  # Leave the home folder alone.
jax.config.update("jax_enable_compilation_cache", False)
gc.set_threshold(50_000)  # Tracing makes many objects that live long.


@pytest.fixture
def optimized():
    """Optimise the machine code, for a test of long runs."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", _HURRY)


@pytest.fixture
def x64():
    """Run the test in float64."""
    with enable_x64():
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
