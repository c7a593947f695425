import numpy as np
import pytest
from scipy import stats

from sbmd_jax.reports import estimates

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("hits", "trials"), [(0, 20), (1, 20), (7, 50), (20, 20), (3, 10**6)])
def test_tail_interval_is_clopper_pearson(hits, trials):
    errors = np.where(np.arange(trials) < hits, 2.0, 1.0)[:, None]
    exact = stats.binomtest(hits, trials).proportion_ci(0.9, "exact")
    found = np.ravel(estimates.tail(errors, 2.0, 0.9))
    np.testing.assert_allclose(found, [hits / trials, *exact], rtol=1e-5)


@pytest.mark.parametrize("q", [0.01, 0.07, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("count", [1, 10, 100, 1024])
def test_quantile_interval_is_the_narrowest_that_misses_rarely_on_each_side(q, count):
    ranks = np.random.default_rng(0).permutation(count)[:, None] + 1.0
    value, low, high = np.ravel(estimates.quantile(ranks, q, 0.95))
    assert value == -(-round(q * 100) * count // 100)
    low, high, below = max(low, 0), min(high, count + 1), stats.binom(count, q)
    assert below.cdf(low - 1) <= 0.025 < below.cdf(low)
    assert below.sf(high - 1) <= 0.025 < below.sf(high - 2)


def test_mean_interval_is_students():
    values = np.random.default_rng(1).normal(size=(12, 3))
    exact = stats.ttest_1samp(values, 0).confidence_interval(0.8)
    np.testing.assert_allclose(estimates.mean(values, 0.8)[1:], exact)


@pytest.mark.parametrize("correlation", [0.0, 0.95])
def test_rate_interval_covers_at_its_level_however_the_horizons_are_correlated(correlation):
    random, steps = np.random.default_rng(2), np.array([10, 30, 1000])
    weights, covered = estimates.slope_weights(steps), 0
    for _ in range(1000):
        shared, own = random.normal(size=(300, 1)), random.normal(size=(300, 3))
        errors = (correlation**0.5 * shared + (1 - correlation) ** 0.5 * own) ** 2 / steps**0.7
        rate = estimates.log_contrast(errors, weights, 0.9)
        covered += rate.low <= -0.7 <= rate.high
    assert 870 <= covered <= 930  # 900, give or take three standard deviations
    assert rate.value == pytest.approx(np.polyfit(np.log(steps), np.log(errors.mean(0)), 1)[0])


def test_arrays_of_arguments_add_axes_in_front():
    errors = np.arange(1.0, 31).reshape(10, 3)
    assert estimates.quantile(errors, [0.1, 0.5], 0.9).value.tolist() == [[1, 2, 3], [13, 14, 15]]
    assert estimates.tail(errors, [2, 30], 0.9).value.tolist() == [[0.9, 1, 1], [0, 0, 0.1]]


@pytest.mark.parametrize(
    ("function", "arguments", "name"),
    [
        (estimates.quantile, (99, 0.9), "q"),
        (estimates.quantile, (0.5, 95), "confidence"),
        (estimates.tail, (np.nan, 0.9), "threshold"),
    ],
)
def test_bad_arguments_are_named(function, arguments, name):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        function(np.ones((4, 1)), *arguments)


def test_a_mean_exceeds_its_limit_only_beyond_doubt():
    rng = np.random.default_rng(0)
    light, heavy = rng.exponential(size=(64, 500)), rng.lognormal(0, 6, size=(64, 500))
    assert not estimates.mean_exceeds(light, np.ones(500)).any()
    assert not estimates.mean_exceeds(heavy, np.full(500, np.exp(18))).any()
    assert estimates.mean_exceeds(light, np.full(500, 0.3)).all()
    # Student's interval of these reaches below zero.
    assert estimates.mean_exceeds(heavy, np.full(500, 1e-3)).all()
    assert not estimates.mean_exceeds(np.full((9, 2), [np.inf, 5]), np.array([1, np.nan])).any()


def test_only_a_real_bend_is_reported():
    x, noise = np.array([1000, 10, 100]), np.random.default_rng(0).exponential(size=(200, 4096, 3))
    assert not any(estimates.end_slopes(x, rows[:32] / x) for rows in noise)
    slopes = estimates.end_slopes(x, noise[0] * [10**-1.5, 1, 0.1])
    assert slopes == pytest.approx((-1, -0.5), abs=0.03)
    assert estimates.end_slopes(x[:2], noise[0, :, :2]) is None
