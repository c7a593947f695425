"""A particle takes the same steps in a SIMD lane as in XLA's loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax.engine.simd.code import UnsupportedError
from sbmd_jax.engine.simd.machine import Machine
from sbmd_jax.rare_events import api, choice, lanes
from sbmd_jax.rare_events.swarm import Swarm


@pytest.fixture(autouse=True)
def _machine():
    try:
        Machine.here()
    except UnsupportedError as reason:
        pytest.skip(str(reason))


def method(oracle=lambda x, noise: x + noise):
    def sample(key):
        first, second = jax.random.split(key)
        return jax.random.laplace(first), jax.random.randint(second, (), 0, 100)

    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=3, block_size=2),
        block_grad=lambda x, i, batch: oracle(x[i], batch[0] + batch[1] / 100),
        sample=sample,
        objective=lambda x: (x**2).sum(),
        optimum=0.0,
    )
    return sbmd.nonsmooth(problem, stepsize=0.1)


def swarm_of(method, vectorize=None):
    request = api.request_of(0, 5000)
    (question,) = api.questions(method, request, num_particles=256, vectorize=vectorize)
    setup = choice.setup_of(question, lambda runs: None)
    setup = setup._replace(widener=setup.widener.aimed(1.0 * (np.arange(100) == 7)))
    return Swarm(setup, np.random.default_rng(0), 4), setup.widener


def test_the_lanes_give_the_particles_and_the_weights_of_xla():
    results = []
    for vectorize in (None, False):
        (swarm, widener), rng = swarm_of(method(), vectorize), np.random.default_rng(1)
        assert (swarm._chunk_size == lanes.CHUNK) == (vectorize is None)
        swarm.advance(3)
        parents = rng.integers(swarm.shape[1], size=swarm.shape)
        ratios = swarm.advance(64, parents, widener.plan(rng, swarm.shape, range(3, 64), 0.5))
        results.append((widener.weights(ratios, 0.5), swarm.observe()[0]))
    weights, features = results[1]
    np.testing.assert_allclose(results[0][0], weights, rtol=2e-3)
    np.testing.assert_allclose(results[0][1], features, atol=2e-3)
    assert weights.min() < 1e-6 and features.std(axis=0).min() > 0.05


def test_a_step_that_the_lanes_lack_is_left_to_xla():
    swarm, _ = swarm_of(method(lambda x, noise: jnp.fft.fft(x).real + noise))
    assert swarm._chunk_size != lanes.CHUNK
