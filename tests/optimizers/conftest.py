import functools

import pytest

import sbmd_jax as sbmd


@pytest.fixture(params=["block_mirror_descent", "block_adam", "held block_adam"])
def factory(request):
    """Each kind of block optimizer, as a function of the usual arguments."""
    if request.param == "held block_adam":
        return functools.partial(sbmd.block_adam, hold=3, averaging="uniform")
    return getattr(sbmd, request.param)
