"""Real Flax and Equinox models on scikit-learn's digits, and gradients for one block."""

import functools

import equinox as eqx
import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import sbmd_jax as sbmd
from sbmd_jax.geometry import Ball, Box, Entropy, Euclidean
from sbmd_jax.penalties import L1
from tests.optimizers.training import assert_close


@pytest.fixture(scope="module")
def digits():
    """Stacked training batches, and the test set."""
    images, labels = load_digits(return_X_y=True)
    images = ((images - images.mean(axis=0)) / 16).astype(np.float32)
    x, test_x, y, test_y = train_test_split(images, labels, random_state=0, stratify=labels)
    rows = np.random.default_rng(0).integers(len(y), size=(4000, 32))
    return (x[rows], y[rows]), (test_x, test_y)


def cross_entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def accuracy(logits, labels):
    return np.mean(np.argmax(logits, axis=1) == labels)


class Pooling(nn.Module):
    @nn.compact
    def __call__(self, x):
        pooled = nn.Dense(32, use_bias=False, kernel_init=nn.initializers.uniform(), name="pool")(x)
        return nn.Dense(10, kernel_init=nn.initializers.zeros, name="readout")(jnp.tanh(4 * pooled))


@pytest.mark.quick
def test_a_flax_model_with_simplex_and_sparse_blocks(digits):
    batches, (images, labels) = digits
    model = Pooling()
    layout = {
        "pool": sbmd.Slices(Entropy(), axis=1),
        "readout": {"kernel": sbmd.Whole(Euclidean(), penalty=L1(0.005)), "bias": None},
    }
    optimizer = sbmd.block_mirror_descent(
        1.0, Euclidean(), key=0, blocks=layout, probabilities=[0.02] * 32 + [0.06, 0.3]
    )
    params = optimizer.project(jax.jit(model.init)(jax.random.key(0), images)["params"])
    chain = optax.chain(optax.clip_by_global_norm(10.0), optimizer)
    first = TrainState.create(apply_fn=jax.jit(model.apply), params=params, tx=chain)

    def loss(params, x, y):
        return cross_entropy(model.apply({"params": params}, x), y)

    def step(state, batch):
        return state.apply_gradients(grads=jax.grad(loss)(state.params, *batch)), None

    state = jax.lax.scan(step, first, batches)[0]
    for params in (state.params, sbmd.averaged_params(state.opt_state, state.params)):
        assert accuracy(state.apply_fn({"params": params}, images), labels) > 0.9
        pools = np.asarray(params["pool"]["kernel"])
        assert pools.min() > 0 and abs(pools.sum(axis=0) - 1).max() < 1e-6
    assert np.mean(np.asarray(state.params["readout"]["kernel"]) == 0) > 0.1
    assert_close(flax.serialization.from_bytes(first, flax.serialization.to_bytes(state)), state, 0)


def test_an_equinox_model_with_one_layers_gradient_at_a_time(digits):
    batches, (images, labels) = digits
    model = eqx.filter_jit(eqx.nn.MLP)(64, 10, 32, depth=1, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    layers = (sbmd.Whole(Box(-0.25, 0.25)), sbmd.Whole(Ball(5.0)))
    layout = eqx.tree_at(lambda model: model.layers, params, layers)  # It is callable, as a model.
    optimizer = sbmd.block_adam(0.01, layout, key=0, hold=20, averaging="uniform")

    def logits(params, x):
        return jax.vmap(eqx.combine(params, rest))(x)

    differentiate = optimizer.value_and_grad(
        lambda params, x, y: cross_entropy(logits(params, x), y)
    )

    def step(carry, batch):
        params, state = carry
        updates, state = optimizer.update(differentiate(params, state, *batch)[1], state, params)
        return (eqx.apply_updates(params, updates), state), None

    (last, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    for params in (last, sbmd.averaged_params(state, last)):
        assert accuracy(jax.jit(logits)(params, images), labels) > 0.94
        first, second = (np.append(layer.weight, layer.bias) for layer in params.layers)
        assert 0.24 < abs(first).max() <= 0.25 + 1e-7
        assert 4.8 < np.linalg.norm(second) <= 5 + 1e-5
    with pytest.raises(TypeError, match=r"activation.*filter it out"):
        sbmd.block_mirror_descent(0.3, Euclidean(), key=0).init(model)


class Perceptron(nnx.Module):
    def __init__(self, rngs):
        self.hidden, self.out = nnx.Linear(64, 16, rngs=rngs), nnx.Linear(16, 10, rngs=rngs)

    def __call__(self, x):
        return self.out(jnp.tanh(self.hidden(x)))


def test_an_nnx_model_with_held_layers_resumes_from_orbax(digits, tmp_path):
    (batches, targets), (images, labels) = digits
    model = nnx.jit(lambda: Perceptron(nnx.Rngs(0)))()
    layout = nnx.State({"hidden": sbmd.Whole(Ball(20.0)), "out": sbmd.Whole(Euclidean())})
    tx = sbmd.block_adam(0.02, layout, key=0, order="cyclic", hold=20, averaging="linear")
    optimizer, graph = nnx.Optimizer(model, tx, wrt=nnx.Param), nnx.graphdef(model)
    differentiate = tx.value_and_grad(lambda p, x, y: cross_entropy(nnx.merge(graph, p)(x), y))

    @nnx.jit
    def step(model, optimizer, *batch):
        optimizer.update(model, differentiate(nnx.state(model), optimizer.opt_state, *batch)[1])

    def train(first, last):
        for n in range(first, last):
            step(model, optimizer, batches[n], targets[n])
        return jax.tree.leaves(nnx.state(model))

    with pytest.raises(ValueError, match=r"Write State\(layout\)\.$"):
        sbmd.block_adam(0.02, dict(layout), key=0).init(nnx.state(model))
    train(0, 190)  # to the middle of a hold
    assert sbmd.next_block(optimizer.opt_state) == 1
    mean = sbmd.averaged_params(optimizer.opt_state, nnx.state(model))
    assert accuracy(jax.jit(lambda p: nnx.merge(graph, p)(images))(mean), labels) > 0.9
    with ocp.StandardCheckpointer() as store:
        store.save(tmp_path / "saved", nnx.state((model, optimizer)))
        store.wait_until_finished()
        expected = train(190, 210)
        restored = store.restore(tmp_path / "saved", nnx.state((model, optimizer)))
    nnx.update((model, optimizer), restored)
    assert_close(train(190, 210), expected, 0)


def test_with_many_blocks_the_gradient_is_right_and_its_program_linear():
    rng = np.random.default_rng(0)
    params = [np.float32(rng.normal(size=(2 + n % 3, 2 + (n + 1) % 3))) for n in range(18)]
    optimizer = sbmd.block_mirror_descent(0.1, Euclidean(), key=0, averaging=False)

    def loss(params):
        return functools.reduce(lambda x, w: jnp.tanh(x @ w), params, jnp.ones((2, 2))).sum()

    state, expected = optimizer.init(params), jax.jit(jax.grad(loss))(params)
    program = jax.jit(optimizer.value_and_grad(loss)).lower(params, state)
    assert program.as_text().count("dot_general") <= 3 * 18
    differentiate = program.compile()
    for block in range(18):
        _, grads = differentiate(params, state._replace(next_block=jnp.int32(block)))
        assert_close(grads, [np.array(g) * (n == block) for n, g in enumerate(expected)])


def test_the_block_gradient_is_the_gradient_on_the_blocks_leaves():
    params = {"a": jnp.ones(3), "b": (jnp.full(3, 2.0), jnp.full(3, 3.0)), "c": jnp.full(3, 5.0)}
    layout = {"a": sbmd.Groups(Euclidean(), [[0, 2], [1]]), "b": sbmd.Whole(Euclidean()), "c": None}

    def loss(params, scale):
        return scale * (params["a"] * params["b"][0] * params["b"][1] * params["c"]).sum(), scale

    optimizer = sbmd.block_mirror_descent(0.1, Euclidean(), key=0, blocks=layout)
    state, differentiate = optimizer.init(params), jax.jit(optimizer.value_and_grad(loss, True))
    for block, expected in enumerate([[60, 0, 0, 0], [60, 0, 0, 0], [0, 30, 20, 0], [0, 0, 0, 12]]):
        result, grads = differentiate(
            params, state._replace(next_block=jnp.int32(block)), scale=2.0
        )
        assert result == (180, 2)
        assert_close(jax.tree.leaves(grads), expected, 0)
    everything = differentiate(params, state._replace(next_block=None), scale=2.0)[1]
    assert_close(jax.tree.leaves(everything), [60, 30, 20, 12], 0)


def test_each_branch_keeps_only_the_products_that_its_layer_needs():
    params = [jnp.ones((8, 8))] * 3
    optimizer = sbmd.block_mirror_descent(0.1, Euclidean(), key=0)

    def loss(params, x):
        for weights in params:
            x = jnp.tanh(x @ weights)
        return x.sum()

    program = jax.jit(optimizer.value_and_grad(loss)).lower(
        params, optimizer.init(params), params[0]
    )
    # Three forward, then 1, 2 and 3 backward. A whole backward pass in each branch would take 5.
    assert program.as_text().count("dot_general") == 3 + 1 + 2 + 3
