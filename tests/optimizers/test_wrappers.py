"""The transformation inside optax's wrappers."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbmd_jax as sbmd
from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax.geometry import Box, Entropy, Euclidean
from tests.optimizers.training import assert_close, descend, noise_like

ROWS = sbmd.Slices(Entropy())


@pytest.fixture
def rows(request):
    with enable_x64(request.param == "float64"):
        yield jnp.full((3, 4), 0.25, request.param)


def make(rate=0.25, geometry=ROWS, **options):
    return sbmd.block_mirror_descent(rate, geometry, key=0, **options)


@pytest.mark.parametrize(
    ("rows", "factory", "options"),
    [
        ("bfloat16", sbmd.block_mirror_descent, {}),
        ("float32", sbmd.block_adam, {"b1": 0.875, "b2": 0.96875}),  # which float32 holds
        ("float64", sbmd.block_adam, {"hold": 3, "averaging": "uniform"}),
    ],
    indirect=["rows"],
)
def test_all_the_wrappers_at_once_change_nothing(rows, factory, options):
    """Each gradient is doubled, then halved by the chain, and comes twice with a NaN between."""
    grads = noise_like(rows, 10)
    plain, state, _ = descend(factory(0.25, ROWS, key=0, **options), rows, grads)
    injected = optax.inject_hyperparams(factory)(0.25, ROWS, key=0, **options)
    inner = optax.chain(optax.scale_by_schedule(lambda _: 0.5), injected)
    groups = {
        "rows": optax.masked(inner, {"rows": True, "frozen": False}),
        "frozen": optax.set_to_zero(),
    }
    parted = optax.partition(groups, {"rows": "rows", "frozen": "frozen"})
    # Older optax has no such option, and accumulates in the parameters' type.
    has_option = "accumulator_dtype" in inspect.signature(optax.MultiSteps).parameters
    precision = {"accumulator_dtype": rows.dtype} if has_option else {}
    optimizer = optax.apply_if_finite(optax.MultiSteps(parted, 2, **precision), 5)
    stream = np.repeat(grads + grads, 3, axis=0)
    stream[1::3] = np.nan
    params, wrapped, _ = descend(
        optimizer, {"rows": rows, "frozen": rows}, {"rows": stream, "frozen": stream}
    )
    tolerance = 4 * float(jnp.finfo(rows.dtype).eps)
    assert params["rows"].dtype == rows.dtype and abs(plain - rows).max() > 0.1
    assert_close(params, {"rows": plain, "frozen": rows}, tolerance)
    mean = {"rows": sbmd.averaged_params(state, plain), "frozen": rows}
    assert_close(sbmd.averaged_params(wrapped, params), mean, tolerance)
    found = optax.tree.get(wrapped, type(state).__name__)
    assert_close((found.count, found.rng_key), (10, state.rng_key), 0)


def test_blocks_that_are_not_drawn_stand_still_where_masked_passes_gradients_on():
    params, grads = {"a": jnp.zeros(()), "b": jnp.zeros(())}, {"a": jnp.ones(1), "b": jnp.ones(1)}
    optimizer = make(0.1, Euclidean(), order="cyclic")
    assert_close(descend(optimizer, params, grads)[2], {"a": np.float32(-0.1), "b": 0}, 0)
    masked = optax.masked(optimizer, {"a": True, "b": False})
    assert_close(descend(masked, params, grads)[2], {"a": np.float32(-0.1), "b": 1}, 0)


def test_partition_with_several_groups_an_empty_one_and_a_layout_by_function():
    params = {"adam": jnp.zeros(2), "box": jnp.zeros(2), "rows": jnp.full((3, 4), 0.25)}
    groups = {
        "adam": optax.adam(0.1),
        "box": make(geometry=Box(-0.1, 0.1)),
        "rows": make(geometry=lambda tree: jax.tree.map(lambda _: ROWS, tree)),
        "empty": make(),
    }
    labels, grads = {name: name for name in params}, noise_like(params, 8)
    found, state, _ = descend(optax.partition(groups, labels), params, grads)
    mean = sbmd.averaged_params(state, found)
    assert_close(mean["adam"], found["adam"], 0)
    for name in ("box", "rows"):
        alone, own, _ = descend(groups[name], params[name], grads[name])
        assert_close((found[name], mean[name]), (alone, sbmd.averaged_params(own, alone)))
    assert sbmd.next_block(state.inner_states["rows"]) == sbmd.next_block(own)

    with pytest.raises(ValueError, match="holds 3 states"):
        sbmd.next_block(state)
    with pytest.raises(ValueError, match="cannot see through"):
        groups["box"].value_and_grad(jnp.sum)(params, state)
    nested = {"layer": {"a": jnp.zeros(1), "b": jnp.zeros(1)}, "c": jnp.zeros(1)}
    layout = {"layer": {"a": Euclidean(), "b": Euclidean()}, "c": Euclidean()}
    with pytest.raises(ValueError, match="function of the tree that is left"):
        optax.masked(make(geometry=layout), {"layer": False, "c": True}).init(nested)


def test_injected_hyperparameters_give_the_same_updates_and_state():
    rows, rate = jnp.full((3, 4), 0.25), optax.linear_schedule(0.5, 0.1, 8)
    options = {"key": jax.random.key(1), "probabilities": np.array([0.5, 0.25, 0.25])}
    injected = optax.inject_hyperparams(sbmd.block_mirror_descent, static_args="geometry")
    _, state, updates = descend(
        injected(rate, lambda _: ROWS, **options), rows, noise_like(rows, 8)
    )
    plain = descend(sbmd.block_mirror_descent(rate, ROWS, **options), rows, noise_like(rows, 8))
    assert_close((state.inner_state, updates), plain[1:])


def test_an_injected_rate_can_be_changed_by_hand():
    optimizer = optax.inject_hyperparams(sbmd.block_mirror_descent)(0.5, Euclidean(), key=0)
    state = optax.tree.set(optimizer.init(jnp.zeros(())), learning_rate=jnp.float32(2))
    assert jax.jit(optimizer.update)(1.0, state, jnp.zeros(()))[0] == -2


def test_an_injected_state_gains_no_hyperparameter_that_was_not_given():
    optimizer = optax.inject_hyperparams(sbmd.block_adam)(0.5, Euclidean(), key=0)
    names = jax.eval_shape(optimizer.init, jnp.zeros(())).hyperparams
    assert set(names) == {"learning_rate", "key", "hold", "b1", "b2", "eps"}


def test_multisteps_first_emits_zeros():
    optimizer = optax.MultiSteps(make(1.0, Euclidean()), 4)
    assert descend(optimizer, jnp.zeros(()), jnp.arange(4.0))[2].tolist() == [0, 0, 0, -1.5]
