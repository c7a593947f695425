"""The noisy l1 problem three ways: for this library, as one first writes it in JAX, and in Numba.

It minimises `sum |x - 0.3|` over b blocks of 4 floats in [-1, 1], from gradients with normal noise.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sbmd_jax as sbmd

SIZE = 4


def noisy_l1(num_blocks: int) -> sbmd.Method:
    """The method as a user would set it up."""
    problem = sbmd.Problem(
        sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks, SIZE),
        block_grad=lambda x, i, batch: jnp.sign(x[i] - 0.3) + batch,
        sample=lambda key: jax.random.normal(key, (SIZE,)),
        objective=lambda x: jnp.abs(x - 0.3).sum(),
        optimum=0.0,
        constants=sbmd.Constants(M=8**0.5),
    )
    return sbmd.nonsmooth(problem)


def stepsize(num_blocks: int, num_steps: int) -> float:
    """Cor 2.2a for `D_i = 2` and `M_i^2 = 8`."""
    return (num_blocks / (2 * num_steps)) ** 0.5


def plain_jax(num_blocks: int, num_steps: int) -> Callable[[jax.Array], jax.Array]:
    """`key -> error`, by a scan that draws its numbers and updates three arrays in each step."""
    gamma = stepsize(num_blocks, num_steps)

    def step(carry: Any, k: jax.Array) -> Any:
        key, x, total, visited = carry
        key, for_block, for_noise = jax.random.split(key, 3)
        i = jax.random.randint(for_block, (), 0, num_blocks)
        grad = jnp.sign(x[i] - 0.3) + jax.random.normal(for_noise, (SIZE,))
        total = total.at[i].add((k - visited[i]) * x[i])
        x = x.at[i].set(jnp.clip(x[i] - gamma * grad, -1, 1))
        return (key, x, total, visited.at[i].set(k)), None

    def error(key: jax.Array) -> jax.Array:
        zeros = jnp.zeros((num_blocks, SIZE))
        start = (key, zeros, zeros, jnp.zeros(num_blocks, int))
        _, x, total, visited = jax.lax.scan(step, start, jnp.arange(1, num_steps + 1))[0]
        return jnp.abs((total + (num_steps - visited)[:, None] * x) / num_steps - 0.3).sum()

    return error


def numba_loop() -> Callable[..., np.ndarray]:
    """`(generator, num_seeds, num_blocks, num_steps, gamma) -> errors`. It releases the GIL."""
    import numba

    @numba.njit(fastmath=True, nogil=True)
    def errors(
        random: Any, num_seeds: int, num_blocks: int, num_steps: int, gamma: float
    ) -> np.ndarray:
        result = np.zeros(num_seeds)
        for seed in range(num_seeds):
            x = np.zeros((num_blocks, SIZE), np.float32)
            total, visited = np.zeros_like(x), np.zeros(num_blocks, np.int32)
            for k in range(1, num_steps + 1):
                # Scaling a float is several times faster in Numba than `random.integers`.
                i = int(random.random() * num_blocks)
                for j in range(SIZE):
                    grad = np.sign(x[i, j] - 0.3) + random.standard_normal()
                    total[i, j] += (k - visited[i]) * x[i, j]
                    x[i, j] = min(max(x[i, j] - gamma * grad, -1.0), 1.0)
                visited[i] = k
            for i in range(num_blocks):
                for j in range(SIZE):
                    mean = (total[i, j] + (num_steps - visited[i]) * x[i, j]) / num_steps
                    result[seed] += abs(mean - 0.3)
        return result

    return errors
