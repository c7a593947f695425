"""Tracing freezes a draw from NumPy's generator, so a function that ignores its key is named."""

import jax
import numpy as np
import pytest

import sbmd_jax as sbmd
from tests.studies.problems import method, quadratic

pytestmark = pytest.mark.filterwarnings("error:.*ignores its key")
RNG = np.random.default_rng(0)


@pytest.mark.quick
def test_a_start_from_numpy_warns():
    with pytest.warns(UserWarning, match="x0 ignores its key.*jax.random") as caught:
        sbmd.study(method(), 0, 2, 3, x0=lambda key: RNG.uniform(size=(2, 1)))
    assert caught[0].filename == __file__


def test_an_instance_from_numpy_warns():
    with pytest.warns(UserWarning, match="method ignores its key.*jax.random"):
        sbmd.study(lambda key: method(center=RNG.uniform()), 0, 2, 3)


def test_a_key_that_only_the_oracle_reads_is_used():
    def instance(key):
        problem = sbmd.Problem(
            quadratic().blocks,
            loss=lambda x, _: ((x - jax.random.uniform(key)) ** 2).sum(),
            optimum=0.0,
        )
        return sbmd.nonsmooth(problem, stepsize=0.1)

    first, second = sbmd.study(instance, 0, 2, 3).errors
    assert first != second
