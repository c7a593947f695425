"""The plain scan over `step`. It is what `run`, `study`, `compare` and `sweep` mean."""

import jax
import jax.numpy as jnp
import numpy as np


def final_state(method, key, num_steps, **start):
    init_key, step_key, sample_key = (jax.random.fold_in(key, n) for n in range(3))

    def step(state, k):
        batch = method.sample(jax.random.fold_in(sample_key, k))
        return method.step(state, jax.random.fold_in(step_key, k), batch), None

    return jax.lax.scan(step, method.init(init_key, num_steps, **start), jnp.arange(num_steps))[0]


def final_errors(method, key, num_seeds, num_steps, **start):
    def error(seed):
        return method.error(final_state(method, jax.random.fold_in(key, seed), num_steps, **start))

    return np.asarray(jax.jit(lambda seeds: jax.lax.map(error, seeds))(jnp.arange(num_seeds)))
