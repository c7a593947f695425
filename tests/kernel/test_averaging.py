"""The lazy average over long runs in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbmd_jax as sbmd
from sbmd_jax.geometry import Box
from sbmd_jax.kernel.averaging import PackedShare
from tests.problems import bowl

LOW, HIGH = np.float32(0.1), np.float32(1.3)


def flipping(**constants):
    """Every visit sends a block to the other end of its interval."""
    return sbmd.Problem(
        sbmd.Blocks(Box(float(LOW), float(HIGH)), 3, 1),
        block_grad=lambda x, i, batch: 1e12 * jnp.sign(x[i] - 1),
        constants=sbmd.Constants(**constants),
    )


@pytest.mark.parametrize(
    ("variant", "num_steps"), [(sbmd.nonsmooth, 10**8), (sbmd.strongly_convex, 3 * 10**7)]
)
def test_float32_is_right_after_many_steps(variant, num_steps, optimized):
    result = sbmd.run(variant(flipping(M=1.0, mu=1.0), order="cyclic"), 0, num_steps)
    assert result.x.dtype == jnp.float32
    assert result.state.steps == num_steps
    assert_allclose(result.x, (float(LOW) + float(HIGH)) / 2, rtol=3e-7)


@pytest.mark.quick
def test_geometric_weights_do_not_overflow(optimized):
    # The weights grow by 1 / 0.9 a step, which overflows float32 at step 840.
    method = sbmd.strongly_convex(flipping(mu=1.0), stepsize=0.3, order="cyclic")
    result = sbmd.run(method, 0, 100_000)
    k = np.arange(100_000)[:, None]
    path = np.where((k + 2 - np.arange(3)) // 3 % 2, HIGH, LOW)
    weights = 0.9 ** (99_999 - k)
    assert_allclose(result.x[:, 0], (weights * path).sum(axis=0) / weights.sum(), rtol=1e-6)


def test_the_output_before_any_step_is_the_start():
    method, x0 = sbmd.composite(bowl()), jnp.full((3, 2), 0.5)
    assert (jax.jit(method.output)(method.init(0, 10, x0)) == x0).all()


@pytest.mark.parametrize(("variant", "growth"), [(sbmd.composite, 1), (sbmd.strongly_convex, 2)])
def test_a_million_blocks_get_the_average_of_their_stored_iterates(variant, growth):
    # So many blocks keep their sums packed. A step of b / 2 doubles the weight at every step.
    b, rng = 2**20, np.random.default_rng(0)
    problem = bowl(b, 2, block_grad=lambda x, i, batch: batch)
    stepsize = 0.25 if variant is sbmd.composite else b / 2
    method = variant(problem, stepsize=stepsize)
    blocks, grads = rng.integers(3, size=20), rng.normal(size=(20, 2)) / 8 / stepsize
    state, path = method.init(0, 20), [np.zeros((3, 2))]
    assert isinstance(state.records[0].share, PackedShare)
    for i, grad in zip(blocks, grads, strict=True):
        path.append(path[-1].copy())
        path[-1][i] = np.clip(path[-1][i] - stepsize * grad, -1, 1)
    state, _ = jax.lax.scan(lambda s, row: (method.update(s, *row), None), state, (blocks, grads))
    weighed = path[1:] if variant is sbmd.composite else path[:-1]
    expected = np.average(weighed, axis=0, weights=growth ** np.arange(20.0))
    assert_allclose(jax.jit(method.output)(state)[:3], expected, atol=1e-6)
