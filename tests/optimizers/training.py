"""Training loops for the tests."""

import functools

import jax
import numpy as np
import optax


@functools.partial(jax.jit, static_argnums=0)
def descend(optimizer, params, grads):
    """Apply stacked gradients. Returns the last parameters and state, and all the updates."""

    def step(carry, grad):
        params, state = carry
        updates, state = optimizer.update(grad, state, params)
        return (optax.apply_updates(params, updates), state), updates

    (params, state), updates = jax.lax.scan(step, (params, optimizer.init(params)), grads)
    return params, state, updates


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def minimise(optimizer, params, loss, num_steps):
    """The last parameters and state."""

    def step(_, carry):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, num_steps, step, (params, optimizer.init(params)))


def noise_like(params, num_steps, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda p: rng.normal(size=(num_steps, *p.shape)).astype(p.dtype), params)


def assert_close(found, expected, atol=1e-6):
    def compare(a, b):
        a, b = np.asarray(a, np.float64), np.asarray(b, np.float64)
        np.testing.assert_allclose(a, b, rtol=0, atol=atol, equal_nan=False)

    jax.tree.map(compare, found, expected)
