"""Samplers as functions of normal variates. These fail if JAX renames its private samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import special, stats

from sbmd_jax._base import variates

pytestmark = pytest.mark.quick
KEY = random.key(0)
Z = np.array([-9, -5, -1, -0.01, 0.3, 2, 5, 9], np.float32)


def draws(sample, z):
    survey = variates.survey(lambda _: sample, KEY)
    assert survey.complete and len(survey.spacings) == z.shape[1]
    return jax.jit(jax.vmap(lambda z: variates.from_variates(sample, KEY, z, survey.gamma_tables)))(
        z
    )


@pytest.mark.parametrize(
    ("sample", "law"),
    [
        (random.normal, stats.norm()),
        (random.exponential, stats.expon()),
        (lambda key: random.pareto(key, 3.0), stats.pareto(3)),
        (lambda key: random.gamma(key, jnp.sqrt(6.25)), stats.gamma(2.5)),
        (lambda key: random.loggamma(key, 0.01), stats.loggamma(0.01)),
    ],
)
def test_a_draw_is_the_quantile_of_its_variate_far_beyond_the_bits_of_a_float(
    sample, law, optimized
):
    tails = stats.norm.sf(np.abs(Z).astype(float))
    quantiles = np.where(Z < 0, law.ppf(tails), law.isf(tails))
    np.testing.assert_allclose(draws(sample, Z[:, None]), quantiles, rtol=1e-3)


def test_a_uniform_draw_keeps_to_the_values_that_jax_can_give():
    found = draws(lambda key: random.uniform(key, minval=1.0, maxval=2.0), Z[:, None])
    np.testing.assert_allclose(found, 1 + stats.norm.cdf(Z), atol=3e-7)
    assert (found[0], found[-1]) == (1, 2 - 2.0**-23)
    assert variates.survey(lambda _: random.uniform, KEY).spacings == [2.0**-23]


def test_composed_and_batched_samplers_keep_their_laws():
    def one(key):
        keys = random.split(key, 3)
        return random.t(keys[0], 5.0), random.laplace(keys[1]), random.bernoulli(keys[2], 0.2)

    z = np.random.default_rng(0).standard_normal((4000, 8), np.float32)
    student, laplace, coin = draws(lambda key: jax.vmap(one)(random.split(key, 2)), z)
    assert stats.kstest(student.ravel(), stats.t(5).cdf).pvalue > 0.01
    assert stats.kstest(laplace.ravel(), stats.laplace.cdf).pvalue > 0.01
    assert stats.binomtest(int(coin.sum()), coin.size, 0.2).pvalue > 0.01
    assert abs(stats.spearmanr(*student.T).statistic) < 0.05


@jax.jit
def _exponential(key):
    return random.normal(key, (3,))


@pytest.mark.parametrize(
    ("sample", "count", "complete"),
    [
        (lambda key: None, 0, True),
        (lambda key: random.randint(key, (), 0, 9), 0, True),
        (lambda key: jax.nn.relu(random.normal(key, (2,))), 2, True),
        (lambda key: jnp.arange(9.0)[random.randint(key, (), 0, 9)], 0, False),
        (lambda key: jax.lax.map(random.normal, random.split(key)) + random.normal(key), 1, False),
        (lambda key: random.gamma(key, random.uniform(key) + 1), 1, False),
        (lambda key: random.dirichlet(key, jnp.array([1.0, 2.0])), 0, False),
    ],
)
def test_the_survey_says_what_it_cannot_reach(sample, count, complete):
    survey = variates.survey(lambda _: sample, KEY)
    assert (len(survey.spacings), survey.complete) == (count, complete)


def rows_and_a_block(key):
    first, second, third = random.split(key, 3)
    rows = jax.vmap(lambda key: random.randint(key, (), 5, 1005))(random.split(first, 3))
    return rows, random.randint(second, (), 0, 100), random.randint(third, (2,), 5, 1005)


def test_the_integers_of_the_widest_range_are_the_rows():
    found = variates.survey(lambda _: rows_and_a_block, KEY).rows
    assert found == variates.RowDraws(low=5, size=1000, places=5, draws=(True, False, True))

    def own_range(instance):
        return lambda key: random.randint(key, (), 0, 100 + random.bits(instance) % 9)

    assert variates.survey(own_range, KEY).rows is None


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 2e-5), ("float64", 1e-13)])
def test_the_normal_tail_is_right_at_its_ends_and_to_the_last_digit_at_its_centre(dtype, rtol, x64):
    z = np.concatenate([np.linspace(-12, 12, 2001), np.geomspace(1e-17, 0.1, 200)]).astype(dtype)
    found, exact = jax.jit(variates._smaller_tail)(z), special.ndtr(-np.abs(z.astype(float)))
    np.testing.assert_allclose(found, exact, rtol=rtol)
    np.testing.assert_allclose(found[2001:], exact[2001:], rtol=np.finfo(dtype).eps)


def test_a_user_s_function_is_not_taken_for_jax_s_namesake():
    np.testing.assert_array_equal(draws(_exponential, Z[None, :3]), Z[None, :3])
