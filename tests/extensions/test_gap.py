import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.extensions import with_gap
from tests.engine.hlo import whole_vector_work
from tests.theory import problems
from tests.theory.problems import RADII, SLOPES, TARGET, B, kinked, lasso

N, WIDE, SKEWED = 400, 20_011, np.array([0.2, 0.3, 0.5])


def noisy_value(x, batch):
    # JAX would remember one precision for the module's arrays themselves.
    return jnp.sum(SLOPES.copy() * jnp.abs(x[:, 0] - TARGET.copy())) + 0.5 * batch


@pytest.mark.quick_cases("False")
@pytest.mark.parametrize("geometric", [False, True])
def test_certificate_matches_numpy(geometric, x64):
    if geometric:  # The weights pass through some 25 changes of unit.
        mu, p, weights = 0.5, np.full(B, 1 / B), (1 - 0.25 * 0.5 / B) ** -np.arange(N)
        bare = sbmd.strongly_convex(kinked(mu=mu), stepsize=0.25)
    else:
        mu, p, weights = 0.0, SKEWED, np.ones(N)
        bare = sbmd.nonsmooth(kinked(), stepsize=0.25, probabilities=p)
    method, weights = with_gap(bare, noisy_value, loss_noise=0.5), weights / weights.sum()
    blocks, batches = problems.script(N)
    path, grads = problems.kinked_path(blocks, batches, lambda k, i, g: 0.25, mu)
    slopes = weights * grads / p[blocks]
    gap = slopes @ path[np.arange(N), blocks] + RADII @ abs(np.bincount(blocks, slopes))
    lower = weights @ (abs(path[:-1] - TARGET) @ SLOPES + 0.5 * batches) - gap
    sizes, rarity = method.problem.constants.M * 2 * RADII, np.log(100)
    spread = np.linalg.norm(weights)
    # Of geometric weights, the certificate knows only that none exceeds the spread.
    spike = rarity * (spread if geometric else weights.max()) / 3
    noise = np.sqrt(2 * rarity * np.sum(sizes**2 / p)) * spread + spike * max(sizes / p)
    loss_noise = 0.5 * min(np.sqrt(2 * rarity) * spread + spike, np.sqrt(3 * rarity) * spread)

    @jax.jit
    def read(state):
        return method.certificate(state), method.certificate(state, 0.01), method.output(state)

    state = problems.follow(method, blocks, batches)
    plain, wide, output = read(state)
    assert_allclose(plain, [gap, lower])
    assert_allclose(wide, [gap + noise, lower - noise - loss_noise])
    assert method.tail_bound(N, 0.1) == bare.tail_bound(N, 0.1)
    assert_allclose(output[:, 0], weights @ path[:-1])
    assert read(jax.tree.map(np.zeros_like, state))[0] == (np.inf, -np.inf)


def test_guarantees_over_seeds():
    method = with_gap(sbmd.nonsmooth(kinked(solved=False)), noisy_value, loss_noise=0.5)

    def outcome(key):
        state = sbmd.run(method, key, 1000).state
        return method.error(state), method.certificate(state), method.certificate(state, 0.05)

    error, plain, wide = jax.jit(jax.vmap(outcome))(jax.random.split(jax.random.key(0), 500))
    assert error.mean() <= plain.gap.mean() <= method.bound(1000)
    assert -plain.gap.mean() < plain.lower.mean() <= 0
    assert np.mean(error > wide.gap) <= 0.05 and np.mean(wide.lower > 0) <= 0.05


def test_a_loss_that_is_not_finite_fails_the_run():
    method = with_gap(sbmd.nonsmooth(kinked(), batch_size=2), lambda x, batch: jnp.log(batch))
    state = jax.jit(lambda: method.update(method.init(0, 9), 0, jnp.array([1.0, -1.0])))()
    assert jax.jit(method.status)(state) == "diverged"


def test_a_step_does_nothing_to_the_whole_vector():
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), WIDE, 4),
        block_grad=lambda x, i, _: x[i] - 1,
        constants=sbmd.Constants(mu=1.0),
    )
    method = with_gap(sbmd.strongly_convex(problem, stepsize=0.1), lambda x, _: x[0, 0])
    assert whole_vector_work(problems.lowered_loop(method), WIDE) == []


def test_bad_input():
    method, free = sbmd.nonsmooth(kinked()), sbmd.Blocks(sbmd.geometry.Euclidean(), 2, 1)
    with pytest.raises(TypeError, match="nonsmooth or strongly_convex"):
        with_gap(sbmd.composite(lasso()))
    with pytest.raises(sbmd.NoBoundError, match="bounded set"):
        with_gap(sbmd.nonsmooth(sbmd.Problem(free, loss=lambda x, _: x.sum()), stepsize=1.0))
    with pytest.raises(sbmd.NoBoundError, match="order='random'"):
        with_gap(sbmd.nonsmooth(kinked(), order="cyclic"))
    with pytest.raises(ValueError, match="pass that too"):
        with_gap(method, loss_noise=1.0)
    method = with_gap(method, noisy_value)
    with pytest.raises(sbmd.NoBoundError, match="loss_noise"):
        jax.eval_shape(lambda: method.certificate(method.init(0, 9), 0.1))
