"""Several blocks a step, blocks that always move, and blocks that the caller chooses."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax._base.arrays import num_bytes
from sbmd_jax.geometry import Ball, Entropy, Euclidean
from tests.optimizers.training import assert_close, descend

ROWS = sbmd.Slices(Euclidean())


@pytest.mark.quick
def test_a_table_on_simplices_moves_the_rows_that_a_batch_touches():
    optimizer = sbmd.block_mirror_descent(1.0, sbmd.Slices(Entropy()), order="cyclic", always=[4])
    table, grads = jnp.full((6, 2), 0.5), np.log(np.float32([[1, 3]] * 6))

    @jax.jit
    def step(ids):
        return table + optimizer.update(grads, optimizer.init(table), table, active_blocks=ids)[0]

    found = step(np.uint8([[2, 0], [2, 200]]))  # A traced number that is no block's pads.
    assert_close(found[:, 0], np.array([0.75, 0.5, 0.75, 0.5, 0.75, 0.5]))


@pytest.mark.parametrize("order", ["random", "cyclic", "shuffled"])
def test_the_drawn_blocks_are_distinct_and_share_the_steps_evenly(order):
    options = {"order": order, "blocks_per_step": 2, "always": [5, 0, 3], "averaging": False}
    optimizer = sbmd.block_mirror_descent(1.0, ROWS, key=0, **options)
    moved = -np.array(descend(optimizer, jnp.zeros(7), jnp.ones((2000, 7)))[2])
    assert (moved.sum(axis=1) == 5).all()
    shares = np.array([1, 0.5, 0.5, 1, 0.5, 1, 0.5])
    assert_close(moved.mean(axis=0), shares, 0.04 if order == "random" else 0)


def test_probabilities_leave_out_the_blocks_that_always_move():
    optimizer = sbmd.block_mirror_descent(
        1.0, ROWS, key=0, always=[1], probabilities=[0.1, 0.5, 0.4]
    )
    x, state, _ = descend(optimizer, jnp.zeros(3), -jnp.ones((2000, 3)))
    assert_close(x / 2000, np.array([0.2, 1, 0.8]), 0.03)
    assert_close(sbmd.averaged_params(state, x) / 1000, np.array([0.2, 1, 0.8]), 0.03)


def test_the_state_holds_the_moments_of_the_moving_blocks_alone():
    params = [jax.ShapeDtypeStruct((size,), "float32") for size in (1000, 70, 100, 100, 30, 100)]
    options = {"hold": 5, "blocks_per_step": 3, "always": [0], "averaging": False}
    state = sbmd.block_adam(0.1, Euclidean(), key=0, **options).init(params)
    assert num_bytes((state.mu, state.nu)) == 2 * 4 * (1000 + 3 * 100)


def network(params):
    x = jnp.ones((2, 3))
    for weights in params:
        x = jnp.tanh(x @ weights)
    return x.sum()


LAYERS = list(np.float32(np.random.default_rng(0).normal(size=(7, 3, 3))))


@pytest.mark.parametrize("hold", [1, 2])
def test_block_gradients_are_those_of_the_moving_layers(hold):
    layout = [Euclidean()] * 6 + [ROWS]  # The last layer has the blocks 6, 7 and 8.
    options = {"order": "cyclic", "blocks_per_step": 3, "always": [1], "hold": hold}
    optimizer = sbmd.block_mirror_descent(0.1, layout, **options)
    state, whole = optimizer.init(LAYERS), jax.jit(jax.grad(network))(LAYERS)
    differentiate = jax.jit(optimizer.value_and_grad(network))

    def check(state, layers, active=None):
        _, grads = differentiate(LAYERS, state, active_blocks=active)
        assert_close(grads, [np.array(grad) * (n in layers) for n, grad in enumerate(whole)])

    check(state, [0, 1, 2, 3])
    check(state, [1, 4, 6], np.array([8, 4, 6]))
    check(state, [1, 5], np.array([-1, 5, 1]))
    check(state._replace(count=jnp.int32(1)), [0, 1, 2, 3] if hold > 1 else [1], np.full(3, -1))
    if hold == 1:
        check(state, [0, 1, 6], np.array([0, 7] * 4))  # more lanes than layers


def test_several_layers_share_one_backward_pass():
    optimizer = sbmd.block_mirror_descent(0.1, Euclidean(), key=0, blocks_per_step=3)
    differentiate = jax.jit(optimizer.value_and_grad(network))
    text = differentiate.lower(LAYERS, jax.eval_shape(optimizer.init, LAYERS)).as_text()
    # Forward and backward; then in branches each layer's weights, and the step to the first.
    ahead, loop = text.split("stablehlo.while")
    assert (ahead.count("dot_general"), loop.count("dot_general")) == (7 + 5, 7 + 1)


def test_padding_has_a_derivative():
    def moved(rate):
        optimizer = sbmd.block_adam(rate, sbmd.Slices(Ball(9.0)), order="cyclic", averaging=False)
        x = jnp.ones((3, 1))
        return optimizer.update(x, optimizer.init(x), x, active_blocks=[1, -1])[0].sum()

    assert jax.jit(jax.grad(moved))(0.1) == pytest.approx(-1, rel=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "active", "message"),
    [
        ({"blocks_per_step": 3, "always": [0]}, None, "only 2 blocks to draw from"),
        ({"blocks_per_step": 0}, None, "blocks_per_step must be at least 1"),
        ({"blocks_per_step": 2, "order": "all"}, None, "blocks_per_step chooses blocks, but"),
        ({"always": [3]}, None, "always must be blocks from 0 to 2, got 3"),
        ({"always": [-1]}, None, "block in always must be at least 0"),
        ({"always": 1}, None, "always must list numbers"),
        ({}, [0, 3], "active_blocks must be blocks from 0 to 2, or -1 to pad, got 3"),
        ({}, [True, False, True], "For a mask, pass"),
        ({"order": "all"}, [0], "active_blocks chooses blocks, but"),
        ({"hold": 2}, [0, 1], "blocks_per_step=2 or more"),
    ],
)
def test_bad_choices_are_refused(options, active, message):
    def attempt(x):
        optimizer = sbmd.block_mirror_descent(0.1, ROWS, key=0, **options)
        return optimizer.update(x, optimizer.init(x), x, active_blocks=active)

    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(attempt, np.zeros(3, np.float32))


def test_an_injected_number_of_blocks_must_be_static():
    def attempt(**static):
        injected = optax.inject_hyperparams(sbmd.block_adam, **static)
        optimizer = injected(0.1, ROWS, key=0, blocks_per_step=2, averaging=False)
        return descend(optimizer, jnp.zeros(3), jnp.ones((1, 3)))[0]

    with pytest.raises(TypeError, match="name it in static_args"):
        attempt()
    assert_close(np.sort(attempt(static_args="blocks_per_step")), np.array([-0.1, -0.1, 0]), 1e-5)
