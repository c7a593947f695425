"""Multiplying f by c and x by z must multiply every bound as it does the error."""

import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax import extensions
from tests.theory.problems import kinked, lasso, waves


def _schedule(first, count):
    return first / (count + 1.0) ** 0.5


def methods(c, z):
    """Each method, the factor on its error, and the tail theorems that it has."""
    schedule, stationary = Partial(_schedule, 0.1 * z**2 / c), (c / z) ** 2
    flat, strong, smooth, wavy = kinked(c, z), kinked(c, z, mu=0.5), lasso(c, z), waves(c, z)
    for rule in ("anytime", "anytime_uniform", "anytime_linear", "per_block"):
        yield sbmd.nonsmooth(flat, rule=rule), c, ["thm2.6a"]
    yield sbmd.nonsmooth(flat, rule="adagrad"), c, []
    yield sbmd.nonsmooth(kinked(c, z, solved=False)), c, ["thm2.6a", "cor2.7a"]
    yield sbmd.nonsmooth(flat, distance=0.3 * z), c, ["cor2.7a"]
    yield sbmd.nonsmooth(flat, stepsize=schedule), c, ["thm2.6a"]
    yield sbmd.strongly_convex(strong), c, ["thm2.6b", "cor2.7b", "sharp"]
    yield sbmd.strongly_convex(strong, stepsize=schedule), c, ["thm2.6b"]
    for rule in (None, "anytime", "per_block"):
        yield sbmd.composite(smooth, rule=rule), c, ["markov"]
    yield sbmd.composite(smooth, stepsize=schedule), c, []
    yield sbmd.strongly_convex_composite(smooth), c, []
    yield sbmd.strongly_convex_composite(smooth, stepsize=schedule), c, []
    yield sbmd.nonconvex(wavy, batch_size=4), stationary, []
    yield sbmd.nonconvex(wavy, rule="per_block"), stationary, []
    yield sbmd.nonconvex(wavy, stepsize=schedule), stationary, []
    yield extensions.composite_restarts(lasso(c, z, noise=0.1)), c, []


def unitless(c, z, num_steps, probability):
    values = []
    for method, unit, theorems in methods(c, z):
        values.append(method.bound(num_steps) / unit)
        values += [method.tail_bound(num_steps, probability, theorem=t) / unit for t in theorems]
    shrinking = extensions.domain_shrinking(kinked(c, z, mu=0.5), 0.1 * c, probability)
    contest = extensions.two_phase(waves(c, z), 0.37 * (c / z) ** 2, probability)
    x = z * np.array([[0.3], [-1.0], [2.0]])
    options = {"stepsize": 0.2 * z**2 / c, "lipschitz": 5 * c / z**2}
    return [
        *values,
        *shrinking.stage_ends,
        shrinking.tail_bound(shrinking.stage_ends[-1], probability) / c,
        *contest.stage_ends,
        contest.batch_size,
        contest.num_validation_samples,
        *sbmd.nonconvex(waves(c, z)).plan(0.37 * (c / z) ** 2),
        sbmd.stationarity_bound(lasso(c, z), x, **options)[1] * z / c,
    ]


@pytest.mark.parametrize("seed", range(3))
def test_every_bound_follows_the_units(seed, x64):
    rng = np.random.default_rng(seed)
    c, z = 10 ** rng.uniform(-8, 8, 2)
    where = rng.integers(1, 1000), 10 ** rng.uniform(-4, -0.5)
    expected = unitless(1.0, 1.0, *where)
    assert np.isfinite(expected).all() and min(expected) > 0
    assert_allclose(unitless(c, z, *where), expected, rtol=1e-9)
