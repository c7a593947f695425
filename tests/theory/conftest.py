import pytest

from tests.theory.problems import optimizations


@pytest.fixture(autouse=True)
def quick_compiles():
    """These programs are many and their runs are short."""
    with optimizations(False):
        yield
