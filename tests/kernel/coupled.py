"""A small least-squares problem whose blocks are coupled, in JAX and in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import sbmd_jax as sbmd
from sbmd_jax.geometry import Box, Euclidean

A = np.random.default_rng(0).normal(size=(7, 9))
y = np.random.default_rng(1).normal(size=7)
#: The entries of each block of `mixed`, and their bounds.
ENTRIES = [[0, 1], [2, 3], [4, 5], [6, 7, 8]]
LIMITS = np.array([0.3] * 6 + [np.inf] * 3)


def flat(x):
    return np.asarray(ravel_pytree(x)[0])


def row_loss(x, row):
    return (jnp.asarray(A)[row] @ ravel_pytree(x)[0] - jnp.asarray(y)[row]) ** 2 / 2


def row_gradient(x, row):
    return A[row] * (A[row] @ x - y[row])


def mixed(**options):
    """Three rows in boxes and one free vector: two families."""
    x = {"a": jnp.zeros((3, 2)), "b": jnp.zeros(3)}
    blocks = sbmd.Blocks.from_tree(x, {"a": sbmd.Slices(Box(-0.3, 0.3)), "b": Euclidean()})
    return sbmd.Problem(blocks, **({"loss": row_loss, "num_samples": 7, "optimum": 0.0} | options))


def moved(x, i, grad, stepsize):
    """`x` after a projected step on block `i` of `mixed`."""
    x, own = x.copy(), ENTRIES[i]
    x[own] = np.clip(x[own] - stepsize * grad[own], -LIMITS[own], LIMITS[own])
    return x


def by_hand(method, num_steps, seed=0, **start):
    """The batch of each step, and the state after it."""
    state = method.init(jax.random.key(seed), num_steps, **start)
    for key in jax.random.split(jax.random.key(seed + 1), num_steps):
        batch = method.sample(jax.random.fold_in(key, 7))
        state = method.step(state, key, batch)
        yield batch, state
