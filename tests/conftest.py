"""The two tiers of tests, and the fixtures that every folder may use.

`make test-all` runs every test. `make test` runs the docstrings' examples and what is marked:

    pytestmark = pytest.mark.quick              a whole module
    @pytest.mark.quick                          a test, with all its cases
    @pytest.mark.quick_cases("Box", "Ball-2")   the cases with these ids
"""

import gc
import os
from pathlib import Path

import pytest

from sbmd_jax._base.jax_compat import enable_x64
from tests import compiling


def pytest_configure():
    compiling.optimize(not compiling.HURRY)
    compiling.open_cache()
    gc.set_threshold(50_000)  # Tracing makes many objects that live long.


def pytest_unconfigure():
    compiling.close_cache()


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(name):
    """Mark the cases that `quick_cases` names."""
    made = yield
    cases = made if isinstance(made, list) else []
    if cases and (mark := cases[0].get_closest_marker("quick_cases")):
        by_id = {case.callspec.id: case for case in cases}
        for chosen in mark.args:
            if chosen not in by_id:
                pytest.fail(f"{name} has no case {chosen!r}, only {list(by_id)}", pytrace=False)
            by_id[chosen].add_marker("quick")
    return made


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("quick")
    items.sort(key=_is_optimized)  # Each change of the setting discards all compiled programs.


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    """Choose how to compile before any fixture is built."""
    compiling.optimize(_is_optimized(item))


def _is_optimized(item):
    return not compiling.HURRY or "optimized" in item.fixturenames


@pytest.fixture
def optimized():
    """Compile as users do, for a test of rounding or of long runs."""
    compiling.optimize(True)


@pytest.fixture
def uncached():
    """Do without the cache on disk, which also silences XLA's log."""
    compiling.close_cache()
    yield
    compiling.open_cache()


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
