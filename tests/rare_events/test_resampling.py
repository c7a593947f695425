"""The parts of the weighted ensemble one by one."""

import jax
import numpy as np
import pytest
from scipy import stats

from sbmd_jax._base.variates import survey
from sbmd_jax.rare_events.ensemble import refutations
from sbmd_jax.rare_events.forecast import Fit, Signs
from sbmd_jax.rare_events.passes import checkpoints
from sbmd_jax.rare_events.programs import fresh_words, key_of
from sbmd_jax.rare_events.resampling import resample, tail_above
from sbmd_jax.rare_events.scores import Generation, blends
from sbmd_jax.rare_events.weighted import WeightedRuns
from sbmd_jax.rare_events.widening import Widener

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("size", [16, 6])
def test_resampling_keeps_each_replicate_s_weight_and_each_particle_s_on_average(size):
    rng, copies = np.random.default_rng(0), 1500
    errors, (distances, memories) = rng.integers(12, size=16).astype(float), 6 * rng.random((2, 16))
    weights = 2 ** -(errors + distances**2 / 4)
    tiled = [np.tile(row, (copies, 1)) for row in (weights, errors, distances, memories)]
    scouts = [(0.2, tiled[2]), (0.2, tiled[3])]
    parents, new = resample(rng, tiled[0], [tiled[1], tiled[1] + tiled[2]], scouts, 1e-12, size)
    assert parents.shape == (copies, size)
    np.testing.assert_allclose(new.sum(axis=1), weights.sum())
    inherited = np.array([np.bincount(p, w, 16) for p, w in zip(parents, new, strict=True)])
    margin = 4 * inherited.std(axis=0) / copies**0.5 + 1e-9 * weights
    assert (np.abs(inherited.mean(axis=0) - weights) < margin).all()


def test_weights_of_1e_minus_100_survive():
    errors = np.arange(256.0)[None]
    weights, scouts = np.exp(-errors), [(0.2, 0 * errors)]
    parents, new = resample(np.random.default_rng(0), weights, [errors], scouts, 1e-120)
    assert 0.3 < new[parents >= 230].sum() / weights[0, 230:].sum() < 3


def test_tied_scores_share_their_tail():
    scores, weights = np.array([[1.0, np.inf], [1.0, 0.0]]), np.array([[0.9, 0.1], [0.5, 0.5]])
    np.testing.assert_allclose(tail_above(scores, weights), [[0.75, 0.05], [0.75, 1]])


def wide_batches(widener, sample, count):
    """Two steps' batches of so many particles, half of which have a wide one, and their weights."""
    rng = np.random.default_rng(0)
    wide = jax.tree.map(np.ravel, widener.plan(rng, (1, count), range(3, 5), 0.5))
    draw = jax.jit(
        jax.vmap(lambda *row: widener.batch(sample, key_of(row[0]), *row[1:]), (0, None, 0))
    )
    steps = [draw(fresh_words(rng, count), step, wide) for step in (3, 4)]
    (first, second), ratios = zip(*jax.device_get(steps), strict=True)
    return first, second, widener.weights(np.mean(ratios, axis=0, dtype=float), 0.5)


def test_weighted_wide_rows_are_uniform_although_the_outlier_is_common():
    def sample(key):
        return jax.random.randint(key, (3,), 10, 100_010)

    widener = Widener.of(survey(lambda _: sample, jax.random.key(0)), 1, 1e-9)
    assert widener.is_idle
    first, second, weights = wide_batches(
        widener.aimed(1.0 * (np.arange(10**5) == 7)), sample, 10**5
    )
    assert weights.mean() == pytest.approx(1, abs=0.01) and np.mean(first == 17) > 1e-3
    for rows in (first[:, 0], second[:, 2]):
        assert np.mean(weights * (rows == 17)) == pytest.approx(1e-5, rel=0.15)
        assert np.mean(weights * rows) == pytest.approx(50_010, rel=0.02)


def test_weighted_wide_draws_have_the_normal_law_at_its_ends_and_its_centre():
    widener = Widener(np.zeros(2), (), 9.0)
    first, second, weights = wide_batches(
        widener, lambda key: jax.random.normal(key, (2,)), 400_000
    )
    first, second = first.T, second.T
    assert weights.max() <= 2 and weights.mean() == pytest.approx(1, abs=0.01)
    assert np.mean(weights * (first[0] > 8)) / stats.norm.sf(8) == pytest.approx(1, abs=0.2)
    assert np.mean(weights * (second.min(axis=0) > 3)) / stats.norm.sf(3) ** 2 == pytest.approx(
        1, abs=0.2
    )
    assert np.mean(weights * (abs(second[1]) < 1e-9)) / 0.7979e-9 == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("coordinates", [2, 200])  # fitted jointly, and each alone
def test_the_forecast_of_a_linear_recursion_is_its_conditional_mean(coordinates):
    rng, fit, history = np.random.default_rng(0), Fit(), []
    total, x = np.zeros((2, 4000, coordinates))
    for _ in range(6):
        total, x = total + x, 1 + x / 2 + rng.standard_normal(x.shape)
        history.append(np.stack([total, x], axis=1))
        history[-1][0] = np.nan  # a failed run
        fit.add(history[-1], np.zeros((4000, 0)))
    # Three steps before the end, the rest of the total is x (1 + 1/2 + 1/4) + 1 + 3/2.
    total, x = history[2][1:, 0], history[2][1:, 1]
    misses = jax.vmap(fit.forecasts()[2].output)(history[2][1:]) - (total + 1.75 * x + 2.5)
    assert np.sqrt(np.mean(misses**2)) < 0.1


@pytest.mark.parametrize("num_steps", [1, 2, 7, 100, 159, 10_000, 10**9])
def test_checkpoints_rise_to_the_horizon_and_are_few(num_steps):
    steps = checkpoints(num_steps)
    gaps = np.diff([0, *steps])
    assert steps[-1] == num_steps and gaps[0] == gaps[-1] == 1 and len(steps) < 350
    assert 1 <= gaps.min() <= gaps.max() <= max(1, num_steps / 80)


def test_the_blend_of_a_linear_recursion_is_its_conditional_mean():
    rng, generations = np.random.default_rng(0), []
    total, x = rng.standard_normal((2, 2, 3000))
    parents, likelihoods = None, np.ones(x.shape)
    for steps_left in range(3, -1, -1):
        forecast = rng.standard_normal(x.shape) if steps_left else total  # A useless one
        generations.append(
            Generation(Signs(forecast, total, x, 0 * x, 0 * x), parents, likelihoods)
        )
        parents = rng.integers(3000, size=x.shape)
        total, x = (np.take_along_axis(column, parents, 1) for column in (total + x, x))
        # A wide step counts only as much as it is likely.
        likelihoods, total = np.where(x > 1, 1e-12, 1), total + 10 * (x > 1)
        x = x / 2 + rng.standard_normal(x.shape) / 4
    np.testing.assert_allclose(blends(generations)[0], [0, 1, 1.75, 0, 0], atol=0.05)


def test_an_estimate_that_a_few_runs_carry_is_not_trusted():
    errors, weights = np.tile(np.arange(100.0), (16, 1)), np.full((16, 100), 0.01)
    errors[8:, 99] = 0
    assert list(WeightedRuns(errors, weights).trusted(np.array([98, 99.0]))) == [True, False]
    errors[1:] /= 2
    assert list(WeightedRuns(errors, weights).trusted(np.array([40, 60.0]))) == [True, False]


def halving_runs(heavy):
    """The tail at n is 2^-n, but one replicate has a run at 20 that weighs `heavy` times that."""
    errors = np.tile(np.arange(0, 45, 0.25), (16, 1))
    weights = 2**-errors * (1 - 2**-0.25)
    weights[0, 80] += heavy * 2.0**-20
    return WeightedRuns(errors, weights)


def test_a_curve_ends_before_its_first_point_that_is_not_trusted():
    runs = halving_runs(50)
    assert runs.trusted(np.array([30.0]))[0]
    for threshold in (30.0, None):
        curve, ending = runs.curve(threshold, 1e-12)
        assert ending == "stalled" and 15 < curve.thresholds[-1] < 20
        assert runs.trusted(curve.thresholds).all()


def test_the_band_stays_wide_beyond_a_heavy_run():
    curves = [halving_runs(heavy).curve(30.0, 1e-12)[0] for heavy in (0, 3)]
    even, uneven = (curve.high[-1] / curve.low[-1] for curve in curves)
    assert even < 1.2 and uneven > 1.7


def test_a_run_that_the_band_denies_refutes_it():
    band = halving_runs(0).curve(None, 1e-12)[0]
    errors, weights = np.zeros((1, 1000)), np.full((1, 1000), 1e-3)
    errors[0, 0] = 15
    assert not refutations(band, WeightedRuns(errors, weights))
    errors[0, 0] = 25
    (doubt,) = refutations(band, WeightedRuns(errors, weights))
    assert doubt.chance == pytest.approx(1e-3, rel=0.01) and 8 < doubt.error < 10
