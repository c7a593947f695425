"""The splitting itself, on NumPy functions of the seeds whose tails are known exactly."""

import numpy as np
import pytest
from scipy import stats

from sbmd_jax.rare_events.splitting import REPLICATES, Population, pool, split

NORMALS = stats.norm.ppf((np.arange(2**16) + 0.5) / 2**16)


def words(seeds):
    """Independent 16-bit numbers, one for each seed and column."""
    mixed = seeds + np.arange(seeds.shape[1], dtype=np.uint32) * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(factor)
    return mixed >> 16


def normal(seeds):
    return NORMALS[words(seeds)].sum(axis=1) / seeds.shape[1] ** 0.5


def heads(seeds):
    return (words(seeds) & 1).sum(axis=1).astype(float)


def search(function, width, threshold, min_probability=1e-12, size=256, seed=0):
    population = Population(function, np.random.default_rng(seed), size, width)
    return split(population, threshold, min_probability)


def test_the_interval_covers_at_its_stated_rate_and_is_no_wider_than_needed():
    curves = [search(normal, 16, stats.norm.isf(1e-3), size=64, seed=s)[0] for s in range(100)]
    _, estimates, low, high = np.array([np.array(curve)[:, -1] for curve in curves]).T / 1e-3
    # At a true rate of 95%, fewer than 89 of 100 has a chance of 0.4%.
    assert ((low <= 1) & (high >= 1)).sum() >= 89
    assert abs(estimates.mean() - 1) < 3 * estimates.std() / 10
    assert (high - low).mean() < 1.4 * (2 * 1.96 * estimates.std())


def test_without_a_threshold_it_finds_the_quantile():
    curve, ending = search(normal, 32, None, 1e-7)
    assert ending == "ok"
    assert curve.probabilities[-1] == pytest.approx(1e-7, rel=0.01)
    assert 0.7e-7 < stats.norm.sf(curve.thresholds[-1]) < 1.4e-7
    assert (np.diff(curve.thresholds) > 0).all() and (np.diff(curve.probabilities) < 0).all()


@pytest.mark.parametrize(("threshold", "least"), [(22, 22), (21.5, 22), (24, 24)])
def test_tied_errors_count_as_reaching_the_threshold(threshold, least):
    curve, ending = search(heads, 24, threshold)
    assert ending == "ok"
    assert curve.probabilities[-1] == pytest.approx(stats.binom.sf(least - 1, 24, 0.5), rel=0.4)


def test_it_ends_at_the_largest_possible_error():
    curve, ending = search(heads, 10, 11)
    assert (ending, curve.thresholds[-1]) == ("tied", 10)
    assert curve.probabilities[-1] == pytest.approx(2**-10, rel=0.3)


def test_it_passes_a_tie_that_holds_most_of_the_runs():
    curve, ending = search(lambda seeds: np.maximum(normal(seeds), 1.5), 16, 4.0)
    assert ending == "ok"
    assert curve.probabilities[-1] == pytest.approx(stats.norm.sf(4.0), rel=0.3)


def test_it_gives_up_below_min_probability():
    curve, ending = search(normal, 16, 50.0, 1e-4)
    assert ending == "too_rare"
    assert 0.4e-4 < curve.probabilities[-1] < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_an_error_that_hangs_on_one_step_stalls_while_the_curve_is_still_right(seed):
    curve, ending = search(lambda seeds: seeds[:, 3] / 2**32, 8, 1 - 1e-9, seed=seed)
    assert ending == "stalled"
    assert 0.5 < curve.probabilities[-1] / (1 - curve.thresholds[-1]) < 2


def test_replicates_that_agree_exactly_still_leave_the_binomial_doubt():
    _, low, high = pool(np.array([[1.0] * REPLICATES, [0.75] * REPLICATES]), 400)
    for row, hits in enumerate((400, 300)):
        assert (low[row], high[row]) == pytest.approx(stats.binomtest(hits, 400).proportion_ci())


def test_the_interval_scales_with_tiny_probabilities():
    estimates = np.random.default_rng(0).gamma(8, size=REPLICATES)
    scales = np.array([1e-6, 1e-9, 1e-30, 1e-100])
    scaled = np.array(pool(scales[:, None] * estimates, 4096)) / scales
    np.testing.assert_allclose(scaled, np.repeat(scaled[:, :1], 4, axis=1), rtol=1e-4)
