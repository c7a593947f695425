"""Without float64 `jax.random.key` keeps only the low 32 bits of a seed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sbmd_jax as sbmd
from tests.studies.problems import method

pytestmark = pytest.mark.quick
WIDE = 2**32 + 1


@pytest.mark.parametrize("seed", [WIDE, np.int64(WIDE), np.uint64(WIDE), np.array(WIDE)], ids=repr)
def test_a_wide_seed_fills_both_words_of_the_key(seed):
    key = jax.random.wrap_key_data(np.array([1, 1], np.uint32))
    sample = method().sample
    assert sample(seed) == sample(key) != sample(1)
    assert jax.jit(lambda: sample(seed))() == sample(key)


@pytest.mark.parametrize("seed", [0, 2**32 - 1, -1, -(2**31)])
def test_a_narrow_seed_keeps_its_stream(seed):
    assert method().sample(seed) == method().sample(jax.random.key(seed))


def test_an_optimizer_takes_a_wide_seed():
    def state(key):
        optimizer = sbmd.block_mirror_descent(0.1, sbmd.geometry.Euclidean(), key=key)
        return jax.tree.leaves(optimizer.init([jnp.ones(1)] * 2))

    assert any((a != b).any() for a, b in zip(state(1), state(WIDE), strict=True))
    for ours, theirs in zip(state(WIDE), state(np.array([1, 1], np.uint32)), strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("seed", [2**64, -(2**63) - 1])
def test_a_seed_that_no_key_holds_is_refused(seed):
    with pytest.raises(ValueError, match="64 bits"):
        method().sample(seed)
