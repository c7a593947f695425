"""The tail bounds against the true quantiles of the hard instances."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from experiments import quantiles, sharpness
from sbmd_jax import models
from tests.theory.problems import follow

SHARP = ("closed_form", "recursion")


def sharp_bound(method, num_steps, probability):
    """Without the cap, which would flatter the theorems."""
    return min(method.tail_bound(num_steps, probability, theorem=name) for name in SHARP)


@pytest.mark.parametrize(("num_blocks", "num_steps"), [(10, 4000), (100, 10_000), (100, 10**9)])
def test_the_wait(num_blocks, num_steps):
    method = sbmd.composite(models.wait(num_blocks=num_blocks))
    for probability in sharpness.PROBABILITIES:
        exact = quantiles.wait_quantile(num_blocks, num_steps, probability)
        assert 1 < sharp_bound(method, num_steps, probability) / exact < 5


def test_the_ramp_and_the_sampler_against_the_exact_law():
    root, slope = 12, 0.3
    errors, beyond = quantiles.ramp_law(root, slope)
    method = sbmd.nonsmooth(models.ramp(num_blocks=1, slope=slope))
    walk = quantiles.ramp_walk(False, 1, root**2, slope)
    guides = quantiles.ramp_guides(walk)
    for probability in sharpness.PROBABILITIES:
        exact = errors[np.argmax(beyond <= probability)]
        assert 1 < sharp_bound(method, root**2, probability) / exact < 5
        sampled = quantiles.true_quantile(walk, guides, probability, 2000)
        assert sampled.value == pytest.approx(exact, rel=0.02)

    found = sbmd.study(method, 0, 20_000, [root**2], progress=False).errors
    place = np.argmax(beyond <= 0.1)
    assert np.mean(found > errors[place] + errors[1] / 2) == pytest.approx(beyond[place], rel=0.06)


def test_the_sampler_on_the_bowl_against_every_path():
    walk = quantiles.bowl_walk(False, 1, 16)
    x, mean, chances = np.zeros(1), np.zeros(1), np.ones(1)
    for k, weight in enumerate(walk.weights[1:-1]):
        moved, odds = walk.outcomes(k, x)
        x, mean, chances = moved.ravel(), (mean + weight * moved).ravel(), (chances * odds).ravel()
    order = np.argsort(-abs(mean))
    exact = mean[order][np.searchsorted(np.cumsum(chances[order]), 1e-2)] ** 2 / 2
    sampled = quantiles.true_quantile(walk, quantiles.bowl_guides(walk), 1e-2, 20_000)
    assert sampled.value == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    ("variant", "make", "walk"),
    [
        (
            sbmd.composite,
            lambda: models.ramp("composite", num_blocks=3),
            quantiles.ramp_walk(True, 3, 60, 0.1),
        ),
        (
            sbmd.strongly_convex,
            lambda: models.bowl(num_blocks=3),
            quantiles.bowl_walk(False, 3, 60),
        ),
        (
            sbmd.strongly_convex_composite,
            lambda: models.bowl("strongly_convex_composite", num_blocks=3),
            quantiles.bowl_walk(True, 3, 60),
        ),
        (
            sbmd.nonsmooth,
            lambda: models.valley(num_blocks=3),
            quantiles.valley_walk(False, 3, 60, 0.05),
        ),
    ],
)
def test_the_samplers_runs_are_the_librarys(variant, make, walk):
    runs = quantiles.sample(walk, lambda k, x, _: x, 2)
    method = variant(make())
    batches = -runs.coins if walk.signs else walk.size * runs.coins
    state = follow(method, runs.blocks, batches[:, None])
    assert_allclose(jax.jit(method.error)(state), runs.errors[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("num_blocks", "num_steps", "probability"), [(1, 500, 1e-4), (10, 1500, 1e-2)]
)
def test_the_bounds_lie_above_the_truth_and_near_it(num_blocks, num_steps, probability):
    for case in sharpness.cases(num_blocks, num_steps, 300):
        bound = sharpness.least_bound(case, probability, SHARP)
        assert (
            1 < bound / case.quantile(probability).value < (10 if case.instance == "valley" else 5)
        )


@pytest.mark.parametrize("name", ["strongly_convex", "strongly_convex_composite"])
def test_other_weights_and_a_warm_up_stay_above_the_runs(name):
    def warm_up(count):
        return jax.numpy.minimum(count / 200, 4 / (count + 8))

    problem = models.bowl(name, num_blocks=2)
    method = getattr(sbmd, name)(problem, stepsize=warm_up, averaging="suffix")
    study = sbmd.study(method, 0, 1000, [1000], progress=False)
    assert 1 < study.bound / study.mean < 10
    assert 1 < study.tail_bound[0.01] / study.quantile(0.99).value < 10


def test_the_experiment_reports_each_case():
    rows = sharpness.report(quick=True).rows
    assert [row["Instance"] for row in rows] == [
        *2 * ["bowl"],
        *2 * ["ramp"],
        *2 * ["valley"],
        "wait",
    ]
    assert all(float(row["`tail_bound`"]) > 1 for row in rows)
    earlier = ("thm2.6a", "thm2.6b", "sharp", "markov")
    for case in sharpness.cases(10, 400, 400):
        assert case.method.tail_bound(400, 0.01) < sharpness.least_bound(case, 0.01, earlier)
