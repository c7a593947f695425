import jax
import pytest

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
