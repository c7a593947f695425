import functools

import jax
import pytest

import sbmd_jax as sbmd

_FLAG = "jax_disable_most_optimizations"


@pytest.fixture(autouse=True)
def quick_compilation():
    """These tests compile many small programs and run each once."""
    before = jax.config.read(_FLAG)
    jax.config.update(_FLAG, True)
    yield
    jax.config.update(_FLAG, before)


@pytest.fixture
def optimised(quick_compilation):
    """Compile as users do, for tests of rounding that an optimiser could undo."""
    jax.config.update(_FLAG, False)


@pytest.fixture(params=["block_mirror_descent", "block_adam", "held block_adam"])
def factory(request):
    """Each kind of block optimizer, as a function of the usual arguments."""
    if request.param == "held block_adam":
        return functools.partial(sbmd.block_adam, hold=3)
    return getattr(sbmd, request.param)
