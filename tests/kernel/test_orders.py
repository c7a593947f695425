"""How blocks and the nonconvex stopping step are drawn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sbmd_jax as sbmd
from sbmd_jax._base.integers import below
from sbmd_jax.geometry import Ball, Box
from sbmd_jax.kernel.orders import alias_table
from tests.problems import bowl


def visits(method, num_steps):
    return np.asarray(sbmd.run(method, 0, num_steps, trace=lambda state: state.last_block).trace)


def follows(draws, weights):
    expected = len(draws) * np.asarray(weights, float) / np.sum(weights, dtype=float)
    return stats.chisquare(np.bincount(draws, minlength=len(weights)), expected).pvalue > 1e-3


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(30))
def test_the_alias_table_holds_the_probabilities(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 200)
    p = random.integers(0, 4, size) if seed % 2 else random.lognormal(0, seed / 4, size)
    p = (p + (np.arange(size) == 0)) / (p.sum() + 1)
    thresholds, aliases = alias_table(p)
    kept = thresholds / 2**32
    assert_allclose((kept + np.bincount(aliases, 1 - kept, size)) / size, p, rtol=0, atol=1e-9)


@pytest.mark.parametrize("count", [1, 3, 65_537, 2**31 - 1])
def test_uniform_draws_use_all_64_bits(count):
    bits = np.random.default_rng(count).integers(2**32, size=(2, 1000), dtype=np.uint32)
    exact = [((int(high) << 32) + int(low)) * count >> 64 for high, low in bits.T]
    assert jax.jit(below, static_argnums=1)(bits, count).tolist() == exact


@pytest.mark.quick
def test_blocks_are_drawn_with_the_given_probabilities():
    p = [0.7, 0.01, 0.29]
    assert follows(visits(sbmd.nonsmooth(bowl(), probabilities=p), 20_000), p)


def test_cor_2_2a_draws_in_proportion_to_the_root_of_D():
    radii = np.array([1.0, 2.0, 5.0])
    assert follows(visits(sbmd.nonsmooth(bowl(geometry=Ball(radii))), 20_000), radii)


def test_a_block_that_cannot_move_is_never_drawn():
    upper = np.array([[1.0, 1.0], [0.0, 0.0], [1.0, 1.0]])
    assert set(visits(sbmd.nonsmooth(bowl(geometry=Box(0.0, upper))), 1000)) == {0, 2}


def test_cyclic_blocks_come_in_turn():
    assert visits(sbmd.nonsmooth(bowl(), order="cyclic"), 7).tolist() == [0, 1, 2, 0, 1, 2, 0]


@pytest.mark.quick
def test_shuffled_passes_are_fresh_permutations():
    passes = visits(sbmd.nonsmooth(bowl(5), order="shuffled"), 15_000).reshape(-1, 5)
    assert (np.sort(passes) == np.arange(5)).all()
    assert follows(np.unique(passes, axis=0, return_inverse=True)[1].ravel(), np.ones(120))


@pytest.mark.parametrize("scheduled", [False, True])
def test_the_stopping_step_follows_thm_4_3(scheduled):
    steps = 1.9 / np.sqrt(1 + np.arange(300)) if scheduled else np.ones(300)
    schedule = (lambda count: 1.9 / jnp.sqrt(1 + count)) if scheduled else None
    method, keys = (
        sbmd.nonconvex(bowl(), stepsize=schedule),
        jax.random.split(jax.random.key(0), 20_000),
    )
    stops = jax.jit(jax.vmap(lambda key: method.init(key, 300).clock))(keys)
    assert follows(np.asarray(stops) - 1, steps * (1 - steps / 2))
