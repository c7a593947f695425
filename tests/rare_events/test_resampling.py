"""The parts of the weighted ensemble that need no compiling."""

import jax
import numpy as np
import pytest
from scipy import stats

from sbmd_jax.rare_events.ensemble import checkpoints
from sbmd_jax.rare_events.forecast import Fit
from sbmd_jax.rare_events.resampling import resample, tail_above
from sbmd_jax.rare_events.weighted import WeightedRuns
from sbmd_jax.rare_events.widening import Widener

pytestmark = pytest.mark.quick


def test_resampling_keeps_each_replicate_s_weight_and_each_particle_s_on_average():
    rng, copies = np.random.default_rng(0), 3000
    errors, distances = rng.integers(12, size=16).astype(float), 6 * rng.random(16)
    weights = 2 ** -(errors + distances**2 / 4)
    tiled = (np.tile(row, (copies, 1)) for row in (weights, errors, distances))
    parents, new = resample(rng, *tiled, floor=1e-12, scouts=0.3)
    np.testing.assert_allclose(new.sum(axis=1), weights.sum())
    inherited = np.array([np.bincount(p, w, 16) for p, w in zip(parents, new, strict=True)])
    margin = 4 * inherited.std(axis=0) / copies**0.5 + 1e-9 * weights
    assert (np.abs(inherited.mean(axis=0) - weights) < margin).all()


def test_weights_of_1e_minus_100_survive():
    errors = np.arange(256.0)[None]
    weights = np.exp(-errors)
    parents, new = resample(np.random.default_rng(0), weights, errors, 0 * errors, 1e-120, 0.2)
    assert 0.3 < new[parents >= 230].sum() / weights[0, 230:].sum() < 3


def test_tied_scores_share_their_tail():
    scores, weights = np.array([[1.0, np.inf], [1.0, 0.0]]), np.array([[0.9, 0.1], [0.5, 0.5]])
    np.testing.assert_allclose(tail_above(scores, weights), [[0.75, 0.05], [0.75, 1]])


def test_weighted_wide_draws_have_the_normal_law_at_its_ends_and_its_centre():
    widener, rng = Widener(np.zeros(2), (), 9.0), np.random.default_rng(0)
    wide = jax.tree.map(np.ravel, widener.plan(rng, (1, 400_000), range(3, 5), 0.5))
    draw = jax.jit(lambda step: widener.draw(jax.random.key(step), step, wide))
    first, second = np.asarray(draw(3), float), np.asarray(draw(4), float)
    ratios = np.mean([jax.jit(widener.density_ratio)(z) for z in (first, second)], axis=0)
    weights = widener.weights(ratios.astype(float), 0.5)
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
        fit.add(history[-1])
    # Three steps before the end, the rest of the total is x (1 + 1/2 + 1/4) + 1 + 3/2.
    total, x = history[2][1:, 0], history[2][1:, 1]
    misses = fit.forecasts()[2].output(history[2][1:]) - (total + 1.75 * x + 2.5)
    assert np.sqrt(np.mean(misses**2)) < 0.1


@pytest.mark.parametrize("num_steps", [1, 2, 7, 100, 159, 10_000, 10**9])
def test_checkpoints_rise_to_the_horizon_and_are_few(num_steps):
    steps = checkpoints(num_steps)
    gaps = np.diff([0, *steps])
    assert steps[-1] == num_steps and gaps[0] == gaps[-1] == 1 and len(steps) < 350
    assert 1 <= gaps.min() <= gaps.max() <= max(1, num_steps / 80)


def test_an_estimate_that_a_few_runs_carry_is_not_trusted():
    errors, weights = np.tile(np.arange(100.0), (16, 1)), np.full((16, 100), 0.01)
    assert list(WeightedRuns(errors, weights).trusted(np.array([98, 99.0]))) == [True, False]
    errors[1:] /= 2
    assert list(WeightedRuns(errors, weights).trusted(np.array([40, 60.0]))) == [True, False]
